"""The cost of many candidates for a start, each with its linear parameters solved for."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._box import Box
from jaxlm._fit import Inputs, Lanes
from jaxlm._linalg.gram import gram
from jaxlm._linalg.hessians import Dense
from jaxlm._linalg.lanes import CPU_LANES, block, select
from jaxlm._objective.objective import Objective, QuadraticModel
from jaxlm._objective.residuals import Residuals
from jaxlm._solver.job import Job
from jaxlm._solver.linear_stage import linear_step
from jaxlm._solver.loops import Batch, Level
from jaxlm._solver.stage import ALL_FITS
from jaxlm._status import WAITING

_SCORED = 1


class _Candidate(NamedTuple):
    inputs: Inputs
    x: Array
    wanted: Array


class Scored(NamedTuple):
    """A candidate with its linear parameters solved for, and its cost: infinite where it has none."""

    x: Array
    cost: Array
    status: Array


@dataclasses.dataclass(frozen=True)
class Screen:
    """A `Stage` of one pass. In a pool, its memory does not grow with the candidates or the data sets.

    Attributes:
      objective: the problem's.
      linear: the places of the linear parameters.
      at_once: whether to do without the pool, as NumPy must.
    """

    objective: Objective
    linear: tuple[int, ...]
    at_once: bool = False

    max_lanes: ClassVar[int] = CPU_LANES
    budgets: ClassVar[tuple[int, ...]] = (ALL_FITS,)

    def __call__(self, inputs: Inputs, points: Array, wanted: Array) -> Scored:
        """Score points of shape (rows, draws, n), unless they are not wanted."""
        # Beside an amplitude of 1, data of 1e-9 would be lost in rounding.
        is_linear = np.isin(np.arange(self.objective.size), self.linear)
        flat = inputs.box.clip(jnp.where(is_linear, 0, points)).reshape(-1, self.objective.size)
        score: Any = self._all_at_once if self.at_once else self._in_a_pool
        scored = score(_Candidate(inputs, flat, wanted))
        return jax.tree.map(lambda leaf: leaf.reshape(points.shape[:2] + leaf.shape[1:]), scored)

    def init(self, lanes: Lanes, record: Scored) -> None:
        return None

    def step(self, lanes: Lanes, record: Scored, state: None, begin: Array) -> tuple[Scored, None]:
        if self.linear:
            x, cost = self._with_linear_solved(lanes, record.x, begin)
        else:
            x, cost = record.x, lanes.each(self.objective.cost, record.x)
        scored = Scored(x, select(jnp.isfinite(cost), cost, jnp.inf), jnp.full_like(record.status, _SCORED))
        return select(begin, scored, record), None

    def _in_a_pool(self, candidates: _Candidate) -> Scored:
        job = Job(_unscored, (self,), self.objective.lane_bytes)
        return jax.vmap(job, (_Candidate(None, 0, None),))(candidates)  # type: ignore[arg-type]

    def _all_at_once(self, candidates: _Candidate) -> Scored:
        count = len(candidates.x)
        mapped = jax.tree.map(lambda _: False, candidates)._replace(x=True)
        batch = Batch(candidates, (Level(count, tuple(jax.tree.leaves(mapped))),))
        lanes = batch.lanes(jnp.arange(count, dtype=jnp.int32))
        record = jax.tree.map(jnp.transpose, batch.map(_unscored))
        return jax.tree.map(jnp.transpose, self.step(lanes, record, None, record.status == WAITING)[0])

    def _with_linear_solved(self, lanes: Lanes, x: Array, live: Array) -> tuple[Array, Array]:
        """Take one step, with the linear columns alone: half the time of a pass of `LinearStage`."""
        size, places, box = len(self.linear), np.array(self.linear), lanes.fit.inputs.box
        *columns, residuals = both = lanes.each(self._linear_columns, x)
        products, own, last = gram(both), (0, size), (size, size + 1)
        model = QuadraticModel(
            x[places],
            block(products, last, last).squeeze((0, 1)) / 2,
            block(products, last, own).squeeze(0),
            Dense(block(products, own, own)),
        )
        region = Box(*(side[places] for side in box)) if isinstance(box, Box) else box
        solved = linear_step(model, region, live, self.objective.sum_rounding).x
        # The model's own prediction would lose a small cost in the rounding of the data's squares.
        residuals = sum(map(operator.mul, jnp.unstack(solved - model.x), columns), residuals)
        return x.at[places].set(solved), gram([lanes.each(self._terms, residuals)])[0, 0] / 2

    @functools.cached_property
    def _residuals(self) -> Residuals:
        assert isinstance(self.objective, Residuals)
        return self.objective

    def _linear_columns(self, inputs: Inputs, x: Array) -> list[Array]:
        residuals, columns = self._residuals.linearise(inputs, x)
        return [*(columns[place] for place in self.linear), residuals]

    def _terms(self, inputs: Inputs, residuals: Array) -> Array:
        return self._residuals.weights(inputs, residuals).rho


def _unscored(candidate: _Candidate) -> Scored:
    status = jnp.where(candidate.wanted, jnp.int32(WAITING), jnp.int32(_SCORED))
    return Scored(candidate.x, jnp.full((), jnp.inf, candidate.x.dtype), status)
