"""From the terms of a sum to what the search takes, and from what it finds to their parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.models._labels import assigned
from jaxlm.models._mirrors import facing_bounds, sigmoids, turnable
from jaxlm.models._model import Term, Values, nonzero
from jaxlm.models._polynomials import Powers
from jaxlm.models._search import Group, Search
from jaxlm.models._shape import Shape


class Data(NamedTuple):
    """What a guess has to go on.

    Attributes:
      grid: the points; None if no term looks at x but the user's functions.
      y: the weighted data, divided by `unit` so that they are at most 1.
      weights: at most 1, and zero for missing points.
      unit: that divisor.
      known: the user's starts.
      bounds: the user's, with infinities for no limit. Those that are known to be equal are one object.
      tables: for each function, its linear parameters and its values; see `Function._table`.
    """

    grid: Any
    y: Array
    weights: Array
    unit: Array
    known: Values
    bounds: Values
    tables: dict[Term, tuple[tuple[str, ...], Array]]


def scaled(vector: Any) -> tuple[Array, Array]:
    """Return a vector whose entries are at most 1, and what it was divided by."""
    largest = nonzero(jnp.max(jnp.abs(vector)))[0]
    return vector / largest, largest


def guess_sum(factors: dict[Term, Any], data: Data) -> dict[str, Array]:
    """Return the parameters of a sum of terms, each times its factor, which is None if there is none."""
    summands, bounds = [term for term, factor in factors.items() if factor is None], data.bounds
    mirrors = turnable(summands, data.known, bounds)
    # These are turned afterwards, so their bounds must not steer the search.
    heights = [height for height, _, _ in mirrors]
    data = data._replace(bounds={name: pair for name, pair in bounds.items() if name not in heights})
    factors, data = _oriented(factors, data, sigmoids(summands))
    fixed = {term: _columns(term, f, data) for term, f in factors.items() if not isinstance(term, Shape)}
    basis = jnp.array([column for pairs in fixed.values() for column, _ in pairs], data.y.dtype)
    kins, groups, units = _kins(factors, data), [], []
    for first, *others in kins:
        weights, unit = _weighted(factors[first], data)
        known = {} if others else first._own(data.known)
        signs = sum(_sign(term, data) for term in (first, *others)) if factors[first] is None else 0
        sign = jnp.sign(signs) * (abs(signs) > len(others))
        shape, pinned = first._sought_with(others), first._pinned(known)
        groups.append(Group(shape, 1 + len(others), weights, pinned, _ranges(first, data), sign))
        units.append(unit)
    coefficients, founds = Search(data.grid, data.y, basis.reshape(-1, len(data.y)), groups).run(
        bool(data.tables)
    )

    values, supply = dict[str, Any](), iter(coefficients)
    for term, pairs in fixed.items():
        amounts = [next(supply) * unit for _, unit in pairs]
        if isinstance(term, Powers):
            values.update(zip(term.names, term._found(data.grid, amounts), strict=True))
        else:
            values.update(zip(data.tables[term][0], amounts[:-1], strict=True))
    for terms, group, found, unit in zip(kins, groups, founds, units, strict=True):
        coordinates = dict(zip(group.shape._coordinates, found.coordinates, strict=True))
        options = {
            term: dict(
                zip(
                    term.names,
                    term._found(data.grid, list(found.coefficients * unit), coordinates),
                    strict=True,
                )
            )
            for term in terms
        }
        values |= assigned(options, data.known, group.shape, found)
    for names in mirrors:
        values |= facing_bounds({name: values[name] for name in names}, bounds)
    finite = {name: jnp.where(jnp.isfinite(value), value, 0) for name, value in values.items()}
    return {name: value.astype(data.y.dtype) for name, value in finite.items() if name not in data.known}


def _sign(term: Shape, data: Data) -> Any:
    """Return the sign that the user gave a term's amplitude, by its start or its bounds; or 0."""
    name = term.names[0]
    if name in data.known:
        return jnp.sign(data.known[name])
    low, high = data.bounds.get(name, (-1, 1))
    return jnp.where(low >= 0, 1, jnp.where(high <= 0, -1, 0))


def _ranges(term: Shape, data: Data) -> dict[str, tuple[Any, Any]]:
    """Return the user's bounds on what tells this term from its like."""
    anchors = term._coordinates[: term._anchors]
    return {name: pair for name, pair in term._own(data.bounds).items() if name in anchors}


def _oriented(factors: dict[Term, Any], data: Data, mirrored: list[Shape]) -> tuple[dict[Term, Any], Data]:
    """Settle which way sigmoids face. On a free constant both ways fit alike, and maps must not mix them.

    They rise, unless the user gave a height, or a background, which is then taken off the data.
    """
    if not mirrored:
        return factors, data
    y, free = data.y, {}
    for term, factor in factors.items():
        if isinstance(term, Powers) and factor is None and data.known.keys() >= set(term.names):
            y -= term._at(data.grid.x, data.known) * data.weights / data.unit
        else:
            free[term] = factor
    has_height = any(term.names[0] in (*data.known, *data.bounds) for term in mirrored)
    only_rising = not has_height and any(isinstance(term, Powers) for term in free)
    return free, data._replace(y=y, grid=data.grid._replace(only_rising=only_rising))


def _weighted(column: Any, data: Data) -> tuple[Array, Array]:
    """Return a weighted column that is at most 1, and the unit of its coefficient."""
    if column is None:
        return data.weights, data.unit
    column, size = scaled(column * data.weights)
    return column, data.unit / size


def _columns(term: Term, factor: Any, data: Data) -> list[tuple[Array, Array]]:
    """Return the same for each column of a term that has no coordinates."""
    if isinstance(term, Powers):
        weights, unit = _weighted(factor, data)
        return [(weights * column, unit) for column in term._columns(data.grid)]
    # What a function's linear parameters leave is only as good as its start, so it gets a coefficient too.
    rest, *rows = data.tables[term][1]
    columns = [*(row - rest for row in rows), rest]
    return [_weighted(column if factor is None else column * factor, data) for column in columns]


def _kins(factors: dict[Term, Any], data: Data) -> list[list[Shape]]:
    """Return the terms that are sought together. They have the same bounds, and no given place."""
    kins: dict[Any, list[Shape]] = {}
    for term, factor in factors.items():
        if isinstance(term, Shape):
            is_placed = term._pinned(term._own(data.known)).keys() >= set(term._coordinates[: term._anchors])
            ranges = tuple((name, id(pair)) for name, pair in _ranges(term, data).items())
            kins.setdefault((term if is_placed else term._kin, id(factor), ranges), []).append(term)
    return list(kins.values())
