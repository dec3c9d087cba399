"""From a model and its data to the sums that the search takes, and from what it finds to parameters."""

import functools
import operator
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._jaxpr.values import is_staging, is_traced, is_tracing, numpy_for
from jaxlm._numpy.eager import Eager
from jaxlm.models._function import Function
from jaxlm.models._grid import Grid
from jaxlm.models._labels import assigned
from jaxlm.models._model import Combination, Model, Product, Sum, Term, Values, nonzero, numbers, predictors
from jaxlm.models._polynomials import Powers
from jaxlm.models._search import Group, Search
from jaxlm.models._shape import Shape


def guess(model: Model, x: Any, y: Any, weights: Any, known: Values) -> dict[str, Any]:
    """Check the arguments of `Model.guess`, and do its work."""
    if not isinstance(known, Mapping) or not known.keys() <= set(model.names):
        raise ValueError(f"known must be a dict with names among {list(model.names)}, but got {known!r}.")
    functions = [term for term in model._terms if isinstance(term, Function)]
    known = {name: value for name, value in known.items() if value is not None}
    known = functools.reduce(operator.or_, (each._defaults for each in functions), {}) | known
    if len(known) == len(model.names):
        return {name: known[name] for name in model.names}
    shape, (coordinates, y, weights) = numbers(y).shape, _points(model, x, y, weights)
    tables = [each._table(x, known, y.dtype) for each in functions]
    static = model, tuple(names for names, _ in tables)
    starts = {name: numpy_for(value).asarray(value, y.dtype) for name, value in known.items()}
    arrays = coordinates, y, weights, starts, [_flat(table, shape, y.dtype) for _, table in tables]
    if coordinates and not is_traced(coordinates) and is_tracing() and is_staging():
        found = _guessed(*static, *arrays)  # The grid is then laid out in NumPy, and costs no kernels.
    else:
        found = Eager(_guessed, static)(*arrays)
    return {
        name: known[name] if name in known else found[name] for name in model.names if name in found | known
    }


def _flat(table: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    xp = numpy_for(table)
    return xp.stack([xp.broadcast_to(row, shape).ravel() for row in xp.asarray(table, dtype)])


def _points(model: Model, x: Any, y: Any, weights: Any) -> tuple[list[Any], Any, Any]:
    """Return vectors of one dtype. A missing point has no weight, and where it is known, NaN coordinates."""
    dimensions, y = max(term._dimensions for term in model._terms), numbers(y)
    coordinates = [*predictors(x, 2)] if dimensions == 2 else [numbers(x)] if dimensions else []
    given = [y, numbers(1 if weights is None else weights), *coordinates]
    if any(each.dtype.kind not in "fiub" for each in given):
        raise TypeError("guess takes real numbers for x, y and weights.")
    floats = [each.dtype for each in (y, *coordinates) if each.dtype.kind == "f"]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats) if floats else float)
    try:
        flat = [
            xp.broadcast_to(xp.asarray(a, dtype), y.shape).ravel() for a in given for xp in [numpy_for(a)]
        ]
    except ValueError:
        flat = []
    if not flat or not y.size:
        raise ValueError(
            f"y has shape {y.shape}, x {[each.shape for each in coordinates]} and weights {given[1].shape}. "
            "Pass one curve, with a point of x for each value; for many curves use jax.vmap."
        )
    y, weights, *coordinates = flat
    xp = numpy_for(flat)
    present = functools.reduce(operator.and_, map(xp.isfinite, flat), weights != 0)
    if not is_traced(present):
        coordinates = [np.where(present, each, np.nan) for each in coordinates]
    elif is_traced(coordinates):
        coordinates = [_masked(jnp.asarray(each), present) for each in coordinates]
    elif not is_traced(weights):
        coordinates = [np.where(weights != 0, each, np.nan) for each in coordinates]
    return coordinates, xp.where(present, y, 0), xp.where(present, abs(weights), 0)


@jax.custom_batching.custom_vmap
def _masked(x: Array, present: Array) -> Array:
    return jnp.where(present, x, np.nan)


@_masked.def_vmap
def _masked_batch(size: int, batched: Any, x: Array, present: Array) -> tuple[Array, bool]:
    # An x that all curves share stays shared, or each would need a table of candidates of its own.
    return (_masked(x, jnp.broadcast_to(present, x.shape)), True) if batched[0] else (x, False)


class _Data(NamedTuple):
    """The points, with the weighted data and the weights at most 1.

    Attributes:
      unit: by which a coefficient is multiplied to undo that.
      known: the user's starts.
      tables: for each function, its linear parameters and its values; see `Function._table`.
    """

    grid: Any
    y: Array
    weights: Array
    unit: Array
    known: Values
    tables: dict[Term, tuple[tuple[str, ...], Array]]


def _scaled(vector: Any) -> tuple[Array, Array]:
    largest = nonzero(jnp.max(jnp.abs(vector)))[0]
    return vector / largest, largest


def _guessed(
    model: Model, linear: Any, coordinates: Any, y: Array, weights: Array, known: Values, tables: Any
) -> dict[str, Array]:
    functions = [term for term in model._terms if isinstance(term, Function)]
    tables = [jnp.where(jnp.isfinite(table), table, 0) for table in tables]
    with np.errstate(all="ignore"):
        grid = Grid.of(*coordinates) if coordinates else None
        weights = _scaled(weights)[0]
        y, unit = _scaled(y * weights)
        data = _Data(
            grid, y, weights, unit, known, dict(zip(functions, zip(linear, tables, strict=True), strict=True))
        )
        values: dict[str, Any] = {}
        for turn in range(_turns(model)):
            values |= _searched(dict(_opened(model, turn, data, values, None)), data)
    bounds = model.bounds
    return {
        name: jnp.clip(jnp.where(jnp.isfinite(value), value, 0), *bounds.get(name, (None, None))).astype(
            y.dtype
        )
        for name, value in values.items()
    }


