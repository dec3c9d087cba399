"""`multistart`: its options, the way to its solutions, and their summary."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._jaxpr.placement import without_placement
from jaxlm._jaxpr.settings import padded_for_checks, unchecked
from jaxlm._jaxpr.values import coarsest_eps
from jaxlm._multistart import starts as choosing
from jaxlm._multistart.confidence import Descent, Outcomes, assess, imprint_of
from jaxlm._multistart.cube import SAMPLINGS
from jaxlm._multistart.driven import MAX_IN_TURN, driven_search, stacked
from jaxlm._multistart.minima import Tolerances, as_rows, rank
from jaxlm._multistart.result import AssessedMultistart, Multistart
from jaxlm._multistart.search import Search, can_search, compiled_search
from jaxlm._numpy.eager import Eager, is_local, to_jax
from jaxlm._solution import Solution
from jaxlm._solve import least_squares, minimize, pose
from jaxlm._solve.labels import in_order_of
from jaxlm._solve.linear_start import linear_start, solvable
from jaxlm._solve.options import check_choice
from jaxlm._solve.solve import solve as run
from jaxlm._solve.task import Task
from jaxlm._status import Status


@unchecked
def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Callable[..., Solution] = least_squares,
    bounds: Any = None,
    key: Array | None = None,
    sampling: str = "auto",
    max_starts: int | None = None,
    **solver_options: Any,
) -> Multistart:
    """Solve from many starts at once, and rank the distinct minima that they reach.

    It can be jitted, mapped (a multistart per pixel) and differentiated. A start that fails harms no other.
    Outside a transformation, up to 128 starts are solved in turn, which for a small problem compiles nothing.

    Args:
      fun: the function of `(x, *args)`, as `solver` takes it.
      starts: an array or a pytree with a leading axis, one row per start; or how many to draw within
        `bounds`, whose structure they take. Given starts are all solved in full. Drawn ones come in waves,
        are screened, and are dropped if they are slow and cannot win.
      args: a tuple of further arguments, shared by all starts.
      solver: `jaxlm.least_squares` or `jaxlm.minimize`.
      bounds: as `solver` takes them. To draw starts they must name every parameter and be finite, except for
        amplitudes and other linear parameters, which are then solved for at each draw.
      key: a `jax.random.key`, to draw starts.
      sampling: "linear", "log", or "auto", which is logarithmic along each range that keeps one sign and
        spans two decades or more.
      max_starts: go on drawing, in rounds of `starts`, until the best is trusted or this many are spent.
      **solver_options: passed to `solver`, such as `method`, `loss` or `max_steps`.

    Returns:
      A `Multistart`, whose `trusted` tells whether `best` is probably the lowest minimum. Print it for a
      table of the minima, or call its `plot()`.

    Example:
      >>> import jax
      >>> import jaxlm
      >>> def himmelblau(p):
      ...     return [p[0] ** 2 + p[1] - 11, p[0] + p[1] ** 2 - 7]
      >>> found = jaxlm.multistart(himmelblau, 200, bounds=([-5, -5], [5, 5]), key=jax.random.key(0))
      >>> print(found.best.success, (found.counts > 0).sum())
      True 4
    """
    if not callable(solver):
        raise TypeError(f"solver must be jaxlm.least_squares or jaxlm.minimize, but got {solver!r}.")
    if solver_options.pop("callback", None) is not None:
        raise TypeError(
            "multistart takes no callback, since it may solve all starts at once. Pass history=True."
        )
    check_choice("sampling", sampling, SAMPLINGS)
    drawing = None
    if _is_count(starts):
        if solver_options.get("fixed") is not None:
            raise ValueError(
                "fixed would hold a parameter at a random draw. To hold it at a value, give it equal bounds."
            )
        if max_starts is not None and not (_is_count(max_starts) and max_starts >= starts):
            raise (ValueError if _is_count(max_starts) else TypeError)(
                f"max_starts must be a Python integer (static, under jit) of at least starts={starts}, "
                f"but got {max_starts!r}. For a single round, leave it out."
            )
        if isinstance(bounds, tuple | list) and bounds:
            # The starts take the order of the first side.
            bounds = in_order_of(bounds[0], bounds, None)[0]
        drawing = choosing.drawing(int(starts), bounds, key, sampling, args)
        if drawing.undrawn is not None and solver is not least_squares:
            choosing.refuse_undrawn(drawing.undrawn)
    elif key is not None or sampling != "auto" or max_starts is not None:
        raise ValueError(
            "key, sampling and max_starts serve only to draw starts. Leave them out, or make starts a Python "
            "integer (static, under jit)."
        )
    else:
        chosen = choosing.given(starts, args)
        bounds, fixed = in_order_of(starts, bounds, solver_options.get("fixed"))
        solver_options |= {} if fixed is None else {"fixed": fixed}

    def posed(start: Any) -> Task:
        return pose(solver, fun, start, args, bounds=bounds, **solver_options)

    def solve(numbers: list[Any]) -> Solution:
        if chosen.undrawn is not None:
            return run(_completed(posed(chosen.one(numbers)), chosen.undrawn))
        solution = solver(fun, chosen.one(numbers), args, bounds=bounds, **solver_options)
        if not isinstance(solution, Solution):
            raise TypeError(
                f"solver returned {type(solution).__name__}, not a Solution. "
                "Pass jaxlm.least_squares or jaxlm.minimize."
            )
        return solution

    is_ours = solver in (least_squares, minimize)
    tolerances = [
        0.0 if solver_options.get(name) is None else solver_options[name] for name in ("ftol", "xtol")
    ]
    if drawing is not None:
        task = _task_to_search(posed, drawing, max_starts is not None) if is_ours else None
        if task is not None:
            return _searched(task, drawing, max_starts, tolerances)
        if max_starts is not None:
            raise ValueError(
                "max_starts needs jaxlm.least_squares or jaxlm.minimize itself, with no on_host, row_chunk, "
                "conjugate gradients or groups. Leave it out, and raise starts instead."
            )
        chosen = drawing.starts()

    solutions, are_few = None, chosen.length <= MAX_IN_TURN and is_local(chosen.numbers, args, bounds)
    if are_few and is_ours:
        solutions = _in_turn(posed, chosen, solver_options.get("fixed"))
    if solutions is None:
        solutions = jax.vmap(solve)(chosen.numbers)
    return _summary(chosen.numbers, solutions, Descent(np.ones(chosen.length, bool)), tolerances, are_few)


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _task_to_search(posed: Callable[[Any], Task], drawing: choosing.Drawing, insists: bool) -> Task | None:
    """Return the problem, if a search suits it. Unless it `insists`, the solver is left to raise."""
    try:
        task = posed(drawing.example())
    except (ArithmeticError, TypeError, ValueError):  # A function on the host may fail at just that point.
        try:
            task = posed(drawing.starts().at(0))
        except TypeError:
            if insists:
                raise
            return None
    return task if can_search(task) else None


def _searched(
    task: Task, drawing: choosing.Drawing, max_starts: int | None, tolerances: list[Any]
) -> Multistart:
    search = Search.of(task, drawing, max_starts and int(max_starts))
    random = search.random(drawing.key)
    if is_driven := is_local(task.fit, random):
        starts, fields = to_jax(driven_search(search, task, drawing.box, random), random, task.fit)
    else:
        starts, fields = compiled_search(search)(task.fit, task.problem.is_fixed, drawing.box, random)
    if search.has_rounds:
        is_unused = (fields["status"] == Status.DROPPED) & (fields["steps"] == 0)
        fields["cost"] = jnp.where(is_unused, jnp.nan, fields["cost"])
    are_few = is_driven and search.first <= MAX_IN_TURN
    found = _summary(starts, task.solution(fields), search.descent, tolerances, are_few)
    return padded_for_checks(found) if search.has_rounds else found


def _completed(task: Task, undrawn: np.ndarray | None) -> Task:
    """Return the task with the parameters that were not drawn solved for."""
    if undrawn is None:
        return task
    choosing.refuse_undrawn(undrawn & ~solvable(task, undrawn))
    return task.moved_to(linear_start(task, undrawn).x)


def _in_turn(posed: Callable[[Any], Task], chosen: choosing.Starts, fixed: Any) -> Solution | None:
    """Solve from each start, with the function traced once. Return None if the first start cannot pose it."""
    starts = list(map(chosen._replace(numbers=jax.device_get(chosen.numbers)).at, range(chosen.length)))
    try:
        task = posed(starts[0])
    except (ArithmeticError, TypeError, ValueError):  # Unless that start is to blame, `vmap` raises it again.
        return None
    tasks = (_completed(task.started_at(start, fixed), chosen.undrawn) for start in starts)
    each = [run(moved, convert=lambda arrays, _: arrays) for moved in tasks]
    return to_jax(stacked(each), chosen.numbers, task.fit)


def _summary(
    starts: Any, solutions: Solution, descent: Descent, tolerances: list[Any], on_numpy: bool
) -> Multistart:
    summarise = Eager(_summarise, (descent.lineages,), on_numpy)
    best, minima, *rest = summarise(starts, solutions, descent.fresh, *tolerances)
    return AssessedMultistart(best, solutions, padded_for_checks(minima), *rest)


def _summarise(lineages: int | None, *arrays: Any) -> tuple[Any, ...]:
    return without_placement(functools.partial(_best_and_minima, lineages), *arrays)


def _best_and_minima(
    lineages: int | None, starts: Any, solutions: Solution, fresh: Array, ftol: Array, xtol: Array
) -> tuple[Any, ...]:
    cost, success, x = lax.stop_gradient(solutions.cost), solutions.success, as_rows(solutions._x)
    eps = coarsest_eps(starts, solutions.fun)
    tolerances = Tolerances.of(eps, *lax.stop_gradient((ftol, xtol)))
    members, counts, _ = ranking = rank(as_rows(starts), x, cost, success, tolerances, eps)
    is_void = jnp.isnan(cost) | (solutions.status == Status.DROPPED)
    winner = jnp.where(counts[0] > 0, members[0], jnp.argmin(jnp.where(is_void, jnp.inf, cost)))

    def ranked(leaf: Array, padding: float) -> Array:
        return jnp.where(jnp.expand_dims(counts > 0, range(1, leaf.ndim)), leaf[members], padding)

    best = jax.tree.map(lambda leaf: leaf[winner], solutions)
    minima = jax.tree.map(lambda leaf: ranked(leaf, jnp.nan), solutions._x)
    grad = jnp.zeros_like(x) if solutions.grad is None else as_rows(solutions.grad)
    outcomes = Outcomes(x, cost, grad, solutions.status, imprint_of(solutions.fun))
    confidence = assess(outcomes, ranking, tolerances, Descent(fresh, lineages))
    return best, minima, ranked(solutions.cost, jnp.inf), counts, *confidence
