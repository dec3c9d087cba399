"""`stepwise`: a solve in pieces."""

import dataclasses
import itertools
import zlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._jaxpr.cache import WHOLE_SOLVER, remembered
from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.settings import forbids_nans, unchecked
from jaxlm._jaxpr.values import is_float, is_traced, is_tracing, numpy_for
from jaxlm._numpy.eager import to_jax
from jaxlm._objective.witness import Witness
from jaxlm._solution import Solution, without_static
from jaxlm._solve import default_options, least_squares, minimize, options, pose
from jaxlm._solve.labels import needs_labels
from jaxlm._solve.routes import InTrace, Progress, Route, jitted, route_for
from jaxlm._solve.task import Plan, Task, into
from jaxlm._solver.pausable import is_due
from jaxlm._status import Status

# Raise this whenever the numbers in a stage's state change their meaning. Older states then start afresh.
_MEMORY_VERSION = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SolverState:
    """A solve between two pieces: a pytree of arrays, which can be carried, mapped and stored.

    Attributes:
      solution: the result so far. Its status is `UNFINISHED` until the fit has ended.
    """

    solution: Solution
    _start: Any
    _floats: Array
    _integers: Array

    @property
    @unchecked
    def done(self) -> Array:
        """Whether the fit has ended, with success or without."""
        return self.solution.status != Status.UNFINISHED

    def __repr__(self) -> str:
        return f"SolverState of {self.solution!r}"


def stepwise(
    fun: Callable[..., Any], *, solver: Callable[..., Solution] = least_squares, **solver_options: Any
) -> "Stepwise":
    """Run a solve in pieces: for a training loop, a `scan` or a checkpoint.

    The pieces give what one call gives. They can be jitted, mapped and differentiated.

    Args:
      fun: the function of `(x, *args)`, as `solver` takes it.
      solver: `jaxlm.least_squares` or `jaxlm.minimize`.
      **solver_options: its options, such as `bounds`, `method` or `loss`. `max_steps` counts all pieces.

    Returns:
      An object with two methods, which return a `SolverState`. `init(x0, args=())` evaluates the start.
      `advance(state, args=(), steps=1)` takes at most that many steps, or with None all that are left.
      If the function, its data or an option has changed since the state was made, the method starts afresh
      from the state's x, even if the fit had ended, and goes on at least until it has accepted a step.

    Example:
      >>> import jax.numpy as jnp
      >>> import jaxlm
      >>> solver = jaxlm.stepwise(lambda p: jnp.array([10 * (p[1] - p[0] ** 2), 1 - p[0]]))
      >>> state = solver.init([-1.2, 1.0])
      >>> while not state.done:
      ...     state = solver.advance(state, steps=5)
      >>> print(state.solution.success, f"{state.solution.x[0]:.3f}")
      True 1.000
    """
    options.check_function("fun", fun)
    if solver is not least_squares and solver is not minimize:
        raise TypeError(f"solver must be jaxlm.least_squares or jaxlm.minimize, but got {solver!r}.")
    if unknown := [name for name in solver_options if name not in default_options(solver)]:
        raise TypeError(
            f"stepwise has no option {unknown[0]!r}. Choose from {list(default_options(solver))}; "
            "x0 and args go to init and advance."
        )
    return Stepwise(fun, solver, solver_options)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Stepwise:
    """What `stepwise` returns."""

    _fun: Callable[..., Any]
    _solver: Callable[..., Solution]
    _options: dict[str, Any]

    @unchecked
    def init(self, x0: Any, args: tuple[Any, ...] = ()) -> SolverState:
        """Return the state at the start, where no step has been taken."""
        if needs_labels(x0, self._options.get("bounds"), self._options.get("fixed")):
            raise TypeError(
                "bounds or fixed go by the labels of x0, which a state cannot hold. Pass x0 as a dict, or "
                "give those in its order."
            )
        return _piece(self._task(x0, args), None, np.int32(0))

    @unchecked
    def advance(self, state: SolverState, args: tuple[Any, ...] = (), steps: Any = 1) -> SolverState:
        """Return the state after at most this many further steps; with None, at the end of the fit."""
        if not isinstance(state, SolverState):
            raise TypeError(f"state must be what init or advance returned, but got {type(state).__name__}.")
        if np.ndim(state.solution.status):
            raise ValueError(
                f"state is a batch of shape {np.shape(state.solution.status)}. Call advance under jax.vmap."
            )
        count = np.int32(options.MAX_COUNT) if steps is None else options.check_count("steps", steps)
        task = self._task(without_static(state._start), args)
        x = task.plan.layout.ravel(task.plan.layout.tree.flatten_up_to(state.solution._x))
        return _piece(task, _Stored(x, state.solution.steps, state._floats, state._integers), count)

    def _task(self, x0: Any, args: tuple[Any, ...]) -> Task:
        # A state that was made outside a trace must keep its shape inside one.
        steady = {"in_any_trace": True} if self._solver is least_squares else {}
        return pose(self._solver, self._fun, x0, args, **self._options, **steady)


