"""A global fit: many curves of one model, with some parameters common to all."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._curve_fit.form import check_known
from jaxlm._curve_fit.model import Call
from jaxlm._curve_fit.observations import as_floats, as_predictors
from jaxlm._flat import Shapes
from jaxlm._jaxpr.settings import checked
from jaxlm._jaxpr.values import is_array


class Curves(NamedTuple):
    """How curves lie in `ydata`: the axis along each, and the shape of the other axes."""

    axis: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], axis: Any) -> "Curves":
        if len(shape) < 2:
            raise ValueError(
                f"shared needs several curves, but ydata has shape {shape}. Pass a row for each."
            )
        try:
            place = range(len(shape))[operator.index(-1 if axis is None else axis)]
        except (TypeError, IndexError):
            raise ValueError(f"axis={axis!r} is no axis of ydata, whose shape is {shape}.") from None
        return cls(place, shape[:place] + shape[place + 1 :])

    def has_own(self, x: Any) -> bool:
        """Tell whether each curve has its own predictor."""
        return is_array(x) and x.ndim == len(self.shape) + 1 and Curves.of(x.shape, self.axis) == self

    def spread(self, values: Any, like: Any) -> Any:
        """Repeat a vector along the curves, or an array with axes of length 1, with its mask."""
        if is_array(values) and values.shape == (like.shape[self.axis],):
            values = values.reshape([-1 if axis == self.axis else 1 for axis in range(like.ndim)])
        if not is_array(values) or values.ndim != like.ndim:
            return values
        fits = all(length in (1, whole) for length, whole in zip(values.shape, like.shape, strict=True))
        return values + np.zeros(like.shape, values.dtype) if fits else values

    def data(self, x: Any, y: Any, sigma: Any, dtype: Any, omits: bool) -> tuple[Any, Any, Any]:
        """Return the data with what is common to all curves repeated, where it can mark missing points."""
        x, sigma = as_predictors(x, dtype), None if sigma is None else as_floats("sigma", sigma, dtype)
        return self.spread(x, y) if omits or np.ma.isMaskedArray(x) else x, y, self.spread(sigma, y)


def as_rows(ydata: Any, dtype: Any) -> Any:
    """Return the curves as one array."""
    if isinstance(ydata, list | tuple) and len({np.shape(curve) for curve in ydata}) > 1:
        raise ValueError(
            "ydata holds curves of different lengths. Pad them with NaN and pass nan_policy='omit', or write "
            "the residuals for least_squares."
        )
    return as_floats("ydata", ydata, dtype)


def shapes_of(names: tuple[str, ...], shared: Any, curves: Curves) -> Shapes:
    """Return the shape of each parameter."""
    shared = [shared] if isinstance(shared, str) else shared
    if not isinstance(shared, list | tuple | set | frozenset) or not shared:
        raise TypeError(
            f"shared must name some of {list(names)}, but got {shared!r}. For curves that share nothing, "
            "pass axis alone."
        )
    check_known("shared", names, shared)
    return tuple(() if name in shared else curves.shape for name in names)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EachCurve(Call):
    """The model of one curve, mapped over all."""

    curves: Curves

    def __call__(self, p: Array, x: Any, args: tuple[Any, ...]) -> Array:
        has_own = self.curves.has_own(x)

        def of_one(own: Any, *parameters: Array) -> Array:
            values = jnp.asarray(checked(self.function)(own if has_own else x, *parameters, *args))
            if values.ndim != 1:
                raise ValueError(
                    f"With shared, f must return one curve, a vector, but it returned shape {values.shape}. "
                    "Pass a vector as xdata, or one shaped like ydata, or several predictors in a dict."
                )
            return values

        axes = (0 if has_own else None, *(0 if shape else None for shape in self.form.shapes))
        mapped = functools.reduce(
            lambda inner, size: jax.vmap(inner, axes, axis_size=size), reversed(self.curves.shape), of_one
        )
        own = jnp.moveaxis(x, self.curves.axis, -1) if has_own else None
        return jnp.moveaxis(mapped(own, *self.form.values(p)), -1, self.curves.axis)
