"""From a task to its `Solution`: driven from Python on concrete arrays, and otherwise as one program."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxlm._fit import Fit
from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.settings import checked
from jaxlm._jaxpr.values import is_staging, is_tracing
from jaxlm._numpy.eager import to_jax
from jaxlm._solution import Solution
from jaxlm._solve import deferred, hard_fits, options
from jaxlm._solve.routes import compiled_solve, route_for
from jaxlm._solve.task import Plan, Task
from jaxlm._solver.pausable import is_due
from jaxlm._status import Status


@interruptible()
def solve(task: Task, callback: Any = None, convert: Callable[..., Any] = to_jax) -> Solution:
    """Run a task to its end, or until the callback stops it.

    Outside a trace, `convert(arrays, inputs)` is given arrays of either NumPy or JAX, and returns the user's.
    """
    callback = options.resolve_callback(callback)
    if is_tracing():
        return task.solution(transformed(task.plan, task.fit, task.problem.is_fixed))
    route = route_for(task)
    progress = route.begin()
    while callback is not None and is_due(progress.record, options.MAX_COUNT):
        before, progress = progress.record, route.run(progress, progress.record.steps + 1)
        if np.array_equal(before.x, progress.record.x):
            continue
        solution = task.solution(convert(route.fields(progress.record), task.fit))
        try:
            checked(callback)(solution)
        except StopIteration:
            progress = progress._replace(record=progress.record._replace(status=np.int32(Status.STOPPED)))
    return task.solution(convert(route.fields(route.run(progress).record), task.fit))


def transformed(plan: Plan, fit: Fit, is_fixed: Array | None) -> dict[str, Any]:
    """Return the arrays of a solution, under a transformation."""
    if not plan.verbose and hard_fits.can_wait(plan.objective, fit):
        if not is_staging():
            return hard_fits.solve_in_stages(plan, fit, is_fixed)
        if deferred.is_deferring():
            return deferred.call(_in_stages, plan, fit, is_fixed)
    return compiled_solve(plan, len(plan.stages))(fit, is_fixed)


def _in_stages(plan: Plan, whole: bool, fit: Fit, is_fixed: Array | None) -> tuple[dict[str, Any], Array]:
    fields = compiled_solve(plan, len(plan.stages) if whole else 1)(fit, is_fixed)
    return fields, fields["status"] == Status.UNFINISHED
