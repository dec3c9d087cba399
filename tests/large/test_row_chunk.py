"""`row_chunk` gives what the dense path gives, and refuses a function that it cannot slice."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Status
from tests.compilations import on_cpu_only
from tests.problems import large, nist, reference

T = np.linspace(0, 5, 103)
Y = 5 * np.exp(-0.4 * T) + 0.5 + 0.05 * np.sin(np.arange(103.0) ** 2)
START = np.array([1.0, 1.0, 0.0])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def numpy_decay(p, t, y):
    return p[0] * np.exp(-p[1] * t) + p[2] - y


def test_everything_matches_the_dense_path_with_bounds_a_loss_and_aux():
    def fun(p, data, weight):
        residuals = weight * decay(p, data["t"], data["y"])
        return {"plain": residuals, "pair": jnp.outer(residuals, jnp.array([1, 2]))}, (residuals**2, 2 * p)

    def fit(**options):
        args = {"t": T, "y": Y + 3 * (np.arange(103) % 17 == 0)}, np.array(2.0)
        options |= {"loss": "soft_l1", "f_scale": 0.1, "has_aux": True, "history": True, "max_steps": 60}
        return jaxlm.least_squares(fun, START, args, bounds=(None, [10, 10, 0.3]), **options)

    sliced, whole = fit(row_chunk=25), fit()
    assert sliced.success and sliced.active.tolist() == [0, 0, 1]
    for name in ("x", "cost", "fun", "aux"):
        jax.tree.map(
            lambda a, b: assert_allclose(a, b, 1e-8, 1e-9), getattr(sliced, name), getattr(whole, name)
        )
    assert_allclose(sliced.history.cost[:5], whole.history.cost[:5], rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"row_chunk": 1, "method": "marquardt"},
        {"row_chunk": 1000, "jac": "finite-difference"},
        {"row_chunk": 40, "jac": jax.jacfwd(decay)},
        {"row_chunk": 40, "linear_solver": "cg"},
    ],
    ids=["one row", "more than there are", "own jac", "cg"],
)
def test_any_chunk_goes_with_the_other_options(options):
    sol = jaxlm.least_squares(decay, START, (T, Y), **options)
    assert sol.success
    assert_allclose(sol.x, scipy.optimize.least_squares(numpy_decay, START, args=(T, Y), **TIGHT).x, 1e-7)


def test_derivatives_of_a_batch_match_differences_and_a_failed_fit_gets_zero():
    def rate(y, speed):
        sol = jaxlm.least_squares(lambda p, t, y: decay(p, speed * t, y), START, (T, y), row_chunk=25)
        return sol.x[1] + sol.cost + sol.fun[-1], sol.status

    def by_scipy(y):
        sol = scipy.optimize.least_squares(numpy_decay, START, args=(T, y), **TIGHT)
        return sol.x, sol.x[1] + sol.cost + sol.fun[-1]

    batch = np.stack([Y, np.where(np.arange(103) == 102, np.nan, Y)])
    (by_y, by_speed), status = jax.vmap(jax.grad(rate, (0, 1), has_aux=True), (0, None))(batch, 1.0)
    assert status.tolist() == [Status.CONVERGED, Status.NONFINITE_RESIDUAL]
    assert not by_y[1].any() and by_speed[1] == 0
    step = 1e-3 * np.cos(T)
    assert_allclose(by_y[0] @ step, (by_scipy(Y + step)[1] - by_scipy(Y - step)[1]) / 2, rtol=1e-3)
    assert_allclose(by_speed[0], -by_scipy(Y)[0][1], rtol=1e-6)


def test_an_ill_conditioned_fit_keeps_its_digits_in_any_units():
    i = np.arange(20.0)
    y = 12 + 0.03 * i + 0.01 * np.sin(i**2)
    for unit in (1.0, 1e-170, 1e170):
        args = 1.7e9 + i, y, np.array(unit)
        sol = jaxlm.least_squares(lambda p, t, y, u: u * (p[0] + p[1] * t - y), [1, 1], args, row_chunk=5)
        assert sol.success
        assert_allclose(sol.x, [-50804756.8513, 0.0298851581475], rtol=1e-5)


def test_float32_sums_lose_nothing_over_many_slices():
    y = (1 + np.random.default_rng(0).exponential(size=200_000)).astype(np.float32)
    sol = jaxlm.least_squares(lambda p, y: p[0] - y, np.zeros(1, np.float32), (y,), row_chunk=4)
    assert sol.success and sol.x.dtype == np.float32
    assert_allclose(sol.x, y.mean(dtype=float), rtol=2e-7)
    assert_allclose(sol.cost, y.size * y.var(dtype=float) / 2, rtol=2e-7)


@on_cpu_only
def test_the_whole_jacobian_exists_neither_in_the_solve_nor_in_its_derivative():
    problem, column = large.two_peaks(10), jax.ShapeDtypeStruct((10**6 + 1,), float)

    def centre(t, y):
        return jaxlm.least_squares(problem.residual, problem.start, (t, y), row_chunk=1000).x[1]

    program = jax.jit(jax.value_and_grad(centre, 1)).lower(column, column).compile()
    assert program.memory_analysis().temp_size_in_bytes < 3 * 8 * column.size


def test_rows_on_two_devices():
    tests = Path(__file__).with_name("rows_on_devices.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests],
        cwd=reference.REPOSITORY,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_nist_lanczos():
    reference.require_reference("nist")
    for problem in map(nist.load, ("Lanczos1", "Lanczos2", "Lanczos3")):
        sol = jaxlm.least_squares(problem.residual, problem.starts[1], problem.args, row_chunk=6)
        assert sol.success and nist.digits(sol.x, problem.certified) >= 6


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda p, t, y: decay(p, T, y), "failed on a slice"),
        (lambda p, t, y: decay(p, T, Y), r"returned shape \(103,\)"),
        (lambda p, t, y: jnp.append(decay(p, t, y), p), "returned shape"),
        (lambda p, t, y: (decay(p, t, y), p), r"returned shape \(3,\)"),
        (lambda p, t, y: jnp.stack([decay(p, t, y), y]), r"returned shape \(2, "),
        (lambda p, t, y: decay(p, t, y - y.mean()), "combines different rows"),
        (lambda p, t, y: decay(p, t - t[0], y), "combines different rows"),
        (lambda p, t, y: decay(p, jnp.cumsum(t), y), "combines different rows"),
        (lambda p, t, y: decay(p, t, jnp.roll(y, 1)), "combines different rows"),
        (lambda p, t, y: decay(p, t, y[::-1]), "combines different rows"),
        (lambda p, t, y: jnp.convolve(decay(p, t, y), p, "same"), "combines different rows"),
        (lambda p, t, y: jax.lax.scan(lambda a, b: (a + b, a), p[0], y)[1], "combines different rows"),
        (lambda p, t, y: decay(p, t, y) / len(y), "number of rows"),
        (lambda p, t, y: decay(p, t, y) / jnp.sqrt(len(y)), "number of rows"),
        (lambda p, t, y: decay(p, jnp.arange(len(y)), y), "number of rows"),
        (lambda p, t, y: decay(p, np.arange(len(y)), y), "number of rows"),
        (lambda p, t, y: decay(p, t, y) * (jnp.arange(len(y)) < 5), "number of rows"),
        (lambda p, t, y: decay(p, jnp.asarray(T)[jnp.arange(len(y))], y), "number of rows"),
        (lambda p, t, y: decay(p, t, y).at[0].set(0), "rows"),
    ],
)
def test_a_residual_that_does_not_follow_the_rows_is_refused(fun, message):
    with pytest.raises(ValueError, match=f"row_chunk.*{message}"):
        jaxlm.least_squares(fun, START, (T, Y), row_chunk=103)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: jax.nn.softmax(jnp.outer(t, p)) @ p,
        lambda p, t: jnp.interp(t, jnp.arange(3.0), p),
        lambda p, t: p[t.astype(int) % 3],
        lambda p, t: jnp.outer(t, p)[jnp.arange(len(t)), t.astype(int) % 3],
        lambda p, t: jnp.take_along_axis(jnp.outer(t, p), t.astype(int)[:, None] % 3, axis=1)[:, 0],
        lambda p, t: jnp.cumsum(jnp.outer(t, p), axis=1)[:, -1] + jnp.ones(len(t)),
        lambda p, t: jnp.polyval(p, t),
        lambda p, t: jnp.vander(t, 3) @ p,
        lambda p, t: jax.lax.fori_loop(0, 4, lambda _, u: u - p[0] * u * t, jnp.ones_like(t)),
        lambda p, t: jax.lax.map(lambda one: p[0] * one, t),
        lambda p, t: jax.vmap(lambda one: jnp.linalg.solve(jnp.eye(3) + one, p)[0])(t),
    ],
)
def test_a_residual_that_does_is_put_together_from_its_slices(model, monkeypatch):
    # Compiling the solver for each of these would show no more, and take a minute.
    monkeypatch.setattr(
        "jaxlm._solve.solve",
        lambda task, _: task.plan.objective.outputs(task.fit.inputs, task.fit.start)[0],
    )
    residuals = jaxlm.least_squares(lambda p, t, y: model(p, t) - y, START + 1, (T, Y), row_chunk=52)
    assert_allclose(residuals, model(jnp.asarray(START + 1), T) - Y, atol=1e-12)


@pytest.mark.parametrize(
    ("args", "row_chunk", "error", "message"),
    [
        ((T, Y[:-1]), 10, ValueError, r"lengths differ.*\(103,\), \(102,\)"),
        ((1.0, 2.0), 10, ValueError, "args holds no rows"),
        ((T, Y), 0, ValueError, "at least 1"),
        ((T, Y), 1e4, TypeError, "Python integer"),
        ((T, Y), True, TypeError, "Python integer"),
    ],
)
def test_bad_input_is_refused(args, row_chunk, error, message):
    with pytest.raises(error, match=f"row_chunk.*{message}"):
        jaxlm.least_squares(decay, START, args, row_chunk=row_chunk)
