"""Profile-likelihood intervals: how far each parameter can go, with the others refitted.

The square root of the rise in cost is nearly linear in the distance, and the envelope theorem gives its slope
for nothing, so Newton's method takes a few rounds. A bracket keeps it safe. Under a trace both ends of every
interval are sought at once, so each round is one batch of fits. Outside one Python takes them in turn.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._box import Box
from jaxlm._jaxpr.cache import WHOLE_SOLVER
from jaxlm._jaxpr.values import numpy_for
from jaxlm._numpy.eager import Eager, is_local, to_jax
from jaxlm._objective.objective import Data
from jaxlm._objective.residuals import Residuals
from jaxlm._solution import Solution
from jaxlm._solve import options
from jaxlm._solve.linear_solver import with_structure
from jaxlm._solve.parameters import make_box
from jaxlm._solve.problem import Problem
from jaxlm._solve.solve import solve
from jaxlm._solve.task import Task, into
from jaxlm._uncertainty.errors import Errors, product
from jaxlm._uncertainty.memory import check_room

# Enough to grow the distance to where an end counts as infinite, and then to bisect down to the tolerance.
_MAX_ROUNDS = 60
# Where the profile is nearly flat Newton's step is huge, and a refit from that far off would fail.
_MAX_GROWTH = 4


def find_profile(
    objective: Residuals, data: Data, errors: Errors, level: float, chosen: tuple[int, ...] | None = None
) -> tuple[Array, Array]:
    """Return the flat ends: a bound or infinity if there is none, NaN if the refits fail.

    With `chosen`, only the parameters at those flat indices are profiled, and the others' ends are NaN.
    """
    size = objective.size
    places = np.array(range(size) if chosen is None else sorted(set(chosen)), np.int32)
    if not places.size:
        return errors.x * np.nan, errors.x * np.nan
    remedy = "Choose a few with only, or read stderr instead."
    check_room(f"The profiles of {places.size} parameters", 8 * places.size * size, errors.x.dtype, remedy)
    if not is_local(data, errors):
        at_once = Eager(_all_at_once, (objective, level), on_numpy=False, size=WHOLE_SOLVER)
        return at_once(data, errors, places)
    errors, searches = jax.device_get((errors, Eager(_begin, (level,))(errors, places)))
    distances = []
    for place in range(2 * places.size):
        search = jax.tree.map(lambda leaf, place=place: leaf[place], searches)
        with np.errstate(all="ignore"):
            while _goes_on(search):
                search = _attempt(objective, data, errors, search)
        distances.append(search.end.found)
    return to_jax(_ends(errors, places, np.array(distances)), data)


def _all_at_once(
    objective: Residuals, level: float, data: Data, errors: Errors, places: Array
) -> tuple[Array, Array]:
    data, errors = lax.stop_gradient((data, errors))
    attempt = functools.partial(_attempt, objective, data, errors)
    searches = jax.vmap(functools.partial(lax.while_loop, _goes_on, attempt))(_begin(level, errors, places))
    return _ends(errors, places, searches.end.found)


class _End(NamedTuple):
    """The search for one end of an interval. Distances are from the solution.

    Attributes:
      trying: the distance to try next.
      within: the furthest that is known to be inside the interval.
      beyond: the nearest that is known to be outside.
      path: how the parameters change per unit of distance, for the next start.
      found: the answer; NaN until there is one.
    """

    trying: Array
    within: Array
    beyond: Array
    path: Array
    found: Array


class _Search(NamedTuple):
    """One end of one interval.

    Attributes:
      chosen: the mask of its parameter.
      sign: its direction.
      room: the distance to the bound.
      error: the parameter's standard error.
      multiplier: the height sought, in standard errors.
      end: what is known so far.
      rounds: how many refits that took.
    """

    chosen: Array
    sign: Array
    room: Array
    error: Array
    multiplier: Array
    end: _End
    rounds: Array


def _begin(level: float, errors: Errors, places: Array) -> _Search:
    """Return the searches for these parameters' lower ends and then their upper ones, along a first axis."""
    x, multiplier = errors.x, errors.multiplier(level)
    root = jnp.where(errors.null_space, 0, errors.root)
    rows = root[places]
    covariances = product(rows / jnp.max(jnp.abs(rows), axis=1, keepdims=True), root.T)
    chosen, error, slopes = (
        jnp.concatenate([array, array]) for array in (_masks(places, x), errors.stderr()[places], covariances)
    )
    sign = jnp.repeat(jnp.array([-1, 1], x.dtype), places.size)
    room = jnp.concatenate([side[places] for side in errors.box.room(x)])
    path = sign[:, None] * slopes / jnp.sum(jnp.where(chosen, slopes, 0), axis=1, keepdims=True)
    found = jnp.where(jnp.isinf(error), room, jnp.where((error == 0) | (room == 0), 0, jnp.nan))
    first, zero = (
        jnp.where(jnp.isfinite(error), jnp.minimum(multiplier * error, room), 0),
        jnp.zeros_like(error),
    )
    end = _End(first, zero, zero + jnp.inf, jnp.nan_to_num(path, posinf=0, neginf=0), found)
    return _Search(chosen, sign, room, error, zero + multiplier, end, jnp.zeros_like(zero, jnp.int32))


