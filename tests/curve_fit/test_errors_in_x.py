"""Orthogonal distance regression, against ODRPACK and against York's line."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from tests.problems.structured import decay, noisy_in_both

# Pearson's points (1901) with York's weights (1966).
X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
SIGMA_X = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
SIGMA_Y = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5


def line(x, intercept, slope):
    return intercept + slope * x


def york(**changes):
    given = {"f": line, "xdata": X, "ydata": Y, "sigma": SIGMA_Y, "sigma_x": SIGMA_X}
    return jaxlm.curve_fit(**given | changes)


def assert_like_odrpack(fit, model, x, y, start, **options):
    odrpack = pytest.importorskip("odrpack")
    tight = {"sstol": 1e-15, "partol": 1e-15, "diff_scheme": "central", "maxit": 200}
    theirs = odrpack.odr_fit(
        lambda x, p: model(x, *p, xp=np), x, y, np.array(start, float), **tight, **options
    )
    assert_allclose(fit.popt, theirs.beta, rtol=1e-6)
    assert_allclose(fit.pcov, theirs.cov_beta * theirs.res_var, rtol=1e-4)
    assert_allclose(fit.x_shift, theirs.delta, atol=1e-6)
    assert_allclose(fit.chisq, theirs.sum_square, rtol=1e-10)


def test_yorks_line():
    """The values of York, Evensen, Martínez and De Basabe Delgado (2004)."""
    fit = york(absolute_sigma=True)
    assert_allclose(fit.popt, [5.47991, -0.480533], rtol=1e-6)
    assert_allclose(list(fit.stderr.values()), [0.294971, 0.057985], rtol=1e-5)
    assert_allclose(fit.chisq / fit.dof, 1.483294, rtol=1e-6)
    assert_allclose(fit.solution.fun * SIGMA_Y, line(X + fit.x_shift, *fit.popt) - Y, atol=1e-12)
    band = fit.band([0.0], level=0.682689)
    assert_allclose(band.upper - band.value, fit.stderr["intercept"], rtol=1e-5)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit) and "8 degrees" in repr(fit)


@pytest.mark.parametrize("points", [30, 1500])
def test_a_decay(points):
    x, y, sigma_x, sigma_y = noisy_in_both(points)
    fit = jaxlm.curve_fit(decay, x, y, [1, 1, 0], sigma_y, sigma_x=sigma_x)
    assert_like_odrpack(fit, decay, x, y, [3, 0.7, 0.5], weight_x=sigma_x**-2, weight_y=sigma_y**-2)


def test_several_predictors_of_which_one_is_exact():
    def model(x, a, b, *, xp=jnp):
        return a * xp.sin(x[0]) * x[1] + b * x[2] ** 2

    random = np.random.default_rng(0)
    x, sigma_x = random.uniform(1, 2, (3, 150)), np.array([0.02, 0, 0.05])
    y = model(x, 2, 1, xp=np) + random.normal(0, 0.1, 150)
    x += sigma_x[:, None] * random.normal(size=x.shape)
    fit = jaxlm.curve_fit(model, x, y, sigma=0.1, sigma_x=sigma_x)
    assert_array_equal(
        jaxlm.curve_fit(model, x, y, sigma=0.1, sigma_x=(np.full(150, 0.02), 0, 0.05)).popt, fit.popt
    )
    weights, exact = np.array([0.02, 1, 0.05]) ** -2, sigma_x == 0
    assert_like_odrpack(fit, model, x, y, [2, 1], weight_x=weights, weight_y=100.0, fix_x=exact)


def test_with_exact_x_it_is_the_ordinary_fit():
    exact, plain = york(sigma_x=0), york(sigma_x=None)
    assert_allclose(exact.popt, plain.popt)
    assert_allclose(exact.pcov, plain.pcov)
    assert plain.x_shift is None and not exact.x_shift.any()


def test_missing_points_fixed_and_bounds():
    kept, options = (
        np.arange(10) != 4,
        {"p0": [5, -1], "bounds": {"slope": (None, -0.5)}, "fixed": "intercept"},
    )
    gaps = {"xdata": np.where(kept, X, np.nan), "sigma_x": np.where(kept, SIGMA_X, np.nan)}
    fit = york(**gaps, nan_policy="omit", **options)
    short = jaxlm.curve_fit(line, X[kept], Y[kept], sigma=SIGMA_Y[kept], sigma_x=SIGMA_X[kept], **options)
    assert_array_equal(fit.popt, [5, -0.5])
    assert_allclose(fit.pcov, short.pcov)
    assert_allclose(fit.x_shift[kept], short.x_shift)
    assert_allclose(york(sigma_x=gaps["sigma_x"], nan_policy="omit", **options).pcov, short.pcov)


def test_a_callback_and_the_history_see_the_models_parameters():
    seen = []
    fit = york(p0=[5, -1], callback=lambda sol: seen.append(sol.x), history=True, max_steps=50)
    assert_allclose(seen[-1], fit.popt, rtol=1e-6)
    assert_allclose(fit.solution.history.x[fit.solution.steps], fit.popt)


def test_a_model_on_the_host():
    fit = york(f=jaxlm.on_host(lambda x, a, b: np.polyval([b, a], x)), p0=[5, -1])
    assert_allclose(fit.popt, york().popt, rtol=1e-6)


def test_under_vmap_and_grad():
    x, y, sigma_x, sigma_y = noisy_in_both(40)

    def summary(x, sigma_x):
        fit = jaxlm.curve_fit(decay, x, y, [2, 1, 0.3], sigma_y, sigma_x=sigma_x)
        return fit.params["rate"] + fit.stderr["rate"] + fit.x_shift[3]

    both = jax.jit(jax.vmap(jax.value_and_grad(summary, (0, 1)), (None, 0)))
    values, slopes = both(x, np.stack([sigma_x, -sigma_x]))
    steps = 1e-6 * np.random.default_rng(0).normal(size=(2, 40))
    ends = [summary(x + sign * steps[0], sigma_x + sign * steps[1]) for sign in (1, -1)]
    assert_allclose(values, [summary(x, sigma_x), np.nan], rtol=1e-7)
    assert_allclose(np.sum(np.array(slopes)[:, 0] * steps), (ends[0] - ends[1]) / 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma_x": -1}, "sigma_x holds a negative number"),
        ({"sigma_x": np.inf}, "sigma_x holds a negative number, NaN or infinity"),
        ({"sigma_x": np.ones(3)}, "sigma_x does not match xdata"),
        ({"sigma_x": np.timedelta64(1, "h")}, "sigma_x holds durations"),
        ({"xdata": {"x": X}}, "sigma_x needs xdata to be an array"),
        ({"loss": "huber"}, "sigma_x cannot go with loss"),
        ({"noise": "poisson"}, "sigma_x cannot go with noise"),
        ({"shared": ["slope"]}, "sigma_x cannot go with shared"),
        ({"f": lambda x, a: np.exp(a * x)}, "jax.numpy, or wrap it in jaxlm.on_host"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        york(**changes)


def test_profile_is_refused():
    with pytest.raises(ValueError, match="profile cannot serve a fit with sigma_x"):
        york().profile()
