"""The names and coordinates of xarray's data. That package is imported only to build a `Dataset`."""

import dataclasses
import functools
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxlm._arrays import is_lazy, map_leaves
from jaxlm._curve_fit.request import Request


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


def coordinates(xdata: Any, ydata: Any) -> Any:
    """Return `xdata` with the coordinates of `ydata` for their names."""
    if isinstance(xdata, list | tuple) and xdata and all(isinstance(name, str) for name in xdata):
        return tuple(coordinates(name, ydata) for name in xdata) if is_labelled(ydata) else xdata
    if not isinstance(xdata, str) or not is_labelled(ydata):
        return xdata
    if xdata not in ydata.coords:
        raise ValueError(f"xdata={xdata!r} is no coordinate of ydata, which has {list(ydata.coords)}.")
    return ydata.coords[xdata]


def by_names(given: Any, ydata: Any) -> Any:
    """Return a dict for a `Dataset`, or for a `DataArray` with names along a dimension of its own."""
    if "xarray" in sys.modules and isinstance(given, sys.modules["xarray"].Dataset):
        return dict(given)
    own = [dim for dim in given.dims if dim not in getattr(ydata, "dims", ())] if is_labelled(given) else []
    named = [dim for dim in own if dim in given.coords and given[dim].dtype.kind in "OUT"]
    if len(named) != 1:
        return given
    return {str(name): given.sel({named[0]: name}, drop=True) for name in given[named[0]].values}


def for_global_fit(request: Request) -> Request:
    """Return a request with `shared` in which each `DataArray` is laid out as `ydata` is."""
    ydata, axis = request.ydata, -1 if request.axis is None else request.axis
    if not is_labelled(ydata) or not isinstance(axis, int) or not -ydata.ndim <= axis < ydata.ndim:
        return request
    along = ydata.dims[axis]

    def laid_out(name: str, dims: list[Hashable], leaf: Any) -> Any:
        if not is_labelled(leaf) or not leaf.ndim:
            return leaf
        return np.asarray(aligned(name, leaf, ydata, [along] if leaf.dims == (along,) else dims))

    whole, curves = list(ydata.dims), [dim for dim in ydata.dims if dim != along]
    given = {name: (getattr(request, name), whole) for name in ("xdata", "sigma")}
    given |= {name: (by_names(getattr(request, name), ydata), curves) for name in ("p0", "bounds")}
    changes = {
        name: map_leaves(functools.partial(laid_out, name, dims), tree)
        for name, (tree, dims) in given.items()
    }
    return dataclasses.replace(request, **changes)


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
