"""Batches of many small fits: seeded simulations, and the sources of the Hubble Deep Field.

Each formula takes the array module first, so that it serves both jax.numpy and NumPy.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.optimize


@dataclasses.dataclass(frozen=True)
class Workload:
    """Fit `residual(p, y)` from each row of `starts` to the same row of `data`. Arrays are NumPy's."""

    name: str
    formula: Callable  # (xp, p, *constants) -> (m,)
    constants: tuple
    starts: np.ndarray  # (count, n)
    data: np.ndarray  # (count, m)
    ftol: float  # enough for matched accuracy
    bounds: tuple | None = None
    truth: np.ndarray | None = None

    def __len__(self):
        return len(self.data)

    @property
    def dtype(self):
        return self.data.dtype

    # Properties that return plain functions: a bound method of this class could not be hashed.
    @property
    def residual(self):
        """The function (p, y) -> (m,) in jax.numpy."""
        formula, constants = self.formula, self.constants
        return lambda p, y: formula(jnp, p, *constants) - y

    @property
    def numpy_residual(self):
        """The same in NumPy, in float64."""
        formula, constants = self.formula, [c.astype(float) for c in self.constants]
        return lambda p, y: formula(np, p, *constants) - y

    def first(self, count):
        """Return the first `count` fits."""
        truth = None if self.truth is None else self.truth[:count]
        return dataclasses.replace(self, starts=self.starts[:count], data=self.data[:count], truth=truth)

    def costs(self, x):
        """Return half the sum of squares of the first len(x) fits, in float64; inf where not finite."""
        with np.errstate(all="ignore"):
            fitted = batch_last(self.formula, np, np.asarray(x, float).T, self.constants).T
            costs = 0.5 * np.sum((fitted - self.data[: len(x)]) ** 2, axis=1)
        return np.where(np.isfinite(costs), costs, np.inf)

    def polished_costs(self, x):
        """Return the costs that SciPy reaches when restarted from x in float64 at tolerances of 1e-13."""
        residual = self.numpy_residual
        lower, upper = np.array(self.bounds or (-np.inf, np.inf), float)
        options = {"bounds": (lower, upper), "ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13}
        costs = self.costs(x)
        starts = np.clip(np.asarray(x, float), lower, upper)
        # A fit that the workload repeats is polished once for each answer that it got.
        _, firsts, kinds = np.unique(np.c_[costs, starts], return_index=True, return_inverse=True, axis=0)
        for i in firsts[np.isfinite(costs[firsts])]:
            polished = scipy.optimize.least_squares(residual, starts[i], args=(self.data[i],), **options)
            costs[i] = min(costs[i], polished.cost)
        return costs[firsts][kinds]


def batch_last(formula, xp, p, constants):
    """Evaluate a formula for p of shape (n, count), giving (m, count)."""
    return formula(xp, p, *(c[:, None] if c.ndim == 1 else c for c in constants))


def spot(xp, p, u, v):
    a, u0, v0, w, b = p
    return a * xp.exp(-((u - u0) ** 2 + (v - v0) ** 2) / (2 * w**2)) + b


def two_exponentials(xp, p, t):
    a1, k1, a2, k2 = p
    return a1 * xp.exp(-k1 * t) + a2 * xp.exp(-k2 * t)


def perfusion_and_diffusion(xp, p, b):
    s, f, d1, d2 = p
    return s * (f * xp.exp(-b * d1) + (1 - f) * xp.exp(-b * d2))


def michaelis_menten(xp, p, concentration):
    top_rate, half_saturation = p
    return top_rate * concentration / (half_saturation + concentration)


def three_lorentzians(xp, p, t):
    peaks = sum(p[i] / (1 + ((t - p[i + 1]) / p[i + 2]) ** 2) for i in (0, 3, 6))
    return peaks + p[9] + p[10] * t


def damped_cosine(xp, p, t):
    a, rate, frequency, phase, b = p
    return a * xp.exp(-rate * t) * xp.cos(frequency * t + phase) + b


def beer_lambert(xp, p, absorbances):
    return xp.exp(-(absorbances @ p))


def lotka_volterra(xp, p):
    """Both populations after each of 20 Runge-Kutta steps."""
    birth, predation, death, conversion = p
    h = 0.25

    def slope(state):
        prey, predators = state
        return xp.array([prey * (birth - predation * predators), predators * (conversion * prey - death)])

    def step(state, _):
        k1 = slope(state)
        k2 = slope(state + h / 2 * k1)
        k3 = slope(state + h / 2 * k2)
        k4 = slope(state + h * k3)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state, state

    state = xp.ones_like(p[:2])
    if xp is jnp:
        _, path = jax.lax.scan(step, state, length=20)
    else:
        path = np.array([state := step(state, None)[0] for _ in range(20)])
    return path.reshape(40, *p.shape[1:])


def _uniform(seed, low, high, shape):
    # A generator for each draw, so that a smaller batch is the beginning of a larger one.
    return np.random.default_rng(seed).uniform(low, high, shape)


def _around(centre, spread, count):
    return np.array(centre) * np.exp(_uniform(0, -spread, spread, (count, len(centre))))


def _square_grid(axis):
    return tuple(coordinate.ravel() for coordinate in np.meshgrid(axis, axis))


def _simulate(name, formula, constants, *, truth, start, noise, dtype, bounds=None):
    constants = tuple(np.array(c, dtype) for c in constants)
    clean = batch_last(formula, np, truth.T, constants).T
    data = clean + np.random.default_rng(1).normal(0, noise, clean.shape)
    return Workload(
        name,
        formula,
        constants,
        starts=np.array(np.broadcast_to(start, truth.shape), dtype, order="C"),
        data=np.array(data, dtype, order="C"),
        ftol=1e-4 if dtype == "float32" else 1e-8,
        bounds=bounds and tuple(np.array(bounds, dtype)),
        truth=truth,
    )


def spots(count=32768):
    """Gaussian spots on 5x5 pixels, after Gpufit's benchmark."""
    truth = [500, 2, 2, 1, 10] * _uniform(0, 0.9, 1.1, (count, 5))
    start = truth * _uniform(2, 0.9, 1.1, truth.shape)
    return _simulate(
        "spots", spot, _square_grid(range(5)), truth=truth, start=start, noise=17, dtype="float32"
    )


def decay(count=32768):
    """Two exponentials from a poor start; a few fits take hundreds of steps."""
    truth, t = _around([3, 2.5, 2, 0.4], 0.7, count), np.linspace(0, 8, 64)
    return _simulate(
        "decay", two_exponentials, (t,), truth=truth, start=[1, 1, 1, 0.1], noise=0.05, dtype="float64"
    )


def ivim(count=32768):
    """Intravoxel incoherent motion in diffusion MRI, in a box that many fits reach."""
    return _simulate(
        "ivim",
        perfusion_and_diffusion,
        ([0, 10, 20, 40, 80, 110, 140, 170, 200, 300, 400, 500, 600, 800, 1000],),
        truth=_uniform(0, [500, 0.02, 0.01, 5e-4], [1500, 0.3, 0.08, 2e-3], (count, 4)),
        start=[1000, 0.1, 0.03, 1e-3],
        noise=20,
        dtype="float32",
        bounds=([0, 0, 0.005, 0], [5000, 0.5, 0.2, 0.004]),
    )


def hubble(count=None):
    """The 3,589 sources of the Hubble Deep Field (NASA, public domain) in 9x9 pixels, over and over."""
    import skimage.data  # slow to import, and needed only here

    image = skimage.data.hubble_deep_field().mean(axis=2)
    is_source = (image > 40) & (image == scipy.ndimage.maximum_filter(image, 5))
    windows = np.lib.stride_tricks.sliding_window_view(image, (9, 9))[is_source[4:-4, 4:-4]].reshape(-1, 81)
    windows = windows[np.arange(count or len(windows)) % len(windows)]
    least = windows.min(axis=1)
    starts = np.column_stack(np.broadcast_arrays(windows[:, 40] - least + 1, 0, 0, 1.5, least))
    return Workload(
        "hubble",
        spot,
        _square_grid(np.arange(-4, 5, dtype="float32")),
        starts=starts.astype("float32"),
        data=windows.astype("float32"),
        ftol=1e-4,
        bounds=tuple(np.array([[0, -4, -4, 0.3, 0], [1000, 4, 4, 10, 255]], "float32")),
    )


def enzyme(count=32768):
    """2 parameters, 8 residuals."""
    truth, levels = _around([10, 2], 0.7, count), np.geomspace(0.25, 32, 8)
    return _simulate(
        "enzyme", michaelis_menten, (levels,), truth=truth, start=[5, 1], noise=0.2, dtype="float32"
    )


def peaks(count=4096):
    """11 parameters, 200 residuals."""
    start = np.array([5, 2.5, 0.4, 3, 5, 0.5, 4, 7.5, 0.3, 1, 0.1])
    spread = np.array([2, 0.2, 0.1] * 3 + [0.5, 0.05])
    truth, t = start + spread * _uniform(0, -1, 1, (count, 11)), np.linspace(0, 10, 200)
    return _simulate("peaks", three_lorentzians, (t,), truth=truth, start=start, noise=0.1, dtype="float32")


def ringdown(count=2048):
    """5 parameters, 1,000 residuals."""
    start = np.array([2, 0.4, 6, 0.5, 0.3])
    truth = start + [1, 0.15, 0.15, 0.4, 0.3] * _uniform(0, -1, 1, (count, 5))
    t = np.linspace(0, 10, 1000)
    return _simulate("ringdown", damped_cosine, (t,), truth=truth, start=start, noise=0.1, dtype="float64")


def unmixing(count=2048):
    """20 parameters, 128 residuals, with a matrix product: the light let through by 20 absorbers."""
    bands = np.exp(-(((np.linspace(0, 1, 128)[:, None] - np.linspace(0, 1, 20)) / 0.05) ** 2))
    truth = _uniform(0, 0.1, 1, (count, 20))
    return _simulate("unmixing", beer_lambert, (bands,), truth=truth, start=0.3, noise=0.01, dtype="float32")


def predators(count=4096):
    """4 parameters, 40 residuals, with a fixed-step ODE."""
    start = [1.2, 0.8, 1.0, 0.6]
    truth = _around(start, 0.2, count)
    return _simulate("predators", lotka_volterra, (), truth=truth, start=start, noise=0.05, dtype="float64")


_BUILDERS = {
    build.__name__: build
    for build in (spots, decay, ivim, hubble, enzyme, peaks, ringdown, unmixing, predators)
}
NAMES = tuple(_BUILDERS)


def load(name, count=None):
    """Return the first `count` fits of one of `NAMES`; by default, as many as the benchmark uses."""
    return _BUILDERS[name]() if count is None else _BUILDERS[name](count)
