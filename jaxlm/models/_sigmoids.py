"""Curves that pass from one level to another."""

import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp

from jaxlm._jaxpr.values import numpy_for
from jaxlm.models._decays import logarithm, logarithmic
from jaxlm.models._grid import Axis, Grid
from jaxlm.models._model import POSITIVE, nonzero
from jaxlm.models._shape import Coordinates, Shape

# From 10% to 90% of the height: of a logistic curve in units of 1 / rate, and of a step in widths.
_LOGISTIC_RISE, _STEP_RISE = 2 * math.log(9), 2 * statistics.NormalDist().inv_cdf(0.9)
# A logistic curve fills a window if its rate is this many reciprocal half widths.
_STEEPNESS = 2


def _logistic_candidates(axis: Axis, center: Any, only_rising: bool) -> Coordinates:
    centers, halves = axis.windows(center)
    rates, xp = _STEEPNESS / halves, numpy_for(centers, halves)
    if only_rising:
        return centers, rates
    return centers if center is not None else xp.tile(centers, 2), xp.concatenate([rates, -rates])


class Logistic(Shape):
    """`height / (1 + exp(-rate * (x - center)))`. A negative `rate` makes it fall to zero.

    Derived: `rise`, the distance from 10% to 90% of the height.
    """

    _coordinates = "center", "rate"
    _split = (-1, 1), (1, 1)
    _is_mirrored = True

    def _formula(self, x: Any, height: Any, center: Any, rate: Any) -> Any:
        return height * jax.lax.logistic(1.0 * rate * (x - center))

    def _figures(self, height: Any, center: Any, rate: Any) -> dict[str, Any]:
        return {"rise": _LOGISTIC_RISE / jnp.abs(rate)}

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        return _logistic_candidates(grid.axis, anchors and anchors[0], grid.only_rising)

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        center, rate = coordinates
        return center + _STEEPNESS / nonzero(rate)[0] * steps[0], rate * 2 ** steps[1]

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        axis = grid.axis
        return [(axis.low, axis.high), (-2 * _STEEPNESS / axis.spacing, 2 * _STEEPNESS / axis.spacing)]


class Hill(Shape):
    """`height * x**exponent / (midpoint**exponent + x**exponent)`, for x from zero up.

    `midpoint` is the EC50, or the Michaelis constant. A negative `exponent` makes it fall to zero.
    Derived: `x10` and `x90`, at which it has 10% and 90% of the height.
    """

    _bounds = {"midpoint": POSITIVE}
    _coordinates = "midpoint", "exponent"
    _split = (-1, 1), (1, 1)
    _is_mirrored = True

    def _formula(self, x: Any, height: Any, midpoint: Any, exponent: Any) -> Any:
        # The limits at zero are written out, since the derivatives of a logarithm there would be NaN.
        inside = jax.lax.logistic(exponent * (logarithm(x) - logarithm(midpoint)))
        return height * jnp.where(x == 0, exponent < 0, jnp.where(midpoint == 0, exponent > 0, inside))

    def _figures(self, height: Any, midpoint: Any, exponent: Any) -> dict[str, Any]:
        ratio = jnp.exp(jnp.divide(_LOGISTIC_RISE / 2, exponent))
        return {"x10": midpoint / ratio, "x90": midpoint * ratio}

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        center = anchors and logarithm(anchors[0])
        centers, exponents = _logistic_candidates(logarithmic(grid), center, grid.only_rising)
        return numpy_for(centers).exp(centers), exponents

    def _columns(self, grid: Grid, x: Any, *coordinates: Any) -> list[Any]:
        return [self._formula(jnp.maximum(x, 0), 1, *coordinates)]

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        midpoint, exponent = coordinates
        return midpoint * jnp.exp(_STEEPNESS / nonzero(exponent)[0] * steps[0]), exponent * 2 ** steps[1]

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        axis = logarithmic(grid)
        steepest = 2 * _STEEPNESS / axis.spacing
        return [(jnp.exp(axis.low), jnp.exp(axis.high)), (-steepest, steepest)]


class Step(Shape):
    """`height * (1 + erf((x - center) / (width * sqrt(2)))) / 2`: an edge blurred by a Gaussian.

    `width` is that Gaussian's standard deviation. For a step down, add `Constant()`; the height is then
    negative. Derived: `rise`, the distance from 10% to 90% of the height.
    """

    _bounds = {"width": POSITIVE}
    _coordinates = "center", "width"
    _split = (-1, -1), (1, -1)

    def _formula(self, x: Any, height: Any, center: Any, width: Any) -> Any:
        width, is_smooth = nonzero(width)
        blurred = jax.lax.erf((x - center) / (math.sqrt(2) * width))
        return height / 2 * (1 + jnp.where(is_smooth, blurred, jnp.sign(x - center)))

    def _figures(self, height: Any, center: Any, width: Any) -> dict[str, Any]:
        return {"rise": _STEP_RISE * abs(width)}

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        centers, halves = grid.axis.windows(anchors and anchors[0])
        return centers, halves * (2 / _STEP_RISE)

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        center, width = coordinates
        return center + width * steps[0], width * 2 ** steps[1]

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        return [(grid.axis.low, grid.axis.high), (grid.axis.spacing / 2, grid.axis.span)]
