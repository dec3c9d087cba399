"""Robust losses. The cost is f² Σ ρ(z) / 2, with z = (r / f)² and f the `f_scale`."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm._linalg.lanes import sealed
from jaxlm._tolerances import MIN_LOSS_CURVATURE

# `rho(constants, z)` for one z; the constants are what a user's function closed over.
Rho = Callable[[Any, Array], Array]


def _soft_l1(_: Any, z: Array) -> Array:
    return 2 * z / (1 + jnp.sqrt(1 + z))  # 2(sqrt(1 + z) - 1), without its cancellation.


def _huber(_: Any, z: Array) -> Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


def _cauchy(_: Any, z: Array) -> Array:
    return jnp.log1p(z)


def _arctan(_: Any, z: Array) -> Array:
    # Its derivatives square z. Long before that overflows, the loss is flat to the last digit.
    return jnp.arctan(jnp.minimum(z, float(jnp.finfo(z.dtype).max) ** 0.45))


LOSSES: dict[str, Rho | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


@dataclasses.dataclass(frozen=True)
class ByPart:
    """A loss for each part of the residuals. Its constants and its `f_scale` have an entry for each too.

    Attributes:
      rhos: None for a part that stays quadratic.
      leaves: how many leaves each part has. Unlike its rows, that holds for a slice of the data too.
    """

    rhos: tuple[Rho | None, ...]
    leaves: tuple[int, ...]

    def split(self, shapes: Any, flat: Array) -> list[Array]:
        """Cut an array along its last axis, which runs over the real residuals of these shapes."""
        rows = (leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in jax.tree.leaves(shapes))
        ends = itertools.accumulate((sum(itertools.islice(rows, count)) for count in self.leaves), initial=0)
        return [lax.slice_in_dim(flat, start, end, axis=-1) for start, end in itertools.pairwise(ends)]


def from_zero(rho: Callable[[Array], Array], z: Array) -> Array:
    """Return ρ(z) - ρ(0) for a user's ρ, accurate near 0, and NaN where ρ falls.

    The solver takes a cost of zero for a perfect fit. Left as they are, `log(1 + z)` for tiny z and
    `-exp(-z)` for any would pass for one.
    """
    zero, one = jnp.zeros_like(z), jnp.ones_like(z)
    offset, first_slope = jax.jvp(rho, (zero,), (one,))
    value, slope = jax.jvp(rho, (z,), (one,))
    value -= offset
    eps = float(jnp.finfo(z.dtype).eps)
    rounding = 4 * eps * (jnp.abs(offset) + jnp.abs(jnp.nan_to_num(first_slope, posinf=0)))
    trapezium = z * (first_slope + slope) / 2
    straight = jnp.abs(slope - first_slope) < eps ** (1 / 3) * first_slope
    better = jnp.where(straight & (jnp.abs(trapezium - value) <= rounding), trapezium, value)
    falls = (slope < -16 * rounding) | (better < -rounding)
    return value + lax.stop_gradient(jnp.where(falls, jnp.nan, better - value))


class Weights(NamedTuple):
    """What a loss does to each residual.

    Attributes:
      rho: ρ(z).
      slope: ρ'; the gradient is J'(slope * r).
      curvature: ρ' + 2zρ''; the Hessian's first-order part is J' diag(curvature) J. It can be negative.
    """

    rho: Array
    slope: Array
    curvature: Array

    def of_gauss_newton(self, near: Array) -> Array:
        """Return the weights w >= 0 of a model J' diag(w) J. `near` tells whether the minimum is close."""
        trusted = jnp.maximum(self.curvature, MIN_LOSS_CURVATURE * self.slope)
        return jnp.maximum(jnp.where(near, trusted, self.slope), 0)


def weigh(rho: Rho, constants: Any, f_scale: Array, residuals: Array) -> Weights:
    """Return the weights of a vector of residuals."""

    def with_slope(z: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.vmap(lambda each: rho(constants, each)), (z,), (jnp.ones_like(z),))

    z = sealed(residuals / f_scale) ** 2
    (value, slope), (_, change) = jax.jvp(with_slope, (z,), (z,))
    return Weights(value, slope, slope + 2 * change)


def weights_of(rho: Rho | None, constants: Any, f_scale: Array, residuals: Array) -> Weights:
    """Do the same, with `rho` as the size of a plain residual of the same cost."""
    if rho is None:
        return Weights(residuals, jnp.ones_like(residuals), jnp.ones_like(residuals))
    weights = weigh(rho, constants, f_scale, residuals)
    return weights._replace(rho=f_scale * jnp.sqrt(jnp.maximum(weights.rho, 0)))


def cost_of(rho: Rho | None, constants: Any, f_scale: Array, residuals: Array) -> Array:
    """Return the cost of a vector of residuals."""
    if rho is None:
        return jnp.sum(sealed(residuals) ** 2) / 2
    return f_scale**2 * jnp.sum(weigh(rho, constants, f_scale, residuals).rho) / 2
