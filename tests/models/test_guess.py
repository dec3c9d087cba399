"""Starts from the data. `python -m benchmarks guesses` runs the same sweeps at length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import models
from jaxlm._numpy.eager import Eager
from tests.compilations import compilations
from tests.models import sweeps
from tests.problems import nist
from tests.problems.reference import require_reference

X = np.linspace(0.0, 10.0, 120)
NOISE = 0.01 * np.random.default_rng(0).normal(size=X.shape)
GAUSSIAN, DECAY, LINE, CONSTANT = models.Gaussian, models.ExponentialDecay, models.Linear(), models.Constant()
PAIR = GAUSSIAN("a") + GAUSSIAN("b") + LINE


def bell(height, center, width, x=X):
    return height * np.exp(-0.5 * ((x - center) / width) ** 2)


def floats(values):
    return {name: float(value) for name, value in values.items()}


def assert_leads_to(model, x, truth, noise=0.01, **options):
    """Check that a fit from the guess ends as low as one from the true parameters."""
    truth, values = dict(zip(model.names, truth, strict=True)), jax.jit(model)(x, *map(float, truth))
    curve = sweeps.Curve(x, values + noise * np.random.default_rng(1).normal(size=values.shape), truth)
    start = model.guess(x, curve.y, **options)
    assert sweeps.cost_from(model, curve, start) <= (1 + sweeps.SAME_COST) * sweeps.cost_from(
        model, curve, truth
    )


@pytest.mark.parametrize("name", sweeps.CASES)
def test_sweep(name):
    curves = [sweeps.draw(name, seed, sizes=[200]) for seed in range(12)]
    assert all(sweeps.reaches_best(name, curve) for curve in curves)


@pytest.mark.parametrize("name", ["Gauss1", "Gauss2", "Gauss3", "Lanczos3"])
def test_nist_without_a_start(name):
    require_reference("nist")
    problem, is_gauss = nist.load(name), name != "Lanczos3"
    model = DECAY() + GAUSSIAN("a") + GAUSSIAN("b") if is_gauss else DECAY("a") + DECAY("b") + DECAY("c")
    found = np.array(list(jaxlm.curve_fit(model, *problem.args).params.values()))
    # NIST's widths are those of exp(-(x / width)²).
    assert nist.digits(found * ([1, 1, 1, 1, 2**0.5, 1, 1, 2**0.5] if is_gauss else 1), problem.certified) > 6


@pytest.mark.parametrize(
    "model, truth",
    [
        (PAIR, (1, 5, 0.4, 0.9, 6.1, 0.4, 0.1, 0)),
        (PAIR, (1, 5, 1.5, -0.5, 5.2, 0.15, 0.1, 0)),
        (GAUSSIAN() + CONSTANT, (1, 7.7, 2.8, 1)),
        (DECAY("a") + DECAY("b"), (1, 0.3, -1, 2)),
        (models.Step("a") + models.Step("b") + CONSTANT, (1, 2.5, 0.2, 0.9, 6.4, 0.3, 1)),
        (models.DampedSine("a") + models.DampedSine("b"), (1, 1.1, 0, 0.1, 0.4, 1.4, 2, 0.3)),
        (models.Step() * DECAY() + CONSTANT, (1, 2, 0.2, 2, 0.55, 0.2)),
        ((GAUSSIAN() + CONSTANT) * DECAY(), (0.4, 6, 0.2, 1, 1, 0.1)),
    ],
    ids=["merged", "dip", "broad", "rise", "steps", "beats", "pulse", "absorbed"],
)
def test_harder_sums_and_products(model, truth):
    assert_leads_to(model, X, truth)


def test_narrow_features_among_many_points():
    assert_leads_to(PAIR, np.linspace(0, 10, 5000), (1, 7.1, 0.005, 0.4, 2.3, 0.01, 0.1, 0))
    spots = models.Gaussian2D("a") + models.Gaussian2D("b") + CONSTANT
    assert_leads_to(spots, np.mgrid[:60, :40].astype(float), (1, 11.3, 30.2, 1, 0.5, 47.5, 8.1, 2, 1))


def test_replicates_and_a_dose_of_zero():
    assert_leads_to(
        models.Hill() + CONSTANT, np.repeat([0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5], 3), (-1, 5e-8, 1.2, 1)
    )


def test_like_terms_come_in_ascending_order():
    for left, right in (1, 0.3), (0.3, 1):
        start = PAIR.guess(X[::-1], (bell(left, 3, 0.3) + bell(right, 7, 0.3) + NOISE)[::-1])
        assert [start["a_center"], start["b_center"]] == pytest.approx([3, 7], abs=0.05)


def test_unlike_shapes_take_the_peaks_that_they_fit_and_else_go_by_size():
    model = models.Voigt("main") + GAUSSIAN("side") + LINE
    for main, side in (3, 7), (7, 3):
        winged = 0.5 / (1 + ((X - main) / 0.3) ** 2) + bell(1, side, 0.4)
        for y in winged, bell(1, main, 0.4) + bell(0.5, side, 0.3):
            start = model.guess(X, y + NOISE)
            assert [start["main_center"], start["side_center"]] == pytest.approx([main, side], abs=0.05)


def test_known_starts_come_back_and_steer_the_rest():
    y = bell(1, 2, 0.5) + bell(0.3, 5, 0.15) + bell(0.1, 8, 0.3) + NOISE
    start = PAIR.guess(X, y, known={"a_center": 5.1})
    assert start["a_center"] == 5.1
    assert [start["a_height"], start["a_width"], start["b_center"]] == pytest.approx([0.3, 0.15, 2], rel=0.2)
    assert PAIR.guess(X, y, known={"a_width": 0.1})["a_center"] == pytest.approx(5, abs=0.05)


def test_a_known_height_tells_a_dip_from_a_peak():
    y = bell(1, 3, 0.3) + bell(-0.3, 7, 0.3) + NOISE
    assert jaxlm.curve_fit(GAUSSIAN(), X, y, {"height": -1}).params["center"] == pytest.approx(7, abs=0.02)
    assert PAIR.guess(X, y, known={"a_height": -1})["a_center"] == pytest.approx(7, abs=0.2)


def test_a_falling_sigmoid_has_a_negative_height_unless_the_starts_say_otherwise():
    model, y = models.Logistic() + CONSTANT, 100 / (1 + np.exp(2 * (X - 4))) + NOISE
    for known, sign in ({}, -1), ({"height": 100}, 1), ({"offset": 0}, 1), ({"offset": 100}, -1):
        assert np.sign(model.guess(X, y, known=known)["rate"]) == -sign
        found = jaxlm.curve_fit(model, X, y, known).params
        assert [found["height"], found["rate"]] == pytest.approx([100 * sign, -2 * sign], rel=1e-3)


def test_a_known_amplitude_leaves_the_scale_to_the_other_factor():
    start = (GAUSSIAN() * LINE).guess(X, bell(50, 4, 1) * (1 + 0.1 * X), known={"height": 1, "center": 4})
    assert start["intercept"] + 4 * start["slope"] == pytest.approx(70, rel=0.15)


def test_missing_points_may_hold_anything():
    model, is_missing = DECAY() + CONSTANT, np.arange(len(X)) % 7 == 0
    x, y = np.where(is_missing, -1e30, X), np.where(is_missing, 1e30, 2 * np.exp(-0.7 * X) + 1)
    starts = [
        model.guess(x, y, weights=~is_missing),
        model.guess(x, np.where(is_missing, np.nan, y)),
        model.guess(np.where(is_missing, np.nan, x), y),
        jax.jit(lambda x, weights: model.guess(x, y, weights=weights))(x, 1.0 * ~is_missing),
    ]
    for start in starts:
        assert floats(start) == pytest.approx({"amplitude": 2, "rate": 0.7, "offset": 1}, rel=0.1)


def test_weights_decide_between_peaks():
    start = GAUSSIAN().guess(X, bell(1, 3, 0.3) + bell(0.2, 7, 0.3), weights=np.where(X < 5, 1e-9, 1e-7))
    assert start["center"] == pytest.approx(7, abs=0.2)


def test_the_linear_parameters_of_a_function_are_solved_and_its_defaults_kept():
    def background(x, depth, floor, unknown, period=4.0):
        return depth * jnp.sin(2 * np.pi * x / period) * scale + floor + 0 * jnp.tanh(unknown)

    model, y = GAUSSIAN() + background, bell(1, 6, 0.2) + 5 * np.sin(np.pi * X / 2) + 30
    for scale in 1.0, 2.0:  # What it closes over is read afresh.
        start = floats(model.guess(X, y))
        assert "unknown" not in start and start["period"] == 4
        assert [start["center"], scale * start["depth"], start["floor"]] == pytest.approx(
            [6, 5, 30], rel=0.02
        )


def test_a_function_with_an_array_parameter_is_a_background_too():
    basis = np.cos(np.outer(X, [0, 0.5, 1]))
    model, y = GAUSSIAN() + (lambda x, modes: basis @ modes), bell(1, 6, 0.2) + basis @ [30, 9, -7] + NOISE
    assert model.guess(X, y, known={"modes": np.zeros(3)})["center"] == pytest.approx(6, abs=0.1)


def test_a_function_as_a_factor_or_in_plain_numpy():
    start = (GAUSSIAN() * (lambda x: jnp.exp(-x))).guess(X, bell(1000, 6, 0.3) * np.exp(-X))
    assert start["center"] == pytest.approx(6, abs=0.2)
    model = GAUSSIAN() + (lambda x, rate=0.5: 9 * np.exp(-rate * np.asarray(x)))
    assert model.guess(X, bell(1, 6, 0.3) + 9 * np.exp(-X / 2))["center"] == pytest.approx(6, abs=0.2)


ALL_KINDS = [
    models.Voigt() + models.Polynomial(3),
    models.Hill() + models.PowerLaw("tail"),
    models.Logistic("a") + models.Step("b") + DECAY(),
    models.DampedSine() * models.Lorentzian(),
    models.EllipticalGaussian2D() + CONSTANT,
]


@pytest.mark.parametrize("model", ALL_KINDS, ids=repr)
@pytest.mark.parametrize("dtype, size", [(np.float64, 1), (np.float64, 3), (np.float32, 140)])
def test_any_data_give_a_finite_start_within_the_bounds(model, dtype, size):
    ramp, rng = np.arange(size, dtype=float), np.random.default_rng(0)
    for x in ramp, -ramp, 0 * ramp, 0 * ramp + 5, 1e9 + 100 * ramp, 1e-20 * ramp, np.nan * ramp:
        for y in 0 * ramp, 0 * ramp - 1e30, 1e-30 * rng.normal(size=size), 1e9 * (ramp == 0), np.nan * ramp:
            start = model.guess(dtype(np.stack([x, x[::-1]]) if "2D" in repr(model) else x), dtype(y))
            assert list(start) == list(model.names)
            for name, value in start.items():
                assert value.dtype == dtype and np.isfinite(value), name
                assert np.clip(value, *model.bounds.get(name, (-np.inf, None))) == value, name


@pytest.mark.parametrize("model", ALL_KINDS, ids=repr)
def test_a_concrete_x_in_a_trace_gives_the_same_start(model):
    x = np.random.default_rng(0).permutation(np.linspace(0.1, 10, 150))
    y = bell(1, 6, 0.5, x) + np.tanh(x - 3) + 0.01 * np.cos(x**3)
    x = np.stack([x, np.roll(x, 1)]) if "2D" in repr(model) else x
    # On NumPy, which spares the test a compilation.
    traced = Eager(lambda y: model.guess(x, y))(y)
    assert floats(traced) == pytest.approx(floats(model.guess(x, y)), rel=1e-4)


def test_concrete_data_compile_nothing():
    x = np.linspace(0, 10, 333)
    each = PAIR, models.DampedSine() * DECAY("fade"), GAUSSIAN() + (lambda x, a: a * x)
    assert compilations(lambda: [model.guess(x, bell(1, 4, 1, x)) for model in each])[1] == 0


@pytest.mark.usefixtures("default_mode")
@pytest.mark.parametrize("traces_x", [False, True])
def test_each_curve_gets_its_own_start_under_vmap(traces_x):
    model = PAIR if traces_x else GAUSSIAN("a") + CONSTANT
    x, centers = np.random.default_rng(0).permutation(np.linspace(0, 10, 150)), np.linspace(1, 6, 8)
    ys = bell(1, centers[:, None], 0.3, x) + bell(0.3, 8.5, 0.3, x) + 2
    ys[::2, :10] = np.nan
    mapped = jax.jit(jax.vmap(lambda own, y: model.guess(own if traces_x else x, y), (None, 0)))
    starts = mapped(x, ys)
    assert starts["a_center"].dtype == np.float32
    np.testing.assert_allclose(starts["a_center"], centers, atol=0.2)


def test_curves_with_their_own_x_and_known_starts_under_vmap():
    xs, centers = np.stack([X, 100 * X]), np.array([3.0, 700.0])
    y = bell(1, 3, 0.2) + bell(1, 7, 0.6)
    starts = jax.jit(jax.vmap(lambda x, center: GAUSSIAN().guess(x, y, known={"center": center})))(
        xs, centers
    )
    np.testing.assert_allclose(starts["width"], [0.2, 60], rtol=0.3)
