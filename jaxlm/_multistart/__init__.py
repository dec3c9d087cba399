"""`multistart`, and which of its solutions are the same minimum.

Each parameter is measured on a scale that the starts give it, so units do not matter. Two solutions are one
minimum if they are very close on that scale, or fairly close and equal in cost.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._jaxpr.placement import without_placement
from jaxlm._jaxpr.settings import padded_for_checks, unchecked
from jaxlm._jaxpr.values import coarsest_eps, is_array, is_key
from jaxlm._multistart import starts as choosing
from jaxlm._multistart.result import Multistart
from jaxlm._numpy.eager import Eager, is_local, to_jax
from jaxlm._solution import Solution
from jaxlm._solve import least_squares, minimize, pose
from jaxlm._solve.labels import in_order_of
from jaxlm._solve.linear_start import linear_start, solvable
from jaxlm._solve.options import check_choice
from jaxlm._solve.solve import solve as run
from jaxlm._solve.task import Task

# Outside a trace, this many starts are solved one by one sooner than a pool is compiled for them.
_MAX_IN_TURN = 128
# How many solutions are compared with a group's first in one pass.
_BLOCK = 128
# Two solutions may each miss their minimum by the solver's tolerances, and those are only estimates.
_XTOL_MARGIN, _ROOT_FTOL_MARGIN, _FTOL_MARGIN = 4, 5, 10
# In float64 too, solutions of equal cost this close are taken for one minimum in a flat valley.
_MIN_LOOSE = 1e-3
# Stands for an infinite coordinate: far from any other, yet safe to add up.
_FAR = 1e3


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
    **solver_options: Any,
) -> Multistart:
    """Solve from many starts at once, and rank the distinct minima that they reach.

    It can be jitted, mapped (a multistart per pixel) and differentiated. A start that fails harms no other.
    Outside a transformation, up to 128 starts are solved in turn, which for a small problem compiles nothing.

    Args:
      fun: the function of `(x, *args)`, as `solver` takes it.
      starts: an array or a pytree with a leading axis, one row per start; or how many to draw within
        `bounds`, as a Latin hypercube. Drawn starts have the structure of the bounds.
      args: a tuple of further arguments, shared by all starts.
      solver: `jaxlm.least_squares` or `jaxlm.minimize`.
      bounds: as `solver` takes them. To draw starts they must name every parameter and be finite, except for
        amplitudes and other linear parameters, which are then solved for at each draw.
      key: a `jax.random.key`, to draw starts.
      sampling: "linear", "log", or "auto", which is logarithmic along each range that keeps one sign and
        spans two decades or more.
      **solver_options: passed to `solver`, such as `method`, `loss` or `max_steps`.

    Returns:
      A `Multistart`. Print it for a table of the minima, or call its `plot()`.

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
    check_choice("sampling", sampling, choosing.SAMPLINGS)
    if isinstance(starts, int | np.integer) and not isinstance(starts, bool):
        if solver_options.get("fixed") is not None:
            raise ValueError(
                "fixed would hold a parameter at a random draw. To hold it at a value, give it equal bounds."
            )
        if isinstance(bounds, tuple | list) and bounds:
            # The starts take the order of the first side.
            bounds = in_order_of(bounds[0], bounds, None)[0]
        chosen = choosing.drawn(int(starts), bounds, key, sampling, args)
    elif key is not None or sampling != "auto":
        raise ValueError(
            "key and sampling serve only to draw starts. Leave them out, or make starts a Python integer "
            "(static, under jit)."
        )
    else:
        chosen = choosing.given(starts, args)
        bounds, fixed = in_order_of(starts, bounds, solver_options.get("fixed"))
        solver_options |= {} if fixed is None else {"fixed": fixed}

    if chosen.undrawn is not None and solver is not least_squares:
        choosing.refuse_undrawn(chosen.undrawn)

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

    solutions, are_few = None, chosen.length <= _MAX_IN_TURN and is_local(chosen.numbers, args, bounds)
    if are_few and solver in (least_squares, minimize):
        solutions = _in_turn(posed, chosen, solver_options.get("fixed"))
    if solutions is None:
        solutions = jax.vmap(solve)(chosen.numbers)
    ftol, xtol = (
        0.0 if solver_options.get(name) is None else solver_options[name] for name in ("ftol", "xtol")
    )
    best, minima, *ranked = Eager(_summarise, on_numpy=are_few)(chosen.numbers, solutions, ftol, xtol)
    return Multistart(best, solutions, padded_for_checks(minima), *ranked)


