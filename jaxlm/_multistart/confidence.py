"""How sure a multistart can be, from what its independent starts have in common.

Minima are of one *family* if they have the same cost and the same residuals, as when two like terms swap
places, or along a valley. Those of a scalar must have the same parameters, in any order. Equal cost alone
would join the ring of minima around a symmetric function's lowest, which many starts then agree on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._linalg.lanes import irregular
from jaxlm._multistart.minima import Ranking, Tolerances, as_rows
from jaxlm._status import Status

# A failure counts as below the best minimum only by this share, or one that stalled in it would.
CLEARLY_LOWER = 1e-3
# Where all starts end at one cost, the best is trusted if a new family is no likelier than this.
_MAX_CHANCE = 0.07
# Where they do not, a deeper well may have a small basin, and the more parameters the smaller. So beyond
# this many, the limit falls in proportion, down to the second number.
_ROOMY_SIZE, _STRICTEST_CHANCE = 2, 0.02
# Then this many fresh starts must also have come back to a minimum of that cost. A large family is reached
# often even if each basin is small, and so says little of a lower minimum that stands alone.
_MIN_RETURNS = 6
# Or it is trusted if this many lineages reached its family, and they are this share of all.
_MIN_VOTES, _MIN_VOTE_SHARE = 6, 0.7
# Among fewer families than this, lineages agree for lack of choice, which adds nothing to the fresh starts.
_MIN_FAMILIES = 6
# This share of the votes must repeat another's parameters. On a ring around a lower minimum none do.
_MIN_TWIN_SHARE = 1 / 3
# Residuals that are within a tolerance on the cost have imprints within this many times its root.
_IMPRINT_MARGIN = 4


class Descent(NamedTuple):
    """Where the starts came from.

    Attributes:
      fresh: marks those that owe nothing to any other.
      lineages: row k belongs to lineage k modulo this. None if every start stands alone.
    """

    fresh: Any
    lineages: int | None = None


class Outcomes(NamedTuple):
    """How each start ended. x and `grad` are flat, and `imprint` is what `imprint_of` gives."""

    x: Array
    cost: Array
    grad: Array
    status: Array
    imprint: Array | None


class Confidence(NamedTuple):
    """See `Multistart`."""

    chance_of_new: Array
    trusted: Array


def imprint_of(fun: Any) -> Array | None:
    """Return one number for each row of residuals, by which to tell them apart; None for a scalar."""
    if sum(np.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(fun)) <= 1:
        return None
    rows = as_rows(fun)
    rows = rows.real + rows.imag if jnp.iscomplexobj(rows) else rows
    return jnp.sum(rows * irregular(rows[0]), axis=1)


def assess(outcomes: Outcomes, ranking: Ranking, tolerances: Tolerances, descent: Descent) -> Confidence:
    """Estimate the chance of a new family as Good and Turing do, by the share of starts that were alone."""
    cost, count = outcomes.cost, len(outcomes.cost)
    success, dropped = ranking.places < count, outcomes.status == Status.DROPPED
    levels, families = _levels_and_families(outcomes, ranking, tolerances)
    level, family = (of.at[ranking.places].get(mode="fill", fill_value=count) for of in (levels, families))
    # A dropped start might have led anywhere. A failure tells nothing.
    unknown = jnp.sum(descent.fresh & dropped & jnp.isfinite(cost))
    hits = jnp.zeros(count, jnp.int32).at[jnp.where(descent.fresh, family, count)].add(1, mode="drop")
    chance = (jnp.sum(hits == 1) + unknown + 1).astype(cost.dtype) / (jnp.sum(hits) + unknown + 1)
    at_best = descent.fresh & (level == 0)
    reached = jnp.zeros(count, bool).at[jnp.where(at_best, ranking.places, count)].set(True, mode="drop")
    stricter = np.clip(_MAX_CHANCE * _ROOMY_SIZE / outcomes.x.shape[1], _STRICTEST_CHANCE, _MAX_CHANCE).item()
    trusted = jnp.where(
        jnp.any(success & (level > 0)),
        (chance <= stricter) & (jnp.sum(at_best) - jnp.sum(reached) >= _MIN_RETURNS),
        (chance <= _MAX_CHANCE) & jnp.any(at_best),
    )
    if descent.lineages is not None:
        has_choice = jnp.max(jnp.where(success, family, 0)) + 1 + unknown >= _MIN_FAMILIES
        trusted |= has_choice & _agree(descent.lineages, outcomes.x, family == families[0], tolerances)
    is_lower = _is_lower_elsewhere(outcomes, ranking.members[0], tolerances)
    return Confidence(chance, trusted & ~jnp.any(~success & ~dropped & is_lower))


def _is_lower_elsewhere(outcomes: Outcomes, best: Array, tolerances: Tolerances) -> Array:
    """Mark the rows below the best, but not at its own place, where a cost near zero is all rounding."""
    x, cost = outcomes.x, outcomes.cost
    sizes = jnp.maximum(jnp.abs(x[best]), tolerances.tight * jnp.nanmax(jnp.abs(x), axis=0))
    is_elsewhere = jnp.any(jnp.abs(x - x[best]) > tolerances.loose * sizes, axis=1)
    return is_elsewhere & (cost < cost[best] - CLEARLY_LOWER * jnp.abs(cost[best]))


def _agree(lineages: int, x: Array, in_best: Array, tolerances: Tolerances) -> Array:
    """Tell whether enough lineages have reached the best family, and at the same parameters in any order."""
    rows = np.arange(len(x), dtype=np.int32)
    last = jnp.full(lineages, -1, jnp.int32).at[rows % lineages].max(jnp.where(in_best, rows, -1))
    sizes = jnp.where(last[:, None] >= 0, jnp.sort(jnp.abs(x[last])), jnp.inf)
    sizes = sizes[jnp.argsort(jnp.sum(sizes * (2 + irregular(x[0])), axis=1))]
    gaps = jnp.sum(jnp.abs(sizes[1:] - sizes[:-1]), axis=1)
    # Parameters that are all rounding around zero are measured against the other solutions.
    scale = jnp.maximum(jnp.sum(sizes[:-1], axis=1), tolerances.loose * jnp.nanmax(jnp.abs(x)))
    votes, twins = jnp.sum(last >= 0), jnp.sum((gaps <= tolerances.loose * scale) & jnp.isfinite(gaps))
    return (votes >= max(_MIN_VOTES, _MIN_VOTE_SHARE * lineages)) & (twins >= _MIN_TWIN_SHARE * votes)


def _levels_and_families(outcomes: Outcomes, ranking: Ranking, tolerances: Tolerances) -> tuple[Array, Array]:
    """Number the ranked minima by their distinct costs, and by their families."""
    x, costs, grad, _, imprint = jax.tree.map(lambda leaf: leaf[ranking.members], outcomes)
    # The second term joins exact fits, whose costs are all rounding, and differ by factors.
    slack = tolerances.cost * (jnp.abs(costs) + jnp.nan_to_num(jnp.sum(jnp.abs(x * grad), axis=1), posinf=0))
    levels = _numbered(_rises(costs, slack) | (ranking.counts == 0))
    if imprint is None:
        weights = 2 + irregular(x[0])
        imprint, slack = (
            jnp.sum(jnp.sort(x) * weights, axis=1),
            tolerances.loose * jnp.sum(jnp.abs(x), axis=1),
        )
    else:
        slack = _IMPRINT_MARGIN * jnp.sqrt(slack)
    rows = jnp.arange(len(costs), dtype=jnp.int32)
    _, imprint, slack, order = lax.sort((levels, imprint, slack, rows), num_keys=2)
    families = _numbered(_rises(imprint, slack) | _rises(levels, jnp.zeros_like(levels)))
    return levels, jnp.zeros_like(families).at[order].set(families)


def _rises(values: Array, slack: Array) -> Array:
    """Mark the sorted values that exceed the one before by more than the slack of either."""
    return values - jnp.roll(values, 1) > jnp.maximum(slack, jnp.roll(slack, 1))


def _numbered(is_new: Array) -> Array:
    return jnp.cumsum(is_new & (np.arange(len(is_new)) > 0), dtype=jnp.int32)
