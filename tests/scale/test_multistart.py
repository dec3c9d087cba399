"""`multistart`, against minima that are known."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest

import jaxlm
from tests.problems import nist, reference
from tests.problems.starts import box_around

KEY = jax.random.key(0)
BOX = [-5, -5], [5, 5]
HIMMELBLAU = np.array([[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]])


def himmelblau(p, unit=1.0, origin=0.0):
    x, y = (p - origin) / unit
    return [x**2 + y - 11, x + y**2 - 7]


def search(unit=(1, 1), origin=(0, 0), **options):
    """Every call shares one compiled program."""
    unit, origin = np.array([unit, origin], float)
    bounds = origin - 5 * np.abs(unit), origin + 5 * np.abs(unit)
    return jaxlm.multistart(himmelblau, 200, (unit, origin), bounds=bounds, key=KEY, **options)


def real_minima(found):
    minima = np.asarray(found.minima)[np.asarray(found.counts) > 0]
    return minima[np.argsort(minima[:, 0])]


@pytest.mark.parametrize(
    "unit, origin", [((1, 1), (0, 0)), ((1e-12, 1e9), (0, 0)), ((1, 1), (1e6, -3)), ((1, 1), (-3, -2))]
)
def test_himmelblau_has_four_minima_whatever_the_units_and_origin(unit, origin):
    found = search(unit, origin)
    np.testing.assert_allclose((real_minima(found) - origin) / unit, HIMMELBLAU, atol=1e-5)
    assert found.counts.sum() == found.solutions.success.sum() == 200
    assert found.best.success and found.best.cost == found.costs[0] == found.solutions.cost.min()
    assert np.isnan(found.minima[4:]).all() and np.isposinf(found.costs[4:]).all()


def test_report_and_plot_list_the_minima():
    found = search()
    lines = str(found).splitlines()
    assert "200 of 200 starts succeeded, in 4 distinct minima" in lines[0]
    assert [int(line.split()[2]) for line in lines[2:-1]] == list(found.counts[:4])
    assert "probably the lowest" in lines[-1]
    assert "[3, 2]" in found.message
    ax = found.plot(matplotlib.figure.Figure().subplots())
    assert [len(line.get_xdata()) for line in ax.lines] == list(found.counts[:4])


def test_when_every_start_fails_the_result_says_why():
    found = search(max_steps=0)
    assert not found.best.success and not found.counts.any()
    assert found.best.cost == found.solutions.cost.min()
    assert "Every start failed" in found.message and "200 failed with MAX_STEPS" in found.message
    heights = found.plot(matplotlib.figure.Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_array_equal(heights, np.sort(found.solutions.cost))


def tilted_wells(p, tilt):
    return (p["x"] ** 2 - 1) ** 2 + tilt * p["x"] + jnp.sum((p["rest"] - 1) ** 2)


def test_minimize_per_pixel_in_float32_with_a_gradient_through_the_best():
    starts = {"x": np.linspace(-2, 2, 10, dtype="float32"), "rest": np.zeros((10, 2), "float32")}

    def best(tilt):
        found = jaxlm.multistart(tilted_wells, starts, (tilt,), solver=jaxlm.minimize, method="nielsen")
        return found.best.x["x"], found

    tilts = np.float32([0.3, -0.2, np.nan])
    slopes, found = jax.jit(jax.vmap(jax.grad(best, has_aux=True)))(tilts)
    for pixel, tilt in enumerate(tilts[:2]):
        wells = np.sort(np.roots([4, 0, -4, tilt]))[[0, 2] if tilt > 0 else [2, 0]]
        np.testing.assert_allclose(found.minima["x"][pixel, :2], wells, rtol=1e-5)
        np.testing.assert_allclose(slopes[pixel], -1 / (12 * wells[0] ** 2 - 4), rtol=1e-4)
    assert list((found.counts > 0).sum(axis=1)) == [2, 2, 0] and slopes[2] == 0
    assert found.costs.dtype == np.float32 and "2 of 3 fits succeeded" in str(found)
    assert "NONFINITE_RESIDUAL" in jax.tree.map(lambda leaf: leaf[2], found).message
    with pytest.raises(ValueError, match="pick one"):
        found.plot()


@pytest.mark.parametrize("name", ["BoxBOD", "MGH09"])
def test_drawn_starts_reach_the_certified_cost(name):
    reference.require_reference("nist")
    problem = nist.load(name)
    found = jaxlm.multistart(
        problem.residual, 256, problem.args, bounds=box_around(problem.certified), key=KEY
    )
    assert found.best.success
    np.testing.assert_allclose(2 * found.best.cost, problem.rss, rtol=1e-9)


def jump(landing, x0, args, bounds, **_):
    """A solver that needs no compiling: `landing(x0)` gives x, the cost and whether it succeeded."""
    x, cost, success = landing(x0)
    status = jnp.where(success, jaxlm.Status.CONVERGED, jaxlm.Status.STALLED)
    fields = dict.fromkeys(field.name for field in dataclasses.fields(jaxlm.Solution))
    return jaxlm.Solution(**fields | {"_x": x, "cost": cost, "success": success, "status": status})


def draws(bounds, **options):
    found = jaxlm.multistart(lambda x: (x, 0.0, True), 50, solver=jump, bounds=bounds, key=KEY, **options)
    return found.solutions.x


def assert_one_in_each_slice(values, low, high):
    np.testing.assert_array_equal(np.sort(np.floor(50 * (values - low) / (high - low))), np.arange(50))


def test_draws_fill_the_box_and_are_logarithmic_over_decades():
    x = np.asarray(draws(([0, 1e-3, -1e4, 2, 7], [1e6, 1e3, -1, 20, 7])))
    assert_one_in_each_slice(x[:, 0], 0, 1e6)
    assert_one_in_each_slice(np.log10(x[:, 1]), -3, 3)
    assert_one_in_each_slice(np.log10(-x[:, 2]), 0, 4)
    assert_one_in_each_slice(x[:, 3], 2, 20)
    assert (x[:, 4] == 7).all() and abs(np.corrcoef(x[:, 0], x[:, 3])[0, 1]) < 0.5


def test_sampling_overrides_and_the_fuller_bound_gives_the_structure():
    bounds = 1, {"a": 10, "b": [1e4, 1e4]}
    assert_one_in_each_slice(draws(bounds, sampling="linear")["b"][:, 1], 1, 1e4)
    assert_one_in_each_slice(np.log10(draws(bounds, sampling="log")["a"]), 0, 1)


@pytest.mark.parametrize("seed, cells", [(0, 2), (1, 6), (2, 30)])
def test_minima_and_counts_agree_with_a_known_grouping(seed, cells):
    starts = np.random.default_rng(seed).uniform(-cells / 2, cells / 2, (3000, 3))

    def landing(x0):
        cell = jnp.round(x0)
        return cell + 1e-9 * jnp.sin(50 * x0), cell @ cell, x0[0] < 0.4 * cells

    found = jaxlm.multistart(landing, starts, solver=jump)
    expected, counts = np.unique(np.round(starts[starts[:, 0] < 0.4 * cells]), axis=0, return_counts=True)
    real = np.asarray(found.counts) > 0
    got, order = np.unique(np.round(np.asarray(found.minima)[real]), axis=0, return_index=True)
    assert real.sum() == len(expected) and (np.diff(np.asarray(found.costs)[real]) >= 0).all()
    np.testing.assert_array_equal(got, expected)
    np.testing.assert_array_equal(np.asarray(found.counts)[order], counts)


def test_close_minima_at_the_low_end_of_many_decades_stay_apart():
    def landing(x0):
        return jnp.where(x0 < 1, 1e-5, 2e-5), 1.0, True

    found = jaxlm.multistart(landing, 50, solver=jump, bounds=(1e-6, 1e2), key=KEY)
    assert (found.counts > 0).sum() == 2


def test_best_is_a_success_and_a_lower_failure_is_reported():
    found = jaxlm.multistart(lambda x: (x, x, x > 0), np.arange(-2.0, 48), solver=jump)
    assert found.best.x == 1 and "3 of the failures went below" in found.message
    assert "found only once" in found.message and "37 more" in found.message


TIMES = np.linspace(0, 4, 60)
FREQUENCIES = {"a": 0, "c": -np.inf, "w": 1}, {"w": 15}


def wave(p, y):
    return p["a"] * jnp.sin(p["w"] * TIMES) + p["c"] - y


@pytest.mark.parametrize("transform", [lambda search: search, jax.jit])
def test_linear_parameters_need_no_bounds(transform):
    search = transform(lambda y: jaxlm.multistart(wave, 24, (y,), bounds=FREQUENCIES, key=KEY))
    for scale in 1e-9, 1, 1e9:
        found = search(scale * (2 * np.sin(7 * TIMES) - 30))
        np.testing.assert_allclose(jax.tree.leaves(found.best.x), [2 * scale, -30 * scale, 7], rtol=1e-8)
        assert found.best.success and np.all(found.solutions.x["a"] >= 0)


@pytest.mark.parametrize("count", [9, 999])
def test_other_parameters_do_need_bounds(count):
    with pytest.raises(ValueError, match="open box, and parameter 2 lacks"):
        jaxlm.multistart(wave, count, (TIMES,), bounds=({"w": 1}, {"a": 1, "c": 1, "w": None}), key=KEY)
    with pytest.raises(ValueError, match="open box, and parameter 0 lacks"):
        jaxlm.multistart(wave, count, (TIMES,), bounds=FREQUENCIES, key=KEY, solver=jaxlm.minimize)


@pytest.mark.parametrize(
    "starts, options, remedy",
    [
        (9, {"key": KEY}, "Pass bounds="),
        (9, {"key": KEY, "bounds": ([0, 0], None)}, "open box"),
        (9, {"key": KEY, "bounds": (-np.inf, np.inf)}, "open box"),
        (9, {"key": KEY, "bounds": ([0, 0], [1, np.inf])}, "parameter 1 lacks"),
        (9, {"key": KEY, "bounds": ([2, 2], [1, 3])}, "lower above upper"),
        (9, {"bounds": BOX}, "jax.random.key"),
        (9, {"bounds": BOX, "key": 0}, "jax.random.key"),
        (9, {"bounds": BOX, "key": KEY, "sampling": "log"}, "includes 0"),
        (9, {"bounds": BOX, "key": KEY, "sampling": "logs"}, "Did you mean 'log'"),
        (9, {"bounds": BOX, "key": KEY, "fixed": [True, False]}, "equal bounds"),
        (0, {"bounds": BOX, "key": KEY}, "at least 1"),
        (1e3, {"bounds": BOX, "key": KEY}, "Python integer"),
        ([[1, 2], [3]], {}, "equally long"),
        ({"a": np.ones(3), "b": np.ones(4)}, {}, "one row per start"),
        ([{"a": 1.0}, {"a": 2.0}], {}, "one row per start"),
        ([np.ones(2), np.ones(2)], {}, "numpy.stack"),
        (np.ones((0, 2)), {}, "holds no numbers"),
        ([[1, np.nan]], {}, "starts holds NaN"),
        ([[1, 2]], {"key": KEY}, "only to draw"),
        ([[1, 2]], {"solver": "minimize"}, "jaxlm.minimize"),
        ([[1, 2]], {"solver": lambda *_, **__: 0}, "not a Solution"),
    ],
)
def test_bad_input_names_the_remedy(starts, options, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        jaxlm.multistart(himmelblau, starts, **options)
