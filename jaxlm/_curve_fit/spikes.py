"""Keeping the start of a robust fit off the spikes in its data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._jaxpr.values import numpy_for

# From this many points on, a median takes five and not three, and so removes a spike of two.
_WIDE_MEDIAN = 50
# A spike lies this many times as far from the median as any ordinary point does.
_SPIKE = 4
# The share of the points that may be other than ordinary. Where a brief ringing would fit in that, it is
# better to allow only a few: two spikes of two.
_MANY, _FEW = 0.15, 4
# A start is rough, so residuals within this many times the median one count as explained.
_EXPLAINED = 4


def despiked(x: Any, y: Any, weights: Any, only_few: Any) -> Any:
    """Put a running median in place of each spike, lest a peak start there. An image goes by rows."""
    xp, present = numpy_for(x, y, weights, only_few), numpy_for(y).isfinite(y)
    present = present if weights is None else present & (weights > 0)
    is_curve = y.ndim == 1 and getattr(x, "shape", None) == y.shape
    median = _running_median(x if is_curve else np.arange(y.shape[-1]), xp.where(present, y, 0), present)
    distance = abs(y - median)
    many = xp.ceil(_MANY * (present.sum() - 1)).astype(np.int32)
    ordinary = _ranked(distance, present, xp.where(only_few, xp.minimum(many, _FEW), many))
    return xp.where(present & (distance > _SPIKE * ordinary), median, y)


def explains_more(first: Array, second: Array, usable: Any) -> Array:
    """Tell whether the first residuals cost less by Cauchy's loss, to which a few huge ones add little."""
    sizes = [jnp.where(usable, abs(each), 0) for each in (first, second)]
    typical = jnp.minimum(*(_ranked(each, usable, usable.sum() // 2) for each in sizes))
    # Exact data would else make rounding errors count as much as a spike.
    scale = _EXPLAINED * typical + jnp.finfo(first.dtype).eps ** 0.5 * jnp.minimum(*map(jnp.max, sizes))
    first_cost, second_cost = (jnp.sum(jnp.log1p((each / scale) ** 2)) for each in sizes)
    return first_cost < second_cost


def _running_median(x: Any, y: Any, present: Any) -> Any:
    """Return that of the points which are present, along the last axis. Too few of them stay as they are."""
    xp, length = numpy_for(x, y, present), y.shape[-1]
    width, count = min(5 if length >= _WIDE_MEDIAN else 3, length), present.sum(axis=-1, keepdims=True)
    order = xp.argsort(xp.where(present, x, np.inf), axis=-1)
    # At the ends the window stops short. Padding would count some points twice.
    first = xp.clip(xp.argsort(order, axis=-1) - width // 2, 0, xp.maximum(count - width, 0))
    ordered = xp.take_along_axis(y, order, axis=-1)
    windows = xp.stack([xp.take_along_axis(ordered, first + step, axis=-1) for step in range(width)], axis=-1)
    return xp.where(count >= width, xp.sort(windows, axis=-1)[..., width // 2], y)


def _ranked(values: Any, present: Any, rank: Any) -> Any:
    """Return the value that so many of those present exceed; 0 if none is, where `nanquantile` would warn."""
    xp = numpy_for(values, present, rank)
    descending = xp.sort(xp.where(present, values, -np.inf).reshape(-1))[::-1]
    return xp.where(present.any(), descending[rank], 0)
