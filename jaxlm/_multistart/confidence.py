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
# The best is trusted if this many fresh starts reached its cost, and a new family is no likelier than this.
_MIN_HITS, _MAX_CHANCE = 5, 0.07
# Or if this many lineages reached its family, and they are this share of all.
_MIN_VOTES, _MIN_VOTE_SHARE = 6, 0.7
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
    trusted = (jnp.sum(descent.fresh & (level == 0)) >= _MIN_HITS) & (chance <= _MAX_CHANCE)
    if descent.lineages is not None:
        voted = jnp.zeros(descent.lineages, jnp.int32).at[np.arange(count) % descent.lineages]
        votes = jnp.sum(voted.max((family == families[0]).astype(jnp.int32)))
        trusted |= votes >= max(_MIN_VOTES, _MIN_VOTE_SHARE * descent.lineages)
    best = cost[ranking.members[0]]
    is_beaten = jnp.any(~success & ~dropped & (cost < best - CLEARLY_LOWER * jnp.abs(best)))
    return Confidence(chance, trusted & ~is_beaten)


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
