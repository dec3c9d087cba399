"""Problems with many minima, whose lowest is known. Each function takes `xp`: NumPy, or `jax.numpy`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

PI = np.pi


class Landscape(NamedTuple):
    """A scalar function `value(x, xp)` in a box, and its published least value."""

    value: Callable[..., Any]
    lower: Any
    upper: Any
    least: float

    @property
    def bounds(self):
        return np.asarray(self.lower, float), np.asarray(self.upper, float)

    def is_least(self, values):
        """The published values have five or six digits."""
        return np.asarray(values) <= self.least + 1e-4 * max(1, abs(self.least))


def rastrigin(x, xp):
    return xp.sum(x**2 + 10 - 10 * xp.cos(2 * PI * x))


def ackley(x, xp):
    """The root is softened: at the tip of a cone no derivative vanishes."""
    radius = xp.sqrt(xp.mean(x**2) + 1e-4) - 1e-2
    return 20 + np.e - 20 * xp.exp(-0.2 * radius) - xp.exp(xp.mean(xp.cos(2 * PI * x)))


def griewank(x, xp):
    return 1 + xp.sum(x**2) / 4000 - xp.prod(xp.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


def schwefel(x, xp):
    return xp.sum(418.9828872724338 - x * xp.sin(xp.sqrt(xp.abs(x))))


def levy(x, xp):
    w = 1 + (x - 1) / 4
    middle = xp.sum((w[:-1] - 1) ** 2 * (1 + 10 * xp.sin(PI * w[:-1] + 1) ** 2))
    return xp.sin(PI * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + xp.sin(2 * PI * w[-1]) ** 2)


def michalewicz(x, xp):
    return -xp.sum(xp.sin(x) * xp.sin(np.arange(1, len(x) + 1) * x**2 / PI) ** 20)


_HOLES = np.array(
    [[4, 1, 8, 6, 3, 2, 5, 8, 6, 7], [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6]] * 2,
).T
_HOLE_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10


def shekel(x, xp):
    return -xp.sum(1 / (xp.sum((x - _HOLES) ** 2, axis=1) + _HOLE_WIDTHS))


_STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x, xp):
    return -xp.sum(np.array([1, 1.2, 3, 3.2]) * xp.exp(-xp.sum(_STEEPNESS * (x - _CENTRES) ** 2, axis=1)))


def camel(x, xp):
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + (4 * x[1] ** 2 - 4) * x[1] ** 2


def shubert(x, xp):
    k = np.arange(1.0, 6)
    return xp.prod(xp.sum(k * xp.cos((k + 1) * x[:, None] + k), axis=1))


def styblinski_tang(x, xp):
    return xp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def eggholder(x, xp):
    a, b = x[0], x[1] + 47
    return -b * xp.sin(xp.sqrt(xp.abs(a / 2 + b))) - a * xp.sin(xp.sqrt(xp.abs(a - b)))


def drop_wave(x, xp):
    square = xp.sum(x**2)
    return -(1 + xp.cos(12 * xp.sqrt(square + 1e-12))) / (square / 2 + 2)


def goldstein_price(x, xp):
    a, b = x[0], x[1]
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def turned_rastrigin(x, xp):
    """No axis runs along its rows of minima."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), len(x))))[0]
    return rastrigin(turn @ x, xp)


def _cube(value, size, lower, upper, least=0.0):
    return Landscape(value, [lower] * size, [upper] * size, least)