def _goes_on(search: _Search) -> Any:
    xp = numpy_for(search)
    return xp.isnan(search.end.found) & ~xp.isnan(search.error) & (search.rounds < _MAX_ROUNDS)


def _refit(objective: Residuals, data: Data, errors: Errors, search: _Search) -> Solution:
    """Solve with the chosen parameter held at the distance to try. A search that has ended takes no step."""
    xp, box = numpy_for(search), errors.box
    start = errors.x + xp.where(search.chosen, search.sign, search.end.path) * search.end.trying
    problem = Problem.of(errors.x, (), None, None)
    box = make_box(problem.layout, start, tuple(box) if isinstance(box, Box) else None, search.chosen)
    method = options.resolve_method("lm", start.dtype)
    task = Task.of(
        dataclasses.replace(problem, start=start, is_fixed=search.chosen, box=box),
        *with_structure(objective, data, "auto", method),
        method=method,
        max_steps=xp.where(_goes_on(search), options.resolve_max_steps(None, start.size, False), 0),
    )
    return solve(task, convert=lambda arrays, _: jax.device_get(arrays))


def _attempt(objective: Residuals, data: Data, errors: Errors, search: _Search) -> _Search:
    (chosen, sign, room, error, multiplier, end, rounds), xp = search, numpy_for(search)
    eps, distance = float(jnp.finfo(errors.x.dtype).eps), end.trying
    stiffness = xp.sum(xp.where(chosen, errors.stiffness, 0))
    tolerance, unit_rise = eps ** (1 / 3), errors.noise**2 * stiffness / 2
    # An end further off than this many standard errors counts as none.
    horizon = eps**-0.5
    fit = _refit(objective, data, errors, search)
    height = xp.sqrt(xp.maximum(fit.cost - errors.cost, 0) / unit_rise)
    slope = sign * xp.sum(xp.where(chosen, fit.grad, 0)) / (2 * height * unit_rise)
    # Even a failed refit bounds the profile from above.
    inside = height < multiplier
    within = xp.where(inside, distance, end.within)
    beyond = xp.where(fit.success & ~inside, distance, end.beyond)
    newton = xp.where(slope > 0, distance + (multiplier - height) / slope, np.inf)
    safe = xp.where(xp.isinf(beyond) | (newton > within) & (newton < beyond), newton, np.nan)
    trying = xp.where(xp.isnan(safe), (within + beyond) / 2, xp.minimum(safe, _MAX_GROWTH * distance))
    trying = xp.minimum(xp.where(inside | fit.success, trying, (within + distance) / 2), room)
    found = xp.select(
        [
            ~xp.isnan(end.found),
            fit.success & (xp.abs(newton - distance) <= tolerance * distance),
            beyond - within <= tolerance * within,
            inside & ((distance >= room) | (distance > horizon * error)),
        ],
        [end.found, xp.minimum(newton, room), beyond, room],
        np.nan,
    )
    path = xp.where(inside, (fit.x - errors.x) / distance, xp.where(fit.success, end.path, end.path / 2))
    return search._replace(end=_End(trying, within, beyond, path, found), rounds=rounds + 1)


def _masks(places: Any, x: Any) -> Any:
    return places[:, None] == np.arange(x.size, dtype=np.int32)


def _ends(errors: Errors, places: Any, distances: Any) -> tuple[Any, Any]:
    xp, masks = numpy_for(places, distances), _masks(places, errors.x)
    spread = xp.sum(xp.where(masks, distances.reshape(2, -1, 1), 0), axis=1)
    below, above = xp.where(xp.any(masks, axis=0), spread, np.nan)
    return into(errors.box, errors.x - below), into(errors.box, errors.x + above)