def _turns(model: Model) -> int:
    """Return how many searches it takes to open every factor, and the first ones again."""
    if not isinstance(model, Combination):
        return 1
    inner = max(map(_turns, model.parts))
    return inner if isinstance(model, Sum) else (len(model.parts) + 1) * inner


def _opened(model: Model, turn: int, data: _Data, values: Values, factor: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the terms of the sum that a model is, if each product holds all factors but one.

    Each comes with what multiplies it, or None.
    """
    if isinstance(model, Sum):
        for part in model.parts:
            yield from _opened(part, turn, data, values, factor)
    elif isinstance(model, Product):
        # The first is also the last to be opened, so it must be able to take up the scale.
        parts = sorted(model.parts, key=lambda part: (_has_scale(part, data), not _is_local(part)))
        inner_turn, place = divmod(min(turn, _turns(model) - 1), len(parts) + 1)
        opened = parts.pop(place % len(parts))
        for held in (_held(part, data, values) for part in parts):
            factor = held if factor is None else factor * held
        yield from _opened(opened, inner_turn, data, values, factor)
    else:
        yield model, factor


def _has_scale(model: Model, data: _Data) -> bool:
    """Tell whether the size of a factor is given, or is no linear parameter of it."""

    def linear(term: Term) -> Any:
        return (
            data.tables[term][0]
            if term in data.tables
            else term.names[: 1 if isinstance(term, Shape) else None]
        )

    return not all(linear(term) and data.known.keys().isdisjoint(linear(term)) for term in model._terms)


def _is_local(model: Model) -> bool:
    return any(isinstance(term, Shape) and term._is_local for term in model._terms)


def _held(model: Model, data: _Data, values: Values) -> Any:
    """Return the values of a factor, or 1 if it has no start yet."""
    if isinstance(model, Combination):
        join = operator.add if isinstance(model, Sum) else operator.mul
        return functools.reduce(join, (_held(part, data, values) for part in model.parts))
    values = {**values, **data.known}
    names, table = data.tables.get(model, (model.names, None))  # type: ignore[call-overload]
    if not values.keys() >= set(names):
        return 1
    if table is None:
        return jnp.nan_to_num(model._at(data.grid and data.grid.x, values))
    return table[0] + sum(values[name] * (row - table[0]) for name, row in zip(names, table[1:], strict=True))


def _searched(factors: dict[Term, Any], data: _Data) -> dict[str, Any]:
    """Return the parameters of a sum of terms, each times its factor."""
    grid = data.grid and data.grid._replace(has_offset=any(isinstance(term, Powers) for term in factors))

    def weighted(column: Any) -> tuple[Array, Any]:
        """Return a weighted column that is at most 1, and the unit of its coefficient."""
        column, size = (data.weights, 1) if column is None else _scaled(column * data.weights)
        return column, data.unit / size

    fixed: dict[Term, list[tuple[Array, Any]]] = {}
    kins: dict[Any, list[Shape]] = {}
    for term, factor in factors.items():
        if isinstance(term, Shape):
            is_anchored = term._pinned(term._own(data.known)).keys() >= set(
                term._coordinates[: term._anchors]
            )
            kins.setdefault((term if is_anchored else term._kin, id(factor)), []).append(term)
        elif isinstance(term, Powers):
            weights, unit = weighted(factor)
            fixed[term] = [(weights * column, unit) for column in term._columns(grid)]
        else:
            # What the linear parameters leave is only as good as its start, so it gets a coefficient too.
            rest, *rows = data.tables[term][1]
            fixed[term] = [
                weighted(c * (1 if factor is None else factor)) for c in (*(r - rest for r in rows), rest)
            ]

    groups, units = [], []
    for first, *others in kins.values():
        weights, unit = weighted(factors[first])
        pinned = {} if others else first._pinned(first._own(data.known))
        groups.append(Group(first._sought_with(others), 1 + len(others), weights, pinned))
        units.append(unit)
    columns = [column for pairs in fixed.values() for column, _ in pairs]
    basis = jnp.stack(columns) if columns else jnp.zeros((0, len(data.y)), data.y.dtype)
    coefficients, founds = Search(grid, data.y, basis, groups).run()

    values, supply = {}, iter(coefficients)
    for term, pairs in fixed.items():
        own = [next(supply) * unit for _, unit in pairs]
        if isinstance(term, Powers):
            values |= dict(zip(term.names, term._found(grid, own), strict=True))
        else:
            values |= dict(zip(data.tables[term][0], own[:-1], strict=True))
    for terms, group, found, unit in zip(kins.values(), groups, founds, units, strict=True):
        for term, mask in assigned(terms, data.known, group.shape, found).items():
            own, place = (
                jnp.where(mask, each, 0).sum(axis=1) for each in (found.coefficients, found.coordinates)
            )
            coordinates = dict(zip(group.shape._coordinates, place, strict=True))
            values |= dict(zip(term.names, term._found(grid, own * unit, coordinates), strict=True))
    return values
