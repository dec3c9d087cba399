"""Problems with a few shared parameters and many small groups."""

import jax.numpy as jnp
import numpy as np

from tests.problems.large import Problem


def two_decays(t, a1, k1, a2, k2, offset, *, xp=jnp):
    return a1 * xp.exp(-k1 * t) + a2 * xp.exp(-k2 * t) + offset


def global_residual(p, t, y, xp=jnp):
    a1, a2, offset = p["own"].T[..., None]
    return two_decays(t, a1, p["rates"][0], a2, p["rates"][1], offset, xp=xp) - y


def global_decays(curves, points=50, dtype=np.float64):
    """Two rates that all curves share, and two amplitudes and an offset for each."""
    random, t = np.random.default_rng(0), np.linspace(0, 8, points)
    truth = {"rates": np.array([2.0, 0.4]), "own": random.uniform([1, 1, 0], [5, 5, 1], (curves, 3))}
    y = global_residual(truth, t, 0, np) + random.normal(0, 0.05, (curves, points))
    start = {"rates": np.array([1.0, 0.2], dtype), "own": np.ones((curves, 3), dtype)}
    return Problem(global_residual, start, (t.astype(dtype), y.astype(dtype)))


def decay(t, height, rate, offset, *, xp=jnp):
    return height * xp.exp(-rate * t) + offset


def noisy_in_both(points):
    """Return x, y and their standard deviations, of a decay with parameters 3, 0.7 and 0.5."""
    random, t = np.random.default_rng(0), np.linspace(0, 5, points)
    sigma_x, sigma_y = random.uniform(0.02, 0.06, (2, points))
    y = decay(t, 3, 0.7, 0.5, xp=np) + sigma_y * random.normal(size=points)
    return t + sigma_x * random.normal(size=points), y, sigma_x, sigma_y


def shifted_decay(points):
    """The same as a problem of least squares, with a shift for each point."""

    def residual(p, x, y, sigma_x, sigma_y):
        return (decay(x + sigma_x * p[3:], *p[:3]) - y) / sigma_y, p[3:]

    return Problem(residual, np.append([1.0, 1.0], np.zeros(points + 1)), noisy_in_both(points))
