"""What `curve_fit` makes of a ready model: its start, bounds, derived figures and components."""

import pickle

import jax
import lmfit
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import models
from jaxlm._curve_fit.parameters import Parameters

matplotlib.use("agg")

RNG = np.random.default_rng(1)
X = np.linspace(400, 500, 80)
PEAKS = models.Gaussian("main") + models.Gaussian("side") + models.Linear()


def bell(center, width):
    return np.exp(-0.5 * ((X - center) / width) ** 2)


Y = 9 * bell(430, 4) + 4 * bell(470, 6) + 0.01 * X + RNG.normal(0, 0.05, X.size)


@pytest.fixture(scope="module")
def fit():
    return jaxlm.curve_fit(PEAKS, X, Y)


def test_derived_figures_and_components_agree_with_lmfit(fit):
    theirs = lmfit.models.GaussianModel(prefix="a") + lmfit.models.GaussianModel(prefix="b")
    theirs += lmfit.models.LinearModel()
    starts = {"aamplitude": 90, "acenter": 430, "asigma": 4, "bamplitude": 60, "bcenter": 470, "bsigma": 6}
    found = theirs.fit(Y, theirs.make_params(**starts, slope=0, intercept=4), x=X)
    for ours, name in {"main_area": "aamplitude", "side_fwhm": "bfwhm"}.items():
        assert_allclose(fit.derived[ours], [found.params[name].value, found.params[name].stderr], rtol=1e-4)
    assert list(fit.components()) == ["main", "side", "Linear"]
    assert_allclose(
        list(fit.components(X[::7]).values()), list(found.eval_components(x=X[::7]).values()), atol=1e-4
    )
    restored = pickle.loads(pickle.dumps(jax.tree.map(np.copy, fit)))
    assert repr(restored) == repr(fit) and "main_area" in repr(fit)
    assert restored.r_squared == pytest.approx(found.rsquared)
    with pytest.raises(TypeError, match="f is a plain function"):
        jaxlm.curve_fit(lambda x, a: a * x, X, Y).components()
    with pytest.raises(TypeError, match=r"Pass a model of it: Gaussian\(\)"):
        jaxlm.curve_fit(models.Gaussian, X, Y)


@pytest.mark.parametrize("hint", [{"p0": {"main_center": 468}}, {"bounds": {"main_center": (455, 490)}}])
def test_a_start_or_two_bounds_say_which_peak_is_which(fit, hint):
    swapped = jaxlm.curve_fit(PEAKS, X, Y, **hint)
    assert_allclose(swapped.params["main_center"], fit.params["side_center"], rtol=1e-7)


def test_natural_bounds_hold_until_they_are_replaced():
    t, model = np.linspace(0, 1, 9), models.PseudoVoigt()
    y = model(t, **dict.fromkeys(model.names, 0.3) | {"fraction": 1.2})
    assert jaxlm.curve_fit(model, t, y, bounds={"center": (0, None)}).params["fraction"] == 1
    lifted = jaxlm.curve_fit(model, t, y, bounds={"fraction": (None, np.inf)})
    assert lifted.params["fraction"] == pytest.approx(1.2)
    with pytest.raises(ValueError, match="The model's own are"):
        jaxlm.curve_fit(model, t, y, bounds={"fraction": (2, None)})


def test_the_guess_sees_gaps_and_weights(fit):
    spoilt, sigma = Y.copy(), np.ones(X.size)
    spoilt[5], spoilt[40], sigma[40] = np.nan, 1e4, np.inf
    found = jaxlm.curve_fit(PEAKS, X, spoilt, sigma=sigma, nan_policy="omit")
    assert found.params["side_center"] == pytest.approx(470, abs=0.2)


def test_each_curve_of_a_global_fit_gets_its_start():
    centers = np.array([420, 450, 485])
    curves = bell(centers[:, None], 3) + RNG.normal(0, 0.01, (3, X.size))
    found = jaxlm.curve_fit(models.Gaussian(), X, curves, shared=["width"])
    assert_allclose(found.params["center"], centers, atol=0.1)
    assert found.derived["area"].value.shape == (3,) and found.components()["Gaussian"].shape == curves.shape


