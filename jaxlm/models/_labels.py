"""Deciding which of the like terms that the search found is which term of the model."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.models._model import Values
from jaxlm.models._search import Found
from jaxlm.models._shape import Shape

# Unlike shapes take the peaks in order of size, unless chi-squared is lower by this much otherwise: two
# standard deviations. Without it, noise would swap the labels of a map wherever the shapes fit alike.
_MARGIN = 4.0
# A known start that is wholly wrong for a slot counts as much as ten standard deviations.
_TRUST = 100.0


def _ranks(keys: Array, among: Array) -> Array:
    """Return how many of the marked slots come before each. This compiles faster than a sort."""
    places = jnp.arange(len(keys))
    before = (keys < keys[:, None]) | (keys == keys[:, None]) & (places < places[:, None])
    return jnp.sum(before & among, axis=1)


def _misfit(term: Shape, option: Values, known: Values, shape: Shape, found: Found) -> Any:
    """Return about how much chi-squared would rise if the term took each slot."""
    total, preferred = jnp.zeros_like(found.sizes), term._preferred()
    for name, value, stiffness in zip(shape._coordinates, found.coordinates, found.stiffness, strict=True):
        if name in preferred:
            total += stiffness * (value - preferred[name]) ** 2
    for value, start in [(value, known[name]) for name, value in option.items() if name in known]:
        total += _TRUST * jnp.nan_to_num((value - start) / (abs(value) + abs(start))) ** 2
    return total


def assigned(options: dict[Shape, Any], known: Values, shape: Shape, found: Found) -> dict[str, Array]:
    """Return the parameters of these terms, given for each those that it would have in each slot.

    Terms that nothing tells apart take their slots in ascending order of the first coordinate.
    """
    kinds: dict[Any, list[Shape]] = {}
    for term in options:
        kinds.setdefault(term if term._own(known) else type(term), []).append(term)
    free, positions, values = found.used, found.coordinates[0], dict[str, Array]()
    order = positions if len(set(map(type, options))) == 1 else -found.sizes
    misfits = [_misfit(first, options[first], known, shape, found) for first, *_ in kinds.values()]
    for place, alike in enumerate(kinds.values()):
        taken = free
        if later := misfits[place + 1 :]:
            regret = misfits[place] - jnp.min(jnp.stack(later), axis=0) + _MARGIN * _ranks(order, free)
            taken = free & (_ranks(jnp.nan_to_num(regret), free) < len(alike))
        ranks, free = _ranks(positions, taken), free & ~taken
        for rank, term in enumerate(alike):
            is_own = taken & (ranks == rank)
            values |= {name: jnp.where(is_own, value, 0).sum() for name, value in options[term].items()}
    return values
