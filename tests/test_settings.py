"""Every public function under JAX's optional checks, all switched on at once.

The model is a line through the origin, whose fit has a closed form. Where a fault would show in tracing,
nothing is compiled.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import matlab

# No other test has this length, so no trace is remembered from one without the checks.
T = np.linspace(0.5, 2, 23)
Y = 3 * T + 0.1 * np.cos(9 * T)
SLOPE = T @ Y / (T @ T)
ONE = np.ones(1)


@contextlib.contextmanager
def checks():
    promotion = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with promotion[0], promotion[1], jax.transfer_guard("disallow"), jax.debug_nans(True):
        yield


def line(t, slope):
    return slope * t


def residuals(p, y):
    return line(T, p[0]) - y


def cost(p, y):
    return jnp.sum(residuals(p, y) ** 2)


def in_steps(y):
    solver = jaxlm.stepwise(residuals, history=True, max_steps=30)
    return solver.advance(solver.init(ONE, (y,)), (y,), steps=None)


def by_optax(y):
    optimiser = jaxlm.optax_lm(1e-12)
    return optimiser.update(None, optimiser.init(ONE), 0 * ONE, residual_fn=residuals, args=(y,))[0]


def with_errors(y):
    errors = jaxlm.uncertainty(residuals, jaxlm.least_squares(residuals, ONE, (y,)), (y,))
    band = errors.band(lambda p: p, sigma=1.0)
    return band.value, errors.stderr, errors.chisq, errors.correlation, errors.profile(), band


def curve(y):
    fit = jaxlm.curve_fit(line, T, y, sigma=np.ones(len(T)))
    return fit.popt, fit.params, fit.stderr, fit.chisq, fit.band(), fit.propagate(lambda p: p["slope"])


def solving(fun, solver=jaxlm.least_squares, **options):
    return lambda y: solver(fun, ONE, (y,), **options)


KEY = jax.random.key(0)
# The first leaf of what each returns is the slope.
CALLS = {
    "least_squares": solving(residuals, bounds=(0, 9), loss="huber", history=True, max_steps=30),
    "cg": solving(residuals, linear_solver="cg"),
    "on_host": solving(jaxlm.on_host(residuals)),
    "minimize": solving(cost, jaxlm.minimize),
    "uncertainty": with_errors,
    "curve_fit": curve,
    "multistart": lambda y: jaxlm.multistart(residuals, 3, (y,), bounds=(0 * ONE, 9 * ONE), key=KEY),
    "stepwise": in_steps,
    "optax_lm": by_optax,
    "lmoptimize": lambda y: matlab.lmoptimize(cost, ONE, None, y)[0],
    "lmoptimizebnd": lambda y: matlab.lmoptimizebnd(cost, ONE, [0], [9], None, y)[0],
    "lmfsolve": lambda y: matlab.lmfsolve(lambda p: residuals(p, y), ONE)[0],
    "kmhybrid": lambda y: matlab.kmhybrid(residuals, y, ONE, [1e-3, 1e-9, 1e-9, 100])[0],
    "lsqnonlin": lambda y: matlab.lsqnonlin(lambda p: residuals(p, y), ONE)[0],
    "lsqcurvefit": lambda y: matlab.lsqcurvefit(lambda p, t: p[0] * t, ONE, T, y)[0],
}


def slope_of(result):
    return jax.tree.leaves(result)[0]


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_on_device_arrays(call):
    y = jnp.asarray(Y)
    with checks():
        result = call(y)
        # JAX itself may not print an array under the guard, unless that is on a CPU.
        repr(result if isinstance(result, jaxlm.Solution | jaxlm.SolverState | jaxlm.Multistart) else None)
    np.testing.assert_allclose(slope_of(result), SLOPE, rtol=1e-4)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_rules_that_jax_calls_later(call):
    """Inside `jit`, a function has returned before it is differentiated and mapped."""
    gradient = jax.grad(jax.jit(lambda y: slope_of(call(y)).sum()))
    with checks():
        assert jax.eval_shape(jax.vmap(gradient), np.stack([Y, Y])).shape == (2, len(T))


def test_compiled_results_hold_no_nan_for_empty_places():
    y = jnp.asarray(Y)
    with checks(), jax.transfer_guard_device_to_host("allow"):  # JAX fetches results to look for NaN.
        state = jax.jit(in_steps)(y)
        found = CALLS["multistart"](y)
    history, steps = state.solution.history, int(state.solution.steps)
    np.testing.assert_allclose(history.x[steps], SLOPE)
    assert not history.x[steps + 1 :].any() and not history.cost[steps + 1 :].any()
    np.testing.assert_allclose(found.minima[:, 0], [SLOPE, 0, 0])


def test_a_state_goes_on_alike_with_and_without_the_checks():
    solver = jaxlm.stepwise(residuals, history=True, max_steps=30)
    with checks():
        state = solver.advance(solver.init(ONE, (Y,)), (Y,))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
    ended, whole = solver.advance(state, (Y,), steps=None), in_steps(Y)
    jax.tree.map(np.testing.assert_array_equal, ended.solution.history, whole.solution.history)


def test_derivative_of_chisq_outside_jit():
    y = jnp.asarray(Y)
    with checks(), jax.transfer_guard("allow"):
        gradient = jax.grad(lambda y: jaxlm.curve_fit(line, T, y).chisq)(y)
    np.testing.assert_allclose(gradient, 2 * (Y - SLOPE * T), atol=1e-9)


def test_batch():
    with checks():
        sol = jaxlm.batch(solving(residuals))(np.stack([Y, 2 * Y]))
    np.testing.assert_allclose(sol.x[:, 0], [SLOPE, 2 * SLOPE])


def test_poisson_residuals_of_whole_counts():
    expected, counts = jnp.array([2.0, 5.0]), jnp.array([2, 3])
    with checks():
        found = jaxlm.poisson_residuals(expected, counts)
    np.testing.assert_allclose(found, [0, np.sqrt(2 * (2 + 3 * np.log(3 / 5)))])


def loose(p, *_):
    return p * jnp.ones((2, 1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxlm.least_squares(loose, ONE),
        lambda: jaxlm.curve_fit(lambda t, a: loose(a * t), T, Y),
        lambda: jaxlm.batch(loose)(np.ones((3, 1))),
        lambda: jaxlm.optax_lm().update(None, None, ONE, residual_fn=loose),
        lambda: matlab.lsqnonlin(lambda p: loose(p.ravel()), ONE),
        lambda: matlab.lmfsolve(lambda p: loose(p.ravel()), ONE),
    ],
)
def test_the_users_function_is_still_checked(call):
    with jax.numpy_rank_promotion("raise"):
        with pytest.raises(ValueError, match="rank_promotion"):
            call()
        assert jax.numpy_rank_promotion.value == "raise"
