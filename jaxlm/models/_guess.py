"""The arguments of `Model.guess`, and the route by which it runs."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._jaxpr.values import is_staging, is_traced, is_tracing, numpy_for
from jaxlm._numpy.eager import Eager
from jaxlm.models._function import Function, entries
from jaxlm.models._grid import Grid
from jaxlm.models._model import Model, Values, numbers, predictors
from jaxlm.models._products import guess_any
from jaxlm.models._sums import Data, scaled


def guess(model: Model, x: Any, y: Any, weights: Any, known: Values, bounds: Values) -> dict[str, Any]:
    """Check the arguments of `Model.guess`, and do its work."""
    if not isinstance(known, Mapping) or not known.keys() <= set(model.names):
        raise ValueError(f"known must be a dict with names among {list(model.names)}, but got {known!r}.")
    if not isinstance(bounds, Mapping) or not bounds.keys() <= set(model.names):
        raise ValueError(f"bounds must be a dict of (lower, upper) with names among {list(model.names)}.")
    functions = _functions(model)
    known = {name: value for name, value in known.items() if value is not None}
    known = functools.reduce(operator.or_, (each._defaults for each in functions), {}) | known
    if len(known) == len(model.names):
        return {name: known[name] for name in model.names}
    shape, (coordinates, y, weights) = numbers(y).shape, _points(model, x, y, weights)
    tables = [each._table(x, known, y.dtype) for each in functions]
    linear = tuple(names for names, _ in tables)
    rows = [[_flat(row, shape, y.dtype) for row in numpy_for(table).asarray(table)] for _, table in tables]
    limits = {name: _limits(y.dtype, *pair) for name, pair in bounds.items()}
    static = model, linear, _first_alike(limits)
    arrays: Any = coordinates, y, weights, entries(known, y.dtype), limits, rows
    if coordinates and not is_traced(coordinates) and is_tracing() and is_staging():
        found = _guessed(*static, *arrays)  # The grid is then laid out in NumPy, and costs no kernels.
    else:
        found = Eager(_guessed, static)(*arrays)
    found |= known
    return {name: found[name] for name in model.names if name in found}


def _limits(dtype: Any, lower: Any, upper: Any) -> tuple[Any, ...]:
    ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return tuple(numpy_for(end).asarray(end, dtype) for end in ends)


def _first_alike(limits: Values) -> tuple[tuple[str, str], ...]:
    """Pair each name with the first whose bounds are known to be the same."""
    first = dict[Any, str]()
    return tuple(
        (name, first.setdefault(name if is_traced(pair) else tuple(end.tobytes() for end in pair), name))
        for name, pair in limits.items()
    )


def _flat(array: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    xp = numpy_for(array)
    return xp.broadcast_to(xp.asarray(array, dtype), shape).ravel()


def _fills(shape: tuple[int, ...], arrays: list[Any]) -> bool:
    """Tell whether these arrays, if there are any, broadcast to just this shape."""
    try:
        return not arrays or np.broadcast_shapes(*(each.shape for each in arrays)) == shape
    except ValueError:
        return False


def _points(model: Model, x: Any, y: Any, weights: Any) -> tuple[list[Any], Any, Any]:
    """Return vectors of one dtype. A missing point has no weight, and where it is known, NaN coordinates."""
    dimensions, y = max(term._dimensions for term in model._terms), numbers(y)
    coordinates = [*predictors(x, 2)] if dimensions == 2 else [numbers(x)] if dimensions else []
    given = [y, numbers(1 if weights is None else weights), *coordinates]
    if any(each.dtype.kind not in "fiub" for each in given):
        raise TypeError("guess takes real numbers for x, y and weights.")
    floats = [each.dtype for each in (y, *coordinates) if each.dtype.kind == "f"]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats) if floats else float)
    if not y.size or not _fills(y.shape, coordinates) or not _fills(y.shape, given):
        raise ValueError(
            f"y has shape {y.shape}, x {[each.shape for each in coordinates]} and weights {given[1].shape}. "
            "Pass one curve, with a point of x for each value; for a grid use numpy.meshgrid, "
            "and for many curves jax.vmap, or curve_fit's axis."
        )
    y, weights, *coordinates = flat = [_flat(each, y.shape, dtype) for each in given]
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


def _guessed(
    model: Model,
    linear: Any,
    first_alike: Any,
    coordinates: Any,
    y: Array,
    weights: Array,
    known: Values,
    limits: Values,
    tables: Any,
) -> dict[str, Array]:
    finite = (jnp.where(jnp.isfinite(table), table, 0) for table in map(jnp.stack, tables))
    by_function = dict(zip(_functions(model), zip(linear, finite, strict=True), strict=True))
    hints = {name: limits[first] for name, first in first_alike}
    weights = scaled(weights)[0]
    y, unit = scaled(y * weights)
    with np.errstate(all="ignore"):
        grid = Grid.of(*coordinates) if coordinates else None
        values = guess_any(model, Data(grid, y, weights, unit, known, hints, by_function))  # type: ignore[arg-type]
    bounds = model.bounds | dict(limits)
    return {name: jnp.clip(value, *bounds.get(name, (None, None))) for name, value in values.items()}


def _functions(model: Model) -> list[Function]:
    return [term for term in model._terms if isinstance(term, Function)]
