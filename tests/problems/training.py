"""Three networks to train: two on differential equations, and one on data. Each has a known answer."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from tests.learning.networks import layers, network

VISCOSITY = 0.01 / np.pi


@dataclasses.dataclass(frozen=True)
class Training:
    """`parts[i](params, point)` is the residual at one of `points[i]`. `truth` is the answer on `grid`."""

    widths: tuple
    parts: tuple[Callable, ...]
    points: tuple
    grid: np.ndarray
    truth: np.ndarray

    def start(self, seed=0):
        return layers(self.widths, seed)

    def residuals(self, params, *points):
        return [jax.vmap(part, (None, 0))(params, at) for part, at in zip(self.parts, points, strict=True)]

    def error(self, params):
        """Return the relative error of the network on the grid."""
        return jnp.linalg.norm(network(params, self.grid)[:, 0] - self.truth) / np.linalg.norm(self.truth)


def field(params, point):
    return network(params, point)[0]


def _grid(*axes):
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))


def poisson(widths=(2, 24, 24, 1), interior=600, boundary=120):
    """-Δu = 2π² sin(πx) sin(πy) on the unit square, with u = 0 on its edge. 697 weights."""

    def exact(point):
        return jnp.prod(jnp.sin(np.pi * point), axis=-1)

    def equation(params, point):
        return jnp.trace(jax.hessian(field, 1)(params, point)) + 2 * np.pi**2 * exact(point)

    rng, grid = np.random.default_rng(0), _grid(*[np.linspace(0, 1, 50)] * 2)
    edge, count = rng.uniform(size=(boundary, 2)), np.arange(boundary)
    edge[count, count % 2] = count // 2 % 2
    points = rng.uniform(size=(interior, 2)), edge
    return Training(widths, (equation, field), points, grid, np.asarray(exact(grid)))


def burgers(widths=(2, *[20] * 8, 1), interior=2000, boundary=300, viscosity=VISCOSITY):
    """u_t + u u_x = ν u_xx from -sin(πx), with u = 0 at x = ±1. 3,021 weights, as in Raissi et al. (2019)."""

    def equation(params, point):
        slopes, curvatures = jax.jvp(functools.partial(jax.grad(field, 1), params), (point,), (along_x,))
        return slopes[1] + field(params, point) * slopes[0] - viscosity * curvatures[0]

    def edge(params, point):
        return field(params, point) + jnp.sin(np.pi * point[0])

    rng, along_x = np.random.default_rng(0), jnp.array([1.0, 0.0])
    inside, rim = (rng.uniform((-1, 0), (1, 1), (count, 2)) for count in (interior, boundary))
    inside[::2, 0] **= 3  # Half the points crowd round the shock.
    rim[::3, 0], rim[1::3, 0], rim[2::3, 1] = -1, 1, 0
    grid = _grid(np.linspace(-1, 1, 128), np.linspace(0.02, 1, 50))
    # The Cole-Hopf solution, by Gauss-Hermite quadrature.
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    origins = np.pi * (grid[:, :1] - np.sqrt(4 * viscosity * grid[:, 1:]) * nodes)
    kernel = weights * np.exp(-np.cos(origins) / (2 * np.pi * viscosity))
    truth = -np.sum(kernel * np.sin(origins), axis=1) / np.sum(kernel, axis=1)
    return Training(widths, (equation, edge), (inside, rim), grid, truth)


def regression(widths=(2, 24, 24, 1), count=2000):
    """Values of a smooth function on a square, without noise."""

    def exact(point):
        return jnp.sin(3 * point[..., 0]) * jnp.cos(2 * point[..., 1]) + point[..., 0] * point[..., 1]

    def misfit(params, row):
        return field(params, row[:2]) - row[2]

    points, grid = np.random.default_rng(0).uniform(-1, 1, (count, 2)), _grid(*[np.linspace(-1, 1, 50)] * 2)
    rows = np.column_stack([points, exact(points)])
    return Training(widths, (misfit,), (rows,), grid, np.asarray(exact(grid)))


PROBLEMS = {"poisson": poisson, "burgers": burgers, "regression": regression}
