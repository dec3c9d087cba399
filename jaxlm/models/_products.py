"""Guessing a model that has products in it.

With all factors of each product held but one, a model is a sum. Each way to choose the free ones is an
*opening*. They take turns, and a factor counts as 1 until it has had one. Which should go first depends on
the data, so each does, and the least cost wins.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._linalg.lanes import select
from jaxlm.models._model import Combination, Model, Product, Sum, Term, Values
from jaxlm.models._sums import Data, guess_sum

# After each opening has had its turn, this many more let the first ones profit from the later ones.
_FURTHER_TURNS = 2


def guess_any(model: Model, data: Data) -> dict[str, Array]:
    """Return all the parameters that can be guessed."""
    count = max(_openings(model, data), 1)
    names = [name for term in model._terms for name in _guessable(term, data) if name not in data.known]
    is_given = {term: data.known.keys() >= set(_guessable(term, data)) for term in model._terms}

    def opened(opening: int, values: Values, is_set: dict[Term, Any]) -> dict[Term, Any]:
        held = functools.partial(_held, data=data, values={**values, **data.known}, is_set=is_set)
        return dict(_opened(model, opening, data, held, None))

    if count == 1:
        return guess_sum(opened(0, {}, is_given), data)

    def search(opening: int, values: Values, flags: Array) -> dict[str, Array]:
        is_set = dict(zip(model._terms, flags, strict=True))
        return {**values, **guess_sum(opened(opening, values, is_set), data)}

    def take(carry: Any, entry: Any) -> Any:
        (values, best, least), (opening, flags, is_complete) = carry, entry
        values = lax.switch(
            opening, [functools.partial(search, each) for each in range(count)], values, flags
        )
        curve = _held(model, data, {**values, **data.known}, dict.fromkeys(model._terms, True))
        cost = jnp.sum((curve * data.weights / data.unit - data.y) ** 2)
        return (values, *select(is_complete & (cost < least), (values, cost), (best, least))), None

    members = [set(_members(model, opening, data)) for opening in range(count)]
    entries = []
    for first in range(count):
        done = {term for term in model._terms if is_given[term]}
        for turn in range(count + _FURTHER_TURNS):
            opening = (first + turn) % count
            entries.append((np.int32(opening), [term in done for term in model._terms], turn >= count - 1))
            done |= members[opening]
    ones = dict.fromkeys(names, jnp.ones((), data.y.dtype))
    start = ones, ones, jnp.full((), np.inf, data.y.dtype)
    return lax.scan(take, start, tuple(map(np.array, zip(*entries, strict=True))))[0][1]


def _guessable(term: Term, data: Data) -> tuple[str, ...]:
    return data.tables[term][0] if term in data.tables else term.names


def _openings(model: Model, data: Data) -> int:
    """Return how many it takes to free every term that has something to guess."""
    if isinstance(model, Combination):
        return (max if isinstance(model, Sum) else sum)(_openings(part, data) for part in model.parts)
    return int(not data.known.keys() >= set(_guessable(model._terms[0], data)))


def _opened(model: Model, opening: int, data: Data, held: Any, factor: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the free terms of an opening, each with what multiplies it."""
    if isinstance(model, Sum):
        for part in model.parts:
            yield from _opened(part, opening, data, held, factor)
    elif isinstance(model, Product):
        choices = [(part, inner) for part in model.parts for inner in range(_openings(part, data))]
        free, inner = choices[opening % len(choices)] if choices else (model.parts[0], 0)
        for other in (held(part) for part in model.parts if part is not free):
            factor = other if factor is None else factor * other
        yield from _opened(free, inner, data, held, factor)
    else:
        yield model, factor


def _members(model: Model, opening: int, data: Data) -> list[Term]:
    return [term for term, _ in _opened(model, opening, data, lambda part: 1, None)]


def _held(model: Any, data: Data, values: Values, is_set: dict[Term, Any]) -> Any:
    """Return the values of a factor, in which each term that is not yet set is 1."""
    if isinstance(model, Combination):
        join = operator.add if isinstance(model, Sum) else operator.mul
        return functools.reduce(join, (_held(part, data, values, is_set) for part in model.parts))
    if model in data.tables:
        names, (rest, *rows) = data.tables[model]
        curve = rest + sum(values[name] * (row - rest) for name, row in zip(names, rows, strict=True))
    else:
        curve = model._at(data.grid and data.grid.x, values)
    return jnp.where(is_set[model], jnp.where(jnp.isfinite(curve), curve, 0), 1)
