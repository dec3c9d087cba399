"""J'J in each of its forms, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlm
from jaxlm._jaxpr.columns import value_and_columns
from jaxlm._jaxpr.family import split_family
from jaxlm._jaxpr.walk import equations
from jaxlm._linalg.gram import gram, gram_with_family
from tests.problems import batches

ROWS, SIZE = 23, 7
T = np.linspace(0.1, 1, ROWS)
BANDS = np.exp(-(((T[:, None] - np.linspace(0, 1, SIZE)) * SIZE) ** 2))


def assert_is_gram(found, columns, dtype):
    expected = np.einsum("im...,jm...->ij...", *[np.asarray(columns, float)] * 2)
    norms = np.sqrt(np.einsum("ii...->i...", expected))
    assert found.dtype == dtype
    assert np.all(np.abs(found - expected) <= 20 * np.finfo(dtype).eps * norms[:, None] * norms)


@pytest.mark.parametrize("lanes", [(), (5,), (600,)])
@pytest.mark.parametrize("count, rows", [(1, 1), (6, 25), (7, 17), (13, 16), (24, 9), (25, 3), (4, 300)])
def test_any_number_of_columns_alone_or_along_the_lanes(count, rows, lanes):
    columns = np.random.default_rng(count).normal(size=(count, rows, *lanes))
    assert_is_gram(jax.jit(gram)(list(columns)), columns, "float64")


@pytest.mark.parametrize(
    "shared_size, own_size",
    [
        (1, 1),
        (1e18, 1e-25),
        (1e-25, 1e18),
        (np.geomspace(1e-12, 1e18, ROWS), np.geomspace(1e12, 1e-25, ROWS)[:, None]),
    ],
)
def test_a_family_whose_factors_have_squares_out_of_range(shared_size, own_size):
    rng, members = np.random.default_rng(0), [0, 2, 3]
    shared = np.float32(rng.normal(size=(3, ROWS)) * [[1], [1e-3], [0]] * shared_size)
    own = np.float32(rng.normal(size=(ROWS, 4)) * own_size)
    columns = np.float32(rng.normal(size=(5, ROWS, 4)))
    columns[members] = shared[..., None] * own
    given = [None if place in members else column for place, column in enumerate(columns)]
    assert_is_gram(jax.jit(gram_with_family)(given, shared, own), columns, "float32")


def test_a_factor_that_underflows_by_itself_gives_no_false_success():
    rng = np.random.default_rng(0)
    bands, truth = np.float32(BANDS), np.float32(rng.uniform(0.2, 1, (8, SIZE)))
    faint = np.float32(rng.uniform(5e-20, 4e-19, (8, ROWS)))

    def model(xp, p, faint):
        return xp.exp(-(bands @ p)) * (faint * 1e18) * (faint * 1e18)

    def fit(y, faint):
        return jaxlm.least_squares(lambda p: model(jnp, p, faint) - y, np.full(SIZE, 0.5, "float32"))

    data = np.float32(
        [model(np, *each) for each in zip(truth, faint, strict=True)] * rng.normal(1, 0.05, faint.shape)
    )
    sol = jax.jit(jax.vmap(fit))(data, faint)
    assert sol.success.all()
    for x, cost, y, own in zip(np.asarray(sol.x, float), sol.cost, data, np.float64(faint), strict=True):
        polished = scipy.optimize.least_squares(lambda p, y=y, own=own: model(np, p, own) - y, x, gtol=None)
        assert cost <= 1.001 * polished.cost


@pytest.mark.parametrize("decades", [4, 12])
def test_a_family_of_unlike_members_is_right_or_nan_on_its_diagonal(decades):
    rng, answered = np.random.default_rng(0), 0
    for _ in range(100):
        sizes = 10 ** rng.uniform(-decades, decades, (6, 1)) * (rng.random((6, ROWS)) < 0.5)
        shared, own = np.float32(rng.normal(size=sizes.shape) * sizes), np.float32(rng.normal(size=(ROWS, 1)))
        found = jax.jit(gram_with_family)([None] * 6, shared, own)
        if not np.isnan(np.trace(found)):
            assert_is_gram(found, shared[..., None] * own, "float32")
            answered += 1
    assert answered >= (100 if decades == 4 else 50)


def test_a_family_answers_despite_faint_tails_and_a_member_that_is_masked():
    shared, own = np.float32([[1, 1e-25, 0], [1e-25, 1, 0], [0, 0, 1]]), np.float32([[1], [2], [0]])
    assert_is_gram(gram_with_family([None] * 3, shared, own), shared[..., None] * own, "float32")


def test_neighbours_in_very_different_units_get_the_right_errors():
    rng, units = np.random.default_rng(0), np.array([1, 1, 1e10, 1e-10, 1, 1])
    hats = np.maximum(0, 1 - 5 * np.abs(np.linspace(0, 1, 61)[:, None] - np.linspace(0, 1, 6))).round(6)
    data = np.float32(np.exp(-rng.uniform(0.3, 1, (8, 6)) @ hats.T) + 0.005 * rng.normal(size=(8, 61)))

    def model(matrix, *p):
        return jnp.exp(-(matrix @ jnp.stack(p)))

    def fit(y):
        found = jaxlm.curve_fit(model, np.float32(hats * units), y, np.float32(0.5 / units))
        return found.popt, found.pcov, found.success

    popt, pcov, success = jax.device_get(jax.jit(jax.vmap(fit))(data))
    assert success.all()
    for x, covariance, y in zip(popt, pcov, data, strict=True):
        expected = scipy.optimize.curve_fit(lambda a, *p: np.exp(-(a @ p)), hats, y, np.full(6, 0.5))
        assert_allclose(x * units, expected[0], rtol=1e-3)
        assert_allclose(np.diag(covariance) * units**2, np.diag(expected[1]), rtol=1e-2)


def test_an_underflow_that_a_later_factor_would_lift_spoils_no_error():
    rng, place = np.random.default_rng(0), np.linspace(0, 1, 61)
    bands = np.exp(-(((place[:, None] - np.linspace(0, 1, 6)) / 0.17) ** 2))
    data = 100 * np.exp(-rng.uniform(0.3, 1, (8, 6)) @ bands.T) + rng.normal(size=(8, 61))
    sections, flux = np.float32(1e-20 * bands), np.float32(3e-18 * (1 + place / 10))

    def fit(column, y):
        def model(_, *p):
            return jnp.exp(-column * (sections @ jnp.stack(p))) * flux

        start = np.full(6, 50, "float32")
        found = jaxlm.curve_fit(model, np.float32(place), y * flux / 100, start, sigma=flux / 100)
        return found.popt, found.pcov, found.success

    found = jax.jit(jax.vmap(fit))(np.full(8, 1e18, "float32"), np.float32(data))
    for x, covariance, success, y in zip(*found, data, strict=True):
        expected = scipy.optimize.curve_fit(
            lambda a, *p: 100 * np.exp(-(a @ p) / 100), bands, y, np.full(6, 50)
        )
        assert success
        assert_allclose(x, expected[0], rtol=1e-3)
        assert_allclose(np.diag(covariance), np.diag(expected[1]), rtol=1e-2)


PRODUCTS = {
    "a chain": lambda row, b, c, u, v, w: row * u * v * b * w / c,
    "a product as divisor": lambda row, b, c, u, v, w: row * w / (u * b * v * b * c),
    "two chains": lambda row, b, c, u, v, w: (row * u * b * b * c) * (v * b * w * b * c),
}


@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_factors_are_the_columns_or_nan_in_any_units(product):
    def columns(a, *rest):
        return [product(row, *rest) for row in a] + [rest[-1]]

    rng, mapped = np.random.default_rng(0), (False,) * 3 + (True,) * 3
    sizes = np.float32(10 ** rng.uniform(-30, 30, (7, 100_000)))
    arguments = sizes[:2], *sizes[2:]
    _, shared, own = jax.jit(split_family, static_argnums=(0, 1, 2))(columns, mapped, 2, *arguments)
    with np.errstate(invalid="ignore"):
        found = np.float64(shared) * np.float64(own)
    exact, answered = np.array(columns(*map(np.float64, arguments))[:-1]), np.isfinite(found)
    assert_allclose(found[answered], exact[answered], rtol=1e-5, atol=2 * np.finfo("float32").tiny ** 0.5)
    assert answered.mean() > 0.25


def test_a_true_zero_is_no_underflow():
    def columns(a, noise, u):
        return [row * u * 1e-18 / noise for row in a] + [u]

    noise = np.float32([1e-20, 1e-20, np.inf])
    found = split_family(
        columns, (False, False, True), 2, np.eye(3, dtype="float32"), noise, np.ones(3, "float32")
    )
    assert_allclose(found.shared * found.own, np.diag([100, 100, 0]), rtol=1e-6)


def test_residuals_that_share_a_lopsided_factor_with_their_columns_are_finite():
    waves = np.float32(np.cos(np.pi * np.arange(1, 7) * np.linspace(-1, 1, 40)[:, None]))
    weights = np.random.default_rng(0).uniform(0.5, 1, (8, 40))

    def fit(faint):
        return jaxlm.least_squares(lambda p: 1e20 * (faint * jnp.exp(waves @ p)), np.full(6, 0.1, "float32"))

    sol = jax.jit(jax.vmap(fit))(np.float32(1e-20 * weights))
    assert sol.success.all()
    for cost, w in zip(sol.cost, weights, strict=True):
        expected = scipy.optimize.minimize(
            lambda p, w=w: np.sum((w * np.exp(waves @ p)) ** 2) / 2, np.zeros(6)
        )
        assert_allclose(cost, expected.fun, rtol=1e-4)


def test_a_member_of_a_family_that_is_nan_spoils_no_other():
    shared, own = np.array([[np.nan, 1.0], [2.0, 3.0]]), np.array([[1.0], [2.0]])
    assert_allclose(gram_with_family([None, None], shared, own)[1, 1], 40)


# Each has the size of its family. `w` differs between the fits.
MODELS = {
    "a function of a product": (lambda p, w: jnp.exp(-(BANDS @ p)), SIZE),
    "weighted": (lambda p, w: jnp.tanh(BANDS @ p) / w * T, SIZE),
    "with an amplitude": (lambda p, w: p[0] * jnp.exp(BANDS[:, 1:] @ p[1:]) / 3, SIZE - 1),
    "a background": (lambda p, w: jnp.sin(p[0] * T) + sum(p[k] * T**k for k in range(1, SIZE)), SIZE - 1),
    "a weighted background": (lambda p, w: (jnp.sin(p[0] * T) + BANDS[:, 1:] @ p[1:]) / w, SIZE - 1),
    "a divisor of zero": (lambda p, w: jnp.exp(BANDS @ p) + jnp.minimum(w, w / 0.0), SIZE),
    "a matrix for each fit": (lambda p, w: jnp.exp(BANDS ** w[:, None] @ p), 0),
    "two functions": (lambda p, w: jnp.exp(BANDS @ p) + jnp.sin(BANDS[::-1] @ p), 0),
    "peaks": (lambda p, w: sum(jnp.exp(-((T - centre) ** 2)) for centre in p), 0),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model, members", MODELS.values(), ids=MODELS)
def test_a_family_is_found_just_where_all_fits_share_it(model, members):
    def columns(p, w):
        value, columns = value_and_columns(lambda p: model(p, w), p)
        return [*columns, value]

    rng = np.random.default_rng(0)
    p, w = rng.uniform(0.2, 1, (2, SIZE)), rng.uniform(0.5, 2, (2, ROWS))
    rest, shared, own = jax.jit(jax.vmap(lambda *each: split_family(columns, (True, True), 4, *each)))(p, w)
    assert sum(column is None for column in rest) == members
    rows = iter(shared[0] if members else ())  # The first fit's must serve the second.
    found = [next(rows) * own[1] if column is None else column[1] for column in rest[:-1]]
    assert_allclose(np.transpose(found), jax.jacfwd(model)(p[1], jnp.asarray(w[1])), rtol=1e-12, atol=1e-15)


def test_a_batch_with_a_family_has_scipys_parameters_and_errors():
    def model(xp, p):
        return p[0] * xp.exp(-(BANDS[:, 1:] @ xp.asarray(p[1:])))

    rng = np.random.default_rng(0)
    truth, sigma = rng.uniform(0.5, 1, (16, SIZE)), rng.uniform(0.005, 0.02, (16, ROWS))
    data = np.array([model(np, p) for p in truth]) + sigma * rng.normal(size=sigma.shape)

    def fit(y, sigma):
        found = jaxlm.curve_fit(lambda _, *p: model(jnp, p), T, y, np.full(SIZE, 0.7), sigma=sigma)
        return found.popt, found.pcov, found.success

    popt, pcov, success = jax.jit(jax.vmap(fit))(data, sigma)
    assert success.all()
    for k in range(len(data)):
        expected = scipy.optimize.curve_fit(
            lambda _, *p: model(np, p), T, data[k], truth[k], sigma[k], ftol=1e-14
        )
        assert_allclose(popt[k], expected[0], rtol=1e-5)
        assert_allclose(np.diag(pcov[k]), np.diag(expected[1]), rtol=1e-4)


@pytest.mark.parametrize("inner_axis", [None, 0])
def test_a_robust_fit_with_a_fixed_parameter_under_two_vmaps_equals_those_alone(inner_axis):
    rng = np.random.default_rng(0)
    matrices = BANDS * rng.uniform(0.9, 1.1, (4, ROWS, SIZE))
    data = np.exp(-BANDS.sum(axis=1) / 2) + 0.01 * rng.standard_t(2, (2, 4, ROWS))

    def fit(y, matrix):
        options = {"loss": "huber", "f_scale": 0.01, "fixed": np.arange(SIZE) == 2}
        return jaxlm.least_squares(lambda p: jnp.exp(-(matrix @ p)) - y, np.full(SIZE, 0.5), **options)

    given = matrices[0] if inner_axis is None else matrices
    sol = jax.vmap(jax.vmap(fit, (0, inner_axis)), (0, None))(data, given)
    assert sol.success.all()
    for i, j in np.ndindex(2, 4):
        assert_allclose(sol.x[i, j], fit(data[i, j], given if inner_axis is None else given[j]).x, rtol=1e-6)


def test_a_pool_takes_a_family_in_one_matrix_product():
    workload = batches.unmixing(64)
    fits = jax.vmap(lambda x0, y: jaxlm.least_squares(workload.residual, x0, (y,)).x)
    program = jax.make_jaxpr(fits)(workload.starts, workload.data)
    products = [
        each.outvars[0].aval.shape for each in equations(program) if each.primitive.name == "dot_general"
    ]
    assert (20 * 21 // 2, 64) in products