def test_each_image_of_a_stack_gets_its_start_in_float32():
    model, grid = models.Gaussian2D("_spot") + models.Constant(), tuple(np.indices((9, 11))[::-1])
    x, y = RNG.uniform(2, 7, (2, 3, 4, 1, 1))
    stack = RNG.poisson(10 + 900 * np.exp(-((grid[0] - x) ** 2 + (grid[1] - y) ** 2) / 2)).astype(np.uint16)
    maps = jaxlm.curve_fit(model, grid, stack, axis=(-2, -1), dtype=np.float32)
    assert maps.success.all() and maps.popt.dtype == np.float32
    assert_allclose(maps.params["_spot_center_x"], x[..., 0, 0], atol=0.1)
    pixel = maps.pixel(2, 1)
    assert_allclose(pixel.band().value - stack[2, 1], pixel.solution.fun, atol=1e-2)
    assert {"_spot_fwhm", "_spot_fwhm_stderr"} <= set(maps.to_dataset())
    shown = {panel.get_title(): panel.images[0].get_array() for panel in maps.plot().axes if panel.images}
    assert list(shown) == [*model.names, "status"]
    assert_allclose(shown["_spot_width"], maps.params["_spot_width"])
    assert "_spot" in [text.get_text() for text in pixel.plot().axes[0].get_legend().get_texts()]


def test_the_plot_has_each_component(fit):
    dashed = [line for line in fit.plot().axes[0].lines if line.get_linestyle() == "--"]
    assert len(dashed) == 3
    assert_allclose(sum(line.get_ydata() for line in dashed), PEAKS(dashed[0].get_xdata(), *fit.popt))


@pytest.mark.parametrize("splitting", [-40, 40])
def test_a_tie_says_which_peak_is_which(splitting):
    found = jaxlm.curve_fit(PEAKS, X, Y, tied={"side_center": lambda p: p["main_center"] + splitting})
    assert found.params["main_center"] == pytest.approx(450 - splitting / 2, abs=0.1)


def test_a_tie_on_a_known_start_steers_the_other_terms():
    model, y = PEAKS + models.Gaussian("third"), Y + 2 * bell(410, 2)
    found = jaxlm.curve_fit(
        model, X, y, {"main_center": 430}, tied={"side_center": lambda p: p["main_center"] + 40}
    )
    assert found.params["third_center"] == pytest.approx(410, abs=0.1)


def test_equal_widths_leave_the_order_alone():
    for heights in (9, 4), (4, 9):
        y = heights[0] * bell(430, 4) + heights[1] * bell(470, 6)
        found = jaxlm.curve_fit(PEAKS, X, y, tied={"side_width": lambda p: p["main_width"]})
        assert found.params["main_center"] < found.params["side_center"]


def test_counts_get_a_start_at_which_they_are_possible():
    model = models.Gaussian() + models.Constant()
    for counts in np.random.default_rng(0).poisson(30 * bell(450, 7) + 0.5, (12, X.size)):
        found = jaxlm.curve_fit(model, X, counts, noise="poisson")
        assert model(X, *found.popt).sum() == pytest.approx(counts.sum())  # As at any Poisson maximum.


def test_a_fixed_parameter_needs_its_value():
    with pytest.raises(ValueError, match="fixed names 'slope'.*Pass its value in p0"):
        jaxlm.curve_fit(PEAKS, X, Y, fixed="slope")


def test_jaxs_checks_find_nothing():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.numpy_rank_promotion("raise"),
    ):
        found = jaxlm.curve_fit(PEAKS, X, Y, tied={"side_center": lambda p: p["main_center"] + 40.0})
        assert found.plot().axes


