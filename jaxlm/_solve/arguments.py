"""From the arguments of `least_squares` and `minimize` to a task."""

import functools
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm._objective.objective import Data
from jaxlm._objective.scalar import scalar_objective
from jaxlm._solve import options
from jaxlm._solve.key_order import warn_of_key_order
from jaxlm._solve.labels import warn_of_fields, warn_of_pairs
from jaxlm._solve.linear_solver import with_linear_solver, with_structure
from jaxlm._solve.loss import resolve_loss
from jaxlm._solve.objective import (
    check_differentiable,
    stage_derivative,
    stage_residuals,
)
from jaxlm._solve.problem import Problem
from jaxlm._solve.row_chunk import in_slices
from jaxlm._solve.task import Task


def pose_residuals(
    fun: Any,
    x0: Any,
    args: Any,
    bounds: Any,
    fixed: Any,
    method: Any,
    loss: Any,
    f_scale: Any,
    jac: Any,
    linear_solver: Any,
    row_chunk: Any,
    has_aux: Any,
    in_any_trace: bool = False,
    **shared: Any,
) -> Task:
    """Check the arguments of `least_squares`. See `with_structure` for `in_any_trace`."""
    problem = Problem.of(x0, args, bounds, fixed)
    warn_of_pairs(bounds, problem.start)
    warn_of_fields(bounds, x0)
    method = options.resolve_method(method, problem.layout.dtype)
    has_aux = options.check_flag("has_aux", has_aux)
    loss_of = resolve_loss(loss, f_scale, problem.layout.dtype)
    stage = functools.partial(
        stage_residuals, fun=fun, jac=jac, has_aux=has_aux, loss_of=loss_of, method=method
    )
    if row_chunk is None:
        objective, data = stage(problem)
        objective, data = with_structure(objective, data, linear_solver, method, in_any_trace=in_any_trace)
    else:
        objective, data = in_slices(problem, row_chunk, linear_solver, method, stage)
    warn_of_key_order(problem, fun, x0, args, objective.program)
    loss = loss_of(objective.program.shapes[1]).option
    return Task.of(problem, objective, data, method=method, loss=loss, **shared)


def pose_scalar(
    fun: Any,
    x0: Any,
    args: Any,
    bounds: Any,
    fixed: Any,
    method: Any,
    hess: Any,
    linear_solver: Any,
    has_aux: Any,
    **shared: Any,
) -> Task:
    """Check the arguments of `minimize`."""
    _check_not_pairs(bounds)
    problem = Problem.of(x0, args, bounds, fixed)
    warn_of_pairs(bounds, problem.start)
    warn_of_fields(bounds, x0)
    method = options.resolve_method(method, problem.layout.dtype)
    if method._needs_residuals:
        name = type(method).__name__.lower()
        raise ValueError(f'method "{name}" needs residuals. Use it with least_squares, or pass method="lm".')
    program, data, eps = problem.stage_objective(fun, options.check_flag("has_aux", has_aux), _the_scalar)
    derivative, derivative_data = stage_derivative(
        problem, "hess", hess, options.HESSIANS, problem.layout.leaves
    )
    objective = check_differentiable(scalar_objective(program, derivative, eps), "hess")
    objective = with_linear_solver(objective, linear_solver, method, "hess")
    warn_of_key_order(problem, fun, x0, args, program)
    return Task.of(problem, objective, Data(data, derivative_data), method=method, **shared)


def _check_not_pairs(bounds: Any) -> None:
    """Catch SciPy's (min, max) pairs, which for two parameters look like (lower, upper)."""
    remedy = (
        "Pass the tuple (lower, upper), of lists: for [(0, 1), (2, 3)] write bounds=([0, 2], [1, 3]). "
        "Or pass scipy.optimize.Bounds."
    )
    if isinstance(bounds, list):
        raise TypeError(f"bounds is a list, which SciPy reads as (min, max) pairs. {remedy}")
    if not (
        type(bounds) is tuple and all(type(pair) is tuple and len(pair) == 2 for pair in (bounds, *bounds))
    ):
        return
    if not all(isinstance(limit, numbers.Real | None) for pair in bounds for limit in pair):
        return
    if all(None in (low, high) or low < high for low, high in bounds):
        if any(lower is not None and lower == upper for lower, upper in zip(*bounds, strict=True)):
            raise ValueError(
                f"bounds={bounds} looks like SciPy's (min, max) pairs, and would hold a parameter. {remedy}"
            )
        warnings.warn(
            f"bounds={bounds} is read as (lower, upper), not as SciPy's pairs. {remedy}", stacklevel=5
        )


def _the_scalar(value: Any) -> Array:
    if not isinstance(value, jax.Array) or value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {jax.tree.map(jnp.shape, value)}. If these are "
            "residuals, call jaxlm.least_squares; if the rest is extra output, pass has_aux=True."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "fun returned a complex number, which has no minimum. Return its real part or its modulus."
        )
    return value.reshape(())
