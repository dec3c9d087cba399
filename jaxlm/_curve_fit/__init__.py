"""`curve_fit`."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._arrays import has_foreign
from jaxlm._curve_fit import report, scipy_options
from jaxlm._curve_fit.model import Call, Curve, Parameters, warn_of_host
from jaxlm._curve_fit.noise import NOISES, Gaussian
from jaxlm._curve_fit.observations import observe, requiring
from jaxlm._curve_fit.result import CurveFit, GlobalFit
from jaxlm._curve_fit.shared import Curves, EachCurve, as_rows, for_all_curves, shapes_of, split_start
from jaxlm._curve_fit.shifts import ShiftedCurve, with_deviations, with_shifts
from jaxlm._curve_fit.source import Source
from jaxlm._curve_fit.units import Units, in_unit, spread_in
from jaxlm._fit import Inputs
from jaxlm._jaxpr.captured import Captured
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_float, is_tracing, is_x64
from jaxlm._numpy.eager import Eager, is_light
from jaxlm._objective.grouped import Grouped
from jaxlm._objective.residuals import Residuals
from jaxlm._solution import Solution
from jaxlm._solve import least_squares, pose
from jaxlm._solve.linear_start import LinearStart, linear_start, solvable, solve_again, solve_from_both
from jaxlm._solve.objective import stage_residuals
from jaxlm._solve.options import check_args, check_choice, check_flag, check_function, resolve_callback
from jaxlm._solve.parameters import float_dtype
from jaxlm._solve.precision import call_in_float64, to_numpy, without_jit
from jaxlm._solve.problem import UntraceableError
from jaxlm._solve.solve import solve
from jaxlm._solve.task import Task
from jaxlm._status import Status
from jaxlm._uncertainty import errors_at, uncertainty
from jaxlm._uncertainty.errors import jacobian
from jaxlm._uncertainty.result import Uncertainty

_NEEDS_JAX = (
    "With sigma_x or shared, JAX must be able to trace f. Write it with jax.numpy, or wrap it in "
    "jaxlm.on_host, whose finite differences suit only up to a few hundred points or curves."
)


@unchecked
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool | None = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    args: tuple[Any, ...] = (),
    fixed: Any = None,
    noise: str = "gaussian",
    sigma_x: Any = None,
    shared: Any = None,
    axis: int | None = None,
    **options: Any,
) -> CurveFit:
    """Fit `f(xdata, *params, *args)` to `ydata`, with error bars. This stands in for SciPy's `curve_fit`.

    On concrete arrays it computes in float64, returns NumPy arrays and raises if the fit fails. It can also
    be jitted, mapped and differentiated. It then follows JAX's dtypes, and a failed fit has NaN for its
    parameters and False for `success`.

    Args:
      f: the model. If JAX cannot trace it and the arrays are concrete, it runs through `on_host`.
      xdata: the predictor: an array, several along the first axis, or any pytree. Dates and
        durations are counted in their own unit.
      ydata: the observations, shaped like the model's values. Masked points are left out.
      p0: the start: a list, or a dict or a labelled column by name. By default each parameter starts at 1,
        or inside its bounds. One that a dict leaves out starts at its default in the signature, if any.
        Amplitudes, offsets and other linear parameters need no start, whatever their size.
      sigma: standard deviations, as a scalar or shaped like `ydata`; or their covariance matrix. A point
        whose sigma is infinite is left out.
      absolute_sigma: whether `sigma` is the true noise. By default the errors are scaled by sqrt(χ² / dof).
      check_finite: whether NaN or infinity in the data raises. By default it does without a `nan_policy`.
      bounds: `(lower, upper)`, each a scalar, None, a list or a dict by name; `{name: (lower, upper)}`; or
        SciPy's `Bounds`. A start outside them is moved inside.
      method: any of `least_squares`. SciPy's "lm", "trf" and "dogbox" all give the default.
      jac: a function with the arguments of `f` that returns its Jacobian, shape (m, n); a name that
        `least_squares` knows; or SciPy's "2-point", "3-point" or "cs".
      full_output: whether the result unpacks as `(popt, pcov, infodict, mesg, ier)`.
      nan_policy: "raise", or "omit" to leave out the points with NaN or NaT in `xdata`, `ydata` or `sigma`.
      args: a tuple of further arguments, which `f` takes after its parameters.
      fixed: parameters to hold at their start: names, or a mask of True and False.
      noise: "gaussian", or "poisson" to maximise the likelihood of counts. Its errors are never rescaled.
      sigma_x: the standard deviations of `xdata`, for orthogonal distance regression: a scalar, one for each
        predictor, or shaped like `xdata`. Zero marks an exact x. Without `sigma`, that is 1.
      shared: the names of parameters that are common to many curves, for a global fit. `f` describes one
        curve, and each has its own other parameters, whose starts may be arrays over the curves.
      axis: with `shared`, the axis of `ydata` along each curve; by default the last.
      **options: those of `least_squares`, such as `loss`, `ftol` and `callback`; or SciPy's `maxfev`,
        `max_nfev`, `gtol` and `col_deriv`.

    Returns:
      A `CurveFit`, which unpacks as `popt, pcov`.

    Raises:
      RuntimeError: if a fit to concrete arrays fails. One that its callback stops is returned.

    Example:
      >>> import jax.numpy as jnp
      >>> import jaxlm
      >>> def decay(t, amplitude, rate):
      ...     return amplitude * jnp.exp(-rate * t)
      >>> fit = jaxlm.curve_fit(decay, [0, 1, 2, 3, 4], [5.1, 2.9, 1.9, 1.1, 0.7])
      >>> popt, pcov = fit
      >>> print(f"{fit.params['rate']:.2f} ± {fit.stderr['rate']:.2f}")
      0.51 ± 0.02
    """
    check_function("f", f, "(x, *parameters)")
    check_args(args)
    distribution = NOISES[check_choice("noise", noise, NOISES)]
    absolute_sigma = absolute_sigma is not None and check_flag("absolute_sigma", absolute_sigma)
    absolute_sigma |= distribution.is_known
    full_output, transposed = check_flag("full_output", full_output), bool(options.get("col_deriv"))
    f, jac = without_jit(f), without_jit(scipy_options.derivative_option(jac))
    dtype = _working_dtype(xdata, ydata, p0)
    _check_variant(sigma_x, shared, axis, jac, full_output, noise, options)
    p0, starts = (p0, {}) if shared is None else split_start(p0)
    parameters = Parameters.of(f, p0, bounds, fixed, len(args))
    parameters = parameters._replace(start=parameters.start.astype(dtype))
    options = scipy_options.solver_options(method, parameters.is_bounded, options)
    callback = _in_present_precision(resolve_callback(options.pop("callback", None)))

    units = Units.of(xdata, ydata)
    numbers = units.count_x(xdata), in_unit("ydata", ydata, units.y), spread_in(sigma, units.y)
    call, shapes = Call(f), None
    if shared is not None:
        y = as_rows(numbers[1], dtype)
        each = Curves.of(y.shape, axis)
        numbers = each.data(numbers[0], y, numbers[2], dtype, nan_policy == "omit")
        shapes = shapes_of(parameters.names, shared, each)
        call, parameters = (
            EachCurve(f, curves=each, shapes=shapes),
            for_all_curves(parameters, shapes, starts),
        )
    observations = observe(*numbers, dtype, check_finite=check_finite, nan_policy=nan_policy)
    spread = None
    if sigma_x is not None:
        observations, spread = with_deviations(sigma_x, units, observations, nan_policy == "omit")
    distribution.check(observations, options)
    # As in SciPy, more parameters than points are a mistake unless a method or bounds say otherwise.
    needs_enough = scipy_options.means_minpack(method, parameters.is_bounded)
    observations = requiring(observations, parameters.free_count if needs_enough else 1)
    # A model that runs on the host may use the methods of a pandas column.
    raw_x = xdata if hasattr(xdata, "iloc") and not observations.has_gaps else observations.x
    curves, before = [], Captured(f, jac, args)
    factors: dict[str, np.ndarray] = {}

    def fit_curve(start: Any, observations: Any, args: tuple[Any, ...]) -> CurveFit:
        parts = call, jac if isinstance(jac, str) else Call(jac), transposed, distribution, observations, args
        curve, unknowns = Curve(*parts), parameters._replace(start=start)
        if spread is not None:
            curve, unknowns = ShiftedCurve(*parts, spread), with_shifts(unknowns, spread)
        watch = callback and (lambda solution: callback(curve.solution_of_model(solution)))
        curve, task, solution = _minimise(curve, unknowns, raw_x, options, watch, before)
        curves.append(curve)
        errors = curve.errors_of_model(_errors(curve, task, solution, absolute_sigma))
        if full_output and not is_tracing():
            factors.update(_factors(curve, task, solution))
        solution = curve.solution_of_model(solution)
        popt = jnp.where(solution.success, solution.x, jnp.nan) if is_tracing() else solution.x
        fields = popt, solution, errors, parameters.names, distribution.name, full_output
        return CurveFit(*fields) if shapes is None else GlobalFit(*fields, shapes)

    def model(start: Any, observations: Any, args: tuple[Any, ...]) -> Any:
        return call(start, observations.x, args)

    try:
        fit = call_in_float64(fit_curve, parameters.start, observations, args, model=model)
    finally:
        before.drop_tracers()
    fit = fit._with_source(Source.of(curves[0], units), factors)
    if not is_tracing():
        for name, function in ("f", curves[0].model), ("jac", curves[0].jac):
            if isinstance(function, Call):
                warn_of_host(name, function)
        _complain(fit)
    return fit


def _check_variant(
    sigma_x: Any, shared: Any, axis: Any, jac: Any, full_output: bool, noise: str, options: dict[str, Any]
) -> None:
    """Raise for the arguments that cannot go with errors in x, or with a global fit."""
    if axis is not None and shared is None:
        raise ValueError("axis needs shared. For curves that share nothing, use jaxlm.batch or jax.vmap.")
    refused = {"a function for jac": callable(jac), "full_output": full_output}
    refused["row_chunk"] = options.get("row_chunk") is not None
    if sigma_x is not None:
        refused |= {"shared": shared is not None, "noise='poisson'": noise == "poisson"}
        refused["loss"] = options.get("loss", "linear") != "linear"
    if (sigma_x is not None or shared is not None) and any(refused.values()):
        name = "shared" if sigma_x is None else "sigma_x"
        other = next(option for option, is_given in refused.items() if is_given)
        raise ValueError(f"{name} cannot go with {other}. Drop one, or use least_squares.")


def _working_dtype(*given: Any) -> np.dtype:
    if not is_tracing():
        return np.dtype(np.float64)
    return float_dtype(list(filter(is_float, jax.tree.leaves(given))), np.float32) or jnp.result_type(float)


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
    _, start, lower, upper, fixed, unstarted, spans = parameters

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
        linear = solvable(misfit, candidates, spans)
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
            stacklevel=4,
        )