# Where the lowest minimum would be the centre of the usual box, the box is moved.
LANDSCAPES = {
    "Rastrigin 2": _cube(rastrigin, 2, -4.12, 6.12),
    "Rastrigin 5": _cube(rastrigin, 5, -4.12, 6.12),
    "Rastrigin 10": _cube(rastrigin, 10, -4.12, 6.12),
    "Ackley 5": _cube(ackley, 5, -25, 40),
    "Griewank 2": _cube(griewank, 2, -500, 700),
    "Griewank 5": _cube(griewank, 5, -500, 700),
    "Schwefel 5": _cube(schwefel, 5, -500, 500),
    "Shekel 4": _cube(shekel, 4, 0, 10, -10.5364),
    "Levy 5": _cube(levy, 5, -10, 10),
    "Michalewicz 5": _cube(michalewicz, 5, 0, PI, -4.687658),
    "Hartmann 6": _cube(hartmann, 6, 0, 1, -3.32237),
    "six-hump camel": Landscape(camel, [-3, -2], [3, 2], -1.031628),
    "Shubert 2": _cube(shubert, 2, -10, 10, -186.7309),
    "Styblinski-Tang 8": _cube(styblinski_tang, 8, -5, 5, -39.166166 * 8),
    "eggholder": _cube(eggholder, 2, -512, 512, -959.6407),
    "drop-wave": _cube(drop_wave, 2, -4.12, 6.12, -1),
    "Goldstein-Price": _cube(goldstein_price, 2, -2, 2, 3),
    "turned Rastrigin 4": _cube(turned_rastrigin, 4, -4.12, 6.12),
}


class Mixture(NamedTuple):
    """A sum of like terms, to fit to data. `term(p, t, xp)` takes a column of each of its parameters."""

    term: Callable[..., Any]
    count: int
    times: np.ndarray
    box: tuple[Any, Any]
    truths: tuple[Any, Any]
    noise: float

    @property
    def bounds(self):
        return tuple(np.tile(np.asarray(side, float), self.count) for side in self.box)

    def residuals(self, p, y, xp):
        size = len(self.box[0])
        return sum(self.term(p[size * k : size * (k + 1)], self.times, xp) for k in range(self.count)) - y

    def data(self, sets, seed=0):
        """Return noisy data sets, and the cost of SciPy's fit to each from its true parameters."""
        random = np.random.default_rng(seed)
        truths = random.uniform(
            *(np.tile(side, self.count) for side in self.truths), (sets, len(self.bounds[0]))
        )
        data = np.array([self.residuals(p, 0, np) for p in truths])
        data += self.noise * random.normal(size=data.shape)
        fits = (
            scipy.optimize.least_squares(self.residuals, p, bounds=self.bounds, args=(y, np), max_nfev=100)
            for p, y in zip(truths, data, strict=True)
        )
        return data, np.array([fit.cost for fit in fits])


def with_phase(p, t, xp):
    return p[0] * xp.sin(p[1] * t + p[2])


def with_cosine(p, t, xp):
    return p[0] * xp.sin(p[1] * t) + p[2] * xp.cos(p[1] * t)


def peak(p, t, xp):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


_TIMES = np.linspace(0, 10, 80)
_PHASED = Mixture(with_phase, 2, _TIMES, ([0.1, 0.5, -PI], [3, 20, PI]), ([0.5, 1, -3], [2, 19, 3]), 0.1)
_PAIRED = Mixture(with_cosine, 2, _TIMES, ([-3, 0.5, -3], [3, 20, 3]), ([0.3, 1, -1.5], [1.5, 19, 1.5]), 0.1)
MIXTURES = {
    "two sinusoids": _PHASED,
    "two sinusoids, open amplitudes": _PHASED._replace(box=([-np.inf, 0.5, -PI], [np.inf, 20, PI])),
    "two sines and cosines": _PAIRED,
    "two sines and cosines, open": _PAIRED._replace(box=([-np.inf, 0.5, -np.inf], [np.inf, 20, np.inf])),
    "three sinusoids": _PHASED._replace(count=3),
    "three peaks": Mixture(peak, 3, _TIMES, ([0, 0, 0.1], [5, 10, 2]), ([0.5, 1, 0.15], [3, 9, 0.5]), 0.05),
}


def reaches(costs, reference):
    """Tell which fits are as low as the one from the true parameters."""
    return np.asarray(costs) <= reference * (1 + 1e-5)
