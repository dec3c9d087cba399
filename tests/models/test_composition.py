"""Names, sums, products and a user's functions."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from jaxlm import models

X = np.linspace(0.0, 6.0, 25)
PEAK, LINE = models.Gaussian("peak"), models.Linear()
PARAMS = {"peak_height": 3.0, "peak_center": 2.0, "peak_width": 0.5, "slope": 0.2, "intercept": 1.0}
BELL, RAMP = 3 * np.exp(-2 * (X - 2) ** 2), 0.2 * X + 1


def ripple(x, depth, period=2.0, kind="sine"):
    return depth * jnp.sin(2 * np.pi * x / period)


def test_labels_prefix_the_names_and_the_bounds():
    model = models.Voigt("main") + models.Gaussian("side") + LINE
    names = "main_area main_center main_sigma main_gamma side_height side_center side_width slope intercept"
    assert model.names == tuple(names.split())
    assert list(inspect.signature(model).parameters) == ["x", *model.names]
    assert model.bounds == dict.fromkeys(["main_sigma", "main_gamma", "side_width"], (0, None))
    assert repr(model * models.Polynomial(1, "gain")) == (
        "(Voigt('main') + Gaussian('side') + Linear()) * Polynomial(1, 'gain')"
    )
    assert list(inspect.signature(models.Polynomial).parameters) == ["degree", "label"]


def test_sums_and_products_with_functions_on_either_side():
    values, wave = PARAMS | {"depth": 0.3, "period": 1.5}, 0.3 * np.sin(2 * np.pi * X / 1.5)
    for model, expected in [
        (PEAK + LINE + ripple, BELL + RAMP + wave),
        (ripple + PEAK * LINE, wave + BELL * RAMP),
        (ripple * sum([PEAK, LINE]), wave * (BELL + RAMP)),
    ]:
        np.testing.assert_allclose(model(X, **values), expected, atol=1e-14)
        np.testing.assert_allclose(model(list(X), *map(values.get, model.names)), expected, atol=1e-14)
    assert models.Function(ripple, "hum").names == ("hum_depth", "hum_period")


def test_components_are_the_terms_of_the_outer_sum():
    model = PEAK * LINE + models.Constant("floor") + (lambda x, a: a * x) + (lambda x, b: b * x**2)
    parts = model.components(X, PARAMS | {"floor_offset": 4.0, "a": 1.0, "b": 1.0})
    assert list(parts) == ["peak * Linear", "floor", "lambda", "lambda 4"]
    np.testing.assert_allclose(list(parts.values()), [BELL * RAMP, np.full_like(X, 4), X, X**2])
    assert list(PEAK.components(X, PARAMS)) == ["peak"]


def test_a_constant_takes_the_shape_of_an_image():
    model, xy = models.Gaussian2D() + models.Constant(), np.mgrid[:4, :3]
    params = dict(zip(model.names, (1.0, 2.0, 1.0, 0.5, 7.0), strict=True))
    np.testing.assert_array_equal(model.components(xy, params)["Constant"], np.full((4, 3), 7))
    np.testing.assert_array_equal(model(xy, **params), model(tuple(np.ogrid[:4, :3]), **params))


def test_a_factor_has_no_figures_and_none_hides_a_parameter():
    assert list((PEAK + LINE).derived(PARAMS)) == ["peak_area", "peak_fwhm"]
    assert (PEAK * LINE).derived(PARAMS) == {}
    model = PEAK + (lambda x, peak_area: peak_area * x)
    assert list(model.derived(PARAMS | {"peak_area": 1.0})) == ["peak_fwhm"]


def test_models_are_values():
    def make():
        return PEAK * models.Polynomial(2) + models.Function(ripple, "hum")

    assert pickle.loads(pickle.dumps(make())) == make() != PEAK
    assert len({make(), make(), models.Gaussian(), models.Lorentzian(), PEAK + LINE, PEAK * LINE}) == 5
    with pytest.raises(AttributeError):
        PEAK.label = "other"


def test_scipy_takes_a_model():
    model = PEAK + LINE
    found, _ = scipy.optimize.curve_fit(model, X, BELL + RAMP, list(model.guess(X, BELL + RAMP).values()))
    np.testing.assert_allclose(found, list(PARAMS.values()), rtol=1e-6)


def test_a_model_passes_the_checks_of_jax():
    model, y = PEAK + LINE, BELL + RAMP
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        fit = jaxlm.curve_fit(model, X, y + 0.01 * np.cos(X**3))
    assert fit.params == pytest.approx(PARAMS, abs=0.02)


@pytest.mark.parametrize(
    "mistake, error, remedy",
    [
        (lambda: models.Gaussian() + models.Lorentzian(), ValueError, "a label of its own"),
        (lambda: PEAK + models.Linear, TypeError, r"Write Linear\(\)"),
        (lambda: PEAK + 1, TypeError, r"use Constant\(\)"),
        (lambda: X * PEAK, TypeError, "got ndarray"),
        (lambda: PEAK + (lambda x, *p: x), TypeError, "a name for each"),
        (lambda: PEAK + (lambda t, x: x), ValueError, "Rename it"),
        (lambda: models.Gaussian2D() + LINE, ValueError, "For a background in two"),
        (lambda: models.Gaussian("two words"), ValueError, "must be a name"),
        (lambda: models.Gaussian(1.0), TypeError, "in p0"),
        (lambda: models.Polynomial("base"), ValueError, r"Polynomial\(2, 'base'\)"),
        (lambda: PEAK(X, 1, 2), TypeError, "peak_width"),
        (lambda: models.Gaussian2D()(X, 1, 2, 3, 4), ValueError, "a pair"),
        (lambda: PEAK.derived({"height": 1}), ValueError, "lacks"),
        (lambda: PEAK.guess(X, BELL, known={"center": 2}), ValueError, "peak_center"),
        (lambda: PEAK.guess(X, BELL[1:]), ValueError, "a point of x for each"),
        (lambda: PEAK.guess(X, np.stack([BELL, BELL])), ValueError, "jax.vmap"),
        (lambda: PEAK.guess(X, BELL + 1j), TypeError, "real numbers"),
    ],
)
def test_a_mistake_gets_its_remedy(mistake, error, remedy):
    with pytest.raises(error, match=remedy):
        mistake()
