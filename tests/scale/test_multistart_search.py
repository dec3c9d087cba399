"""`multistart` from drawn starts: what its search finds, what it drops, and when it trusts its result."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Status
from tests.problems import multimodal
from tests.scale.test_multistart import KEY, jump

SINUSOIDS = multimodal.MIXTURES["two sinusoids"]
sinusoids = functools.partial(SINUSOIDS.residuals, xp=jnp)


@pytest.fixture(scope="module")
def spectra():
    data, reference = SINUSOIDS.data(60, seed=1)
    search = jax.vmap(lambda y: jaxlm.multistart(sinusoids, 32, (y,), bounds=SINUSOIDS.bounds, key=KEY))
    return jax.device_get(jax.jit(search)(data)), data, reference


def test_two_sinusoids_are_found_and_the_doubtful_counted(spectra):
    found, _, reference = spectra
    right = multimodal.reaches(found.best.cost, reference)
    assert found.best.success.all() and right.mean() >= 0.95
    assert found.trusted.mean() > 0.3 and right[found.trusted].mean() >= 0.95
    assert f"{np.sum(~found.trusted)} are in doubt" in found.message


def test_a_dropped_start_is_no_success_no_failure_and_no_lower(spectra):
    found = spectra[0]
    dropped = found.solutions.status == Status.DROPPED
    assert dropped.shape == (60, 32) and dropped.any() and not found.solutions.success[dropped].any()
    assert (found.solutions.cost >= found.best.cost[:, None])[dropped].all()
    assert_array_equal(found.counts.sum(axis=1), found.solutions.success.sum(axis=1))
    most = np.argmax(dropped.sum(axis=1))
    message = jax.tree.map(lambda leaf: leaf[most], found).message
    assert f"Dropped: {dropped[most].sum()}," in message and "DROPPED" not in message


def test_a_search_on_numpy_agrees_with_the_compiled_one(spectra):
    found, data, _ = spectra
    alone = jaxlm.multistart(sinusoids, 32, (data[0],), bounds=SINUSOIDS.bounds, key=KEY)
    assert_allclose(alone.best.cost, found.best.cost[0], rtol=1e-9)
    assert (alone.solutions.status == Status.DROPPED).any()
    assert np.isclose(alone.solutions.cost, found.solutions.cost[0], rtol=1e-6).mean() > 0.8


def test_given_starts_are_solved_in_full(spectra):
    starts = np.random.default_rng(0).uniform(*SINUSOIDS.bounds, (12, 6))
    found = jaxlm.multistart(sinusoids, starts, (spectra[1][0],), bounds=SINUSOIDS.bounds)
    each = [jaxlm.least_squares(sinusoids, x0, (spectra[1][0],), bounds=SINUSOIDS.bounds) for x0 in starts]
    assert_array_equal(found.solutions.cost, [sol.cost for sol in each])
    assert not found.trusted and "in doubt" in found.message


PLANES = {name: multimodal.LANDSCAPES[name] for name in ("Rastrigin 2", "drop-wave", "Griewank 2")}


@jax.jit
def in_rounds(number, bounds):
    def value(x):
        return jax.lax.switch(number, [functools.partial(p.value, xp=jnp) for p in PLANES.values()], x)

    options = {"solver": jaxlm.minimize, "bounds": bounds, "max_starts": 200, "max_steps": 200}
    return jax.vmap(lambda key: jaxlm.multistart(value, 32, key=key, **options))(jax.random.split(KEY, 40))


@pytest.mark.parametrize("number, name", list(enumerate(PLANES)))
def test_rounds_go_on_until_the_best_is_trusted_and_that_is_right(number, name):
    found = jax.device_get(in_rounds(number, PLANES[name].bounds))
    right, spent = PLANES[name].is_least(found.best.cost), np.isfinite(found.solutions.cost).sum(axis=1)
    assert right.mean() >= 0.95 and found.trusted.mean() > 0.2 and right[found.trusted].mean() >= 0.95
    assert found.solutions.cost.shape == (40, 200) and set(spent) <= {*range(32, 200, 32), 200}
    assert (spent[~found.trusted] == 200).all() and (spent < 200).any()
    assert (found.solutions.status[np.isnan(found.solutions.cost)] == Status.DROPPED).all()


def test_rounds_outside_a_trace_stop_early_on_an_easy_problem():
    times = np.linspace(0, 2, 20)

    def decay(p):
        return p["height"] * jnp.exp(-p["rate"] * times) - 3 * np.exp(-times)

    found = jaxlm.multistart(decay, 16, bounds={"height": None, "rate": (0.1, 9)}, key=KEY, max_starts=99)
    assert found.trusted and found.solutions.success.sum() == 16
    assert "16 of 16 starts" in found.message and "other 83" in found.message


def test_a_search_under_a_robust_loss_in_float32_has_the_derivative_of_its_best():
    times = np.linspace(0, 4, 60, dtype="float32")
    y = 2 * np.sin(7 * times) + 9 * (np.arange(60) % 20 == 3).astype("float32")
    options = {"loss": "cauchy", "bounds": (np.float32([0.1, 1]), np.float32([5, 15]))}

    def wave(p, stretch):
        return p[0] * jnp.sin(p[1] * stretch * times) - y

    def frequency(stretch):
        return jaxlm.multistart(wave, 24, (stretch,), key=KEY, **options).best.x[1]

    value, slope = jax.jit(jax.value_and_grad(frequency))(np.float32(1))
    assert value.dtype == np.float32
    assert_allclose([value, slope], [7, -value], rtol=1e-3)


def landed(landing, starts):
    return jaxlm.multistart(landing, np.asarray(starts, float), solver=jump)


def test_the_chance_of_a_new_minimum_is_the_share_of_the_basins_not_yet_seen():
    def chance(starts):
        return jaxlm.multistart(
            lambda x: (jnp.floor(x), jnp.floor(x), True), starts, solver=jump
        ).chance_of_new

    starts = np.random.default_rng(0).uniform(0, 30, (300, 40))
    unseen = [1 - len(set(np.floor(row))) / 30 for row in starts]
    # It counts one lone start more than it saw, so that a few starts never give a chance of zero.
    assert_allclose(jax.jit(jax.vmap(chance))(starts).mean(), np.mean(unseen) + 1 / 40, atol=0.03)


def test_swapped_parameters_are_one_minimum_for_the_flag_but_mirror_images_are_not():
    orders = np.array([np.random.default_rng(seed).permutation(6) + 1 for seed in range(30)])
    swapped = landed(lambda x: (x, 1.0, True), orders)
    assert swapped.trusted and np.count_nonzero(swapped.counts) == len(np.unique(orders, axis=0))
    signs = np.random.default_rng(0).choice([-1, 1], orders.shape)
    assert not landed(lambda x: (x, 1.0, True), orders * signs).trusted


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_valley_of_equal_residuals_is_one_minimum_for_the_flag(noise):
    random, times = np.random.default_rng(0), np.linspace(0, 1, 9)
    y = np.exp(-times) + noise * random.normal(size=9)
    found = jaxlm.multistart(lambda p: jnp.exp(-p[0] * p[1] * times) - y, random.uniform(0.5, 2, (20, 2)))
    assert found.trusted and np.count_nonzero(found.counts) > 10


def test_lineages_that_agree_on_a_ring_around_the_lowest_minimum_are_not_trusted():
    def rings(x):
        radius = jnp.sqrt(x @ x + 1e-9)
        return jnp.array([0.7 * jnp.sin(radius), 0.03 * radius])

    each = [
        jaxlm.multistart(rings, 32, bounds=([-19] * 3, [22] * 3), key=jax.random.key(n)) for n in range(6)
    ]
    missed = [found for found in each if found.best.cost > 1e-6]
    assert missed and not any(found.trusted for found in missed)


def test_a_large_family_of_small_basins_is_no_evidence_against_a_lower_minimum():
    # Each parameter has two wells, and no start has all eight in the deeper.
    sides = np.random.default_rng(0).integers(0, 2, (300, 8))
    starts = np.vstack([1 + np.eye(8), 1 + sides[np.isin(sides.sum(axis=1), (3, 4, 5))]])
    found = landed(lambda x: (x, jnp.sum(x), True), starts)
    assert found.chance_of_new < 0.02 and not found.trusted


def test_a_misspelt_option_names_the_solver():
    with pytest.raises(TypeError, match="least_squares"):
        jaxlm.multistart(jnp.sin, 9, bounds=([1, 1], [5, 5]), key=KEY, max_step=3)


def test_a_failure_below_the_best_and_too_few_starts_both_leave_doubt():
    def landing(x):
        return jnp.sign(x), jnp.sign(x), x > 0

    assert landed(landing, np.arange(1, 31)).trusted
    assert not landed(landing, np.arange(0, 30)).trusted
    assert not landed(landing, np.arange(1, 4)).trusted


@pytest.mark.parametrize(
    "starts, options, remedy",
    [
        (9, {"key": KEY, "max_starts": 8}, "at least starts=9"),
        (9, {"key": KEY, "max_starts": 1e3}, "Python integer"),
        (9, {"key": KEY, "max_starts": 99, "solver": jump}, "raise starts instead"),
        (9, {"key": KEY, "max_starts": 99, "linear_solver": "cg"}, "raise starts instead"),
        ([[1, 2]], {"max_starts": 99}, "only to draw"),
    ],
)
def test_a_bad_budget_names_the_remedy(starts, options, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        jaxlm.multistart(jnp.sin, starts, bounds=([1, 1], [5, 5]), **options)
