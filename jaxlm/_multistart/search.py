"""The search from drawn starts: waves of them, in which each lineage builds on its own best.

Lineages never learn from one another. That costs some starts, but makes their agreement evidence.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxlm._box import Box
from jaxlm._fit import Fit, Record
from jaxlm._jaxpr.cache import WHOLE_SOLVER, remembered
from jaxlm._jaxpr.placement import without_placement
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced
from jaxlm._multistart.confidence import Descent, Outcomes, assess, imprint_of
from jaxlm._multistart.cube import Cube, latin_hypercube
from jaxlm._multistart.dropping import Dropping, Known, Rival
from jaxlm._multistart.minima import Tolerances, rank
from jaxlm._multistart.proposals import EXTRA_NUMBERS, NEARBY, PLAIN, SCREENED, SWEPT, Lineages, Proposer
from jaxlm._multistart.screening import Screen
from jaxlm._multistart.starts import Drawing, refuse_undrawn
from jaxlm._objective.grouped import Grouped
from jaxlm._solve.linear_start import solvable
from jaxlm._solve.routes import jitted
from jaxlm._solve.task import Plan, Task, started
from jaxlm._status import Status

# Fewer lineages than this could not agree convincingly. More starts first make them longer, then more.
_MIN_LINEAGES, _MIN_WAVES, _MAX_WAVES = 8, 3, 8
# Fresh starts come first, and again in the middle of a long search, where a lineage may be stuck.
_KINDS = PLAIN, SCREENED, SWEPT, SWEPT, NEARBY, PLAIN, SWEPT, NEARBY


@dataclasses.dataclass(frozen=True)
class Search:
    """All of a search that holds no array. Row k is lineage k modulo `width`, in wave k // `width`.

    Attributes:
      plan: that of each solve.
      proposer: chooses the starts.
      sampling: the user's option.
      first: how many starts are always tried.
      rows: how many may be tried.
    """

    plan: Plan
    proposer: Proposer
    sampling: str
    first: int
    rows: int

    @classmethod
    def of(cls, task: Task, drawing: Drawing, max_starts: int | None) -> "Search":
        size, box = task.plan.objective.size, drawing.box
        linear = solvable(task, np.ones(size, bool))
        if drawing.undrawn is not None and (drawing.undrawn & ~linear).any():
            linear = solvable(task, drawing.undrawn)
            refuse_undrawn(drawing.undrawn & ~linear)
        scanned = ~linear if is_traced(box) else ~linear & np.asarray(box.lower != box.upper)
        screen = Screen(task.plan.objective, _places(linear))
        proposer = Proposer(screen, _places(scanned), drawing.undrawn is not None)
        return cls(task.plan, proposer, drawing.sampling, drawing.length, max_starts or drawing.length)

    @property
    def width(self) -> int:
        """The number of lineages."""
        few = min(_MIN_LINEAGES, -(-self.rows // _MIN_WAVES))
        return max(few, -(-self.first // _MAX_WAVES))

    @property
    def has_rounds(self) -> bool:
        return self.rows > self.first

    @property
    def kinds(self) -> np.ndarray:
        """That of each wave."""
        kinds = _KINDS if self.proposer.scanned else (PLAIN,)
        return np.resize(np.array(kinds, np.int32), -(-self.rows // self.width))

    @property
    def descent(self) -> Descent:
        return Descent(np.repeat(self.kinds < SWEPT, self.width)[: self.rows], self.width)

    def random(self, key: Array) -> Array:
        """Return the random numbers of every wave."""
        like = np.zeros(self.plan.objective.size + EXTRA_NUMBERS, self.plan.layout.dtype)
        return _hypercubes(key, len(self.kinds), self.width, like)

    def propose(
        self, fit: Fit, box: Box, kind: Array, random: Array, so_far: Lineages, wanted: Array
    ) -> Array:
        """Return the starts of a wave."""
        return self.proposer(fit.inputs, Cube.of(box, self.sampling), kind, random, so_far, wanted)

    def unsolved(self, fit: Fit, starts: Array, wanted: Array) -> Record:
        """Return the first records of these starts. Those that are not wanted count as dropped."""
        records = jax.vmap(lambda start: self.plan.first_record(started(fit._replace(start=start))))(starts)
        return records._replace(status=jnp.where(wanted, records.status, jnp.int32(Status.DROPPED)))

    def solve(self, stages: slice, fit: Fit, starts: Array, rivals: Rival) -> Record:
        """Run these stages on the records of a wave, in a pool."""
        dropping = (Dropping(stage, self.plan.objective.eps) for stage in self.plan.stages[stages])
        job = dataclasses.replace(self.plan.job(*dropping), begin=lambda fit: fit.resume.record)
        return jax.vmap(lambda start, rival: job(started(fit._replace(start=start, resume=rival))))(
            starts, rivals
        )

    def may_end_after(self, wave: Any) -> Any:
        """Tell whether this wave ends a round."""
        return (wave + 1) * self.width // self.first > wave * self.width // self.first

    def imprints(self, fit: Fit, x: Array) -> Array | None:
        """Return those of the residuals at these points, if a round's end will need them."""
        if not self.has_rounds:
            return None
        return imprint_of(jax.vmap(lambda x: self.plan.objective.outputs(fit.inputs, x)[0])(x))

    def is_sure(self, fit: Fit, starts: Array, records: Record, imprints: Array | None) -> Array:
        """Tell whether the best of these rows is trusted."""
        eps, success = self.plan.objective.eps, records.status <= Status.NOISE_FLOOR
        tolerances = Tolerances.of(eps, fit.ftol, fit.xtol)
        ranking = rank(starts, records.x, records.cost, success, tolerances, eps)
        outcomes = Outcomes(records.x, records.cost, records.grad, records.status, imprints)
        return assess(outcomes, ranking, tolerances, self.descent).trusted

    def fields(self, fit: Fit, is_fixed: Any, records: Record) -> dict[str, Any]:
        """Return the arrays of every row's solution."""
        return jax.vmap(functools.partial(self.plan.fields, fit, is_fixed))(records)

    def in_one_loop(self, fit: Fit, box: Box, random: Array) -> tuple[Array, Record]:
        """Return the start and the last record of every row. The solver is compiled once for all waves."""
        kinds, width = jnp.asarray(self.kinds), self.width

        def asked(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: self.rows], tree)

        def next_wave(state: _State) -> _State:
            wave, goes_on = state.wave, ~state.is_sure if self.has_rounds else jnp.ones((), bool)
            starts = self.propose(fit, box, kinds[wave], random[wave], state.lineages, goes_on)
            wanted = goes_on & (wave * width + np.arange(width) < self.rows)
            rivals = Rival(self.unsolved(fit, starts, wanted), Known.of(state.lineages.known))
            records = self.solve(slice(None), fit, starts, rivals)
            new = starts, records, self.imprints(fit, records.x)
            rows = jax.tree.map(lambda whole, part: whole.at[wave].set(part), state.rows, new)
            is_sure = state.is_sure
            if self.has_rounds:
                is_sure |= self.may_end_after(wave) & self.is_sure(fit, *asked(rows))
            return _State(wave + 1, is_sure, state.lineages.after(records), rows)

        def is_unfinished(state: _State) -> Array:
            return (state.wave < len(kinds)) & ~_for_all(state.is_sure)

        unused = Cube.of(box, self.sampling).point(random[..., :-EXTRA_NUMBERS])
        records = jax.vmap(lambda starts: self.unsolved(fit, starts, jnp.zeros((), bool)))(unused)
        imprints = jax.eval_shape(jax.vmap(self.imprints, (None, 0)), fit, unused)
        blank = unused, records, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), imprints)
        state = _State(jnp.int32(0), jnp.zeros((), bool), Lineages.unborn(width, fit.start), blank)
        return asked(lax.while_loop(is_unfinished, next_wave, state).rows[:2])


