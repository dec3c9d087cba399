"""Global fits: `shared` and `axis`."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlm
from tests.problems.structured import decay

T = np.linspace(0, 5, 16)


@functools.cache
def curves(count):
    random = np.random.default_rng(0)
    heights, offsets = random.uniform(1, 3, (2, count, 1))
    return decay(T, heights, 0.7, offsets, xp=np) + random.normal(0, 0.02, (count, len(T)))


def by_scipy(t, y, sigma=1.0):
    def model(_, *p):
        heights, (rate,), offsets = np.split(np.array(p), [len(y), len(y) + 1])
        return decay(t, heights[:, None], rate, offsets[:, None], xp=np)[kept]

    kept, sigma = ~np.isnan(y + t), np.broadcast_to(sigma, y.shape)
    return scipy.optimize.curve_fit(model, None, y[kept], np.ones(2 * len(y) + 1), sigma[kept], ftol=1e-14)


def assert_like(fit, expected):
    assert_allclose(fit.popt, expected[0], rtol=1e-6)
    assert_allclose(fit.pcov, expected[1], rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("count", [4, 120])
def test_against_scipy_on_the_joined_model(count):
    y = curves(count)
    fit, (popt, pcov) = jaxlm.curve_fit(decay, T, y, [1, 1, 1], shared=["rate"]), by_scipy(T, y)
    assert_like(fit, (popt, pcov))
    assert_allclose(fit.params["offset"], popt[-count:], rtol=1e-6)
    assert_allclose(fit.stderr["rate"], pcov[count, count] ** 0.5, rtol=1e-4)
    assert np.ndim(fit.params["rate"]) == 0 and fit.dof == y.size - popt.size
    assert {4: "height[3]", 120: "median of 120"}[count] in repr(fit)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    start = fit.propagate(lambda p: p["height"] + p["offset"]).stderr
    assert_allclose(start[0] ** 2, pcov[:: count + 1, :: count + 1].sum(), rtol=1e-4)
    band = fit.band([0.0, 1.0])
    assert_allclose((band.upper - band.value)[:, 0] / start, 2, rtol=0.02)


def test_any_axis_with_its_own_x_sigma_and_gaps():
    y, sigma = curves(4).copy(), np.linspace(1, 2, len(T))
    t = T + np.arange(4)[:, None] / 100
    y[1, 3] = t[2, 5] = np.nan
    cube_t, cube_y = (np.moveaxis(array.reshape(2, 2, -1), -1, 1) for array in (t, y))
    p0 = {"height": np.full((2, 2), 2.0), "rate": 1, "offset": 1}
    fit = jaxlm.curve_fit(decay, cube_t, cube_y, p0, sigma, shared="rate", axis=1, nan_policy="omit")
    assert fit.params["height"].shape == fit.stderr["offset"].shape == (2, 2)
    assert_like(fit, by_scipy(t, y, sigma))
    assert fit.plot(matplotlib.figure.Figure().subplots()).axes


def test_a_gap_in_the_common_x_and_a_sigma_for_each_curve():
    t = np.where(np.arange(len(T)) == 2, np.nan, T)
    sigma = np.arange(1.0, 5)[:, None]
    fit = jaxlm.curve_fit(decay, np.ma.masked_invalid(t), curves(4), [1, 1, 1], sigma, shared=["rate"])
    assert_like(fit, by_scipy(t, curves(4), sigma))


def test_bounds_fixed_and_no_start():
    y = 1e6 * curves(120)
    fit = jaxlm.curve_fit(
        decay, T, y, {"rate": 0.7}, bounds={"height": (0, 2e6)}, fixed="rate", shared=["rate"]
    )
    basis = np.stack([np.exp(-0.7 * T), T**0], axis=1)
    wanted = [scipy.optimize.lsq_linear(basis, row, ([0, -np.inf], [2e6, np.inf]), "bvls").x for row in y]
    assert_allclose(np.transpose([fit.params["height"], fit.params["offset"]]), wanted, rtol=1e-7)
    assert fit.stderr["rate"] == 0 and "at a bound" in repr(fit)


def test_counts():
    counts = np.random.default_rng(0).poisson(20 * curves(4)[:, :1] * np.exp(-T))
    fit = jaxlm.curve_fit(
        lambda t, a, k: a * jnp.exp(-k * t), T, counts, [9, 1], shared=["k"], noise="poisson"
    )
    assert_allclose(fit.band().value.sum(axis=1), counts.sum(axis=1), rtol=1e-6)


def test_under_vmap():
    y = np.stack([curves(4), 2 * curves(4)])
    fits = jax.vmap(lambda y: jaxlm.curve_fit(decay, T, y, [1, 1, 1], shared=["rate"]))(y)
    assert_allclose(fits.params["height"], np.outer([1, 2], by_scipy(T, y[0])[0][:4]), rtol=1e-6)
    assert "2 of 2" in repr(fits)


def test_a_failure_names_the_parameters():
    with pytest.raises(RuntimeError, match=r"Last tried: height=.* \(median\), rate="):
        jaxlm.curve_fit(decay, T, curves(4), [1, 1, 1], shared=["rate"], max_steps=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shared": ["rat"]}, "shared names 'rat'.*Did you mean 'rate'"),
        ({"shared": []}, "shared must name some of"),
        ({"axis": 2}, "axis=2 is no axis"),
        ({"axis": 0}, r"ydata has shape \(4, 16\), but f returns"),
        ({"ydata": [T, T[1:]]}, "different lengths. Pad them"),
        ({"ydata": T}, "shared needs several curves"),
        ({"p0": [1, np.ones(4), 1]}, "for 'rate'. Pass one number, since it is shared"),
        ({"p0": [np.ones(3), 1, 1]}, r"for 'height'. Pass one number, or shape \(4,\)"),
        ({"p0": [[1, 1, np.nan, 1], 1, 1]}, "NaN or infinity for 'height'"),
        ({"f": lambda t, a, rate, b: a * t[0], "xdata": np.ones((4, 16))}, "must return one curve"),
        ({"f": lambda t, a, rate, b: np.exp(rate * t)}, "jax.numpy, or wrap it in jaxlm.on_host"),
        ({"jac": decay}, "shared cannot go with a function for jac"),
        ({"full_output": True}, "shared cannot go with full_output"),
    ],
)
def test_bad_input(changes, message):
    given = {"f": decay, "xdata": T, "ydata": curves(4), "p0": [1, 1, 1], "shared": ["rate"]}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlm.curve_fit(**given | changes)
