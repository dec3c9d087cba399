"""A second start, at which the linear parameters are solved for, and the choice between the two solutions.

It rescues a start whose amplitudes are far off. But it may also lead to a worse minimum than the user's own,
so it does not replace that. Eliminating those parameters at every step (variable projection) took twice the
passes from a good start, and lost one fit in twenty.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm._box import Box
from jaxlm._fit import Record, Rows
from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.linear import linear_parameters
from jaxlm._jaxpr.values import is_staging, is_traced, is_tracing, numpy_for
from jaxlm._linalg.lanes import select
from jaxlm._numpy.eager import to_jax
from jaxlm._objective.grouped import Grouped
from jaxlm._solution import Solution
from jaxlm._solve import deferred, options
from jaxlm._solve.parameters import flatten_start
from jaxlm._solve.routes import compiled_fields, compiled_stage, route_for
from jaxlm._solve.solve import solve, transformed
from jaxlm._solve.task import Plan, Task, into
from jaxlm._solver.linear_stage import LinearStage
from jaxlm._status import WAITING, Status

# Two solutions at one minimum may each miss it by `ftol`, which is only an estimate.
_FTOL_MARGIN = 10


class LinearStart(NamedTuple):
    """A flat start, and the cost without its linear terms, which tells the size of the data."""

    x: Any
    size: Any


def solvable(task: Task, candidates: Any, spans: Sequence[range] = ()) -> np.ndarray:
    """Mark the linear parameters among the candidates, but for those that are known to be held.

    Given `spans` of the flat vector, each is taken or left as a whole, and nothing beyond them is taken.
    """
    objective, box = task.plan.objective, task.fit.inputs.box
    has_matrix = objective.pooled or isinstance(objective, Grouped)
    free = np.full(objective.size, has_matrix and not objective.is_newton) & candidates
    held = box.lower == box.upper if isinstance(box, Box) and not is_traced(box) else task.problem.is_fixed
    if held is not None and not is_traced(held):
        free &= ~np.asarray(held)
    places = [span for span in spans if free[span].all()] if spans else np.flatnonzero(free).tolist()
    found = linear_parameters(objective.program, tuple(places)) if places else ()
    return np.isin(np.arange(objective.size), np.hstack([[], *found]))


def linear_start(task: Task, linear: np.ndarray) -> LinearStart:
    """Return the task's start with the marked parameters at their least squares, within the bounds."""
    fit, box = task.fit, task.fit.inputs.box
    xp = numpy_for(fit.start, box)
    # Beside an amplitude of 1, data of 1e-9 would be lost in rounding.
    start = into(box, xp.where(linear, xp.zeros_like(fit.start), fit.start))
    sides = box if isinstance(box, Box) else (xp.full_like(start, end) for end in (-np.inf, np.inf))
    inputs = fit.inputs._replace(box=Box(*(xp.where(linear, side, start) for side in sides)))
    fit = fit._replace(inputs=inputs, start=start)
    # A robust loss would take all the data for outliers, while the terms are zero.
    objective = dataclasses.replace(task.plan.objective, loss=None)  # type: ignore[call-arg]
    plan = Plan(objective, task.plan.layout, None, False, LinearStage)
    if is_tracing():
        record = compiled_stage(plan, 0)(fit)
    else:
        route = route_for(dataclasses.replace(task, plan=plan, fit=fit))
        record = route.run(route.begin()).record
    return LinearStart(record.x, record.cost)


def solve_from_both(
    task: Task, second: LinearStart, callback: Any = None, convert: Callable[..., Any] = to_jax
) -> Solution:
    """Do as `solve` does, but return the solution from the second start if that is clearly better."""
    if not is_tracing():
        if isinstance(task.plan.objective, Grouped) and callback is None:
            return _from_both_in_groups(task, second, convert)
        return solve_again(task, solve(task, callback, convert), second, convert)
    options.resolve_callback(callback)
    plan, fit, is_fixed = task.plan, task.fit, task.problem.is_fixed
    flat = plan._replace(layout=flatten_start(np.zeros(plan.layout.size, plan.layout.dtype))[0])

    # Only the winner is differentiated: the other's derivative may be NaN, and so would be zero times it.
    def record_from(start: Any) -> Record:
        fields = transformed(flat, lax.stop_gradient(fit._replace(start=start)), None)
        rows = fields["history"] and Rows(*jax.tree.leaves(fields["history"]))
        return Record(*(fields[name] for name in Record._fields[:-1]), rows)  # type: ignore[call-arg]

    if is_staging() and not deferred.is_deferring():  # A loop is compiled once.
        both = lax.map(record_from, jnp.stack([fit.start, second.x]))
        own, other = (jax.tree.map(operator.itemgetter(place), both) for place in range(2))
    else:
        own, other = record_from(fit.start), record_from(second.x)
    record = select(_improves(task, own, other, second.size), other, own)
    return task.solution(compiled_fields(plan)(fit._replace(method=None), is_fixed, record))


@interruptible()
def _from_both_in_groups(task: Task, second: LinearStart, convert: Callable[..., Any]) -> Solution:
    """Drop the task's own start if it is behind and needs the dense stage: minutes, for 120 curves."""
    other, route = solve(task.moved_to(second.x), convert=convert), route_for(task)
    progress = route.run(route.begin(), stages=1)
    if other.success and progress.record.status == WAITING and other.cost <= progress.record.cost:
        return other
    own = task.solution(convert(route.fields(route.run(progress).record), task.fit))
    with np.errstate(all="ignore"):
        return other if _improves(task, own, other, second.size) else own


def solve_again(task: Task, own: Solution, second: LinearStart, convert: Callable[..., Any]) -> Solution:
    """Do the same outside a trace, given the solution from the task's own start."""
    if own.status == Status.STOPPED:
        return own
    other = solve(task.moved_to(second.x), convert=convert)
    with np.errstate(all="ignore"):
        return other if _improves(task, own, other, second.size) else own


def _improves(task: Task, own: Record | Solution, other: Record | Solution, size: Any) -> Any:
    """Tell whether the other fit succeeded, and at a lower cost, or else at no higher a cost than a failure.

    Equal minima may differ, as by two peaks that change places. Then the user's start decides.
    """
    eps = task.plan.objective.eps
    slack = (eps**0.5 + _FTOL_MARGIN * task.fit.ftol) * other.cost + eps**1.5 * size
    failed, other_failed = (each.status > np.int32(Status.NOISE_FLOOR) for each in (own, other))
    return ~other_failed & ((other.cost + slack < own.cost) | failed & ~(other.cost > own.cost + slack))
