"""Fits with shared parameters and many small groups, against SciPy and against dense algebra."""

import functools
import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm._objective import grouped
from jaxlm._solve import least_squares, pose
from jaxlm._uncertainty import memory
from tests.compilations import compilations
from tests.problems import large, structured

PROBLEM = structured.global_decays(70, 12)
T, Y = PROBLEM.args
FLAT, UNRAVEL = ravel_pytree(PROBLEM.start)
FAST_STEP = 1


def flat_residual(x, y=Y):
    return PROBLEM.residual(UNRAVEL(x), T, y).ravel()


def dense_covariance(residual, x, free=True):
    jacobian, values = (np.asarray(jax.jit(f)(x)) for f in (jax.jacfwd(residual), residual))
    free = np.broadcast_to(free, x.shape)
    root = np.linalg.pinv(jacobian * free, rcond=1e-10)
    return root @ root.T * (values @ values) / (len(values) - free.sum())


@functools.cache
def solved():
    sol = jaxlm.least_squares(PROBLEM.residual, PROBLEM.start, PROBLEM.args, history=True, max_steps=60)
    covariance = dense_covariance(flat_residual, ravel_pytree(sol.x)[0])
    return sol, jaxlm.uncertainty(PROBLEM.residual, sol, PROBLEM.args), covariance


