"""Amplitudes and offsets need no start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._solve import linear_start
from tests.compilations import as_if_large, compilations
from tests.curve_fit.models import wiggle
from tests.problems import batches, census

SCALES = 10.0 ** np.arange(-6, 7, 2)
S = np.geomspace(0.1, 20, 12)
RATES = 3 * S / (2 + S) + 0.02 * wiggle(12)


def enzyme(s, top, half):
    return top * s / (half + s)


def two_decays(t, a, k, b, q):
    return batches.two_exponentials(jnp, (a, k, b, q), t)


def spot(uv, a, u, v, w, b):
    return batches.spot(jnp, (a, u, v, w, b), *uv)


@pytest.mark.parametrize(
    ("name", "f", "started", "linear", "share"),
    [
        ("decay", two_decays, {"k": 1, "q": 3}, [0, 2], 0.9),
        ("spots", spot, {"u": 1, "v": 2, "w": 3}, [0, 4], 0.99),
    ],
)
def test_batches_of_any_scale_reach_the_best_minimum(name, f, started, linear, share):
    workload = batches.load(name, 100)
    x, best = np.squeeze(workload.constants), workload.polished_costs(workload.truth)

    @jax.jit
    @jax.vmap
    def fit(start, y):
        return jaxlm.curve_fit(f, x, y, {key: start[place] for key, place in started.items()}).popt

    for scale in SCALES:
        popt = np.array(fit(workload.starts, (scale * workload.data).astype(workload.dtype)), float)
        popt[:, linear] /= scale
        assert np.mean(workload.costs(popt) <= 1.001 * best) >= share


@pytest.fixture(scope="module")
def expected():
    """The enzyme's parameters for data of 1e6, which a start of 1 does not find."""
    truth = jaxlm.curve_fit(enzyme, S, RATES, [3, 2]).popt * [1e6, 1]
    plain = jaxlm.least_squares(lambda p: enzyme(S, *p) - 1e6 * RATES, [1.0, 1.0])
    assert not np.allclose(plain.x, truth, rtol=0.1, atol=0)
    return truth


ROUTES = {
    "numpy": lambda fit: fit,
    "compiled": as_if_large(),
    "jit": jax.jit,
    "vmap": lambda fit: lambda y: jax.vmap(fit)(y[None])[0],
    "batch": lambda fit: lambda y: jaxlm.batch(fit)(y[None])[0],
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_every_route_rescues_a_far_amplitude(route, expected):
    popt = route(lambda y: jaxlm.curve_fit(enzyme, S, y).popt)(1e6 * RATES)
    np.testing.assert_allclose(popt, expected, rtol=1e-6)


def test_the_derivative_and_the_history_are_the_winners():
    def fit(y, p0=None):
        return jaxlm.curve_fit(enzyme, S, 1e6 * y, p0, history=True, max_steps=50).solution

    slopes, sol = jax.jit(jax.grad(lambda y: (fit(y).x[1], fit(y)), has_aux=True))(RATES)
    step = 1e-5 * wiggle(12)
    change = fit(RATES + step, sol.x).x[1] - fit(RATES - step, sol.x).x[1]
    np.testing.assert_allclose(slopes @ step, change / 2, rtol=1e-4)
    assert sol.history.x[0, 0] > 1e5 and np.array_equal(sol.history.x[sol.steps], sol.x)


def test_a_plain_call_compiles_nothing():
    assert compilations(lambda: jaxlm.curve_fit(enzyme, S, RATES))[1] == 0


@pytest.mark.parametrize("name", ["Gaussian", "two decays", "two Gaussians"])
def test_the_result_from_a_start_of_one_stands_unless_it_is_beaten(name):
    model, kept = census.MODELS[name], 0
    ones = dict.fromkeys("abcdef"[: len(model.low)], 1.0)

    def f(x, a, b, c, d, e=1.0, f=1.0):
        return model.formula(jnp, x, *(a, b, c, d, e, f)[: len(ones)])

    for y in census.draw_these(name, range(0, 96, 12)).y:
        # The very same problem, since rounding decides how two equal terms part.
        own = jaxlm.least_squares(
            lambda p, y: f(model.x, *p) - y, np.ones(6), (y,), fixed=np.arange(6) >= len(ones)
        )
        if own.success:
            new = jaxlm.curve_fit(f, model.x, y, {}, fixed=list("ef"[len(ones) - 4 :])).solution
            kept += np.allclose(new.x, own.x, rtol=1e-5)
            assert np.allclose(new.x, own.x, rtol=1e-5) or new.cost < 0.999 * own.cost
    assert kept


def test_a_fit_that_fails_from_its_own_start_tries_once_more(monkeypatch):
    tries, solve = [], linear_start.solve
    monkeypatch.setattr(linear_start, "solve", lambda *args, **kw: tries.append(1) or solve(*args, **kw))
    good = jaxlm.curve_fit(enzyme, S, RATES, [3, 2]).popt
    assert tries == []
    # The model is NaN at this start, but for the amplitude's sign.
    fit = jaxlm.curve_fit(enzyme, S, 1e4 * RATES, [-1, 1], noise="poisson")
    assert tries == [1] and np.allclose(fit.popt, good * [1e4, 1], rtol=0.1)
    with pytest.raises(RuntimeError, match="not found"):
        jaxlm.curve_fit(enzyme, S, RATES, [1, 50], max_steps=1)
    assert tries == [1, 1]


def test_a_stopped_fit_is_not_started_again():
    def stop(solution):
        raise StopIteration

    assert jaxlm.curve_fit(enzyme, S, RATES, callback=stop).solution.status == jaxlm.Status.STOPPED


def test_bounds_held_values_and_gaps_are_kept(expected):
    def f(s, top, half, offset):
        return enzyme(s, top, half) + offset

    y = np.append(1e6 * RATES, np.nan)
    fit = jaxlm.curve_fit(f, np.append(S, 30), y, {"offset": 0}, fixed=["offset"], nan_policy="omit")
    np.testing.assert_allclose(fit.popt, [*expected, 0], rtol=1e-6)
    assert jaxlm.curve_fit(enzyme, S, 1e6 * RATES, bounds={"top": (None, 2e6)}).popt[0] == 2e6


@pytest.mark.parametrize("scale", [1e-6, 1, 1e3])
def test_a_start_too_narrow_for_more_than_one_point_gives_no_false_success(scale):
    def peak(x, height, centre, width, offset):
        return height * jnp.exp(-((x - centre) ** 2) / 2 / width**2) + offset

    x, truth = np.linspace(0, 700, 40), [2 * scale, 420, 70, scale]
    try:
        fit = jaxlm.curve_fit(peak, x, peak(x, *truth))
    except RuntimeError as error:
        assert "does not respond" in str(error)
    else:
        assert np.isfinite(fit.pcov).all()
