"""The names and coordinates of xarray's data. That package is imported only to build a `Dataset`."""

import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxlm._arrays import is_lazy


class Labels(NamedTuple):
    """The dimensions of a map, and each coordinate along them as `(dimensions, values, attributes)`."""

    dims: tuple[Hashable, ...]
    coords: dict[Hashable, tuple[Any, ...]]

    @classmethod
    def of(cls, ydata: Any, axes: tuple[int, ...]) -> "Labels":
        dims = tuple(dim for axis, dim in enumerate(ydata.dims) if axis not in axes)
        kept = {name: coord for name, coord in ydata.coords.items() if set(coord.dims) <= set(dims)}
        return cls(dims, {name: (coord.dims, coord.data, dict(coord.attrs)) for name, coord in kept.items()})


def is_labelled(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def position(axis: Any, ydata: Any) -> Any:
    """Return `axis` with numbers for the names of dimensions."""
    if isinstance(axis, list | tuple):
        return tuple(position(each, ydata) for each in axis)
    if not isinstance(axis, str):
        return axis
    if not is_labelled(ydata):
        raise TypeError(f"axis={axis!r} is a name, but ydata is no xarray DataArray. Pass the axis's number.")
    if axis not in ydata.dims:
        raise ValueError(f"axis={axis!r} is no dimension of ydata, which has {list(ydata.dims)}.")
    return ydata.dims.index(axis)


def unlabelled(array: Any) -> Any:
    """Return the values of a `DataArray`, without reading those that are on disk."""
    return array.data if is_lazy(array) else array.variable


def aligned(name: str, array: Any, ydata: Any, dims: list[Hashable]) -> Any:
    """Return the values of a `DataArray` along these dimensions of `ydata`, followed by any of its own."""
    try:
        sys.modules["xarray"].align(array, ydata, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"{name} has other coordinates than ydata. Align it first, as by reindex_like."
        ) from error
    own = {dim: size for dim, size in array.sizes.items() if dim not in ydata.dims}
    return array.variable.set_dims({dim: ydata.sizes[dim] for dim in dims} | own).data


def as_dataset(variables: list[tuple[str, str, Any]], labels: Labels | None, rank: int) -> Any:
    """Return a `Dataset` of maps, each given as its name, that of its further dimensions, and its values."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_dataset needs xarray. Install it with: pip install 'jaxlm[xarray]'") from error
    dims, coords = labels or (tuple(f"dim_{axis}" for axis in range(rank)), {})
    named: dict[str, Any] = {}
    for name, owner, values in variables:
        while name in (*dims, *coords, *named):
            name += "_"
        named[name] = (
            (*dims, *(f"{owner}_dim_{axis}" for axis in range(values.ndim - rank))),
            values if is_lazy(values) else np.asarray(values),
        )
    return xarray.Dataset(named, coords)