def _completed(task: Task, undrawn: np.ndarray | None) -> Task:
    """Return the task with the parameters that were not drawn solved for."""
    if undrawn is None:
        return task
    choosing.refuse_undrawn(undrawn & ~solvable(task, undrawn))
    return task.moved_to(linear_start(task, undrawn).x)


def _in_turn(posed: Callable[[Any], Task], chosen: choosing.Starts, fixed: Any) -> Solution | None:
    """Solve from each start, with the function traced once. Return None if the first start cannot pose it."""
    numbers = jax.device_get(chosen.numbers)
    starts = [chosen.one(jax.tree.map(operator.itemgetter(row), numbers)) for row in range(chosen.length)]
    try:
        task = posed(starts[0])
    except (ArithmeticError, TypeError, ValueError):  # Unless that start is to blame, `vmap` raises it again.
        return None
    tasks = (_completed(task.started_at(start, fixed), chosen.undrawn) for start in starts)
    each = [run(moved, convert=lambda arrays, _: arrays) for moved in tasks]
    return to_jax(jax.tree.map(_stacked, *each), chosen.numbers, task.fit)


def _stacked(*rows: Any) -> Any:
    return jnp.stack(rows) if is_array(rows[0]) and is_key(rows[0]) else np.stack(rows)


def _summarise(starts: Any, solutions: Solution, ftol: Array, xtol: Array) -> tuple[Any, ...]:
    return without_placement(_best_and_minima, starts, solutions, ftol, xtol)


def _best_and_minima(starts: Any, solutions: Solution, ftol: Array, xtol: Array) -> tuple[Any, ...]:
    cost, success = lax.stop_gradient(solutions.cost), solutions.success
    eps = coarsest_eps(starts, solutions.fun)
    tolerances = Tolerances.of(eps, *lax.stop_gradient((ftol, xtol)))
    members, counts = _rank(_as_rows(starts), _as_rows(solutions._x), cost, success, tolerances, eps)
    winner = jnp.where(counts[0] > 0, members[0], jnp.argmin(jnp.where(jnp.isnan(cost), jnp.inf, cost)))

    def ranked(leaf: Array, padding: float) -> Array:
        return jnp.where(jnp.expand_dims(counts > 0, range(1, leaf.ndim)), leaf[members], padding)

    best = jax.tree.map(lambda leaf: leaf[winner], solutions)
    minima = jax.tree.map(lambda leaf: ranked(leaf, jnp.nan), solutions._x)
    return best, minima, ranked(solutions.cost, jnp.inf), counts


def _as_rows(tree: Any) -> Array:
    leaves = jax.tree.leaves(lax.stop_gradient(tree))
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


class Tolerances(NamedTuple):
    """The distances that are very close and fairly close, and the relative difference of equal costs."""

    tight: Array
    loose: Array
    cost: Array

    @classmethod
    def of(cls, eps: float, ftol: Array, xtol: Array) -> "Tolerances":
        tight = jnp.maximum(eps ** (1 / 3), _XTOL_MARGIN * xtol)
        # Where the curvature vanishes, a cost that is right to eps places the minimum to eps^(1/4).
        loose = jnp.maximum(
            jnp.maximum(max(eps**0.25, _MIN_LOOSE), _ROOT_FTOL_MARGIN * jnp.sqrt(ftol)), tight
        )
        return cls(tight, loose, jnp.maximum(eps ** (2 / 3), _FTOL_MARGIN * ftol))


class Ranking(NamedTuple):
    """For each minimum in order of cost, its lowest solution's number and how many reached it; then zeros."""

    members: Array
    counts: Array


