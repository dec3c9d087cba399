"""Which solutions are the same minimum.

Each parameter is measured on a scale that the starts give it, so units do not matter. Two solutions are one
minimum if they are very close on that scale, or fairly close and equal in cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# How many solutions are compared with a group's first in one pass.
_BLOCK = 128
# Two solutions may each miss their minimum by the solver's tolerances, and those are only estimates.
_XTOL_MARGIN, _ROOT_FTOL_MARGIN, _FTOL_MARGIN = 4, 5, 10
# In float64 too, solutions of equal cost this close are taken for one minimum in a flat valley.
_MIN_LOOSE = 1e-3
# Stands for an infinite coordinate: far from any other, yet safe to add up.
_FAR = 1e3


def as_rows(tree: Any) -> Array:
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
    """The distinct minima in order of cost, and then rows whose count is zero.

    Attributes:
      members: the number of each one's lowest solution.
      counts: how many solutions reached each.
      places: for each solution, the place of its minimum; the number of solutions for a failure.
    """

    members: Array
    counts: Array
    places: Array


def rank(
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
    places = jnp.zeros_like(group).at[order].set(jnp.arange(count, dtype=group.dtype))
    places = jnp.where(success, places.at[group].get(mode="clip"), count)
    return Ranking(members[order], counts[order], places)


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
