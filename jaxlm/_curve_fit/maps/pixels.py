"""Which arguments of `curve_fit` differ from pixel to pixel, and the call for one pixel."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlm._arrays import as_array, is_lazy, is_table, is_times, labels_of, map_leaves
from jaxlm._curve_fit.maps.labels import aligned, by_names, is_labelled, unlabelled
from jaxlm._curve_fit.request import Request
from jaxlm._jaxpr.values import is_traced, numpy_for


class Column(NamedTuple):
    """An array over the image, which may be on disk. `inner` are its other axes."""

    source: Any
    inner: tuple[int, ...]

    @property
    def item_shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape[axis] for axis in self.inner)

    def image_first(self, array: Any) -> Any:
        """Return the source, or a slice of it, with the axes of the image leading."""
        return array.transpose(*(axis for axis in range(array.ndim) if axis not in self.inner), *self.inner)


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands in a request for a pixel's part of a column."""

    place: int


# About what a matrix that was computed in float32 is good to.
_ROUNDING = 1e-5
_MAPPED = "ydata", "xdata", "p0", "sigma", "sigma_x", "bounds"


@dataclasses.dataclass(frozen=True)
class Pixels:
    """A request for maps, taken apart.

    Attributes:
      template: the request for one pixel, with a slot for each column.
      columns: `ydata`, and then whatever else differs between pixels.
      image: the shape of a map.
      mask: True for the pixels to fit; None for all.
    """

    template: Request
    columns: list[Column]
    image: tuple[int, ...]
    mask: Any

    @classmethod
    def of(cls, request: Request, mask: Any) -> "Pixels":
        sorter = _Sorter(request.ydata, request.axis)
        template = dataclasses.replace(
            request,
            ydata=_Slot(0),
            xdata=sorter.predictors(request.xdata),
            p0=sorter.by_parameter("p0", request.p0),
            sigma=sorter.deviations("sigma", request.sigma),
            sigma_x=sorter.deviations("sigma_x", request.sigma_x),
            bounds=sorter.bounds(request.bounds),
            axis=None,
        )
        return cls(template, sorter.columns, sorter.image, None if mask is None else sorter.mask(mask))


def filled(template: Request, rows: Sequence[Any]) -> Request:
    """Return the request for the pixel that has these parts of the columns."""

    def fill(leaf: Any) -> Any:
        return rows[leaf.place] if isinstance(leaf, _Slot) else leaf

    return dataclasses.replace(
        template, **{name: map_leaves(fill, getattr(template, name)) for name in _MAPPED}
    )


