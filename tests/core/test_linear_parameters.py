"""Finding the parameters in which a function is linear, and solving for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxlm
from jaxlm._solve import pose
from jaxlm._solve.linear_start import linear_start, solvable

T = np.linspace(0.5, 2, 6)


def found(function, size=4, candidates=True, **options):
    task = pose(jaxlm.least_squares, function, np.ones(size), (), **options)
    return np.flatnonzero(solvable(task, np.asarray(candidates))).tolist()


def recurrence(step):
    return lambda p: jax.lax.scan(lambda c, t: (step(p, c, t), c[0]), (p[0], p[1]), T)[1]


MODELS = {
    "two decays": (lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T), [0, 2]),
    "a product": (lambda p: p[0] * p[1] * T + p[2] - p[3] * T**2, [0, 2, 3]),
    "a quotient": (lambda p: (p[0] + p[1] * T) / (p[2] + T), [0, 1]),
    "twice over": (lambda p: p[0] * jnp.sin(p[0] * T) + p[1] ** 2 + jnp.abs(p[2]) + p[3], [3]),
    "polyval": (lambda p: jnp.polyval(p[:3], T - p[3]), [0, 1, 2]),
    "strides": (lambda p: jnp.exp(-T[:, None] * p[1::2]) @ p[::2], [0, 2]),
    "a table": (lambda p: (p.reshape(2, 2)[:, 0] * T[:, None] ** p.reshape(2, 2)[:, 1]).sum(1), [0, 2]),
    "rescaled": (lambda p: (q := p * np.arange(1, 5))[0] * jnp.exp(q[1] * T) + q[2], [0, 2]),
    "a step": (lambda p: jnp.where(p[0] < T, p[1], p[2] * T) + p[3].astype(int), [1, 2]),
    "its own sign": (lambda p: jnp.where(p[0] > 0, p[0], 0) * T + p[1], [1]),
    "convolved": (lambda p: jnp.convolve(p[0] * jnp.exp(-p[1] * T), T + p[2]) + p[3], [0, 3]),
    "complex": (lambda p: p[0] * jnp.exp(1j * p[1] * T) + p[2] + 1j * p[3], [0, 2, 3]),
    "jitted, in a tree": (jax.jit(lambda p: {"data": p[0] * T ** p[1], "prior": p[2] - 1}), [0, 2]),
    "a linear recurrence": (recurrence(lambda p, c, t: (c[1], p[2] * c[0] + p[3] * t)), [0, 1, 3]),
    "a late square": (recurrence(lambda p, c, t: (c[1] + p[3], c[0] ** 2)), []),
    "on the host": (lambda p: p[0] * jaxlm.on_host(np.multiply)(p[1], T), [0]),
}


@pytest.mark.parametrize(("function", "expected"), MODELS.values(), ids=MODELS)
def test_the_linear_parameters_of_a_model(function, expected):
    assert found(function) == expected


def test_a_held_or_started_factor_leaves_the_other_linear_and_aux_does_not_count():
    product = MODELS["a product"][0]
    assert found(product, fixed=[True, False, False, True]) == [1, 2]
    assert found(product, bounds=([1, 0, 0, 0], [1, 9, 9, 9])) == [1, 2, 3]
    assert found(product, candidates=[False, True, False, False]) == [1]
    assert found(lambda p: (p[0] * T, jnp.exp(p)), has_aux=True) == [0]


OPERATIONS = [
    *(jnp.add, jnp.subtract, jnp.multiply, lambda a, b: a / (2 + jnp.cos(b)), lambda a, b: a + jnp.tanh(b)),
    *(lambda a, b: jnp.where(T > 1, a, b), lambda a, b: jnp.cumsum(a * T) + b, lambda a, b: jnp.sum(a * b)),
]
expressions = st.recursive(
    st.integers(0, 4), lambda inner: st.tuples(st.sampled_from(OPERATIONS), inner, inner), max_leaves=8
)


@given(expressions)
def test_what_is_found_has_no_second_difference(expression):
    def value(p, node=expression):
        return [*p, T][node] if isinstance(node, int) else node[0](value(p, node[1]), value(p, node[2]))

    x, step = np.random.default_rng(0).normal(size=(2, 4))
    step *= np.isin(np.arange(4), found(lambda p: value(p) + T))
    np.testing.assert_allclose(value(x + step) + value(x - step), 2 * value(x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_start_is_the_bounded_linear_least_squares(scale):
    rng = np.random.default_rng(0)
    matrices, data = rng.normal(size=(30, 12, 4)), scale * rng.normal(size=(30, 12))
    lower, upper = scale * np.array([[0, -0.1, -np.inf, 0.05], [np.inf, 0.1, np.inf, 1]])

    def start(matrix, y):
        box = np.append(lower, 0), np.append(upper, 9)
        task = pose(jaxlm.least_squares, lambda p: matrix @ p[:4] / p[4] - y, np.ones(5), (), bounds=box)
        return linear_start(task, solvable(task, True)).x

    expected = [
        [*scipy.optimize.lsq_linear(matrix, y / scale, (lower / scale, upper / scale), "bvls").x * scale, 1]
        for matrix, y in zip(matrices, data, strict=True)
    ]
    for starts in jax.vmap(start)(matrices, data), list(map(start, matrices, data)):
        np.testing.assert_allclose(starts, expected, rtol=1e-6, atol=1e-9 * scale)