def _rank(
    starts: Array, x: Array, costs: Array, success: Array, tolerances: Tolerances, eps: float
) -> Ranking:
    """Group the successful rows of x, shape (count, n), and order the groups by their lowest cost."""
    count = len(x)
    costs = jnp.where(success, costs, jnp.inf)
    group = _group(_unit_free(starts, x, success, eps), costs, success, tolerances)
    counts = jnp.zeros(count, jnp.int32).at[group].add(1, mode="drop")
    lowest = jnp.full_like(costs, jnp.inf).at[group].min(costs, mode="drop")
    numbers = jnp.where(costs == lowest.at[group].get(mode="clip"), jnp.arange(count, dtype=jnp.int32), count)
    members = jnp.full(count, count - 1, jnp.int32).at[group].min(numbers, mode="drop")
    order = jnp.argsort(lowest)
    return Ranking(members[order], counts[order])


def _unit_free(starts: Array, x: Array, success: Array, eps: float) -> Array:
    """Return coordinates in which a step counts against the lesser of a parameter's size and its range.

    Size alone would merge two peaks at 1000.1 and 1000.3, and range alone two rates at the low end of
    many decades.
    """
    usable = jnp.isfinite(starts)
    nonzero = usable & (starts != 0)
    logs = jnp.log(jnp.abs(starts))
    # Below a small start, size stops counting: solutions at 0 differ by all of theirs.
    small = jnp.exp(jnp.mean(logs, 0, where=nonzero) - jnp.std(logs, 0, where=nonzero))
    by_size = jnp.where(nonzero.any(0), jnp.arcsinh(x / small), 0)

    def ends(points: Array, valid: Array) -> tuple[Array, Array]:
        return points.min(0, where=valid, initial=jnp.inf), points.max(0, where=valid, initial=-jnp.inf)

    (first, last), (min_x, max_x) = ends(starts, usable), ends(x, success[:, None])
    low, high = jnp.minimum(first, min_x), jnp.maximum(last, max_x)
    extent = jnp.maximum(high - low, eps ** (1 / 3) * jnp.abs(high))
    by_range = jnp.where(first < last, (x - low) / extent, 0)
    return jnp.nan_to_num(by_size + by_range, posinf=_FAR, neginf=-_FAR)


def _group(points: Array, costs: Array, success: Array, tolerances: Tolerances) -> Array:
    """Return a group's number for each point; `len(points)` for a failure.

    The points are sorted along one oblique direction. The first without a group founds one, and only the
    stretch that follows it within the tolerance need be searched for members.
    """
    count, size = points.shape
    block = min(_BLOCK, count)
    weights = np.random.default_rng(0).uniform(1, 2, size)
    along = jnp.where(
        success, jnp.sum(points * (weights / weights.sum()).astype(points.dtype), axis=1), jnp.inf
    )
    order = jnp.argsort(along)
    along, costs = (jnp.pad(a[order], (0, block), constant_values=jnp.inf) for a in (along, costs))
    points, successes = jnp.pad(points[order], ((0, block), (0, 0))), jnp.sum(success, dtype=jnp.int32)

    def search(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        groups, founder, at, next_founder = state
        places = at + jnp.arange(block, dtype=jnp.int32)
        group, point, cost = (lax.dynamic_slice_in_dim(a, at, block) for a in (groups, points, costs))
        distance = jnp.max(jnp.abs(point - points[founder]), axis=1)
        level = jnp.abs(cost - costs[founder]) <= tolerances.cost * jnp.abs(costs[founder])
        same = (distance <= tolerances.tight) | level & (distance <= tolerances.loose) | (places == founder)
        group = jnp.where((group == count) & same & (places < successes), founder, group)
        next_founder = jnp.minimum(next_founder, jnp.min(jnp.where(group == count, places, count)))
        at += block
        goes_on = along[at] <= along[founder] + tolerances.loose
        following = jnp.minimum(next_founder, at)
        return (
            lax.dynamic_update_slice_in_dim(groups, group, places[0], 0),
            jnp.where(goes_on, founder, following),
            jnp.where(goes_on, at, following),
            jnp.where(goes_on, next_founder, count),
        )

    first = jnp.full(count + block, count, jnp.int32), jnp.int32(0), jnp.int32(0), jnp.int32(count)
    groups = lax.while_loop(lambda state: state[1] < successes, search, first)[0][:count]
    return jnp.zeros_like(groups).at[order].set(groups)