def by_scipy(residual, start, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(
        jax.jit(residual), start, jax.jit(jax.jacfwd(residual)), **tight, **options
    )


def test_the_groups_are_eliminated_in_the_fast_stage():
    sol = solved()[0]
    assert isinstance(
        pose(least_squares, PROBLEM.residual, PROBLEM.start, PROBLEM.args).plan.objective, grouped.Grouped
    )
    assert sol.success and (sol.history.mode[1 : sol.steps + 1] == FAST_STEP).all()
    assert_allclose(ravel_pytree(sol.x)[0], by_scipy(flat_residual, FLAT).x, atol=1e-6)


def test_numpy_compiles_nothing_and_agrees_with_compiled_code():
    def fit():
        sol = jaxlm.least_squares(flat_residual, FLAT, (2 * Y,), bounds=(0.15, 9))
        return sol.x, jaxlm.uncertainty(flat_residual, sol, (2 * Y,)).stderr

    on_numpy, count = compilations(fit)
    with mock.patch.object(grouped, "_MAX_NUMPY_WORK", 0):
        assert_allclose(fit(), on_numpy, rtol=1e-7)
    assert count == 0


def test_ten_times_the_groups_take_no_more_steps():
    problem = structured.global_decays(700, 12)
    sol = jaxlm.least_squares(problem.residual, problem.start, problem.args)
    assert sol.success and sol.steps <= solved()[0].steps + 3


@pytest.mark.parametrize(("loss", "method"), [("linear", "nielsen"), ("soft_l1", "lm")])
def test_bounds_fixed_and_losses(loss, method):
    fixed, start = np.arange(FLAT.size) % 50 == 2, np.asarray(FLAT)
    options = {"loss": loss, "f_scale": 0.05}
    sol = jaxlm.least_squares(flat_residual, start, bounds=(0.15, 4), fixed=fixed, method=method, **options)
    theirs = by_scipy(
        lambda z: flat_residual(FLAT.at[~fixed].set(z)), start[~fixed], bounds=(0.15, 4), **options
    )
    assert sol.success and np.count_nonzero(sol.active) > 10
    assert_allclose(sol.cost, theirs.cost, rtol=1e-9)
    assert_array_equal(sol.x[fixed], start[fixed])
    ours, dense = (jaxlm.uncertainty(flat_residual, sol, jac=jac) for jac in ("auto", "forward"))
    assert type(ours) is not type(dense)
    assert_allclose(ours.covariance, dense.covariance, atol=1e-11)


def test_every_error_is_the_dense_one():
    sol, errors, covariance = solved()
    stderr, x = np.sqrt(np.diag(covariance)), ravel_pytree(sol.x)[0]
    assert_allclose(ravel_pytree(errors.stderr)[0], stderr, rtol=1e-9)
    assert_allclose(errors.covariance, covariance, atol=1e-12)
    assert_allclose(errors.correlation, covariance / np.outer(stderr, stderr), atol=1e-9)
    within, across = lambda p: PROBLEM.residual(p, T, 0), lambda p: jnp.diff(p["own"][:, 0]) * p["rates"][0]
    for function in within, across, lambda p: p["own"].mean():
        slopes = jax.jit(jax.jacfwd(lambda x, function=function: function(UNRAVEL(x)).ravel()))(x)
        wanted = np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
        assert_allclose(np.ravel(errors.propagate(function).stderr), wanted, rtol=1e-8)
    band = errors.band(within)
    assert_allclose(band.upper - band.value, 1.9637 * errors.propagate(within).stderr, rtol=1e-4)


def test_errors_can_be_stored_and_exported():
    errors = solved()[1]
    exported = jax.export.deserialize(jax.export.export(jax.jit(lambda each: each))(errors).serialize())
    for copy in pickle.loads(pickle.dumps(errors)), exported.call(errors):
        assert_array_equal(copy.covariance, errors.covariance)


def test_by_index_with_unequal_and_undetermined_groups():
    """Group 0 has no rows, group 1 a single one, and the last two shared parameters are redundant."""
    random = np.random.default_rng(0)
    labels = random.permutation(np.repeat(np.arange(110), [0, 1, 400, *random.integers(4, 9, 107)]))
    t = random.uniform(0, 3, len(labels))
    y = (1 + labels / 50) * np.exp(-t) + 0.3 * t + random.normal(0, 0.01, len(t))

    def residual(x, labels):
        own = x[3:].reshape(-1, 2)[labels]
        return own[:, 0] * jnp.exp(-x[0] * t) + own[:, 1] + (x[1] + x[2]) * t - y

    sol = jaxlm.least_squares(residual, np.full(223, 0.8), (labels,))
    assert sol.success
    assert_allclose(sol.cost, by_scipy(lambda x: residual(x, labels), sol.x).cost, rtol=1e-9)
    stderr = np.asarray(jaxlm.uncertainty(residual, sol, (labels,)).stderr)
    assert np.flatnonzero(np.isinf(stderr)).tolist() == [1, 2, 3, 4, 5, 6]
    wanted = np.sqrt(np.diag(dense_covariance(lambda x: residual(x, labels), sol.x)))
    assert_allclose(stderr[np.isfinite(stderr)], wanted[np.isfinite(stderr)], rtol=1e-6)


def test_errors_where_the_chain_rule_gives_nan():
    t = np.linspace(0, 3, 12)
    y = np.linspace(1, 2, 210)[:, None] * np.exp(-(t**0.8)) + np.random.default_rng(0).normal(
        0, 0.01, (210, 12)
    )

    def residual(x, t):
        return (x[2:, None] * jnp.exp(-((t / x[0]) ** x[1])) - y).ravel()

    sol = jaxlm.least_squares(residual, np.full(212, 0.9), (t,))
    wanted = np.sqrt(np.diag(dense_covariance(lambda x: residual(x, t + 1e-100), sol.x)))
    assert sol.success
    assert_allclose(jaxlm.uncertainty(residual, sol, (t,)).stderr, wanted, rtol=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_float32(unit):
    start, (sol, errors, _) = jax.tree.map(np.float32, PROBLEM.start), solved()
    args = T.astype(np.float32), Y.astype(np.float32), np.float32(unit)

    def residual(p, t, y, unit):
        return unit * PROBLEM.residual(p, t, y)

    coarse = jaxlm.least_squares(residual, start, args)
    assert coarse.success and coarse.x["own"].dtype == np.float32
    assert_allclose(coarse.x["own"], sol.x["own"], atol=2e-3)
    assert_allclose(jaxlm.uncertainty(residual, coarse, args).stderr["own"], errors.stderr["own"], rtol=2e-3)


def test_under_vmap_and_grad_with_a_failed_fit():
    problem = structured.global_decays(12, 12)
    t, y = problem.args

    def summary(y, **options):
        sol = jaxlm.least_squares(problem.residual, problem.start, (t, y), **options)
        stderr = jaxlm.uncertainty(problem.residual, sol, (t, y)).stderr
        return jnp.where(sol.success, sol.x["rates"][0] + stderr["rates"][0] + stderr["own"][3, 1], 0)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(summary)))(np.stack([y, y * np.nan]))
    step = 1e-6 * np.random.default_rng(0).normal(size=y.shape)
    assert_allclose(values, [summary(y), 0], rtol=1e-7)
    assert_allclose(np.sum(slopes[0] * step), (summary(y + step) - summary(y - step)) / 2, rtol=1e-3)
    assert not np.any(slopes[1])


