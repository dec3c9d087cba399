"""A loss for each part of the residuals, against SciPy on the cost written out."""

import functools
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxlm
from jaxlm._objective import grouped
from jaxlm._solve import pose
from tests.compilations import compilations
from tests.learning.derivatives import noise

T = np.arange(20.0) / 4
Y = 2 * T + 1 + 0.3 * noise(20) + 40 * (T == 1) - 25 * (T == 2)
DESIGN = np.stack([T**0, T], axis=1)
PRIOR = np.array([[0, 8.0]])
MIXED = {"loss": {"data": "soft_l1", "prior": "linear"}, "f_scale": {"data": 0.2}}


def residuals(p, y=Y):
    return {"prior": 8 * (p[1] - 2.5), "data": p[0] + p[1] * T - y}


def soft(r, f_scale=0.2):
    return np.sum(f_scale**2 * (np.sqrt(1 + (r / f_scale) ** 2) - 1))


def cost(p, y=Y, f_scale=0.2):
    return soft(residuals(p, y)["data"], f_scale) + residuals(p, y)["prior"] ** 2 / 2


def minimum(cost, start=(1.0, 2.0)):
    """Minimise, and then solve for a zero of the gradient, which complex steps give exactly."""

    def gradient(p):
        return [cost(p + 1e-30j * step).imag * 1e30 for step in np.eye(len(p))]

    return scipy.optimize.root(gradient, scipy.optimize.minimize(cost, start, jac=gradient).x, tol=1e-14).x


BEST = minimum(cost)


def assert_solves(sol, cost, best=None):
    best = minimum(cost) if best is None else best
    assert np.all(sol.success)
    assert_allclose([*sol.x, sol.cost], [*best, cost(best)], rtol=1e-7)


class Parts(NamedTuple):
    data: Any
    prior: Any


def own_soft(z):
    return 2 * (jnp.sqrt(1 + z) - 1)


@pytest.mark.parametrize(
    ("arrange", "loss", "f_scale"),
    [
        (dict, *MIXED.values()),
        (dict, {"data": own_soft}, 0.2),
        (Parts, ["soft_l1", "linear"], Parts(0.2, 5)),
        (
            lambda data, prior: (prior, None, [data[:3], data[:0], data[3:]]),
            ("linear", "huber", "soft_l1"),
            0.2,
        ),
        (lambda data, prior: [data[:10] + 1j * data[10:], prior], {0: "soft_l1"}, 0.2),
    ],
)
def test_spellings(arrange, loss, f_scale):
    sol = jaxlm.least_squares(lambda p: arrange(**residuals(p)), [0, 0], loss=loss, f_scale=f_scale)
    assert_solves(sol, cost, BEST)


def test_multistart_stepwise_and_stored_results():
    assert_solves(jaxlm.multistart(residuals, [[0, 0], [9, 9]], **MIXED).best, cost, BEST)
    solver = jaxlm.stepwise(residuals, **MIXED)
    state = pickle.loads(pickle.dumps(solver.advance(solver.init([0, 0]), steps=2)))
    state = solver.advance(state, steps=None)
    assert_solves(state.solution, cost, BEST)
    assert hash(jax.tree.structure(state))
    exchanged = jaxlm.stepwise(residuals, loss={"prior": "soft_l1"}, f_scale={"data": 0.2})
    assert_solves(
        exchanged.advance(state, steps=None).solution,
        lambda p: np.sum(residuals(p)["data"] ** 2) / 2 + soft(residuals(p)["prior"], 1),
    )


def test_a_pool_and_its_derivatives():
    def fit(f_scale):
        sol = jaxlm.least_squares(residuals, [0, 0], loss={"data": "soft_l1"}, f_scale={"data": f_scale})
        return sol.x, (sol.x, sol.status)

    slopes, (x, status) = jax.jit(jax.vmap(jax.jacrev(fit, has_aux=True)))(np.array([0.2, -1]))
    above, below = (minimum(functools.partial(cost, f_scale=0.2 + step)) for step in (1e-5, -1e-5))
    assert_allclose([x[0], slopes[0]], [BEST, (above - below) / 2e-5], rtol=1e-5)
    assert status[1] == jaxlm.Status.INVALID_INPUT


def test_conjugate_gradients():
    assert_solves(jaxlm.least_squares(residuals, [0, 0], linear_solver="cg", **MIXED), cost, BEST)


def test_the_fit_and_its_errors_compile_nothing():
    def stderr():
        sol = jaxlm.least_squares(residuals, [0, 0], loss={"data": "huber"})
        return jaxlm.uncertainty(residuals, sol).stderr

    assert compilations(stderr)[1] == 0


