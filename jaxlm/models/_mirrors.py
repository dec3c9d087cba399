"""Sigmoids on a free baseline, which fit alike facing either way, so that their bounds may choose."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.models._model import Term, Values
from jaxlm.models._polynomials import Powers
from jaxlm.models._shape import Shape

# A guess is rough: one that breaks a bound by less than this share may well end within it.
_CLEAR_BREACH = 0.2


def sigmoids(summands: list[Term]) -> list[Shape]:
    """Return the terms that have a mirror image."""
    return [term for term in summands if isinstance(term, Shape) and term._is_mirrored]


def turnable(summands: list[Term], known: Values, bounds: Values) -> list[tuple[str, str, str]]:
    """Return the names of each sigmoid's height, steepness and baseline, given a bound and no start."""
    offsets = [term._offset for term in summands if isinstance(term, Powers)]
    triples = [(term.names[0], term.names[-1], offsets[0]) for term in sigmoids(summands) if offsets]
    return [names for names in triples if bounds.keys() & names and not known.keys() & names]


def facing_bounds(found: dict[str, Array], bounds: Values) -> dict[str, Array]:
    """Return a sigmoid's height, steepness and baseline, or their mirror image if that suits the bounds.

    Short of a clear breach the height takes the side with more room, so that noise turns no pixel of a map.
    """
    height, steepness, baseline = found.values()
    mirrored = dict(zip(found, (-height, -steepness, baseline + height), strict=True))
    units = dict(zip(found, (height, steepness, height), strict=True))

    def breach(values: dict[str, Array]) -> Any:
        excess = {name: v - jnp.clip(v, *bounds[name]) for name, v in values.items() if name in bounds}
        return sum(abs(amount / units[name]) for name, amount in excess.items())

    low, high = bounds.get(next(iter(found)), (-1, 1))
    gains_room = jnp.where(height > 0, -low > high, high > -low)
    turns = breach(found) - breach(mirrored) > jnp.where(gains_room, -_CLEAR_BREACH, _CLEAR_BREACH)
    return {name: jnp.where(turns, mirrored[name], found[name]) for name in found}
