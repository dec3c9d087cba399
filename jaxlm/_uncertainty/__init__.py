"""`uncertainty`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._fit import Inputs
from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.program import CACHE_SIZE
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced, is_x64
from jaxlm._numpy.eager import Eager, to_jax
from jaxlm._numpy.translate import as_numpy
from jaxlm._objective import stand_in
from jaxlm._objective.grouped import Grouped, suits_numpy_in_groups
from jaxlm._objective.losses import ByPart
from jaxlm._objective.objective import Data
from jaxlm._objective.residuals import Residuals
from jaxlm._solution import Solution, with_static
from jaxlm._solve import deferred, hard_fits, options
from jaxlm._solve.linear_solver import in_groups
from jaxlm._solve.loss import remembered_loss
from jaxlm._solve.objective import stage_residuals
from jaxlm._solve.problem import Problem
from jaxlm._uncertainty.errors import Errors, as_box, dense_root, find_errors
from jaxlm._uncertainty.grouped import folded_root
from jaxlm._uncertainty.memory import check_room
from jaxlm._uncertainty.parts import errors_by_part
from jaxlm._uncertainty.profile import find_profile
from jaxlm._uncertainty.result import GroupedUncertainty, Uncertainty

_TOO_LARGE = (
    "Take them from a part of the data or of the parameters. Those of a few shared parameters and many small "
    "groups take little room, if jac is 'auto', no index is traced and all residuals have one loss."
)


@unchecked
def uncertainty(
    fun: Callable[..., Any],
    sol: Solution,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    jac: str | Callable[..., Any] = "auto",
    omitted: Any = 0,
) -> Uncertainty:
    """Return the errors of a least-squares solution: s² (J'J)⁻¹, and all that follows from it.

    This can be jitted, mapped and differentiated. The solution remembers its loss, its bounds and what was
    fixed. A fixed parameter has an error of 0 and costs no degree of freedom. One on a bound has the error
    that it would have without the bound, so use `Uncertainty.profile` for it. One that the data do not
    determine has inf. Under a robust loss, s² is Huber's estimate. Where a few parameters are shared and the
    rest fall into small groups, time and memory are linear in their number.

    Args:
      fun: the function that `least_squares` was given.
      sol: what it returned.
      args: the same further arguments.
      absolute_sigma: whether the residuals are already divided by their true standard deviations, so that
        s is 1. By default s² is χ² over the degrees of freedom.
      jac: as in `least_squares`.
      omitted: how many residuals stand for missing data. They must be zero, and count as no freedom.

    Returns:
      An `Uncertainty`.

    Example:
      >>> import jax.numpy as jnp
      >>> import jaxlm
      >>> t, y = jnp.arange(4.0), jnp.array([0.9, 3.1, 5.1, 6.9])
      >>> def residuals(p):
      ...     return p["slope"] * t + p["offset"] - y
      >>> sol = jaxlm.least_squares(residuals, {"slope": 1.0, "offset": 0.0})
      >>> errors = jaxlm.uncertainty(residuals, sol)
      >>> print(f"{sol.x['slope']:.3f} ± {errors.stderr['slope']:.3f}")
      2.000 ± 0.063
    """
    problem, objective, data = stage_solved(fun, sol, args, jac)
    if not is_traced(absolute_sigma):
        absolute_sigma = options.check_flag("absolute_sigma", absolute_sigma)
    if not jnp.issubdtype(jnp.result_type(omitted), jnp.integer):
        raise TypeError(f"omitted must be a whole number of residuals, but got {omitted!r}.")
    omitted = options.check_number("omitted", omitted, np.int32)
    if not is_traced(omitted) and omitted > objective.rows:
        raise ValueError(f"omitted is {omitted}, but there are only {objective.rows} residuals.")
    return errors_at(sol, problem, objective, data, absolute_sigma, omitted)


@interruptible()
def errors_at(
    sol: Solution,
    problem: Problem,
    objective: Residuals,
    data: Data,
    absolute_sigma: Any,
    omitted: Any,
    convert: Callable[..., Any] = to_jax,
) -> Uncertainty:
    """Return the errors of a problem that starts at its solution. See `solve` for `convert`."""
    profiler = functools.partial(find_profile, objective, data)
    by_part = isinstance(objective.loss, ByPart)  # Such a covariance has no folded root.
    objective, data = (objective, data) if by_part else in_groups(objective, data)
    inputs, given = Inputs(data, problem.box), (problem.start, sol.cost, sol.success, absolute_sigma, omitted)
    statics = problem.layout, with_static(problem.others)
    if isinstance(objective, Grouped):
        found = Eager(_grouped_errors, (objective,), suits_numpy_in_groups(objective, inputs))(inputs, *given)
        return GroupedUncertainty(*found, *statics, objective.grouping)._with_profiler(profiler)  # type: ignore[call-arg]
    rows, size = objective.rows, objective.size
    check_room(
        f"The errors of {size} parameters from {rows} residuals",
        2 * rows * size + 4 * size**2,
        problem.layout.dtype,
        _TOO_LARGE,
    )
    if by_part:
        found = Eager(_errors, (objective,), hard_fits.can_wait(objective, inputs))(inputs, *given)
    elif deferred.is_deferring() and hard_fits.can_wait(objective, inputs):
        found = deferred.call(_errors_in_stages, objective, inputs, *given)
    elif stand_in.suits_numpy(objective, inputs):
        found = convert(_on_numpy(objective, inputs, tuple(map(as_numpy, given))), inputs)
    else:
        found = Eager(_errors, (objective,), on_numpy=False)(inputs, *given)
    return Uncertainty(*found, *statics)._with_profiler(profiler)  # type: ignore[call-arg]


def stage_solved(
    fun: Callable[..., Any], sol: Any, args: tuple[Any, ...], jac: Any
) -> tuple[Problem, Residuals, Data]:
    """Stage `fun` at a solution, and check that the two belong together."""
    if not isinstance(sol, Solution):
        raise TypeError(
            f"sol must be the Solution that least_squares returned, but got {type(sol).__name__}."
        )
    if np.ndim(sol.status):
        raise ValueError(
            f"sol is a batch of shape {np.shape(sol.status)}. Call uncertainty under jax.vmap too."
        )
    setup = sol._setup
    if setup.loss.value is None:
        raise ValueError(
            "sol comes from minimize, and has no residuals. Fit with least_squares for error bars."
        )
    problem = Problem.within(as_box(setup.lower, setup.upper), sol.x, args)
    loss_of = remembered_loss(setup, problem.layout.dtype)
    objective, data = stage_residuals(problem, fun, jac=jac, has_aux=sol.aux is not None, loss_of=loss_of)
    now, before = (jax.tree.map(np.shape, value) for value in (objective.program.shapes[1], sol.fun))
    if now != before:
        raise ValueError(
            f"fun returns shape {now}, but sol has {before}. Pass the fun and args that were fitted."
        )
    return problem, objective, data


def _errors(objective: Residuals, inputs: Inputs, *given: Any) -> tuple[Array, Array, Errors]:
    if isinstance(objective.loss, ByPart):
        errors = errors_by_part(objective, inputs, *given)
    else:
        errors = find_errors(dense_root, objective, inputs, *given)
    return errors.covariance(), errors.stderr(), errors


def _errors_in_stages(objective: Residuals, whole: bool, inputs: Inputs, *given: Any) -> tuple[Any, Any]:
    errors = find_errors(functools.partial(dense_root, stages=1 + whole), objective, inputs, *given)
    return (errors.covariance(), errors.stderr(), errors), not whole and jnp.isnan(errors.root).any()


def _grouped_errors(objective: Grouped, inputs: Inputs, *given: Any) -> tuple[Array, Errors]:
    errors = find_errors(folded_root, objective, inputs, *given)
    return errors.stderr(), errors


@np.errstate(all="ignore")
def _on_numpy(objective: Residuals, inputs: Inputs, given: tuple[Any, ...]) -> Any:
    shapes = stand_in.symbolic((stand_in.without_data(inputs), *given))
    function = _shared_errors(stand_in.stand_in_for(objective), is_x64(), *shapes)
    return function.bind(stand_in.Model(objective, inputs), stand_in.without_data(inputs))(*given)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _shared_errors(objective: Residuals, x64: bool, *shapes: Any) -> stand_in.Shared:
    return stand_in.Shared(functools.partial(_errors, objective), *shapes)
