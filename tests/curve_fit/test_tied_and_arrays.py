"""Ties, parameters that are arrays, and the figures by which models are compared."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxlm

T = np.linspace(0, 6, 30)
NOISE = np.random.default_rng(3).normal(0, 0.03, T.size)
Y = 3 * np.exp(-2 * T) + 1.5 * np.exp(-0.4 * T) + NOISE
START = {"fast": 2, "rate": 1.5, "slow": 1}
FIFTH = {"slow_rate": lambda p: p["rate"] / 5}


def two_rates(t, fast, rate, slow, slow_rate, xp=jnp):
    return fast * xp.exp(-rate * t) + slow * xp.exp(-slow_rate * t)


def decays(t, fast, rate, slow, slow_rate):
    return two_rates(t, fast, rate, slow, slow_rate)


def in_numpy(t, fast, rate, slow, slow_rate):
    return two_rates(t, fast, rate, slow, slow_rate, np)


def written_in(t, fast, rate, slow):
    return two_rates(t, fast, rate, slow, rate / 5)


def slopes(t, fast, rate, slow, slow_rate):
    one, other = jnp.exp(-rate * t), jnp.exp(-slow_rate * t)
    return jnp.stack([one, -fast * t * one, other, -slow * t * other], axis=1)


@pytest.fixture(scope="module")
def tied():
    return jaxlm.curve_fit(decays, T, Y, START, tied=FIFTH)


@pytest.fixture(scope="module")
def by_lmfit():
    model = lmfit.Model(in_numpy)
    return model.fit(Y, model.make_params(**START, slow_rate={"expr": "rate / 5"}), t=T)


def test_a_tie_agrees_with_lmfit(tied, by_lmfit):
    assert_allclose(tied.popt, [p.value for p in by_lmfit.params.values()], rtol=1e-5)
    assert_allclose(list(tied.stderr.values()), [p.stderr for p in by_lmfit.params.values()], rtol=1e-4)
    assert tied.dof == by_lmfit.nfree
    assert_allclose([tied.aic, tied.bic, tied.r_squared], [by_lmfit.aic, by_lmfit.bic, by_lmfit.rsquared])
    assert tied.correlation[1, 3] == pytest.approx(1)
    assert_allclose(tied.solution.x, tied.popt)
    report = repr(pickle.loads(pickle.dumps(tied)))
    assert "tied" in report and "fixed" not in report and "rate and slow_rate" not in report


def test_a_tie_is_the_same_as_one_written_into_the_model(tied):
    plain = jaxlm.curve_fit(written_in, T, Y, START)
    assert_allclose(tied.band(T + 0.1), plain.band(T + 0.1), rtol=1e-6)
    ratio = tied.propagate(lambda p: p["slow"] / p["slow_rate"])
    assert_allclose(ratio, plain.propagate(lambda p: 5 * p["slow"] / p["rate"]), rtol=1e-6)
    one, whole = tied.profile(only=["rate"]), plain.profile()
    assert list(one.lower) == list(one.value) == ["rate"]
    assert_allclose([one.lower["rate"], one.upper["rate"]], [whole.lower["rate"], whole.upper["rate"]], 1e-4)
    with pytest.raises(ValueError, match="not tied"):
        tied.profile(only="slow_rate")
    with pytest.raises(ValueError, match="only names 'rat'"):
        tied.profile(only=["rat"])


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
@pytest.mark.parametrize(
    "changes",
    [
        {"jac": slopes},
        {"f": in_numpy},
        {"f": jaxlm.on_host(in_numpy)},
        {"p0": [2, 1.5, 1, -7], "bounds": (0, None)},
        {"sigma_x": 0},
    ],
    ids=["jac", "numpy", "on_host", "bounds for all", "sigma_x"],
)
def test_a_tie_holds_with_other_options(tied, changes):
    fit = jaxlm.curve_fit(**{"f": decays, "xdata": T, "ydata": Y, "p0": START, "tied": FIFTH} | changes)
    assert_allclose(fit.popt, tied.popt, rtol=1e-5)
    assert_allclose(fit.pcov, tied.pcov, rtol=1e-3)


def test_ties_may_read_ties_in_any_order_and_a_callback_sees_them():
    seen, chain = [], {"slow": lambda p: 3.75 * p["slow_rate"]} | FIFTH
    fit = jaxlm.curve_fit(decays, T, Y, START, tied=chain, callback=lambda s: seen.append(s.x), history=True)
    popt, _ = scipy.optimize.curve_fit(
        lambda t, a, k: two_rates(t, a, k, 0.75 * k, k / 5, np), T, Y, [2, 1.5]
    )
    assert_allclose(fit.popt, [*popt, 0.75 * popt[1], popt[1] / 5], rtol=1e-5)
    for x in *seen, fit.solution.history.x[1]:
        assert x[2] == pytest.approx(0.75 * x[1])


def test_a_tie_in_a_global_fit():
    curves = np.stack([Y, 2 * Y - NOISE[::-1]])
    fit = jaxlm.curve_fit(decays, T, curves, START, shared=["rate"], tied=FIFTH)
    plain = jaxlm.curve_fit(written_in, T, curves, START, shared=["rate"])
    assert_allclose(fit.stderr["slow"], plain.stderr["slow"], rtol=1e-5)
    assert_allclose(fit.stderr["slow_rate"], np.full(2, plain.stderr["rate"] / 5), rtol=1e-5)


def polynomial(t, coefficients):
    return jnp.polyval(coefficients, t)


def test_an_array_parameter_agrees_with_polyfit():
    expected, covariance = np.polyfit(T, Y, 3, cov=True)
    for p0 in {"coefficients": np.zeros(4)}, [[0, 0, 0, 0]]:
        fit = jaxlm.curve_fit(polynomial, T, Y, p0)
        assert_allclose(fit.params["coefficients"], expected, rtol=1e-8)
        assert_allclose(fit.pcov, covariance, rtol=1e-7)
    assert_allclose(fit.stderr["coefficients"], np.sqrt(np.diag(covariance)), rtol=1e-7)
    assert "coefficients[3]" in repr(fit)


def test_entries_of_an_array_have_their_own_bounds_and_may_be_fixed():
    def model(t, heights, rates):
        return heights @ jnp.exp(-rates[:, None] * t)

    p0, bounds = {"heights": [2, 1], "rates": [1.5, 0.4]}, {"heights": (0, [2.5, np.inf])}
    fit = jaxlm.curve_fit(model, T, Y, p0, bounds=bounds, fixed={"rates": [False, True]})
    plain = jaxlm.curve_fit(decays, T, Y, [2, 1.5, 1, 0.4], bounds={"fast": (0, 2.5)}, fixed="slow_rate")
    assert fit.params["heights"][0] == 2.5 and fit.stderr["rates"][1] == 0
    assert_allclose(fit.popt, plain.popt[[0, 2, 1, 3]], rtol=1e-6)
    assert fit.aic == pytest.approx(plain.aic)


def test_nested_starts_are_still_flattened_where_the_model_takes_them():
    fit = jaxlm.curve_fit(written_in, T, Y, [[2, 1.5, 1]])
    assert fit.params["rate"].shape == ()


def line(t, a, b):
    return a + b * t


def test_with_known_noise_the_criteria_differ_as_log_likelihoods_do():
    counts = np.random.default_rng(0).poisson(8 + 2 * T)
    fits = [jaxlm.curve_fit(line, T, counts, [9, 0], noise="poisson", fixed=held) for held in (None, "b")]
    free, flat = (scipy.stats.poisson.logpmf(counts, line(T, *fit.popt)).sum() for fit in fits)
    assert fits[0].aic - fits[1].aic == pytest.approx(2 - 2 * (free - flat))
    assert fits[0].bic - fits[1].bic == pytest.approx(np.log(T.size) - 2 * (free - flat))
    assert fits[0].r_squared == pytest.approx(1 - fits[0].chisq / fits[1].chisq)


@pytest.mark.parametrize("sigma", [0.1 + T, 0.6 ** abs(T[:, None] - T)], ids=["vector", "matrix"])
def test_r_squared_compares_with_the_best_constant_over_the_points_that_count(sigma):
    y = np.where(np.arange(T.size) % 7, Y + 1e3, np.nan)
    free, flat = (jaxlm.curve_fit(line, T, y, [1, 0], sigma, nan_policy="omit", fixed=f) for f in (None, "b"))
    assert free.r_squared == pytest.approx(1 - free.chisq / flat.chisq)
    assert pickle.loads(pickle.dumps(free)).r_squared == free.r_squared
    with pytest.raises(ValueError, match="Read it inside"):
        _ = jax.tree.map(np.copy, free).r_squared


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tied": {"slow_rat": abs}}, "tied names 'slow_rat'.*Did you mean 'slow_rate'"),
        ({"tied": {"slow": "2 * fast"}}, "dict of functions"),
        ({"tied": {"slow": lambda p: p["fats"]}}, r"tied\['slow'\] names 'fats'"),
        ({"tied": {"slow": lambda p: p["fast"], "fast": lambda p: p["slow"]}}, "fast -> slow -> fast"),
        ({"tied": {"slow": lambda p: p["fast"] * T}}, "must return one real number"),
        ({"tied": dict.fromkeys([*START, "slow_rate"], abs)}, "Leave at least one free"),
        ({"tied": {"slow": lambda p: np.sqrt(p["fast"])}, "sigma_x": 1}, r"cannot trace tied\['slow'\]"),
        ({"p0": {"fast": [1, 2]}, "bounds": {"fast": [(2, 4), (3, 8)]}}, "Write a tuple of lists"),
        ({"fixed": ["slow_rate"]}, "both fixed and tied"),
        ({"bounds": {"slow_rate": (0, 1)}}, "which is tied"),
        ({"p0": {"fast": [1, 2]}, "bounds": {"fast": ([0, 0, 0], None)}}, r"shape \(3,\) for 'fast'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlm.curve_fit(**{"f": decays, "xdata": T, "ydata": Y, "p0": START, "tied": FIFTH} | changes)