def test_a_state_from_outside_a_trace_can_be_carried_in_one():
    problem = structured.global_decays(12, 12)
    solver = jaxlm.stepwise(problem.residual)
    state = solver.init(problem.start, problem.args)
    after = jax.eval_shape(solver.advance, state, problem.args)
    assert jax.tree.map(np.shape, jax.tree.leaves(after)) == jax.tree.map(np.shape, jax.tree.leaves(state))


def test_what_is_too_large_is_refused():
    sol, errors, _ = solved()
    small = {"_ALWAYS_FITS": 0, "device_bytes": lambda: 2**19}
    with mock.patch.multiple(memory, **small):
        assert (
            jaxlm.uncertainty(PROBLEM.residual, sol, PROBLEM.args).band(PROBLEM.residual, (T, 0)).upper.any()
        )
        for call, message in [
            (lambda: errors.covariance, "covariance of 212 parameters.*Read stderr"),
            (errors.profile, "profiles of 212"),
            (lambda: errors.propagate(lambda p: p["own"] - p["own"].mean()), "fewer values"),
            (lambda: jaxlm.uncertainty(PROBLEM.residual, sol, PROBLEM.args, jac="forward"), "from 840 resid"),
        ]:
            with pytest.raises(ValueError, match=message):
                call()

    def errors_of_a_band(x):
        fun = large.broyden(1).residual
        return jaxlm.uncertainty(fun, jaxlm.least_squares(fun, x, (1.0,)), (1.0,))

    with pytest.raises(ValueError, match="1000000 parameters.* GiB"):
        jax.eval_shape(errors_of_a_band, jax.ShapeDtypeStruct((10**6,), float))


def stages_of(problem, **options):
    task = pose(least_squares, problem.residual, problem.start, problem.args, **options)
    return [type(stage).__name__.removesuffix("Stage") for stage in task.plan.stages]


def test_auto_begins_with_conjugate_gradients_where_the_function_is_cheap():
    assert stages_of(large.deconvolution(1000)) == ["Tentative", "Safeguarded"]
    assert stages_of(large.single_layer(1200, 300)) == ["Fast", "Safeguarded"]
    assert stages_of(large.deconvolution(1000), method="hybrid") == ["Fast", "Safeguarded"]
    assert stages_of(large.deconvolution(1000), linear_solver="dense") == ["Fast", "Safeguarded"]


def test_a_dense_solve_finishes_what_conjugate_gradients_cannot():
    """Fourth differences, whose normal equations have a condition number of about 1e15."""
    truth = np.sin(np.linspace(0, 3, 210))

    def residual(x):
        return jnp.diff(jnp.pad(x - truth, 2), 4)

    sol = jaxlm.least_squares(residual, np.zeros(210))
    alone = jaxlm.least_squares(residual, np.zeros(210), linear_solver="cg", max_steps=int(sol.steps))
    assert sol.success and not alone.success
    assert_allclose(sol.x, truth, atol=1e-6)


def test_auto_leaves_a_hidden_direction_to_the_dense_solve():
    def residual(x):
        return 1e20 * (x[0] + x[1] - 2), jnp.sin(x[0] - x[1]) - 0.5, x[2:] - 1, x[3:] - x[2:-1] - 0.1

    assert stages_of(large.Problem(residual, np.ones(210), ()))[0] == "Tentative"
    ours, dense = (jaxlm.least_squares(residual, np.ones(210), linear_solver=s) for s in ("auto", "dense"))
    assert all(not sol.success or abs(sol.fun[1]) < 1e-3 for sol in (ours, dense))
