"""Each model's values, derivatives and derived figures, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from jaxlm import models

X = np.linspace(0.0, 6.0, 25)
XY = np.stack(np.meshgrid(np.linspace(-3, 5, 9), np.linspace(-2, 6, 7)))


def _normal_2d(covariance):
    spot = stats.multivariate_normal([1, 2], covariance)
    return 3 * spot.pdf(np.moveaxis(XY, 0, -1)) / spot.pdf([1, 2])


# A model, its parameters, and its values on X or XY.
FORMULAS = [
    (models.Gaussian(), (3, 2, 0.5), 3 * stats.norm.pdf(X, 2, 0.5) / stats.norm.pdf(0, 0, 0.5)),
    (models.Lorentzian(), (3, 2, 0.5), 3 * stats.cauchy.pdf(X, 2, 0.5) / stats.cauchy.pdf(0, 0, 0.5)),
    (models.PseudoVoigt(), (3, 2, 1, 0.25), 0.75 / (1 + (X - 2) ** 2) + 2.25 * 0.5 ** ((X - 2) ** 2)),
    (models.Voigt(), (3, 2, 0.5, 0.2), 3 * special.voigt_profile(X - 2, 0.5, 0.2)),
    (models.ExponentialDecay(), (3, 0.5), 3 * np.exp(-X / 2)),
    (models.PowerLaw(), (3, 0.5), 3 * np.sqrt(X)),
    (models.Logistic(), (3, 2, -4), 3 * special.expit(8 - 4 * X)),
    (models.Hill(), (3, 2, 1.5), 3 * X**1.5 / (2**1.5 + X**1.5)),
    (models.Hill(), (3, 2, -1.5), 3 / (1 + (X / 2) ** 1.5)),
    (models.Step(), (3, 2, 0.5), 3 * stats.norm.cdf(X, 2, 0.5)),
    (models.DampedSine(), (3, 0.7, 1, 0.5), 3 * np.exp(-X / 2) * np.sin(1.4 * np.pi * X + 1)),
    (models.Constant(), (3,), np.full_like(X, 3)),
    (models.Linear(), (3, 2), 3 * X + 2),
    (models.Polynomial(0), (3,), np.full_like(X, 3)),
    (models.Polynomial(3), (1, 2, 3, 4), np.polyval([4, 3, 2, 1], X)),
    (models.Gaussian2D(), (3, 1, 2, 1.5), _normal_2d(2.25)),
    (models.EllipticalGaussian2D(), (3, 1, 2, 2, 1, 0.5), _normal_2d([[4, 1], [1, 1]])),
]
each_formula = pytest.mark.parametrize(
    "model, parameters, expected", FORMULAS, ids=[repr(f[0]) for f in FORMULAS]
)


@each_formula
def test_values_and_derivatives(model, parameters, expected):
    x, point = XY if expected.ndim == 2 else X, np.array(parameters, float)
    values = jax.jit(lambda p: model(x, *p))
    np.testing.assert_allclose(values(point), expected, rtol=1e-12, atol=1e-14)
    # X starts at zero, where powers of x have no derivative unless care is taken.
    differences = [(values(point + h) - values(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(jax.jit(jax.jacrev(values))(point), np.stack(differences, -1), atol=1e-7)


@pytest.mark.parametrize(
    "model, parameters, expected", [each for each in FORMULAS if each[0].bounds], ids=repr
)
def test_nothing_is_nan_on_the_bounds(model, parameters, expected):
    x, given = XY if expected.ndim == 2 else X, dict(zip(model.names, map(float, parameters), strict=True))
    both = jax.jit(lambda p: (model(x, **p), jax.jacfwd(lambda p: model(x, **p))(p)))
    ends = [{name: end} for name, pair in model.bounds.items() for end in pair if end is not None]
    for end in *ends, {name: pair[0] for name, pair in model.bounds.items()}:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both(given | end))), end


OFFSETS = np.concatenate([[0], np.geomspace(1e-3, 1e6, 300)])
WIDTHS = [(1, 0), (1, 1e-9), (1, 0.01), (1, 1), (0.02, 1), (1e-9, 1), (0, 1)]


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-14), (np.float32, 2e-6)])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_voigt_is_accurate_to_rounding(dtype, tolerance, unit):
    for widths in WIDTHS:
        x, (sigma, gamma) = dtype(unit * OFFSETS), dtype(unit) * np.array(widths, dtype)
        expected = special.voigt_profile(np.float64(x), np.float64(sigma), np.float64(gamma))
        found = models.Voigt()(x, 1, 0, sigma, gamma)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * expected[0])
        if widths[1] >= 0.01:  # Its wings are then accurate relative to themselves.
            np.testing.assert_allclose(found, expected, rtol=1000 * tolerance)


def test_voigt_has_the_derivatives_of_the_faddeeva_function():
    x = np.linspace(-8, 8, 41)
    first = jax.jit(jax.jacfwd(lambda p: models.Voigt()(x, 1, *p)))
    second = jax.jit(jax.jacfwd(first))
    for sigma, gamma in (1, 0), (1, 0.3), (0.4, 1):
        z, scale = (x + 1j * gamma) / (sigma * np.sqrt(2)), sigma**2 * np.sqrt(2 * np.pi)
        w = special.wofz(z)
        slope = 2j / np.sqrt(np.pi) - 2 * z * w
        expected = np.stack([-slope / np.sqrt(2), -z * slope - w, 1j * slope / np.sqrt(2)], -1).real / scale
        point = np.array([0.0, sigma, gamma])
        np.testing.assert_allclose(first(point), expected, atol=1e-12)
        # It spreads in sigma as heat does.
        np.testing.assert_allclose(sigma * second(point)[:, 0, 0], expected[:, 1], atol=1e-11)
    lorentzian = jax.jacfwd(lambda p: 1 / (np.pi * p[2] * (1 + ((x - p[0]) / p[2]) ** 2)))
    np.testing.assert_allclose(
        first(np.array([0.0, 0, 1])), jax.jit(lorentzian)(np.array([0.0, 0, 1])), atol=1e-12
    )


def _curve_and_figures(model, parameters):
    params = dict(zip(model.names, map(float, parameters), strict=True))
    curve = jax.jit(lambda x: model(x, **params))
    return lambda x: np.asarray(curve(x))[()], params | jax.device_get(jax.jit(model.derived)(params))


@pytest.mark.parametrize("model, parameters", [each[:2] for each in FORMULAS[:4]], ids=repr)
def test_the_figures_of_a_peak(model, parameters):
    curve, figures = _curve_and_figures(model, parameters)
    assert figures["height"] == pytest.approx(curve(2.0), rel=1e-12)
    assert figures["height"] / 2 == pytest.approx(curve(2 + figures["fwhm"] / 2), rel=1e-12)
    assert figures["area"] == pytest.approx(integrate.quad(curve, -np.inf, np.inf)[0], rel=1e-8)


def test_the_full_width_of_a_voigt_has_its_derivatives():
    def exact(widths):
        half = special.voigt_profile(0, *widths) / 2
        return 2 * optimize.brentq(lambda x: special.voigt_profile(x, *widths) - half, 0, 9, xtol=1e-15)

    def ours(widths):
        return models.Voigt().derived({"area": 1, "center": 0, "sigma": widths[0], "gamma": widths[1]})[
            "fwhm"
        ]

    point = np.array([0.5, 0.8])
    expected = [(exact(point + h) - exact(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(ours))(point), expected, rtol=1e-8)


def test_the_figures_of_decays_and_sigmoids():
    curve, figures = _curve_and_figures(models.ExponentialDecay(), (3, 0.7))
    assert [curve(figures["half_life"]), curve(figures["lifetime"])] == pytest.approx([1.5, 3 / np.e])
    curve, figures = _curve_and_figures(models.DampedSine(), (3, 2, 1, 0.7))
    assert curve(figures["period"]) == pytest.approx(curve(0.0) * 0.5 ** (0.5 / figures["half_life"]))
    for model in models.Logistic(), models.Step():
        curve, figures = _curve_and_figures(model, (3, 2, 0.7))
        assert curve(2 + figures["rise"] / 2) == pytest.approx(2.7)
    curve, figures = _curve_and_figures(models.Hill(), (3, 2, -1.5))
    assert [curve(figures["x10"]), curve(figures["x90"])] == pytest.approx([0.3, 2.7])


def test_the_figures_of_spots():
    fine = np.stack(np.meshgrid(*[np.arange(-20, 20, 0.5)] * 2))
    curve, figures = _curve_and_figures(models.Gaussian2D(), (3, 1, 2, 1.5))
    assert figures["volume"] == pytest.approx(curve(fine).sum() / 4)
    assert curve((1.0, 2 + figures["fwhm"] / 2)) == pytest.approx(1.5)
    curve, figures = _curve_and_figures(models.EllipticalGaussian2D(), (3, 1, 2, 2, 1, -0.5))
    variances, axes = np.linalg.eigh([[4, -1], [-1, 1]])
    assert figures["volume"] == pytest.approx(curve(fine).sum() / 4)
    assert [figures["minor"], figures["major"]] == pytest.approx(np.sqrt(variances))
    assert jnp.tan(figures["angle"]) == pytest.approx(axes[1, 1] / axes[0, 1])


@pytest.mark.parametrize("sigma", [1e-12, 1e-7, 5e-5, 2e-4])
def test_a_voigt_near_a_lorentzian_spreads_as_heat_does(sigma):
    x = np.linspace(-3, 3, 7)
    slope = jax.jacfwd(lambda sigma: models.Voigt()(x, 1, 0, sigma, 1.0))(sigma)
    np.testing.assert_allclose(slope, sigma * 2 * (3 * x**2 - 1) / (np.pi * (1 + x**2) ** 3), rtol=1e-6)


def test_integers_do_not_wrap_round():
    np.testing.assert_allclose(models.Gaussian()(np.uint8([0, 2]), 1, 2, 1), [np.exp(-2), 1])
    assert models.Polynomial(2)(np.int16([300]), 0, 0, 1) == 90_000