@pytest.mark.parametrize("aside", [-6, -3, 3, 6])
def test_a_rough_centre_is_enough(fit, aside):
    assert_allclose(
        jaxlm.curve_fit(PEAKS, X, Y, {"main_center": 430 + aside}).popt, fit.popt, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("bounds", [{"height": (0, None)}, {"center": (455, None)}])
def test_one_bound_says_where_to_look(bounds):
    y = bell(480, 2) - 1.5 * bell(420, 2)
    found = jaxlm.curve_fit(models.Gaussian() + models.Constant(), X, y, bounds=bounds)
    assert found.params["center"] == pytest.approx(480)


def test_a_robust_fit_does_not_start_on_a_spike():
    y, order = bell(470, 4) + 1e3 * (abs(X - 421) < 1), RNG.permutation(X.size)
    found = jaxlm.curve_fit(models.Gaussian(), X[order], y[order], loss="cauchy", f_scale=0.01)
    assert_allclose(found.popt, [1, 470, 4], rtol=1e-5)


def test_a_falling_edge_in_a_product():
    model, t = models.Logistic() * models.Linear() + models.Constant(), np.linspace(-5, 5, 80)
    truth = [2, 1, -4, 0.1, 1, 0.3]
    assert_allclose(
        jaxlm.curve_fit(model, t, model(t, *truth), {"intercept": 1}, fixed="intercept").popt, truth, 1e-6
    )


def test_bounds_that_say_nothing_change_no_label():
    y = 2 * bell(430, 4) + 6 * bell(470, 4) + 0.01 * X + 1
    found = jaxlm.curve_fit(PEAKS, X, y, bounds=(0, None))
    assert found.params["main_center"] == pytest.approx(430)
    edge = models.Logistic() + models.Constant()
    for noise in np.random.default_rng(0).normal(0, 0.05, (4, X.size)):
        rising = jaxlm.curve_fit(edge, X, edge(X, 3, 450, 0.2, 1) + noise, bounds={"height": (-10, 10)})
        assert rising.params["height"] > 0


def test_one_traced_bound_leaves_the_others_known():
    def limits(floor):
        bounds = {"intercept": (floor, None), "main_center": (410, None)}
        found = Parameters.of(PEAKS, None, bounds, None, None, 0).limits
        assert list(found) == ["main_center", "intercept"] and found["main_center"] == (410, np.inf)
        return found["intercept"][0]

    assert jax.jit(limits)(2.0) == 2


@pytest.mark.parametrize("frequency", [0.15, 0.27])
def test_a_robust_fit_keeps_a_fast_oscillation(frequency):
    y = np.sin(2 * np.pi * frequency * (X - 400))
    found = jaxlm.curve_fit(models.DampedSine(), X - 400, y + 0.01 * np.cos(X**2), loss="soft_l1")
    assert found.params["frequency"] == pytest.approx(frequency, 1e-3)


@pytest.mark.parametrize(
    ("count", "places"),
    [(count, [place]) for count in (40, 80) for place in (0, 1, 10, -2, -1)]
    + [(80, pair) for pair in ([0, 1], [1, 2], [9, 10], [-2, -1])]
    + [(80, list(range(3, 40, 5)))],
)
def test_a_spike_at_an_end_or_beside_a_gap(count, places):
    x = np.linspace(400, 500, count)
    y = np.exp(-0.5 * ((x - 470) / 4) ** 2)
    y[places], y[11] = 100, np.nan
    found = jaxlm.curve_fit(models.Gaussian(), x, y, loss="cauchy", f_scale=0.01, nan_policy="omit")
    assert_allclose(found.popt, [1, 470, 4], rtol=1e-5)


@pytest.mark.parametrize("spike", [0, 100])
def test_a_brief_ringing_is_not_taken_for_spikes(spike):
    t = np.arange(1000.0)
    y = np.exp(-0.03 * t) * np.sin(0.7 * np.pi * t) + np.random.default_rng(0).normal(0, 0.005, t.size)
    found = jaxlm.curve_fit(models.DampedSine(), t, y + spike * (t == 300), loss="soft_l1", f_scale=0.02)
    assert found.params["frequency"] == pytest.approx(0.35, 1e-3)


def test_gaps_on_a_slope_make_no_spikes():
    model, options = models.Gaussian() + models.Linear(), {"loss": "soft_l1", "f_scale": 0.05}
    for draws in np.random.default_rng(2).random((8, X.size)):
        y = np.where(draws < 0.25, np.nan, bell(460, 4) + 0.1 * X)
        found = jaxlm.curve_fit(model, X, y, nan_policy="omit", **options)
        assert_allclose(found.popt, [1, 460, 4, 0.1, 0], atol=1e-5)


@pytest.mark.parametrize("options", [{"loss": "soft_l1"}, {"noise": "poisson"}])
def test_a_numpy_term_in_a_map_is_refused_with_the_remedy(options):
    def tail(x, size=1.0, rate=0.01):
        return size * np.exp(-rate * np.asarray(x))

    with pytest.raises(TypeError, match="on_host"):
        jaxlm.curve_fit(models.Gaussian() + models.Constant() + tail, X, np.stack([Y, Y]), axis=-1, **options)


def test_spikes_in_a_map_and_in_a_global_fit():
    rows = np.stack([bell(470, 4), 2 * bell(440, 4), bell(455, 4)])
    rows[0, 1], rows[1, 45:75:5], rows[2, 10:12] = 100, 100, (100, np.nan)
    options = {"axis": -1, "loss": "cauchy", "f_scale": 0.01, "nan_policy": "omit"}
    for shared in None, ["width"]:
        found = jaxlm.curve_fit(models.Gaussian(), X, rows, shared=shared, **options)
        assert_allclose(found.params["center"], [470, 440, 455], rtol=1e-5)


def test_a_robust_guess_leaves_the_warning_filters_alone(monkeypatch):
    # They belong to the process, so threads that each save and restore them can leave them changed.
    def fit():
        y = np.where(abs(X - 420) < 5, np.nan, bell(470, 4))
        return jaxlm.curve_fit(models.Gaussian(), X, y, loss="soft_l1", nan_policy="omit")

    fit()
    with monkeypatch.context() as patch:
        patch.delattr("warnings.catch_warnings")
        assert fit().success


@pytest.mark.parametrize("edge", [models.Logistic(), models.Hill()], ids=repr)
@pytest.mark.parametrize("height", [5, -5])
def test_a_sigmoid_faces_the_way_that_its_bounds_allow(edge, height):
    model, x = edge + models.Linear(), np.linspace(0.1, 10, 80)
    y = np.asarray(model(x, height, 5, 4, 0.1, 3.5 - height / 2))
    for bounds in (
        *({"height": pair} for pair in [(-1, 10), (-10, 1), (0, None), (None, 0)]),
        {edge.names[-1]: (None, 0)},
        {"intercept": (None, 3)},
    ):
        assert jaxlm.curve_fit(model, x, y, bounds=bounds).solution.cost < 1e-12, bounds


@pytest.mark.parametrize(
    ("truth", "bounds"),
    [
        ((1, 3, -5, 0.3), {"height": (0, 1)}),
        ((1, 3, -5, 0), {"height": (0, None), "offset": (0, None)}),
        ((1, 3, 5, 0), {"offset": (0, None)}),
        ((1, 3, -5, 0), {"height": (-1, 10)}),
    ],
)
def test_noise_at_a_bound_turns_no_sigmoid(truth, bounds):
    model, x = models.Hill() + models.Constant(), np.linspace(0.1, 10, 60)
    for noise in np.random.default_rng(0).normal(0, 0.02, (10, x.size)):
        found = jaxlm.curve_fit(model, x, np.asarray(model(x, *truth)) + noise, bounds=bounds)
        assert_allclose(found.popt, truth, rtol=0.1, atol=0.03)


def test_a_guess_takes_bounds_that_are_arrays():
    def line(x, c):
        return c[0] + c[1] * x

    known, bounds = {"c": np.zeros(2)}, {"c": (np.zeros(2), np.ones(2))}
    found = (models.Gaussian() + line).guess(X, bell(470, 4), known=known, bounds=bounds)
    assert found["center"] == pytest.approx(470, abs=1)


def test_a_lone_peak_does_not_spoil_the_start_of_a_function():
    def fringes(x, depth, period=20.0):
        return depth * jax.numpy.sin(2 * np.pi * x / period)

    y = 40 * bell(438, 5) + 2 * np.sin(np.pi * X / 10)
    assert (models.Gaussian() + fringes).guess(X, y)["depth"] == pytest.approx(2, 0.05)
