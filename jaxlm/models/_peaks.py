"""Line shapes."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxlm.models import _voigt
from jaxlm.models._grid import Grid
from jaxlm.models._model import POSITIVE, Values, nonzero
from jaxlm.models._shape import Coordinates, Shape
from jaxlm.models._voigt import HALF_WIDTH

_LOG_2 = math.log(2)
# A Voigt starts this far inside its two limits. As a Lorentzian it would not respond to sigma.
_MIXED = 0.05, 0.9


class Peak(Shape):
    """The search knows a peak by its centre and its half width at half maximum."""

    _coordinates: ClassVar[tuple[str, ...]] = "center", "half"
    _is_local = True
    _split = (-0.7, -0.5, 0), (0.7, -0.5, 0)
    # The half width, in units of the parameter `width`.
    _half: ClassVar[float] = 1.0

    @property
    def _kin(self) -> type:
        return Peak

    def _sought_with(self, others: Sequence[Shape]) -> Shape:
        return self if all(type(other) is type(self) for other in others) else PseudoVoigt()

    def _pinned(self, known: Values) -> dict[str, Any]:
        return super()._pinned(known) | ({"half": self._half * known["width"]} if "width" in known else {})

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        return (*grid.axis.windows(anchors and anchors[0]), 0.5)[: len(self._coordinates)]

    def _columns(self, grid: Grid, x: Any, center: Any, half: Any, *fraction: Any) -> list[Any]:
        return [self._formula(x, 1, center, half / self._half, *fraction)]

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        center, half, *rest = coordinates
        return center + half * steps[0], half * 2 ** steps[1], *(each + steps[2] for each in rest)

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        axis = grid.axis
        return [(axis.low, axis.high), (axis.spacing / 2, axis.span), (0, 1)][: len(self._coordinates)]

    def _found(self, grid: Grid, coefficients: Sequence[Any], coordinates: Values) -> Sequence[Any]:
        found = *coefficients, coordinates["center"], coordinates["half"] / self._half
        return (*found, coordinates.get("fraction"))[: len(self._parameters)]


class Gaussian(Peak):
    """`height * exp(-((x - center) / width)**2 / 2)`, so `width` is the standard deviation.

    Derived: `area`, `fwhm`.
    """

    _bounds = {"width": POSITIVE}
    _half = HALF_WIDTH

    def _formula(self, x: Any, height: Any, center: Any, width: Any) -> Any:
        width, exists = nonzero(width)
        return height * exists * jnp.exp(-0.5 * ((x - center) / width) ** 2)

    def _figures(self, height: Any, center: Any, width: Any) -> dict[str, Any]:
        return {"area": math.sqrt(2 * math.pi) * height * abs(width), "fwhm": 2 * HALF_WIDTH * abs(width)}

    def _preferred(self) -> dict[str, float]:
        return {"fraction": 0.0}


class Lorentzian(Peak):
    """`height / (1 + ((x - center) / width)**2)`, so `width` is the half width at half maximum.

    Derived: `area`, `fwhm`.
    """

    _bounds = {"width": POSITIVE}

    def _formula(self, x: Any, height: Any, center: Any, width: Any) -> Any:
        width, exists = nonzero(width)
        return height * exists / (1 + ((x - center) / width) ** 2)

    def _figures(self, height: Any, center: Any, width: Any) -> dict[str, Any]:
        return {"area": math.pi * height * abs(width), "fwhm": 2 * abs(width)}

    def _preferred(self) -> dict[str, float]:
        return {"fraction": 1.0}


class PseudoVoigt(Peak):
    """`height * (fraction * L + (1 - fraction) * G)`, for a Lorentzian L and a Gaussian G of height 1.

    Both have the half width at half maximum `width`. Derived: `area`, `fwhm`.
    """

    _bounds = {"width": POSITIVE, "fraction": (0.0, 1.0)}
    _coordinates = "center", "half", "fraction"

    def _formula(self, x: Any, height: Any, center: Any, width: Any, fraction: Any) -> Any:
        width, exists = nonzero(width)
        square = ((x - center) / width) ** 2
        return height * exists * (fraction / (1 + square) + (1 - fraction) * jnp.exp(-_LOG_2 * square))

    def _figures(self, height: Any, center: Any, width: Any, fraction: Any) -> dict[str, Any]:
        breadth = fraction * math.pi + (1 - fraction) * math.sqrt(math.pi / _LOG_2)
        return {"area": height * abs(width) * breadth, "fwhm": 2 * abs(width)}


class Voigt(Peak):
    """A Gaussian of standard deviation `sigma`, convolved with a Lorentzian of half width `gamma`.

    It is `area * scipy.special.voigt_profile(x - center, sigma, gamma)`. Derived: `height`, `fwhm`.
    """

    _bounds = {"sigma": POSITIVE, "gamma": POSITIVE}

    def _formula(self, x: Any, area: Any, center: Any, sigma: Any, gamma: Any) -> Any:
        return area * _voigt.voigt(x - center, sigma, gamma)

    def _figures(self, area: Any, center: Any, sigma: Any, gamma: Any) -> dict[str, Any]:
        return {"height": area * _voigt.voigt(0.0, sigma, gamma), "fwhm": 2 * _voigt.half_width(sigma, gamma)}

    def _sought_with(self, others: Sequence[Shape]) -> Shape:
        return PseudoVoigt()

    def _pinned(self, known: Values) -> dict[str, Any]:
        if "sigma" not in known or "gamma" not in known:
            return super()._pinned(known)
        return super()._pinned(known) | {"half": _voigt.rough_half_width(known["sigma"], known["gamma"])}

    def _found(self, grid: Grid, coefficients: Sequence[Any], coordinates: Values) -> Sequence[Any]:
        center, half, fraction = coordinates.values()
        fraction = jnp.clip(fraction, *_MIXED)
        area = PseudoVoigt()._figures(coefficients[0], center, half, fraction)["area"]
        return area, center, *_voigt.widths(half, fraction)
