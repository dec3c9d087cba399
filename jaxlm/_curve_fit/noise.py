"""From a model's values to residuals, for each kind of noise."""

import dataclasses
import math
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._curve_fit.observations import Observations
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced, numpy_for

# Within this relative distance of the counts, a series replaces the logarithm, whose terms would cancel.
_NEAR = 0.2


@unchecked
def poisson_residuals(expected: Any, counts: Any) -> Array:
    """Return residuals whose least squares is the Poisson maximum likelihood.

    They are the deviance residuals, `sign(μ - y) sqrt(2 (μ - y + y log(y / μ)))`, in a form that is smooth
    where μ equals y. Their sum of squares takes the place of χ². A count of zero gives `sqrt(2μ + √ε)`,
    with ε the rounding unit: the constant moves no minimum, and keeps the Jacobian finite at μ = 0.

    Args:
      expected: μ, the model's counts. Where it is negative the residual is NaN, and a solver steps back.
      counts: y, which need not be whole numbers.

    Returns:
      An array shaped like `counts`.

    Raises:
      ValueError: if a count is negative, or the shapes do not match. A traced negative count gives NaN.

    Example:
      >>> import jax.numpy as jnp
      >>> import jaxlm
      >>> counts = jnp.array([0, 3, 1, 0, 6])
      >>> sol = jaxlm.least_squares(lambda rate: jaxlm.poisson_residuals(rate, counts), 1.0)
      >>> print(f"{sol.x:.3f}")
      2.000
    """
    if np.ma.is_masked(counts):
        raise ValueError(
            "counts is a masked array. Leave the masked points out, or use curve_fit, which does."
        )
    if not is_traced(counts) and np.any(np.asarray(counts) < 0):
        raise ValueError(
            "counts holds a negative number. Pass raw counts, and put any background in the model."
        )
    mean, counts = jnp.asarray(expected), jnp.asarray(counts)
    if not _spreads_over(mean.shape, counts.shape) and counts.ndim:
        raise ValueError(f"expected has shape {mean.shape}, but counts has {counts.shape}. Make them match.")
    dtype = jnp.result_type(mean, counts, float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("expected and counts must be real. For a complex amplitude, pass abs(amplitude)**2.")
    mean, counts = jnp.broadcast_arrays(mean.astype(dtype), counts.astype(dtype))
    eps = float(jnp.finfo(dtype).eps)

    # Each branch gets harmless numbers where another is chosen, so that no derivative is NaN.
    empty = counts == 0
    mu, y = jnp.where(empty, 1, mean), jnp.where(empty, 1, counts)
    # With v = (μ - y) / (μ + y), log(μ / y) is 2 (v + v³/3 + v⁵/5 + ...), and v² factors out of the deviance.
    v = (mu - y) / (mu + y)
    near = jnp.abs(v) < _NEAR
    series = jnp.zeros_like(v)
    for power in reversed(range(math.ceil(math.log(eps, _NEAR**2)))):
        series = series * v**2 + 1 / (2 * power + 3)
    half = jnp.where(near, mu + y - 2 * y * v * series, mu - y - y * jnp.log(mu / y))
    half = jnp.where(empty, mean + eps**0.5 / 2, half)
    factor = jnp.where(empty, 1, jnp.where(near, v, jnp.sign(v)))
    return jnp.where((mean >= 0) & (counts >= 0), factor * jnp.sqrt(2 * half), jnp.nan)


def _spreads_over(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(whole), strict=False)
    return len(shape) <= len(whole) and all(length in (1, full) for length, full in pairs)


class Noise(Protocol):
    """A distribution of the data about the model."""

    name: ClassVar[str]
    # Whether the model's values alone fix the size of the noise.
    is_known: ClassVar[bool]

    def check(self, observations: Observations, options: dict[str, Any]) -> None:
        """Raise for arguments that make no sense with this noise."""

    def residuals(self, values: Array, observations: Observations) -> Array:
        """Return the residuals whose least squares is the maximum likelihood."""

    def information(self, values: Array, observations: Observations) -> Array:
        """Return a function whose J'J is the Fisher information."""

    def null_chisq(self, observations: Observations) -> Any:
        """Return the sum of squared residuals of the constant that fits best."""


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """See `Noise`."""

    name: ClassVar[str] = "gaussian"
    is_known: ClassVar[bool] = False

    def check(self, observations: Observations, options: dict[str, Any]) -> None:
        return None

    def residuals(self, values: Array, observations: Observations) -> Array:
        # JAX would trace the operator as a function of its own, for each new length.
        dtype = np.promote_types(values.dtype, observations.y.dtype)
        misfit = lax.sub(values.astype(dtype), observations.y.astype(dtype))
        if observations.whitener is not None:
            flat = jnp.matmul(observations.whitener, misfit.reshape(-1), precision=lax.Precision.HIGHEST)
            return flat.reshape(misfit.shape)
        return misfit if observations.weights is None else misfit * observations.weights

    def information(self, values: Array, observations: Observations) -> Array:
        return self.residuals(values, observations)

    def null_chisq(self, observations: Observations) -> Any:
        xp, y = numpy_for(observations), observations.y
        ones = observations.usable.astype(y.dtype) * (
            1 if observations.weights is None else observations.weights
        )
        # From one of the points, so that constant data give exactly zero.
        y = (y - y.reshape(-1)[xp.argmax(observations.usable)]) * ones
        if observations.whitener is not None:
            ones, y = (xp.sum(observations.whitener * part.reshape(-1), axis=1) for part in (ones, y))
        ones = ones / xp.max(abs(ones))
        return xp.sum((y - ones * (xp.sum(ones * y) / xp.sum(ones**2))) ** 2)


@dataclasses.dataclass(frozen=True)
class Poisson:
    """See `Noise`."""

    name: ClassVar[str] = "poisson"
    is_known: ClassVar[bool] = True

    def check(self, observations: Observations, options: dict[str, Any]) -> None:
        if observations.weights is not None or observations.whitener is not None:
            raise ValueError(
                "sigma cannot go with noise='poisson', where the model sets the variance. Drop one."
            )
        if options.get("loss", "linear") != "linear":
            raise ValueError("loss cannot go with noise='poisson', which is a likelihood already. Drop one.")
        if not is_traced(observations.y) and np.any(observations.y < 0):
            raise ValueError(
                "ydata holds negative counts, which noise='poisson' cannot give. Pass raw counts and put the "
                "background in the model, or use Gaussian noise."
            )

    def residuals(self, values: Array, observations: Observations) -> Array:
        return poisson_residuals(values, observations.y)

    def information(self, values: Array, observations: Observations) -> Array:
        # The derivative of 2 sqrt(μ) is μ' / sqrt(μ).
        positive = values > jnp.finfo(values.dtype).tiny
        return jnp.where(positive, 2 * jnp.sqrt(jnp.where(positive, values, 1)), 0)

    def null_chisq(self, observations: Observations) -> Any:
        xp, usable = numpy_for(observations), observations.usable
        y = xp.where(usable, observations.y, 0)
        mean = y.sum() / usable.sum().astype(y.dtype)
        return 2 * xp.sum(y * xp.log(xp.where(y > 0, y, 1) / xp.where(y > 0, mean, 1)))


NOISES: dict[str, Noise] = {"gaussian": Gaussian(), "poisson": Poisson()}