class _Sorter:
    """Tells maps from what is common to all pixels: by the names of dimensions, or else by shape."""

    def __init__(self, ydata: Any, axis: Any) -> None:
        self.ydata, y = ydata, _as_source("ydata", ydata)
        if is_times(y):
            raise TypeError("With axis, ydata must hold numbers. Count its times in a unit.")
        self.shape, self.axes = tuple(y.shape), axes_of(axis, tuple(y.shape))
        self.image = tuple(size for axis, size in enumerate(self.shape) if axis not in self.axes)
        self.points = tuple(self.shape[axis] for axis in self.axes)
        self.columns = [Column(y, self.axes)]

    def predictors(self, xdata: Any) -> Any:
        def sort(leaf: Any) -> Any:
            if self._has_labels(leaf):
                return self._by_labels("xdata", leaf, along_points=True)
            is_own = not is_table(leaf) and getattr(leaf, "shape", None) == self.shape
            return self._add(_as_source("xdata", leaf), self.axes) if is_own else leaf

        return map_leaves(sort, xdata)

    def deviations(self, name: str, given: Any) -> Any:
        if self._has_labels(given):
            return self._by_labels(name, given, along_points=not set(given.dims) <= set(self._dims(False)))
        # A sigma_x may be a ragged list, with an entry for each predictor.
        if given is None or name == "sigma_x" and isinstance(given, list | tuple):
            return given
        array = _as_source(name, given)
        shape, size = tuple(array.shape), math.prod(self.points)
        if name == "sigma" and shape == (size, size) and _is_covariance(array):
            return given
        if len(shape) == len(self.shape) and all(a in (1, b) for a, b in zip(shape, self.shape, strict=True)):
            return self._add(array if shape == self.shape else _broadcast(array, self.shape), self.axes)
        if shape == self.image == self.points and size > 1:
            raise ValueError(
                f"{name} has shape {shape}, which is that of a curve and of a map. Give it all the "
                "axes of ydata, with a length of 1 where it does not vary."
            )
        if shape == self.image:
            return self._add(array, ())
        if name == "sigma" and math.prod(shape) > 1 and shape not in (self.points, (size,), (size, size)):
            raise ValueError(
                f"sigma has shape {shape}. Pass a scalar, or the shape of one curve, {self.points}, of a "
                f"map, {self.image}, or of ydata, {self.shape}."
            )
        return given

    def bounds(self, bounds: Any) -> Any:
        if isinstance(bounds, Mapping):
            return {name: self._entries("bounds", pair) for name, pair in bounds.items()}
        if isinstance(bounds, list | tuple):
            return tuple(self.by_parameter("bounds", side) for side in bounds)
        return bounds

    def by_parameter(self, name: str, given: Any) -> Any:
        """Sort an entry for each parameter, or one array whose last axis goes over the parameters."""
        given = by_names(given, self.ydata)
        if isinstance(given, Mapping | list | tuple) or labels_of(given) and not is_labelled(given):
            return self._entries(name, given)
        if np.ndim(given) <= 1 and not self._has_labels(given):
            return given
        slot = self._entry(name, given)
        if not isinstance(slot, _Slot):
            raise ValueError(
                f"{name} has shape {np.shape(given)}. Pass maps of shape {self.image} in a dict, or stack "
                "them along a last axis."
            )
        return slot

    def mask(self, mask: Any) -> Any:
        if self._has_labels(mask):
            if not set(mask.dims) <= set(self._dims(False)):
                raise ValueError(
                    f"mask has the dimensions {mask.dims}. Give it those of a map, {self._dims(False)}."
                )
            mask = aligned("mask", mask, self.ydata, self._dims(False))
        mask = mask if is_traced(mask) or is_lazy(mask) else np.ma.filled(as_array(mask), False)
        if mask.dtype != bool or mask.shape != self.image:
            raise ValueError(
                f"mask has dtype {mask.dtype} and shape {mask.shape}. Pass booleans of shape {self.image}, "
                "True for the pixels to fit."
            )
        return mask

    def _entries(self, name: str, given: Any) -> Any:
        if isinstance(given, Mapping) and not hasattr(given, "valuesdict"):
            return {key: self._entry(name, entry) for key, entry in given.items()}
        if not isinstance(given, list | tuple):
            return given
        return (list if type(given) is list else tuple)(self._entry(name, entry) for entry in given)

    def _entry(self, name: str, given: Any) -> Any:
        if self._has_labels(given):
            return self._by_labels(name, given, along_points=False)
        if given is None or np.ndim(given) == 0:
            return given
        array, rank = _as_source(name, given), len(self.image)
        if tuple(array.shape[:rank]) == self.image:
            return self._add(array, tuple(range(rank, len(array.shape))))
        if rank > 1 and len(array.shape) >= rank:
            raise ValueError(
                f"{name} holds an array of shape {array.shape}, but a map has shape {self.image}. Begin with "
                "that shape, also for a parameter that is a matrix."
            )
        return given

    def _has_labels(self, value: Any) -> bool:
        return is_labelled(value) and is_labelled(self.ydata)

    def _dims(self, of_points: bool) -> list[Any]:
        dims = self.ydata.dims
        return (
            [dims[axis] for axis in self.axes]
            if of_points
            else [d for d in dims if d not in self._dims(True)]
        )

    def _by_labels(self, name: str, given: Any, along_points: bool) -> Any:
        image = self._dims(False) if set(given.dims) & set(self._dims(False)) else []
        points = self._dims(True) if along_points or set(given.dims) & set(self._dims(True)) else []
        array, rank = aligned(name, given, self.ydata, image + points), len(image)
        inner = tuple(range(rank, array.ndim))
        # Several predictors go along the first axis.
        inner = inner[len(points) :] + inner[: len(points)]
        return self._add(array, inner) if image else np.asarray(array).transpose(inner)

    def _add(self, source: Any, inner: tuple[int, ...]) -> _Slot:
        self.columns.append(Column(source, inner))
        return _Slot(len(self.columns) - 1)


def axes_of(axis: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes along a curve, counted from the first, in the order that the data have them."""
    try:
        axes = tuple(range(len(shape))[operator.index(a)] for a in (axis if type(axis) is tuple else [axis]))
    except (TypeError, IndexError):
        raise ValueError(f"axis={axis!r} is no axis of ydata, whose shape is {shape}.") from None
    if not 0 < len(axes) == len(set(axes)) < len(shape):
        raise ValueError(
            f"axis={axis!r} must be distinct axes of ydata, whose shape is {shape}, and leave at least one "
            "for the map. For one fit, pass no axis."
        )
    if 0 in shape:
        raise ValueError(f"ydata is empty, with shape {shape}. Pass at least one curve.")
    return tuple(sorted(axes))


def _as_source(name: str, given: Any) -> Any:
    """Return something with a shape and a dtype that can be sliced, without reading it."""
    if is_labelled(given):
        return unlabelled(given)
    if is_traced(given):
        return jax.numpy.asarray(given)
    if hasattr(given, "dtype") and not hasattr(given, "to_numpy") and not isinstance(given, jax.Array):
        return given
    try:
        return as_array(given)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pad the curves with NaN, and pass nan_policy='omit'.") from error


def _is_covariance(array: Any) -> bool:
    """Tell a covariance matrix from deviations of the same shape, which are hardly ever positive definite."""
    if not isinstance(array, np.ndarray) or np.ma.isMaskedArray(array) or not np.isfinite(array).all():
        return False
    if not np.allclose(array, array.T, rtol=_ROUNDING, atol=0) or np.any(np.diagonal(array) <= 0):
        return False
    spread = np.sqrt(np.diagonal(array), dtype=float)
    return bool(np.linalg.eigvalsh(array / spread / spread[:, None])[0] > _ROUNDING**2)


def _broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    spread: Callable[..., Any] = numpy_for(array).broadcast_to
    if np.ma.isMaskedArray(array):
        return np.ma.array(spread(array.data, shape), mask=spread(np.ma.getmaskarray(array), shape))
    return spread(array, shape)
