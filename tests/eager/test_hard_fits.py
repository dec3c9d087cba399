"""`batch` and a bare `vmap` compile the safeguarded stage only if many fits need it."""

import itertools

import equinox
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm._solve.hard_fits import MAX_ON_NUMPY
from tests.compilations import compilations, on_cpu_only
from tests.core.common import SOLUTION, Y, decay

COUNT = 4 * MAX_ON_NUMPY


def fit(y):
    return jaxlm.least_squares(decay, [1, 1], (y,), bounds=(0, None))


def data(hard):
    """Return curves, and their heights. A negative one puts the height on its bound, which is a hard fit."""
    heights = np.linspace(1, 2, COUNT)
    heights[np.linspace(0, COUNT - 1, hard).astype(int)] *= -1
    return heights[:, None] * Y, np.maximum(heights, 0) * SOLUTION[0]


def with_more_work(y):
    sol = fit(y)
    return sol, fit(y * (1 + sol.success)).x[0] / 2


@pytest.mark.parametrize("way", [pytest.param("batch", marks=on_cpu_only), "vmap"])
def test_none_a_few_and_many(way):
    many = jaxlm.batch(with_more_work, chunk_size=32) if way == "batch" else jax.vmap(with_more_work)
    counts = []
    for hard in 0, 5, COUNT // 2, 5:
        curves, heights = data(hard)
        (sol, again), count = compilations(lambda curves=curves: jax.device_get(many(curves)))
        counts.append(count)
        assert sol.success.all()
        assert_allclose([sol.x[:, 0], again], [heights] * 2, rtol=1e-8)
        assert_array_equal(sol.active[:, 0], -(heights == 0).astype(int))
        jax.tree.map(assert_array_equal, sol, jax.device_get(many(curves)[0]))
    assert counts[1:] == [0, 1, 0]


def test_a_solve_inside_a_further_trace_is_whole():
    curves, heights = data(5)
    sol = jaxlm.batch(lambda y: jax.lax.map(fit, y[None]))(curves[:2])
    assert sol.success.all()
    assert_allclose(sol.x[:, 0, 0], heights[:2])


@pytest.mark.parametrize("hard", [5, COUNT // 2])
@on_cpu_only
def test_the_function_is_traced_once(hard):
    calls = itertools.count()
    curves, _ = data(hard)
    success, call = jaxlm.batch(lambda y: (fit(y).success, next(calls)), chunk_size=32)(curves)
    assert success.all() and not call.any()


def test_no_callback_sees_an_unfinished_fit():
    def checked(y):
        sol = fit(y)
        return equinox.error_if(sol.x, ~sol.success, "failed")

    curves, heights = data(5)
    assert_allclose(jaxlm.batch(checked)(curves[:2])[:, 0], heights[:2])
