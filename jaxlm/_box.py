"""The region in which the parameters may move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm._linalg.lanes import select


class Box(NamedTuple):
    """Bounds, each shaped like x. A parameter whose bounds are equal is fixed."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    def room(self, x: Array) -> tuple[Array, Array]:
        """Return the distances down to the lower bound and up to the upper."""
        return x - self.lower, self.upper - x

    def fixed(self, x: Array) -> Array:
        return jnp.broadcast_to(self.lower == self.upper, x.shape)

    def touches(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def free(self, x: Array, grad: Array) -> Array:
        """Tell which parameters can move downhill."""
        return ~((x <= self.lower) & (grad > 0) | (x >= self.upper) & (grad < 0) | self.fixed(x))

    def interior(self, x: Array, typical: Array) -> Array:
        """Return x moved off its bounds by `bound_offset`."""
        offset = jnp.fmin(bound_offset(x, typical), (self.upper - self.lower) / 4)
        return Box(self.lower + offset, self.upper - offset).clip(x)


class Unbounded(NamedTuple):
    """No bounds: the same questions as `Box`, with answers that compile to nothing."""

    def clip(self, x: Array) -> Array:
        return x

    def room(self, x: Array) -> tuple[Array, Array]:
        return jnp.full_like(x, jnp.inf), jnp.full_like(x, jnp.inf)

    def fixed(self, x: Array) -> Array:
        return jnp.zeros(x.shape, bool)

    def touches(self, x: Array) -> Array:
        return self.fixed(x)

    def free(self, x: Array, grad: Array) -> Array:
        return jnp.ones(x.shape, bool)

    def interior(self, x: Array, typical: Array) -> Array:
        return x


Region = Box | Unbounded


def typical_size(x: Array, start: Array) -> Array:
    """Return the size of each parameter. A start at zero gives none, so 1 serves."""
    return jnp.maximum(jnp.abs(x), select(start == 0, 1, jnp.abs(start)))


def bound_offset(x: Array, typical: Array) -> Array:
    """Return a distance from x that changes nothing, except that sqrt(0) gets a finite derivative."""
    eps = jnp.finfo(x.dtype).eps
    return jnp.maximum(eps * jnp.abs(x), eps**2 * typical)
