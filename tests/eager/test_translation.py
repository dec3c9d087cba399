"""Programs and Jacobians on NumPy, against XLA."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxlm._jaxpr.names import EVER_DIFFERENTIABLE
from jaxlm._jaxpr.walk import primitives_of
from jaxlm._linalg.lanes import peaks, totals
from jaxlm._numpy.elementwise import ELEMENTWISE
from jaxlm._numpy.jacobian import value_and_columns
from jaxlm._numpy.shaped import SHAPED
from jaxlm._numpy.source import UntranslatableError
from jaxlm._numpy.translate import translate

AWKWARD = np.array([0.3, -1.7, 0.0, 2.5, np.inf, -np.inf, np.nan, 1.0, -1.0, 1e30, -0.5, 3.0])
PLAIN = np.array([0.3, 0.7, 0.45, 0.9, 0.2, 0.6])
INDEX = np.array([2, 0, 5, 5, -1, 9])

UNARY = [
    *(jnp.exp, lax.exp2, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jnp.cbrt, lax.rsqrt, jnp.square, jnp.abs),
    *(jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsin, jnp.arccos, jnp.arctan),
    *(jnp.arcsinh, jnp.arccosh, jnp.arctanh, jnp.floor, jnp.ceil, jnp.sign, jnp.negative, jnp.isfinite),
    *(lax.logistic, lax.erf, lax.erfc, lax.stop_gradient, jnp.copy, jax.nn.softplus, jax.nn.relu),
    *(lambda x, n=n: x**n for n in (0, 2, 3, -2, 7, 0.7)),
    lambda x: x.astype(jnp.int32),
    lambda x: (x > 0).astype(x.dtype) * 2,
    lambda x: lax.clamp(-jnp.ones_like(x), x, jnp.ones_like(x)),
    lambda x: lax.lgamma(jnp.clip(x + 2.5, 2.5, 9)),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum, jnp.fmax, jnp.arctan2),
    *(jnp.equal, jnp.not_equal, jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal, lax.rem, jnp.hypot),
    lambda x, y: jnp.abs(x) ** y,
    lambda x, y: jnp.nextafter(x + 9, y),
    lambda x, y: jnp.where((x > 0) & ~(y > 0) | (x < -1) ^ (y < -1), x, y),
    lambda x, y: lax.div(
        jnp.clip(x, -9, 9).astype(jnp.int32) * 3 - 1, jnp.where(y > 0, 2, -2).astype(jnp.int32)
    ),
]


def matrix(x):
    return jnp.outer(x[:3], x[3:]) + jnp.diag(x[:3])


def definite(x):
    return matrix(x) @ matrix(x).T


@jax.custom_jvp
def steeper(x):
    return jnp.sin(x)


steeper.defjvp(lambda primals, tangents: (steeper(*primals), 3 * tangents[0]))

# Each takes six numbers, and can be differentiated.
PROGRAMS = {
    "parts": lambda x: [x[1], x[::2], x[::-1], *jnp.split(x, [1, 4]), *jnp.unstack(x.reshape(2, 3), axis=1)],
    "joins": lambda x: [jnp.stack([x, x * x], 1), jnp.stack([x[0], 1.0]), jnp.tile(x, 2), jnp.append(x, 2)],
    "axes": lambda x: [x.reshape(1, 2, 3).transpose(2, 0, 1), lax.reshape(x.reshape(2, 3), (6,), (1, 0))],
    "broadcast": lambda x: [x[:, None] * x + 1, jnp.broadcast_to(x[0], (2, 3)).sum(0), jnp.full(3, x[1])],
    "pad": lambda x: [jnp.pad(x, (1, 2), constant_values=x[0]), lax.pad(x, x[1], [(-1, 2, 1)])],
    "sums": lambda x: [x.sum(), x.reshape(2, 3).sum(1), x.prod(), x.max(), x.reshape(3, 2).min(0), x.std()],
    "running": lambda x: [jnp.cumsum(x), lax.cumprod(x, reverse=True), lax.cummax(x), lax.cummin(x)],
    "logic": lambda x: [x * (x > 0.5).any(), x * (x > 0.5).all(), x[:2] * (x.reshape(2, 3) > 0.25).all(1)],
    "spectrum": lambda x: [jnp.fft.rfft(x).real, jnp.fft.rfft(x.reshape(2, 3), 4).imag],
    "places": lambda x: [x[jnp.argmax(x)], x[jnp.argmin(x)], jnp.sort(x), x[jnp.argsort(-x)]],
    "gather": lambda x: [x[INDEX], x.at[INDEX].get(mode="fill", fill_value=7), matrix(x)[INDEX[:2], 1:]],
    "along": lambda x: jnp.take_along_axis(x.reshape(2, 3), INDEX[:4].reshape(2, 2) % 3, axis=1),
    "scatter": lambda x: [x.at[INDEX].add(x), x.at[INDEX[:3]].set(x[:3]), matrix(x).at[1].set(x[:3])],
    "extremes": lambda x: [x.at[INDEX[:2]].max(x[3:5]), x.at[INDEX[:2]].min(x[3:5]), x.at[2].mul(x[0])],
    "windows": lambda x: [
        lax.dynamic_slice(x, (jnp.argmax(x) + 2,), (3,)),
        lax.dynamic_update_slice(x, x[:2], (jnp.argmin(x) + 1,)),
    ],
    "products": lambda x: [
        x @ x,
        matrix(x) @ x[:3],
        x[:3] @ matrix(x),
        jnp.einsum("ij,kj", *[matrix(x)] * 2),
    ],
    "batched": lambda x: jnp.einsum("bij,bjk->bki", x.reshape(2, 3, 1), x.reshape(2, 1, 3)),
    "complex": lambda x: [(z := jnp.exp(1j * x) / lax.complex(x, x[::-1])).real, z.conj().imag, abs(z)],
    "polynomial": lambda x: [jnp.polyval(x[:3], x), jnp.polyval(x[:1], x)],
    "ranges": lambda x: jnp.arange(6) * x + jnp.eye(6)[1] + jnp.linspace(0, x[0], 6),
    "scan": lambda x: lax.scan(lambda c, row: (c * x[0] + row, (c, row**2)), x[1], x, reverse=True),
    "loop": lambda x: lax.while_loop(lambda c: c[0] < 9, lambda c: (c[1], c[0] + c[1]), (x[0], x[1])),
    "cond": lambda x: [lax.switch(n + jnp.argmin(x) - 4, [jnp.sin, jnp.cos, jnp.exp], x) for n in range(4)],
    "custom": lambda x: steeper(x[0] * x) + jax.checkpoint(jnp.tanh)(x) * lax.stop_gradient(x),
    "cholesky": lambda x: jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(definite(x)), True), x[::2]),
    "solve": lambda x: jnp.linalg.solve(matrix(x)[::-1], x[:3]),
    "spectra": lambda x: [jnp.linalg.eigh(definite(x))[0], jnp.linalg.svd(matrix(x), full_matrices=False)[1]],
    "qr": lambda x: [abs(part) for part in jnp.linalg.qr(x.reshape(3, 2))],
}
NO_DERIVATIVES = {
    "totals": lambda x: [*totals(x, x > 0.8, x * x), peaks(-x.reshape(3, 2))],
    "indefinite": lambda x: jnp.diag(jnp.linalg.cholesky(-definite(x))),
    "bits": lambda x: [
        (w := x.view(np.uint16)) & 0xFF0 | 1,
        w[::-1].view(np.uint32),
        lax.bitcast_convert_type(x[0], np.uint32),
    ],
    "digamma": lax.digamma,
    "gradient": jax.grad(lambda x: jnp.sum(x * jnp.tanh(x))),
}


def assert_alike(function, *arguments):
    jaxpr = jax.make_jaxpr(function)(*arguments)
    with np.errstate(all="ignore"):
        found = translate(jaxpr)()(*arguments)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(*arguments)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        is_double = theirs.dtype in (np.float64, np.complex128)
        np.testing.assert_allclose(ours, theirs, rtol=1e-12 if is_double else 2e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_elementwise_functions_on_arrays_and_scalars(dtype):
    def everything(x, y):
        return [f(x) for f in UNARY], [f(x, y) for f in BINARY]

    values = AWKWARD.astype(dtype)
    assert_alike(everything, values[:, None], values[None])
    scalar = translate(jax.make_jaxpr(everything)(values[0], values[0]))()
    arrays = translate(jax.make_jaxpr(everything)(values[:1], values[:1]))()
    with np.errstate(all="ignore"):
        for x in values:
            for y in values:
                for one, many in zip(scalar(x, y), arrays(x[None], y[None]), strict=True):
                    assert one.dtype == many.dtype
                    np.testing.assert_allclose(one, many[0], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_shaped_programs(dtype):
    assert_alike(
        lambda x: {name: f(x) for name, f in (PROGRAMS | NO_DERIVATIVES).items()}, PLAIN.astype(dtype)
    )


def test_every_rule_is_tested_under_a_name_that_jax_uses():
    def everything(x):
        return [f(x) for f in (*UNARY, *PROGRAMS.values(), *NO_DERIVATIVES.values())], [
            f(x, x) for f in BINARY
        ]

    # One is our own, one serves symbolic sizes, and older JAX lacks the rest.
    others = {"jaxlm_retype", "dim_as_value", "one_minus_square", "polynomial"}
    assert {*ELEMENTWISE, *SHAPED, *EVER_DIFFERENTIABLE} - primitives_of(
        jax.make_jaxpr(everything)(PLAIN)
    ) <= others


@pytest.mark.parametrize("name", [*PROGRAMS, "elementwise"])
def test_jacobians(name):
    def elementwise(x):
        smooth = [f for f in UNARY if f is not jnp.arccosh] + [lambda x, f=f: f(x, x[0]) for f in BINARY[:-3]]
        return [f(x) * 1.0 for f in smooth]

    def flat(x):
        return jnp.concatenate(
            [jnp.ravel(leaf) for leaf in jax.tree.leaves(PROGRAMS.get(name, elementwise)(x))]
        )

    with np.errstate(all="ignore"):
        value, columns = value_and_columns(jax.make_jaxpr(flat)(PLAIN))()(PLAIN)
    expected = jax.jit(lambda x: (flat(x), jax.jacfwd(flat)(x).T))(PLAIN)
    np.testing.assert_allclose(value, expected[0], rtol=1e-12)
    np.testing.assert_allclose(columns, expected[1], rtol=1e-10, atol=1e-13)


def test_an_infinite_slope_stays_in_its_own_column():
    jaxpr = jax.make_jaxpr(lambda x: jnp.sqrt(x[0]) + x[1] * jnp.ones(2))(np.zeros(2))
    with np.errstate(all="ignore"):
        assert value_and_columns(jaxpr)()(np.zeros(2))[1].tolist() == [[np.inf] * 2, [1, 1]]


@given(st.lists(st.integers(-8, 8), min_size=4, max_size=4), st.sampled_from(["clip", "drop"]))
def test_indices_out_of_range(places, mode):
    assert_alike(_INDEXERS[mode], PLAIN, np.array(places))


def _indexer(mode):
    def index(x, places):
        table = x.reshape(3, 2)
        return (
            table.at[places].get(mode=mode),
            table.at[places[:2], places[2:]].add(1, mode=mode),
            x[places[0]],
        )

    return index


_INDEXERS = {mode: _indexer(mode) for mode in ("clip", "drop")}


def test_symbolic_sizes_and_bound_arguments():
    def function(data, x):
        return jnp.sum(jnp.exp(data)[:, None] * x * jnp.arange(x.shape[0]), axis=0) / (1.0 * data.shape[0])

    m, n = jax.export.symbolic_shape("m, n")
    shapes = (jax.ShapeDtypeStruct((size,), float) for size in (m, n))
    translation = translate(jax.make_jaxpr(function)(*shapes), 1, ("m", "n"))
    for rows, size in (1, 1), (4, 4), (6, 2):
        data, x = PLAIN[:rows], PLAIN[:size]
        np.testing.assert_allclose(translation(rows, size, data)(x)[0], function(data, x))


@pytest.mark.parametrize(
    "function",
    [
        jnp.fft.fft,
        lambda x: x.astype(jnp.bfloat16),
        lambda x: x[0].at[()].add(1),
        lambda x: jax.random.normal(jax.random.key(0)) * x,
    ],
)
def test_the_rest_is_refused(function):
    with pytest.raises(UntranslatableError):
        translate(jax.make_jaxpr(function)(PLAIN))