class _Stored(NamedTuple):
    """What an earlier piece left: the flat x and the steps, which always count, and its packed memory."""

    x: Any
    steps: Any
    floats: Any
    integers: Any


class _Memory(NamedTuple):
    """The solver's progress, and what that is valid for.

    Attributes:
      signature: of the structure of all this.
      settings: the options that are numbers.
      witness: of the function, at the point that the progress has reached.
      progress: with a state for every stage.
    """

    signature: Any
    settings: Any
    witness: Witness
    progress: Progress


@interruptible()
def _piece(task: Task, stored: _Stored | None, steps: Any) -> SolverState:
    # A function of the user's is known by its program, which the witness covers.
    name = jax.tree.map(lambda entry: None if callable(entry) else entry, task.loss, is_leaf=callable)
    start = task.plan.layout.unravel(task.fit.start)
    if is_tracing():
        fields, *packed = _compiled(task.plan, name)(task.fit, task.problem.is_fixed, stored, steps)
    else:
        fields, *packed = _advance(route_for(task), name, jax.device_get(stored), steps)
        fields, start, packed = to_jax((fields, start, packed), task.fit)
    floats, integers = packed
    if forbids_nans():
        floats = jnp.where(jnp.isnan(floats), _for_nan(floats), floats)
    return SolverState(task.solution(fields), task.tree_of(start), floats, integers)


def _for_nan(floats: Any) -> Any:
    """Return the unlikely number that stands for NaN in a state's memory under `jax_debug_nans`."""
    return np.finfo(floats.dtype).min / floats.dtype.type(np.pi)


@remembered(WHOLE_SOLVER)
def _compiled(plan: Plan, loss: Hashable) -> Callable[..., Any]:
    return jitted(
        plan.objective, lambda fit, is_fixed, *rest: _advance(InTrace(plan, fit, is_fixed), loss, *rest)
    )


def _advance(route: Route, loss: Hashable, stored: _Stored | None, steps: Any) -> tuple[Any, Any, Any]:
    """Take the steps, and return the arrays of the solution and the packed memory."""
    plan, fit, xp = route.plan, route.fit, numpy_for(route.fit)
    record = plan.first_record(fit)
    if stored is not None:
        stored = lax.stop_gradient(stored) if is_traced(stored) else stored
        record = record._replace(x=into(fit.inputs.box, stored.x), steps=stored.steps)
    progress = Progress(record, np.int32(0), tuple(route.blank(n, record) for n in range(len(plan.stages))))
    settings = fit.inputs.box, fit.inputs.data.f_scale, fit.ftol, fit.xtol, fit.max_steps, fit.method
    memory = _Memory(np.int32(0), settings, Witness.of(plan.objective, fit.inputs, record.x), progress)
    memory = memory._replace(signature=_signature(memory, type(fit.method).__name__, loss))
    is_afresh: Any = np.bool_(stored is not None)
    if stored is not None and (kept := _unpacked(memory, stored)) is not None:
        memory, is_afresh = _resumed(memory, kept)

    before = memory.progress.record
    progress = _run(route, memory.progress, steps, is_afresh & (steps > 0))
    witness = memory.witness
    if witness.values:
        # At the same point the old values stay, or a slow drift would never be noticed.
        moved = Witness.of(plan.objective, fit.inputs, progress.record.x)
        witness = _choose(xp.all(progress.record.x == before.x), witness, moved)
    memory = memory._replace(witness=witness, progress=progress)
    return route.fields(progress.record), *_packed(memory, record.x.dtype)


