"""Curves that die away: exponentials, power laws and damped oscillations."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm._jaxpr.values import numpy_for
from jaxlm.models._grid import Axis, Grid, geometric
from jaxlm.models._model import POSITIVE, Values, nonzero
from jaxlm.models._shape import Coordinates, Shape

# So many rates lie about 20% apart over the range that a few hundred points resolve.
_RATES = 48
# The slowest decay tried loses this share over the data. A slower one looks like a straight line.
_SLOWEST = 0.05
# The oscillations tried decay by so many factors of e over the data.
_DAMPINGS = 0, 4, 16
# A spectrum has this many entries for each point: two cells for each spacing, and the rest as padding.
_OVERSAMPLING = 8


def logarithm(x: Any) -> Any:
    """Return the logarithm, but 0 at zero."""
    return jnp.log(nonzero(x)[0])


def logarithmic(grid: Grid) -> Axis:
    """Return the axis of the logarithms of the positive points."""
    xp = numpy_for(grid.x)
    return Grid.of(xp.log(xp.where(grid.x > 0, grid.x, np.nan))).axis


def _fastest(axis: Axis, distance: Any) -> Any:
    """Return the highest rate that the points resolve, and whose amplitude so far away is still in range."""
    largest = math.log(np.finfo(axis.span.dtype).max) / 2
    return 1 / numpy_for(axis).maximum(axis.spacing, abs(distance) / largest)


def _rates(axis: Axis, distance: Any) -> tuple[Any, Any]:
    fastest = _fastest(axis, distance)
    return _SLOWEST * numpy_for(axis).minimum(1 / axis.span, fastest), fastest


def _times(rate: Any) -> dict[str, Any]:
    return {"lifetime": jnp.divide(1, rate), "half_life": jnp.divide(math.log(2), rate)}


class ExponentialDecay(Shape):
    """`amplitude * exp(-rate * x)`. The amplitude is the value at x = 0, so count x from near the data.

    Derived: `lifetime`, which is 1 / rate, and `half_life`.
    """

    _bounds = {"rate": POSITIVE}
    _coordinates = ("rate",)
    _split = (-0.5,), (0.5,)

    def _formula(self, x: Any, amplitude: Any, rate: Any) -> Any:
        return amplitude * jnp.exp(-rate * x)

    def _figures(self, amplitude: Any, rate: Any) -> dict[str, Any]:
        return _times(rate)

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        return anchors or [geometric(*self._limits(grid)[0], _RATES)]

    def _columns(self, grid: Grid, x: Any, rate: Any) -> list[Any]:
        return [jnp.exp(-rate * (x - grid.axis.low))]

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        return [coordinates[0] * jnp.exp(steps[0])]

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        return [_rates(grid.axis, grid.axis.low)]

    def _found(self, grid: Grid, coefficients: Sequence[Any], coordinates: Values) -> Sequence[Any]:
        return coefficients[0] * jnp.exp(coordinates["rate"] * grid.axis.low), coordinates["rate"]


class PowerLaw(Shape):
    """`amplitude * x**exponent`, for positive x. At x = 0 it is 0."""

    _coordinates = ("exponent",)

    def _formula(self, x: Any, amplitude: Any, exponent: Any) -> Any:
        return amplitude * ((x != 0) * jnp.exp(exponent * logarithm(x)))

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        axis = logarithmic(grid)
        rates = geometric(*_rates(axis, abs(axis.low) + abs(axis.high)), _RATES)
        return anchors or [numpy_for(rates).concatenate([rates, -rates])]

    def _columns(self, grid: Grid, x: Any, exponent: Any) -> list[Any]:
        return [jnp.where(x > 0, jnp.exp(exponent * (logarithm(abs(x)) - self._top(grid, exponent))), 0)]

    def _top(self, grid: Grid, exponent: Any) -> Any:
        """Return the logarithm of the x at which the curve is highest."""
        axis = logarithmic(grid)
        return jnp.where(exponent > 0, axis.high, axis.low)

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        return [coordinates[0] + (abs(coordinates[0]) / 2 + 1 / logarithmic(grid).span) * steps[0]]

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        axis = logarithmic(grid)
        steepest = _fastest(axis, abs(axis.low) + abs(axis.high))
        return [(-steepest, steepest)]

    def _found(self, grid: Grid, coefficients: Sequence[Any], coordinates: Values) -> Sequence[Any]:
        exponent = coordinates["exponent"]
        return coefficients[0] * jnp.exp(-exponent * self._top(grid, exponent)), exponent


class DampedSine(Shape):
    """`amplitude * exp(-rate * x) * sin(2 * pi * frequency * x + phase)`, with the phase in radians.

    Derived: `period`; `lifetime`, which is 1 / rate; and `half_life`.
    """

    _bounds = {"frequency": POSITIVE, "rate": POSITIVE}
    _coordinates = "frequency", "rate"
    _is_local = True
    _needs_steps = True
    _column_count = 2

    def _formula(self, x: Any, amplitude: Any, frequency: Any, phase: Any, rate: Any) -> Any:
        return amplitude * jnp.exp(-rate * x) * jnp.sin(2 * math.pi * frequency * x + phase)

    def _figures(self, amplitude: Any, frequency: Any, phase: Any, rate: Any) -> dict[str, Any]:
        return {"period": jnp.divide(1, frequency), **_times(rate)}

    def _proposal(self, grid: Grid, pull: Any, mass: Any) -> Coordinates:
        """Take the highest line of a Fourier transform, for which each point goes to the nearest cell."""
        axis, xp, count = grid.axis, numpy_for(grid.x), len(grid.x)
        length = _OVERSAMPLING << (count - 1).bit_length()
        # Gaps in the data widen the mean spacing, but do not lower the frequencies that it resolves.
        gaps = xp.sort(xp.diff(xp.sort(grid.x), append=axis.high[None]))
        cell = xp.maximum(gaps[count // 2], axis.span / (2 * count)) / 2
        offsets = grid.x - axis.low
        rates = xp.minimum(np.array(_DAMPINGS, pull.dtype) / axis.span, _fastest(axis, axis.low))
        envelopes, places = xp.exp(-rates[:, None] * offsets), (offsets / cell + 0.5).astype(np.int32)
        gridded = jnp.zeros((len(rates), length), pull.dtype).at[:, places].add(envelopes * pull)
        spectra = jnp.fft.rfft(gridded)[:, 1 : length // 4]
        gains = (spectra.real**2 + spectra.imag**2) / nonzero(envelopes**2 @ mass)[0][:, None]
        row, line = jnp.divmod(jnp.argmax(gains), gains.shape[1])
        return (line + 1).astype(pull.dtype) / (length * cell), jnp.asarray(rates)[row]

    def _columns(self, grid: Grid, x: Any, frequency: Any, rate: Any) -> list[Any]:
        envelope, angle = jnp.exp(-rate * (x - grid.axis.low)), 2 * math.pi * frequency * (x - grid.axis.low)
        return [envelope * jnp.sin(angle), envelope * jnp.cos(angle)]

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        frequency, rate = coordinates
        line_width = rate + 2 / grid.axis.span
        return frequency + line_width / (2 * math.pi) * steps[0], rate + line_width * steps[1]

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        axis = grid.axis
        return [(_SLOWEST / axis.span, 1 / axis.spacing), (0, _fastest(axis, axis.low))]

    def _found(self, grid: Grid, coefficients: Sequence[Any], coordinates: Values) -> Sequence[Any]:
        (sine, cosine), (frequency, rate), low = coefficients, coordinates.values(), grid.axis.low
        turns = jnp.arctan2(cosine, sine) / (2 * math.pi) - frequency * low
        phase = 2 * math.pi * (turns - jnp.floor(turns + 0.5))
        return jnp.hypot(sine, cosine) * jnp.exp(rate * low), frequency, phase, rate
