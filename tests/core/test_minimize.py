"""What only a scalar objective can do. The rest is tested beside `least_squares`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlm import Status, minimize
from tests.core.common import assert_solved
from tests.core.test_interface import reverse_only_exp


def banana(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


FUNCTIONS = {
    "saddle": lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    "cross": lambda x: x[0] * x[1] + (x[0] ** 4 + x[1] ** 4) / 4,
    "offset": lambda x: 1e9 + banana(x),
    "quartic": lambda x: x[0] ** 4 + (x[1] - 1) ** 4,
    "raised quartic": lambda x: 1 + (x[0] - x[1]) ** 4 + (x[0] + x[1] - 2) ** 2,
    "expanded": lambda x: x[0] ** 2 - 2 * x[0] + 1 + x[1] ** 2 - 0.6 * x[1] + 0.09,
    "valley": lambda x: (x[0] * x[1] - 1.3) ** 2,
    "cone": lambda x: jnp.sqrt(1 + (x[0] - 1) ** 2) + jnp.sqrt(1 + (x[1] - 1) ** 2),
    "plane": lambda x: x[0] - x[1],
    "bowl upside down": lambda x: -(x @ x),
    "cubic": lambda x: x[0] ** 3 + x[1] ** 2,
    "shifted cubic": lambda x: 1 + (x[0] - 1) ** 3 + x[1] ** 2,
    "logarithm": lambda x: -jnp.log(x[0]) + x[1] ** 2,
    "asymptote": lambda x: 1 + jnp.exp(-x[0]) + x[1] ** 2,
    "nan": lambda x: jnp.nan * x[0],
}


@functools.cache
def _solver():
    def fun(x, which):
        return jax.lax.switch(which, list(FUNCTIONS.values()), x)

    return jax.jit(lambda x0, which, bounds: minimize(fun, x0, (which,), bounds=bounds))


def solve(name, start, dtype, lower=-np.inf, upper=np.inf):
    start, lower, upper = (np.broadcast_to(a, 2).astype(dtype) for a in (start, lower, upper))
    return jax.device_get(_solver()(start, list(FUNCTIONS).index(name), (lower, upper)))


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    return request.param


@pytest.mark.parametrize(
    ("name", "start", "size"),
    [
        ("saddle", [1, 0], [0, 1]),
        ("saddle", [0, 0], [0, 1]),
        ("cross", [0, 0], [1, 1]),
        ("cross", [2, 2], [1, 1]),
    ],
)
def test_a_saddle_is_left(name, start, size, dtype):
    sol = solve(name, start, dtype)
    assert sol.success
    np.testing.assert_allclose(np.abs(sol.x), size, atol=1e-4)


def test_an_offset_hides_nothing():
    assert_solved(solve("offset", [-1.2, 1], np.float64), [1, 1], 1e-4)


@pytest.mark.parametrize(
    ("name", "start", "minimum"),
    [
        ("quartic", [1, 3], [0, 1]),
        ("quartic", [0, 1], [0, 1]),
        ("raised quartic", [3, 0], [1, 1]),
        ("expanded", [5, 5], [1, 0.3]),
        ("cone", [1e4, -300], [1, 1]),
    ],
)
def test_flat_or_noisy_minima_are_minima(name, start, minimum, dtype):
    assert_solved(solve(name, start, dtype), minimum, 0, atol=np.finfo(dtype).eps ** 0.25)


def test_a_curve_of_minima_at_zero(dtype):
    sol = solve("valley", [1, 3], dtype)
    assert sol.success
    np.testing.assert_allclose(sol.x.prod(), 1.3, rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["plane", "bowl upside down", "cubic", "shifted cubic", "logarithm", "asymptote"]
)
def test_a_function_with_no_minimum_fails(name, dtype):
    sol = solve(name, [2, 1], dtype)
    assert not sol.success and np.isfinite(sol.x).all()


@pytest.mark.parametrize("ftol", [None, 1e-5])
@pytest.mark.parametrize("power", [3, 5])
def test_an_inflection_is_passed_whichever_direction_looks_weakest(power, ftol, dtype):
    def fun(p):
        return 1 + (p[2] - 1) ** power + (p[0] - 1) ** 2 + (p[1] + p[0]) ** 2

    for start in np.random.default_rng(0).uniform(1.2, 3, (8, 3)).astype(dtype):
        sol = minimize(fun, start, ftol=ftol, max_steps=150)
        assert not sol.success and sol.cost < 0


def test_nan_is_named(dtype):
    assert solve("nan", [1, 1], dtype).status == Status.NONFINITE_RESIDUAL


@pytest.mark.parametrize(
    ("name", "start", "corner"),
    [("plane", [1, 1], [0, 2]), ("bowl upside down", [0, 0], [2, 2]), ("cross", [1, 1], [0, 0])],
)
def test_a_box_makes_a_minimum_of_its_corner(name, start, corner, dtype):
    assert_solved(solve(name, start, dtype, lower=0, upper=2), corner, 0, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"hess": "finite-difference"},
        {"hess": jax.hessian(banana)},
        {"method": "nielsen"},
        {"method": "trust-region"},
    ],
)
def test_options_from_an_indefinite_start(options):
    assert_solved(minimize(banana, [0, 1], **options), [1, 1], 1e-8)


def test_a_function_with_only_a_reverse_derivative_with_fixed_and_aux():
    def fun(p):
        return reverse_only_exp(p["x"]) - p["slope"] * p["x"], 2 * p["x"]

    sol = minimize(fun, {"x": 0, "slope": 3}, fixed="slope", has_aux=True)
    assert sol.success and sol.cost == sol.fun and sol.x["slope"] == 3
    np.testing.assert_allclose([sol.x["x"], sol.aux], np.log([3, 9]))


def test_bounds_that_could_be_scipys_pairs_warn():
    with pytest.warns(UserWarning, match="not as SciPy's pairs"):
        jax.eval_shape(lambda: minimize(banana, [0, 1], bounds=((0, 2), (3, 5))))


def test_many_starts_and_many_parameters():
    def chain(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    for size, count in [(3, 300), (30, 3)]:
        starts = np.random.default_rng(0).uniform(0, 2, (count, size))
        assert_solved(jax.vmap(functools.partial(minimize, chain))(starts), np.ones_like(starts), 1e-8)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fun": lambda x: x}, ValueError, "least_squares"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "complex"),
        ({"method": "hybrid"}, ValueError, '"hybrid" needs residuals'),
        ({"bounds": [(0, 1), (2, 3)]}, TypeError, r"bounds=\(\[0, 2\], \[1, 3\]\)"),
        ({"hess": lambda x: jnp.eye(3)}, ValueError, "hess returned shape"),
        ({"bounds": ((0, None), (0, None))}, ValueError, "SciPy's"),
        ({"hess": "exact"}, ValueError, "hess"),
    ],
)
def test_bad_input_names_the_remedy(changes, error, words):
    with pytest.raises(error, match=words):
        minimize(**{"fun": banana, "x0": [1, 1]} | changes)