def _run(route: Route, progress: Progress, steps: Any, must_move: Any) -> Progress:
    """Take the steps, and if `must_move` then more until one has been accepted.

    A method that starts afresh has forgotten its damping. Were its data to change at every call, it would
    try the same rejected step for ever.
    """
    first, xp = progress.record, numpy_for(route.fit)
    until = first.steps + xp.minimum(steps, options.MAX_COUNT - first.steps)

    def goes_on(progress: Progress) -> Any:
        record = progress.record
        return is_due(record, until) | must_move & (record.x == first.x).all() & is_due(
            record, options.MAX_COUNT
        )

    def run(progress: Progress) -> Progress:
        record = progress.record
        return route.run(progress, xp.where(is_due(record, until), until, record.steps + 1))

    if is_tracing():
        return lax.while_loop(goes_on, run, lax.stop_gradient(progress))
    while goes_on(progress):
        progress = run(progress)
    return progress


def _resumed(now: _Memory, kept: _Memory) -> tuple[_Memory, Any]:
    """Return the memory that was kept if it is valid, or else the fresh one; and whether it is fresh."""
    alike = now.signature == kept.signature
    valid = alike & kept.witness.confirms(now.witness)
    for new, old in zip(*map(jax.tree.leaves, (now.settings, kept.settings)), strict=True):
        valid &= (new == old).all()
    memory = _choose(valid, kept, now)
    history = _choose(alike, kept.progress.record.history, now.progress.record.history)
    record = memory.progress.record._replace(history=history)
    return memory._replace(progress=memory.progress._replace(record=record)), ~valid


def _choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    xp = numpy_for(condition, chosen, otherwise)
    return jax.tree.map(lambda one, other: xp.where(condition, one, other)[()], chosen, otherwise)


def _signature(memory: _Memory, *names: Hashable) -> np.int32:
    leaves = jax.tree.leaves_with_path(memory)
    layout = [(jax.tree_util.keystr(path), np.shape(leaf), is_float(leaf)) for path, leaf in leaves]
    return np.int32(zlib.crc32(repr((_MEMORY_VERSION, names, layout)).encode()) >> 1)


def _packed(memory: _Memory, dtype: Any) -> tuple[Any, Any]:
    """Return the memory as two vectors, so that its stored form does not depend on the solver's classes."""
    leaves, xp = jax.tree.leaves(memory), numpy_for(memory)
    floats, integers = (
        xp.concatenate([xp.ravel(xp.asarray(leaf, kind)) for leaf in leaves if is_float(leaf) == are_floats])
        for are_floats, kind in ((True, dtype), (False, np.int32))
    )
    return lax.stop_gradient(floats) if is_traced(floats) else floats, integers


def _unpacked(like: _Memory, stored: _Stored) -> _Memory | None:
    """Undo `_packed`. Return None if the vectors do not have the lengths for that."""
    leaves, tree = jax.tree.flatten(like)
    supplies = {}
    restored = numpy_for(stored).where(stored.floats == _for_nan(stored.floats), np.nan, stored.floats)
    for floats, vector in (True, restored), (False, stored.integers):
        ends = list(
            itertools.accumulate((np.size(leaf) for leaf in leaves if is_float(leaf) == floats), initial=0)
        )
        if vector.shape != (ends[-1],):
            return None
        supplies[floats] = iter([vector[start:end] for start, end in itertools.pairwise(ends)])
    arrays = [next(supplies[is_float(leaf)]).reshape(np.shape(leaf)) for leaf in leaves]
    return jax.tree.unflatten(
        tree, [array.astype(np.result_type(leaf)) for array, leaf in zip(arrays, leaves, strict=True)]
    )