def test_slices_of_unequal_length():
    def two_series(p, t, y):
        return p[0] + p[1] * t - y, jnp.stack([p[1] * t - 2.2 * t, p[0] - t], axis=1)

    def cost(p):
        return soft(p[0] + p[1] * t - y) + soft(np.hstack([(p[1] - 2.2) * t, p[0] - t]), 3)

    t, y = T[:19], Y[:19]
    assert_solves(
        jaxlm.least_squares(two_series, [0, 0], (t, y), loss="soft_l1", f_scale=(0.2, 3), row_chunk=8), cost
    )


def test_groups(monkeypatch):
    def lines(p):
        return {
            "data": p[1:, None] + p[0] * T - (Y + np.arange(201)[:, None]),
            "prior": 8 * 201**0.5 * (p[0] - 2.5),
        }

    task = pose(jaxlm.least_squares, lines, np.zeros(202), (), **MIXED)
    assert isinstance(task.plan.objective, grouped.Grouped)
    sol = jaxlm.least_squares(lines, np.zeros(202), **MIXED)
    assert_allclose(sol.x, [BEST[1], *BEST[0] + np.arange(201)], rtol=1e-7)


def expected_errors(absolute):
    """Return the covariance, and the inverse of the expected Hessian."""
    data = residuals(BEST)["data"]
    psi, bend = data / np.sqrt(1 + (data / 0.2) ** 2), (1 + (data / 0.2) ** 2) ** -1.5
    inverse = np.linalg.inv(bend.mean() * DESIGN.T @ DESIGN + PRIOR.T @ PRIOR)
    correction = 1 + 2 / 21 * 20 / 21 * bend.var() / bend.mean() ** 2
    variance = correction**2 * (psi @ psi / bend.mean() ** 2 + residuals(BEST)["prior"] ** 2) / 19
    sandwich = variance * inverse @ (bend.mean() ** 2 * DESIGN.T @ DESIGN + PRIOR.T @ PRIOR) @ inverse
    return inverse if absolute else sandwich, inverse


@pytest.mark.parametrize("absolute", [False, True])
def test_errors_and_profile(absolute):
    sol = pickle.loads(pickle.dumps(jaxlm.least_squares(residuals, [0, 0], **MIXED)))
    errors, (covariance, inverse) = (
        jaxlm.uncertainty(residuals, sol, absolute_sigma=absolute),
        expected_errors(absolute),
    )
    assert_allclose(pickle.loads(pickle.dumps(errors)).covariance, covariance, rtol=1e-6)
    quantile = (scipy.stats.norm if absolute else scipy.stats.t(19)).ppf(0.975)
    for _, slope in errors.profile(only=[False, True])[1:]:
        least = scipy.optimize.minimize_scalar(lambda a, b=float(slope): cost([a, b])).fun
        assert 2 * (least - cost(BEST)) == pytest.approx(quantile**2 * covariance[1, 1] / inverse[1, 1], 1e-5)


def test_parts_with_one_loss_have_its_errors_whatever_is_missing_held_or_redundant():
    def line(p):
        whole = jnp.where(T == 4, 0, p[0] + p[2] + p[1] * T + p[3] * T**2 - Y)
        return whole[:5], whole[5:]

    def errors(loss):
        sol = jaxlm.least_squares(line, [0, 0, 0, 0], fixed=np.arange(4) == 3, loss=loss, f_scale=0.2)
        return jaxlm.uncertainty(line, sol, omitted=1)

    by_part, whole = errors(("huber", "huber")), errors("huber")
    assert_allclose([*by_part.stderr, by_part.noise], [np.inf, whole.stderr[1], np.inf, 0, whole.noise], 1e-6)


def test_a_part_that_is_all_outliers_does_not_swamp_the_errors():
    def far_prior(p, y):
        return residuals(p, y) | {"prior": 1e-2 * (p[1] - 1e5)}

    y = 2 * T + noise(20)
    sol = jaxlm.least_squares(far_prior, [0, 0], (y,), loss={"prior": "cauchy"})
    expected = np.linalg.inv(DESIGN.T @ DESIGN) * np.linalg.lstsq(DESIGN, y)[1] / 19
    assert_allclose(jaxlm.uncertainty(far_prior, sol, (y,)).covariance, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"loss": {"date": "huber"}}, ValueError, "loss names .*Did you mean 'data'"),
        ({"f_scale": {"date": 1}}, ValueError, "f_scale names .*Did you mean 'data'"),
        ({"loss": {"data": "hubber"}}, ValueError, r"loss\['data'\].*Did you mean 'huber'"),
        ({"loss": {"data": np.log1p}}, TypeError, r"loss\['data'\] could not be traced"),
        ({"f_scale": {"data": 0}}, ValueError, r"f_scale\['data'\] must be finite and positive"),
        ({"loss": ("huber", "linear")}, ValueError, r"loss does not match .*\['data', 'prior'\]"),
        ({"loss": {"data": ["huber"] * 20}}, ValueError, r"loss\['data'\] .* one array there"),
    ],
)
def test_bad_options_name_the_remedy(options, error, words):
    with pytest.raises(error, match=words):
        jaxlm.least_squares(residuals, [0, 0], **options)
