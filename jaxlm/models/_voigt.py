"""The Voigt profile, from Weideman's rational series for the Faddeeva function.

J. A. C. Weideman, Computation of the complex error function, SIAM J. Numer. Anal. 31 (1994):
w(z) = 2 p(Z) / (L - iz)² + 1 / (√π (L - iz)), with Z = (L + iz) / (L - iz) and p a polynomial.
One formula holds in the whole upper half plane. Multiplied through by sigma it holds at sigma = 0 too.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.models._model import nonzero

# The terms that bring the error down to the rounding of the sum.
_TERMS_IN_FLOAT32, _TERMS_IN_FLOAT64 = 18, 38
# The coefficients of gamma and its square in Olivero and Longbothum's width.
_LINEAR, _QUADRATIC = 0.5346, 0.2166
# That width is good to 2e-4, and each Newton step squares that.
_NEWTON_STEPS = 2
# A Gaussian's half width at half maximum, in standard deviations.
HALF_WIDTH = math.sqrt(2 * math.log(2))


@functools.cache
def _series(terms: int) -> tuple[float, tuple[float, ...]]:
    """Return L, and p from its lowest power up: the cosine series of (L² + t²) exp(-t²), t = L tan(θ/2)."""
    scale = math.sqrt(terms / math.sqrt(2))
    angles = np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    squares = (scale * np.tan(angles / 2)) ** 2
    with np.errstate(under="ignore"):
        samples = (scale**2 + squares) * np.exp(-squares)
        return scale, tuple(
            (np.cos(np.outer(np.arange(1, terms + 1), angles)) @ samples / (4 * terms)).tolist()
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)  # Traced once, and not on every fit.
def _polynomial(ascending: tuple[float, ...], real: Any, imaginary: Any) -> tuple[Any, Any]:
    """Return a real polynomial at a complex point, by division by the quadratic that vanishes there.

    That takes half the arithmetic of Horner's rule, and none of it complex, which XLA does not vectorise.
    """
    twice, square = 2 * real, real * real + imaginary * imaginary
    first, second = ascending[-1], ascending[-2]
    for coefficient in ascending[-3::-1]:
        first, second = second + twice * first, coefficient - square * first
    return first * real + second, first * imaginary


@_polynomial.defjvp
def _polynomial_jvp(ascending: tuple[float, ...], point: Any, tangent: Any) -> Any:
    # One more polynomial serves every parameter. JAX would carry each through the whole recurrence.
    slope = _polynomial(tuple(power * each for power, each in enumerate(ascending))[1:], *point)
    return _polynomial(ascending, *point), _times(slope, tangent)


def _times(left: Any, right: Any) -> tuple[Any, Any]:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


@jax.jit
def voigt(offset: Any, sigma: Any, gamma: Any) -> Any:
    """Return the profile of unit area at a distance from its centre; zero if it has no width."""
    is_double = jnp.result_type(offset, sigma, gamma, float) == np.float64
    scale, ascending = _series(_TERMS_IN_FLOAT64 if is_double else _TERMS_IN_FLOAT32)
    # `abs` has slope 1 at zero, as the bounds need. It lets a fit without bounds cross zero unharmed.
    gaussian = math.sqrt(2) * jnp.abs(sigma)
    # Near a Lorentzian the series' slope in sigma is mostly rounding. Two terms of Taylor's are exact there.
    thin = (float(np.finfo(np.float64 if is_double else np.float32).eps) / 3) ** 0.25
    is_thin = jnp.abs(sigma) < thin * jnp.abs(gamma)
    width, exists = nonzero(jnp.where(is_thin, 0, scale * gaussian) + jnp.abs(gamma))
    share, distance = gaussian / width, offset / width
    real = 1 / (1 + distance * distance)
    inverse = real, distance * real
    series = _polynomial(ascending, 2 * scale * share * inverse[0] - 1, 2 * scale * share * inverse[1])
    correction = 2 * math.sqrt(math.pi) * _times(series, _times(inverse, inverse))[0]
    correction = jnp.where(is_thin, share / 2 * real * real * (3 - 4 * real), correction)
    return (share * correction + real) * (exists / (math.pi * width))


def rough_half_width(sigma: Any, gamma: Any) -> Any:
    """Return the half width at half maximum, after Olivero and Longbothum (1977)."""
    return _LINEAR * abs(gamma) + jnp.hypot(math.sqrt(_QUADRATIC) * gamma, HALF_WIDTH * sigma)


def half_width(sigma: Any, gamma: Any) -> Any:
    """Return the half width at half maximum, to rounding."""
    target = voigt(0.0, sigma, gamma) / 2

    def improved(_: Any, half: Any) -> Any:
        # The tangent is the width itself, so that the slope stays in range in any units.
        value, slope = jax.jvp(lambda at: voigt(at, sigma, gamma), (half,), (half,))
        return half * (1 - (value - target) / nonzero(slope)[0])

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improved, rough_half_width(sigma, gamma))


def widths(half: Any, fraction: Any) -> tuple[Any, Any]:
    """Return roughly the sigma and gamma of a pseudo-Voigt whose height is Lorentzian by this fraction."""
    gamma = half * fraction
    return half * jnp.sqrt((1 - _LINEAR * fraction) ** 2 - _QUADRATIC * fraction**2) / HALF_WIDTH, gamma
