"""How sure a multistart can be, from what its independent starts have in common.

Minima of equal cost are one *level* here, as when two like terms swap places, or along a valley.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._multistart.minima import Ranking, Tolerances
from jaxlm._status import Status

# A failure counts as below the best minimum only by this share, or one that stalled in it would.
CLEARLY_LOWER = 1e-3
# The best is trusted if this many fresh starts reached it, and a new minimum is no likelier than this.
_MIN_HITS, _MAX_CHANCE = 5, 0.1
# Or if this many lineages reached it, and they are this share of all.
_MIN_VOTES, _MIN_VOTE_SHARE = 6, 0.7


class Descent(NamedTuple):
    """Where the starts came from.

    Attributes:
      fresh: marks those that owe nothing to any other.
      lineages: row k belongs to lineage k modulo this. None if every start stands alone.
    """

    fresh: Any
    lineages: int | None = None


class Outcomes(NamedTuple):
    """How each start ended. `leverage` is Σ|x ∂cost/∂x|, by which a change of x's last digits counts."""

    cost: Array
    leverage: Array
    status: Array
    success: Array

    @classmethod
    def of(cls, x: Array, cost: Array, grad: Array, status: Array, success: Array) -> "Outcomes":
        return cls(cost, jnp.nan_to_num(jnp.sum(jnp.abs(x * grad), axis=1), posinf=0), status, success)


class Confidence(NamedTuple):
    """See `Multistart`."""

    chance_of_new: Array
    trusted: Array


def assess(outcomes: Outcomes, ranking: Ranking, tolerances: Tolerances, descent: Descent) -> Confidence:
    """Estimate the chance of a new level as Good and Turing do, by the share of starts that were alone."""
    cost, success, count = outcomes.cost, outcomes.success, len(outcomes.cost)
    level = _levels(outcomes, ranking, tolerances)
    # A dropped start might have led anywhere. A failure tells nothing.
    dropped = outcomes.status == Status.DROPPED
    unknown = jnp.sum(descent.fresh & dropped & jnp.isfinite(cost))
    hits = jnp.zeros(count, jnp.int32).at[jnp.where(descent.fresh, level, count)].add(1, mode="drop")
    chance = (jnp.sum(hits == 1) + unknown + 1).astype(cost.dtype) / (jnp.sum(hits) + unknown + 1)
    trusted = (hits[0] >= _MIN_HITS) & (chance <= _MAX_CHANCE)
    if descent.lineages is not None:
        voted = jnp.zeros(descent.lineages, jnp.int32).at[np.arange(count) % descent.lineages]
        votes = jnp.sum(voted.max((success & (level == 0)).astype(jnp.int32)))
        trusted |= votes >= max(_MIN_VOTES, _MIN_VOTE_SHARE * descent.lineages)
    best = cost[ranking.members[0]]
    is_beaten = jnp.any(~success & ~dropped & (cost < best - CLEARLY_LOWER * jnp.abs(best)))
    return Confidence(chance, trusted & ~is_beaten)


def _levels(outcomes: Outcomes, ranking: Ranking, tolerances: Tolerances) -> Array:
    """Return the number of each start's level, lowest first; the number of starts for a failure."""
    costs = outcomes.cost[ranking.members]
    # The leverage is what joins exact fits, whose costs are all rounding, and differ by factors.
    slack = tolerances.cost * (jnp.abs(costs) + outcomes.leverage[ranking.members]) / 2
    rises = costs - jnp.roll(costs, 1) > slack + jnp.roll(slack, 1)
    numbers = jnp.cumsum(rises & (np.arange(len(costs)) > 0), dtype=jnp.int32)
    return jnp.where(outcomes.success, numbers.at[ranking.places].get(mode="clip"), len(costs))
