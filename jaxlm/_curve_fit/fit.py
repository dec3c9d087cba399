"""One fit: its solve, its errors, and the result that is made of them."""

import contextlib
import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._arrays import has_foreign
from jaxlm._caller import stacklevel
from jaxlm._curve_fit import report, scipy_options, ties
from jaxlm._curve_fit.guess import with_guess
from jaxlm._curve_fit.model import Call, Curve, warn_of_host
from jaxlm._curve_fit.noise import Gaussian
from jaxlm._curve_fit.parameters import Parameters
from jaxlm._curve_fit.request import Request
from jaxlm._curve_fit.result import CurveFit, ExtendedFit
from jaxlm._curve_fit.shifts import ShiftedCurve, with_shifts
from jaxlm._curve_fit.source import Source
from jaxlm._fit import Inputs
from jaxlm._jaxpr.captured import Captured
from jaxlm._jaxpr.values import is_tracing, is_x64
from jaxlm._numpy.eager import Eager, is_light
from jaxlm._objective.grouped import Grouped
from jaxlm._objective.residuals import Residuals
from jaxlm._solution import Solution
from jaxlm._solve import least_squares, pose
from jaxlm._solve.linear_start import LinearStart, linear_start, solvable, solve_again, solve_from_both
from jaxlm._solve.objective import stage_residuals
from jaxlm._solve.options import resolve_callback
from jaxlm._solve.precision import call_in_float64, to_numpy
from jaxlm._solve.problem import UntraceableError
from jaxlm._solve.solve import solve
from jaxlm._solve.task import Task
from jaxlm._status import Status
from jaxlm._uncertainty import errors_at, uncertainty
from jaxlm._uncertainty.errors import jacobian
from jaxlm._uncertainty.result import Uncertainty
from jaxlm.models import Model

_NEEDS_JAX = (
    "With sigma_x or shared, JAX must be able to trace f. Write it with jax.numpy, or wrap it in "
    "jaxlm.on_host, whose finite differences suit only up to a few hundred points or curves."
)


def fit_one(request: Request) -> CurveFit:
    """Return the fit, with its errors. On concrete arrays, raise and warn as SciPy does."""
    given, parameters, units, raw_x = request.checked()
    form, noise = parameters.form, given.noise
    options = scipy_options.solver_options(request.method, parameters.is_bounded, request.options)
    callback = _in_present_precision(resolve_callback(options.pop("callback", None)))
    noise.check(given.observations, options)
    curves, before = [], Captured(request.f, request.jac, request.args, form.ties)
    factors: dict[str, np.ndarray] = {}

    def fit_curve(start: Any, observations: Any, args: tuple[Any, ...]) -> CurveFit:
        curve = dataclasses.replace(given, observations=observations, args=args)
        unknowns = with_guess(parameters._replace(start=start), curve, request.is_robust)
        if isinstance(curve, ShiftedCurve):
            unknowns = with_shifts(unknowns, curve.spread)
        watch = callback and (
            lambda solution: callback(ties.in_solution(form, curve.solution_of_model(solution)))
        )
        curve, task, solution = _minimise(curve, unknowns, raw_x, options, watch, before)
        curves.append(curve)
        errors = curve.errors_of_model(_errors(curve, task, solution, request.absolute_sigma))
        if request.full_output and not is_tracing():
            factors.update(_factors(curve, task, solution))
        solution, errors = (
            ties.in_solution(form, curve.solution_of_model(solution)),
            ties.in_errors(form, errors),
        )
        popt = jnp.where(solution.success, solution.x, jnp.nan) if is_tracing() else solution.x
        fit = CurveFit(popt, solution, errors, form.names, noise.name, request.full_output)
        if form.is_plain and not isinstance(request.f, Model):
            return fit
        return ExtendedFit._of(fit, curve)

    def model(start: Any, observations: Any, args: tuple[Any, ...]) -> Any:
        return given.model(start, observations.x, args)

    try:
        fit = call_in_float64(fit_curve, parameters.start, given.observations, request.args, model=model)
    finally:
        before.drop_tracers()
    fit = fit._with_source(Source.of(curves[0], units), factors)
    if not is_tracing():
        for name, function in ("f", curves[0].model), ("jac", curves[0].jac):
            if isinstance(function, Call):
                warn_of_host(name, function)
        _complain(fit)
    return fit


def _in_present_precision(callback: Any) -> Any:
    """Return a callback that runs in the user's own 64-bit setting."""
    x64 = is_x64()

    def call(solution: Solution) -> None:
        with jax.enable_x64(x64):
            callback(solution)

    return callback and call