class _State(NamedTuple):
    wave: Array
    is_sure: Array
    lineages: Lineages
    rows: tuple[Array, Record, Array | None]


@custom_vmap
def _for_all(holds: Array) -> Array:
    """Under `vmap`, keep the loop's test the same for all. A pool passes over those that are done."""
    return holds


@_for_all.def_vmap
@unchecked
def _(size: int, mapped: list[bool], holds: Array) -> tuple[Array, bool]:
    return _for_all(jnp.all(holds)), False


def can_search(task: Task) -> bool:
    """Tell whether a problem is small enough for a pool, and cheap enough to evaluate, for screening."""
    objective = task.plan.objective
    return objective.is_dense and not isinstance(objective, Grouped) and not objective.on_host


@remembered(WHOLE_SOLVER)
def compiled_search(search: Search) -> Any:
    """Return one program, from a fit to the flat starts and the arrays of their solutions."""

    def run(fit: Fit, is_fixed: Any, box: Box, random: Array) -> tuple[Array, dict[str, Any]]:
        starts, records = search.in_one_loop(*lax.stop_gradient((fit, box, random)))
        return starts, search.fields(fit, is_fixed, records)

    return jitted(search.plan.objective, run)


def _places(marked: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(marked).tolist())


@functools.partial(jax.jit, static_argnums=(1, 2))
def _hypercubes(key: Array, count: int, length: int, like: Array) -> Array:
    def draw(key: Array, like: Array) -> Array:
        together = latin_hypercube(key, length, jnp.tile(like, count))
        return together.reshape(length, count, like.size).swapaxes(0, 1)

    return without_placement(draw, key, like)
