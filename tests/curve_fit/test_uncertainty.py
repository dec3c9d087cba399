"""`uncertainty`, against the closed forms of a straight line."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxlm
from jaxlm._uncertainty import profile
from tests.curve_fit.models import T, wiggle

Y = 0.3 * T + 1 + 0.5 * wiggle(12)
DESIGN = np.stack([np.ones(12), T], axis=1)
BEST, (CHISQ,) = np.linalg.lstsq(DESIGN, Y)[:2]
UNIT_COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN)
COVARIANCE = UNIT_COVARIANCE * CHISQ / 10
STDERR = np.sqrt(np.diag(COVARIANCE))


def line(p, t):
    return p["offset"] + p["slope"] * t


def residuals(p, y):
    return line(p, T) - y


def fit(y=Y, bounds=(-1e3, 1e3), absolute_sigma=False, **options):
    sol = jaxlm.least_squares(residuals, {"slope": 0.5, "offset": 0.0}, (y,), bounds=bounds, **options)
    return sol, jaxlm.uncertainty(residuals, sol, (y,), absolute_sigma=absolute_sigma)


def in_order(tree):
    return np.array(jax.tree.leaves(tree))


def test_covariance_and_all_that_follows():
    errors = pickle.loads(pickle.dumps(fit()[1]))
    assert_allclose(errors.covariance, COVARIANCE)
    assert_allclose([errors.stderr["offset"], errors.stderr["slope"]], STDERR)
    assert_allclose(errors.correlation, COVARIANCE / np.outer(STDERR, STDERR))
    assert_allclose([errors.chisq, errors.dof, errors.noise], [CHISQ, 10, np.sqrt(CHISQ / 10)])
    assert_allclose(fit(absolute_sigma=True)[1].covariance, UNIT_COVARIANCE)

    value, stderr = errors.propagate(lambda p: {"root": -p["offset"] / p["slope"], "one": jnp.ones(2)})
    slopes = np.array([-1 / BEST[1], BEST[0] / BEST[1] ** 2])
    assert_allclose([value["root"], stderr["root"] ** 2], [-BEST[0] / BEST[1], slopes @ COVARIANCE @ slopes])
    assert stderr["one"].tolist() == [0, 0]


def test_confidence_and_prediction_bands():
    errors, variance = fit()[1], np.sum(DESIGN @ COVARIANCE * DESIGN, axis=1)
    for sigma, noise in (None, 0), (2.0, 4 * CHISQ / 10):
        expected = scipy.stats.t.interval(0.9, 10, DESIGN @ BEST, np.sqrt(variance + noise))
        assert_allclose(errors.band(line, (T,), level=0.9, sigma=sigma)[1:], expected)


def test_profile_of_a_line_is_its_t_interval_cut_by_the_bounds():
    for absolute, law in (
        (False, scipy.stats.t(10, BEST, STDERR)),
        (True, scipy.stats.norm(BEST, np.diag(UNIT_COVARIANCE) ** 0.5)),
    ):
        _, lower, upper = fit(absolute_sigma=absolute)[1].profile()
        assert_allclose([in_order(lower), in_order(upper)], law.interval(0.95), rtol=1e-6)

    sol, errors = fit(bounds=({"slope": 0.35, "offset": -1e3}, 1e3))
    _, lower, upper = errors.profile()
    assert lower["slope"] == 0.35 == sol.x["slope"]
    assert_allclose(errors.covariance, UNIT_COVARIANCE * errors.chisq / 10)
    rise = np.var(Y - float(upper["slope"]) * T) * 12 - errors.chisq
    assert rise / errors.noise**2 == pytest.approx(scipy.stats.t.ppf(0.975, 10) ** 2, rel=1e-5)


def test_profile_of_chosen_parameters_refits_for_those_alone(monkeypatch):
    errors, refit, held = fit()[1], profile._refit, []
    monkeypatch.setattr(profile, "_refit", lambda *given: held.append(given[-1].chosen) or refit(*given))
    expected = np.where([False, True], scipy.stats.t(10, BEST, STDERR).interval(0.95), np.nan)
    for only in "slope", ["slope"], {"offset": False, "slope": True}:
        value, lower, upper = errors.profile(only=only)
        assert_allclose([in_order(value), in_order(lower), in_order(upper)], [BEST, *expected], rtol=1e-6)
    assert np.any(held, axis=0).tolist() == [False, True]
    assert np.isnan(in_order(errors.profile(only=[])[1:])).all()


def test_held_parameter_has_no_error_and_costs_no_freedom():
    errors = fit(bounds=({"slope": 0.5, "offset": -1e3}, {"slope": 0.5, "offset": 1e3}))[1]
    assert errors.dof == 11 and errors.stderr["slope"] == 0 and np.isnan(errors.correlation[1]).all()
    assert errors.stderr["offset"] == pytest.approx(scipy.stats.sem(Y - 0.5 * T))
    assert [end["slope"] for end in errors.profile()] == [0.5] * 3


def test_failed_fit_has_nan():
    errors = fit(Y * np.nan)[1]
    assert np.isnan(errors.covariance).all() and np.isnan(in_order(errors.profile()[1:])).all()


def test_hubers_covariance():
    y = Y + 30 * (T == 4)
    sol, errors = fit(y, loss="huber", f_scale=0.4)
    psi, inliers = np.clip(sol.fun, -0.4, 0.4), np.mean(np.abs(sol.fun) <= 0.4)
    correction = 1 + 2 / 12 * (1 - inliers) / inliers
    assert_allclose(
        errors.covariance, UNIT_COVARIANCE * (correction / inliers) ** 2 * (psi @ psi) / 10, rtol=1e-6
    )


def test_profile_under_vmap_finds_an_open_end():
    def saturation(k, y):
        return 1 - jnp.exp(-k) - y

    def interval(y):
        sol = jaxlm.least_squares(saturation, 1.0, (y,))
        return jaxlm.uncertainty(saturation, sol, (y,), absolute_sigma=True).profile(0.6826894921)[1:]

    lower, upper = jax.jit(jax.vmap(interval))(np.array([[0.9], [-3.0]]))
    assert_allclose([lower, upper], [-np.log([1.1, 5]), [np.inf, -np.log(3)]], rtol=1e-5)


@pytest.mark.usefixtures("default_mode")
def test_units_do_not_matter_in_float32():
    """The third parameter is determined only where `apart` is 1. Squares of these units overflow."""

    def scaled(p, units, size, apart):
        a, b, c = p * units
        return size * (a + b * T + c * (1 + apart * T**2) - Y)

    def errors(*args):
        sol = jaxlm.least_squares(scaled, 1 / args[0], args)
        return jaxlm.uncertainty(scaled, sol, args).stderr * args[0]

    units = np.array([[1, 1, 1], [1e22, 1, 1e-22], [1e-5, 1e5, 1], [1e-5, 1e5, 1]] * 2)
    sizes, apart = np.array([1, 1, 1e-25, 1e22] * 2), np.repeat([1.0, 0.0], 4)
    found = jax.jit(jax.vmap(errors))(units, sizes, apart)
    design = np.column_stack([DESIGN, 1 + T**2])
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * np.linalg.lstsq(design, Y)[1] / 9)
    assert_allclose(found[:4], np.tile(expected, (4, 1)), rtol=1e-3)
    assert_allclose(found[4:], np.tile([np.inf, STDERR[1] * (10 / 9) ** 0.5, np.inf], (4, 1)), rtol=1e-3)


def test_mistakes():
    sol, errors = fit()
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), sol)
    for error, message, call in [
        (TypeError, "sol must be the Solution", lambda: jaxlm.uncertainty(residuals, sol.x, (Y,))),
        (ValueError, "sol is a batch.*vmap", lambda: jaxlm.uncertainty(residuals, batch, (Y,))),
        (ValueError, "fun and args that were fitted", lambda: jaxlm.uncertainty(line, sol, (T[:3],))),
        (ValueError, "omitted is 13", lambda: jaxlm.uncertainty(residuals, sol, (Y,), omitted=13)),
        (TypeError, "omitted must be a whole", lambda: jaxlm.uncertainty(residuals, sol, (Y,), omitted=0.5)),
        (ValueError, "level must lie between 0 and 1", lambda: errors.profile(95)),
        (ValueError, "only names .*Did you mean 'slope'", lambda: errors.profile(only="slop")),
        (TypeError, "only.* has dtype int", lambda: errors.profile(only={"slope": 1})),
        (TypeError, "only is traced", lambda: jax.vmap(lambda m: errors.profile(only=m))(np.ones(1, bool))),
        (ValueError, r"sigma has shape \(3,\)", lambda: errors.band(line, (T,), sigma=np.ones(3))),
        (ValueError, "profile needs the function", jax.tree.map(jnp.asarray, errors).profile),
        (
            TypeError,
            "function passed a traced array to NumPy",
            lambda: errors.propagate(lambda p: np.sin(p["slope"])),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