def _minimise(
    curve: Curve, parameters: Parameters, raw_x: Any, options: dict[str, Any], callback: Any, before: Captured
) -> tuple[Curve, Task, Solution]:
    """Return the solution and its task, and the curve with the calls and derivatives that found it.

    `before` is what the user's functions held before any trace.
    """
    _, start, lower, upper, fixed, unstarted, _ = parameters

    def posed(curve: Curve) -> Task:
        arguments = curve.arguments(curve.noise.residuals)
        return pose(least_squares, x0=start, bounds=(lower, upper), fixed=fixed, **arguments, **options)

    task = None
    with contextlib.suppress(Exception):  # If the model is not to blame, it rises again below.
        # A model that needs the methods of a column in args is not to be given an array instead.
        task = None if has_foreign(curve.args) else posed(curve)
    # A function that keeps its arguments can still be traced, unless it reads them again.
    if task is None or before.finds_tracer():
        curve = curve.prepared(parameters, raw_x, before) if curve.is_plain else curve
        try:
            task = posed(curve)
        except UntraceableError as error:
            raise UntraceableError(str(error) if curve.is_plain else _NEEDS_JAX) from error

    def second_start(candidates: Any) -> LinearStart | None:
        # Poisson residuals are linear in nothing, though the model may be.
        misfit = task if curve.noise == Gaussian() else posed(dataclasses.replace(curve, noise=Gaussian()))
        linear = solvable(misfit, candidates, parameters.spans)
        return linear_start(misfit, linear) if linear.any() else None

    if unstarted.any() and (second := second_start(unstarted)):
        solution = solve_from_both(task, second, callback, _as_numpy)
    else:
        solution = solve(task, callback, _as_numpy)
        if not is_tracing() and not solution.success and (second := second_start(True)):
            solution = solve_again(task, solution, second, _as_numpy)
    # Models such as (t / tau)**beta have no exact derivative at t = 0, and work in SciPy all the same.
    may_retry = curve.is_plain and curve.jac == "auto" and curve.model.hosted is None and not is_tracing()
    if may_retry and int(solution.status) in (Status.NONFINITE_JACOBIAN, Status.STALLED):
        curve = dataclasses.replace(curve, jac="finite-difference")
        return _minimise(curve, parameters, raw_x, options, callback, before)
    return curve, task, solution


def _errors(curve: Curve, task: Task, solution: Solution, absolute_sigma: bool) -> Uncertainty:
    objective, omitted = task.plan.objective, curve.omitted
    if is_tracing() or curve.noise.is_known or not (objective.pooled or isinstance(objective, Grouped)):
        arguments = curve.arguments(curve.noise.information)
        return uncertainty(sol=solution, absolute_sigma=absolute_sigma, omitted=omitted, **arguments)
    # The residuals are those that were fitted, so they need not be traced again.
    assert isinstance(objective, Residuals)
    problem, data = dataclasses.replace(task.problem, start=solution.x), task.fit.inputs.data
    return errors_at(solution, problem, objective, data, absolute_sigma, np.int32(omitted), _as_numpy)


def _factors(curve: Curve, task: Task, solution: Solution) -> dict[str, np.ndarray]:
    """Return MINPACK's part of `infodict`, over the points that count."""
    problem = dataclasses.replace(task.problem, start=solution.x)
    arguments = curve.arguments(curve.noise.residuals)
    objective, data = stage_residuals(problem, arguments["fun"], jac=arguments["jac"])
    linearise = Eager(jacobian, (objective,), is_light(objective.program, objective.derivative))
    residuals, columns = to_numpy(linearise(Inputs(data, problem.box), solution.x))
    kept = curve.observations.kept
    rows = slice(None) if kept is None else np.broadcast_to(kept.reshape(-1), residuals.shape)
    return scipy_options.minpack_factors(columns.T[rows], residuals[rows])


def _as_numpy(arrays: Any, _: Any) -> Any:
    return to_numpy(arrays)


def _complain(fit: CurveFit) -> None:
    """Raise and warn as SciPy does."""
    if fit.solution.status == Status.STOPPED:
        return
    if not fit.success:
        last = ", ".join(f"{name}={x}" for name, x in report.last_tried(fit).items())
        raise RuntimeError(f"Optimal parameters not found: {report.advice(fit)} Last tried: {last}.")
    if unknown := [name for name, error in fit.stderr.items() if not np.isfinite(error).all()]:
        from scipy.optimize import OptimizeWarning  # Slow to import.

        warnings.warn(
            f"Covariance of the parameters could not be estimated: the data do not determine "
            f"{', '.join(unknown)}. Hold a parameter with fixed, simplify the model, or add data.",
            OptimizeWarning,
            stacklevel=stacklevel(),
        )
