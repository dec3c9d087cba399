"""Peaks in two coordinates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm._jaxpr.values import numpy_for
from jaxlm.models._grid import Grid, geometric
from jaxlm.models._model import POSITIVE, nonzero
from jaxlm.models._shape import Coordinates, Shape
from jaxlm.models._voigt import HALF_WIDTH

# The search stops short of a correlation of 1, where an ellipse is a line.
_MAX_CORRELATION = 0.95


class Spot(Shape):
    """A peak whose x is a pair (x, y) of arrays, or an array with a leading axis of 2."""

    _dimensions = 2
    _anchors = 2
    _is_local = True

    def _windows(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        """Return the centres and the widths, in x and y, of spots that are 1, 2, 4, ... nodes apart."""
        side = len(grid.axis.nodes)
        strides = 2 ** np.arange((side - 1).bit_length())
        if anchors is not None:
            return *anchors, *(geometric(a.spacing / 2, a.span / 2, 2 * len(strides)) for a in grid.axes)
        places = [np.linspace(0, 1, math.ceil((side - 1) / stride) + 1) for stride in strides]
        table = np.hstack(
            [np.reshape(np.meshgrid(each, each, each[1] / HALF_WIDTH), (3, -1)) for each in places]
        )
        *shares, width = table.astype(grid.axis.span.dtype)
        centers = (axis.low + axis.span * share for axis, share in zip(grid.axes, shares, strict=True))
        return *centers, *(axis.span * width for axis in grid.axes)


class Gaussian2D(Spot):
    """A round spot: `height * exp(-((x - center_x)**2 + (y - center_y)**2) / (2 * width**2))`.

    It takes a pair (x, y), or an array with a leading axis of 2. Derived: `volume`, `fwhm`.
    """

    _bounds = {"width": POSITIVE}
    _coordinates = "center_x", "center_y", "width"

    def _formula(self, xy: Any, height: Any, center_x: Any, center_y: Any, width: Any) -> Any:
        width, exists = nonzero(width)
        square = ((xy[0] - center_x) / width) ** 2 + ((xy[1] - center_y) / width) ** 2
        return height * exists * jnp.exp(-0.5 * square)

    def _figures(self, height: Any, center_x: Any, center_y: Any, width: Any) -> dict[str, Any]:
        return {"volume": 2 * math.pi * height * width**2, "fwhm": 2 * HALF_WIDTH * abs(width)}

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        *centers, width_x, width_y = self._windows(grid, anchors)
        return *centers, numpy_for(width_x).sqrt(width_x) * numpy_for(width_y).sqrt(width_y)

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        x, y, width = coordinates
        return x + width * steps[0], y + width * steps[1], width * 2 ** steps[2]

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        across, down = grid.axes
        widths = jnp.minimum(across.spacing, down.spacing) / 2, jnp.maximum(across.span, down.span)
        return [(across.low, across.high), (down.low, down.high), widths]


class EllipticalGaussian2D(Spot):
    """`height * exp(-(u**2 - 2 * correlation * u * v + v**2) / (2 * (1 - correlation**2)))`.

    Here `u = (x - center_x) / width_x` and `v = (y - center_y) / width_y`. Unlike an angle, the correlation
    stays well defined for a round spot. Derived: `volume`; `major` and `minor`, the standard deviations along
    the axes of the ellipse; and `angle`, in radians from the x axis towards the y axis to the major one.
    """

    _bounds = {"width_x": POSITIVE, "width_y": POSITIVE, "correlation": (-1.0, 1.0)}
    _coordinates = "center_x", "center_y", "width_x", "width_y", "correlation"

    def _formula(
        self, xy: Any, height: Any, center_x: Any, center_y: Any, width_x: Any, width_y: Any, correlation: Any
    ) -> Any:
        (width_x, is_wide), (width_y, is_tall) = nonzero(width_x), nonzero(width_y)
        rest, is_open = nonzero(1 - correlation**2)
        u, v = (xy[0] - center_x) / width_x, (xy[1] - center_y) / width_y
        square = u**2 + (v - correlation * u) ** 2 / rest
        return height * (is_wide & is_tall & is_open) * jnp.exp(-0.5 * square)

    def _figures(
        self, height: Any, center_x: Any, center_y: Any, width_x: Any, width_y: Any, correlation: Any
    ) -> dict[str, Any]:
        product = abs(width_x * width_y) * jnp.sqrt(1 - correlation**2)
        difference, cross = width_x**2 - width_y**2, 2 * correlation * width_x * width_y
        major = jnp.sqrt((width_x**2 + width_y**2 + jnp.hypot(difference, cross)) / 2)
        return {
            "volume": 2 * math.pi * height * product,
            "major": major,
            "minor": product / nonzero(major)[0],
            "angle": jnp.arctan2(cross, difference) / 2,
        }

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        return *self._windows(grid, anchors), 0.0

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        x, y, width_x, width_y, correlation = coordinates
        centers = x + width_x * steps[0], y + width_y * steps[1]
        return *centers, width_x * 2 ** steps[2], width_y * 2 ** steps[3], correlation + steps[4] / 2

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        centers, widths = [(a.low, a.high) for a in grid.axes], [(a.spacing / 2, a.span) for a in grid.axes]
        return [*centers, *widths, (-_MAX_CORRELATION, _MAX_CORRELATION)]
