"""The unit cube in which starts are drawn, and its map onto the box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._box import Box

# A range whose ends have this ratio or more is sampled by logarithm. Two decades count, however rounded.
_WIDE_RATIO = {"auto": 99.9, "linear": np.inf, "log": 1.0}
SAMPLINGS = tuple(_WIDE_RATIO)


class Cube(NamedTuple):
    """A box, which of its ranges are sampled by logarithm, and which can be sampled at all."""

    box: Box
    wide: Array
    valid: Array

    @classmethod
    def of(cls, box: Box, sampling: str) -> "Cube":
        lower, upper = box
        span = jnp.abs(_logarithm(upper) - _logarithm(lower))
        wide = (jnp.sign(lower) * jnp.sign(upper) > 0) & (span >= float(np.log(_WIDE_RATIO[sampling])))
        valid = jnp.isfinite(lower) & jnp.isfinite(upper) & (wide | (lower == upper) | (sampling != "log"))
        return cls(box, wide, valid)

    def point(self, share: Array) -> Array:
        """Return the parameters that lie this share of the way along their ranges."""
        low, high = map(self._evenly, self.box)
        even = (1 - share) * low + share * high
        x = self.box.clip(jnp.where(self.wide, jnp.sign(self.box.lower) * jnp.exp(even), even))
        # Traced bounds cannot raise. A start of NaN fails as invalid input.
        return jnp.where(self.valid, x, jnp.nan)

    def share(self, x: Array) -> Array:
        """Invert `point`."""
        low, high = map(self._evenly, self.box)
        return jnp.where(low == high, 0, (self._evenly(x) - low) / (high - low))

    def _evenly(self, x: Array) -> Array:
        return jnp.where(self.wide, _logarithm(x), x)


def _logarithm(x: Array) -> Array:
    return jnp.log(jnp.abs(x))


def latin_hypercube(key: Array, count: int, like: Array) -> Array:
    """Return points in the unit cube, one in each of `count` equal slices of every axis."""
    order_key, offset_key = jax.random.split(key)
    slices = jnp.argsort(jax.random.bits(order_key, (like.size, count), jnp.uint32), stable=False)

    def offsets(dtype: Any) -> Array:
        return jax.random.uniform(offset_key, (count, like.size), dtype).astype(like.dtype)

    # JAX draws a float by a bitcast, which a TPU refuses for float64.
    within = lax.platform_dependent(tpu=lambda: offsets(np.float32), default=lambda: offsets(like.dtype))
    return (slices.T.astype(like.dtype) + within) / count
