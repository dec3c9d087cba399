"""Each solver, made ready to fit a whole workload. Peers' packages are imported only when used."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxlm
from benchmarks import measure, tiny_solver


class Fits(NamedTuple):
    x: Any
    success: Any  # as the solver reports it
    steps: Any = None


class Contender(NamedTuple):
    fit_all: Callable  # () -> anything with the fields of Fits
    count: int
    compile_seconds: float | None = None


def _vmapped(fit_one, workload, compiler_options=None):
    arguments = jax.device_put((workload.starts, workload.data))
    program, seconds = measure.compiled(jax.vmap(fit_one), *arguments, compiler_options=compiler_options)
    return Contender(lambda: program(*arguments), len(workload), seconds)


def jaxlm_fit(workload, **options):
    """Return the function (x0, y) -> Solution that a user would write."""
    options = {"bounds": workload.bounds} | options
    return lambda x0, y: jaxlm.least_squares(workload.residual, x0, (y,), **options)


def jaxlm_lm(workload, compiler_options=None, **options):
    return _vmapped(jaxlm_fit(workload, **options), workload, compiler_options)


def optimistix_lm(workload, tolerance, solver="qr", max_steps=256):
    import lineax
    import optimistix

    linear_solver = {"qr": lineax.QR(), "cholesky": lineax.Normal(lineax.Cholesky())}[solver]
    method = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear_solver)

    def fit_one(x0, y):
        sol = optimistix.least_squares(workload.residual, method, x0, y, max_steps=max_steps, throw=False)
        return Fits(sol.value, sol.result == optimistix.RESULTS.successful, sol.stats["num_steps"])

    return _vmapped(fit_one, workload)


def jaxopt_lm(workload, **settings):
    return _vmapped(jaxopt_fit(workload, **settings), workload)


def jaxopt_fit(workload, tolerance, solver="cg", max_steps=30):
    import jaxopt

    # Its default test, on the gradient's absolute norm, is out of reach in float32; this one is on the step.
    method = jaxopt.LevenbergMarquardt(
        workload.residual,
        maxiter=max_steps,
        stop_criterion="madsen-nielsen",
        xtol=tolerance,
        gtol=0.0,
        solver={"cg": jaxopt.linear_solve.solve_cg}.get(solver, solver),
        materialize_jac=solver != "cg",
    )

    def fit_one(x0, y):
        x, state = method.run(x0, y)
        return Fits(x, state.iter_num < max_steps, state.iter_num)

    return fit_one


def scipy_loop(workload, tolerance, **options):
    """`leastsq`, or `least_squares` where there are bounds, with a NumPy model in float64."""
    residual = workload.numpy_residual
    starts, data = workload.starts.astype(float), workload.data.astype(float)

    def unbounded(x0, y):
        x, flag = scipy.optimize.leastsq(residual, x0, (y,), ftol=tolerance, **options)
        return x, 1 <= flag <= 4

    def bounded(x0, y):
        sol = scipy.optimize.least_squares(residual, x0, args=(y,), bounds=box, ftol=tolerance, **options)
        return sol.x, sol.success

    box = np.array(workload.bounds, float)
    fit_one = unbounded if workload.bounds is None else bounded

    def fit_all():
        with np.errstate(all="ignore"):
            return Fits(*map(np.array, zip(*map(fit_one, starts, data), strict=True)))

    return Contender(fit_all, len(workload))


def tiny_solver_loop(workload, tolerance, max_steps=50):
    """The tolerance is absolute, on the change in the sum of squares."""
    driver = getattr(tiny_solver.library(), workload.name)
    settings = ctypes.c_long(len(workload)), ctypes.c_double(tolerance), max_steps
    constants = np.concatenate(workload.constants)

    def fit_all():
        x, steps = workload.starts.copy(), np.empty(len(workload), np.intc)
        driver(*settings, constants.ctypes, workload.data.ctypes, x.ctypes, steps.ctypes)
        return Fits(x, steps < max_steps, steps)

    return Contender(fit_all, len(workload))
