"""Deciding which of the like terms that the search found is which term of the model."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.models._model import Values
from jaxlm.models._search import Found
from jaxlm.models._shape import Shape

# Unlike shapes take the peaks in order of size, unless chi-squared is lower by this much otherwise: two
# standard deviations. Without it, noise would swap the labels of a map wherever the shapes fit alike.
_MARGIN = 4.0
# A known width that is off by its own size counts as much as ten standard deviations.
_TRUST = 100.0


def _ranks(keys: Array, among: Array) -> Array:
    """Return how many of the marked slots come before each. This compiles faster than a sort."""
    places = jnp.arange(len(keys))
    before = (keys < keys[:, None]) | (keys == keys[:, None]) & (places < places[:, None])
    return jnp.sum(before & among, axis=1)


def _misfit(term: Shape, known: Values, shape: Shape, found: Found) -> Any:
    """Return how much chi-squared would rise if the term took each slot."""
    total, preferred, pinned = jnp.zeros_like(found.sizes), term._preferred(), term._pinned(known)
    for name, value, stiffness in zip(shape._coordinates, found.coordinates, found.stiffness, strict=True):
        if name in preferred:
            total += stiffness * (value - preferred[name]) ** 2
        elif name in pinned:
            total += _TRUST * jnp.nan_to_num((value - pinned[name]) / (abs(value) + abs(pinned[name]))) ** 2
    return total


def assigned(terms: Sequence[Shape], known: Values, shape: Shape, found: Found) -> dict[Shape, Array]:
    """Return for each term a mask that marks its slot.

    Terms that nothing tells apart take theirs in ascending order of the first coordinate.
    """
    kinds: dict[Any, list[Shape]] = {}
    for term in terms:
        kinds.setdefault(term if term._pinned(term._own(known)) else type(term), []).append(term)
    free, positions, masks = found.used, found.coordinates[0], {}
    order = positions if len(set(map(type, terms))) == 1 else -found.sizes
    misfits = [_misfit(alike[0], alike[0]._own(known), shape, found) for alike in kinds.values()]
    for place, alike in enumerate(kinds.values()):
        taken = free
        if later := misfits[place + 1 :]:
            regret = misfits[place] - jnp.min(jnp.stack(later), axis=0) + _MARGIN * _ranks(order, free)
            taken = free & (_ranks(jnp.nan_to_num(regret), free) < len(alike))
        ranks = _ranks(positions, taken)
        masks |= {term: taken & (ranks == rank) for rank, term in enumerate(alike)}
        free = free & ~taken
    return masks
