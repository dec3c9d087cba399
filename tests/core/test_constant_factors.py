"""Residuals of ordinary size that end in a huge or tiny constant, which XLA would square by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlm
from jaxlm._linalg.gram import gram

T = np.linspace(0, 4, 8, dtype="float32")
DATA = np.float32(100 * np.exp(-T) + np.random.default_rng(0).normal(size=(2, len(T))))
START = np.float32([0.9, 1.1])


def plain(p, y):
    return 100 * p[0] * np.exp(-p[1] * T) - y


def in_units(unit):
    noise = np.float32(unit * (1 + T / 10))
    return lambda p, y: (p[0] * jnp.exp(-p[1] * T) * (100 * noise) - y * noise) / noise


@pytest.mark.parametrize(
    "unit, options",
    [
        (3e-21, {}),
        (3e21, {}),
        (3e-21, {"loss": "soft_l1"}),
        (3e-21, {"linear_solver": "cg"}),
        (3e-21, {"method": "marquardt"}),
    ],
)
def test_a_compiled_fit(unit, options):
    sol = jax.jit(lambda y: jaxlm.least_squares(in_units(unit), START, (y,), **options))(DATA[0])
    loss = options.get("loss", "linear")
    expected = scipy.optimize.least_squares(plain, np.float64(START), args=(DATA[0],), loss=loss)
    assert sol.success
    assert_allclose([*sol.x, sol.cost], [*expected.x, expected.cost], rtol=1e-3)


def test_a_batch_with_few_rows():
    sol = jax.jit(jax.vmap(lambda y: jaxlm.least_squares(in_units(3e-21), START, (y,))))(DATA)
    expected = [scipy.optimize.least_squares(plain, np.float64(START), args=(y,)).cost for y in DATA]
    assert sol.success.all()
    assert_allclose(sol.cost, expected, rtol=1e-3)


@pytest.mark.parametrize("lanes", [(), (4,), (1024,)])
@pytest.mark.parametrize("rows", [1, 8, 11])
@pytest.mark.parametrize("by_row", [False, True])
def test_every_way_to_sum_products(lanes, rows, by_row):
    rng = np.random.default_rng(0)
    columns = np.float32(3e-21 * rng.uniform(1, 2, (3, rows, *lanes)))
    factor = np.float32(3e20 * rng.uniform(1, 2, (rows, *[1] * len(lanes)) if by_row else ()))
    found = jax.jit(lambda *each: gram([column * factor for column in each]))(*columns)
    exact = np.float64(columns) * factor
    assert_allclose(found, np.einsum("im...,jm...->ij...", exact, exact), rtol=1e-5)
