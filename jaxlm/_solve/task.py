"""A solve with all its options checked: its stages, its first record, and the `Solution` of any record."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._box import Box, Region
from jaxlm._fit import Fit, Inputs, Record
from jaxlm._jaxpr.settings import padded_for_checks
from jaxlm._jaxpr.values import is_traced, numpy_for
from jaxlm._objective.grouped import Grouped
from jaxlm._objective.objective import Data, Objective
from jaxlm._solution import History, Setup, Solution, Static, with_static
from jaxlm._solve import options
from jaxlm._solve.implicit import Answer, differentiable
from jaxlm._solve.parameters import Layout
from jaxlm._solve.problem import Problem
from jaxlm._solver.fast import FastStage
from jaxlm._solver.job import Job
from jaxlm._solver.safeguarded import SafeguardedStage, TentativeStage
from jaxlm._solver.stage import Stage
from jaxlm._status import RUNNING, WAITING, Status
from jaxlm.methods._method import Method


class Plan(NamedTuple):
    """All of a solve that holds no array. Equal plans share code.

    `rows` is the length of the history. `only_stage`, if any, takes the place of the usual stages.
    """

    objective: Objective
    layout: Layout
    rows: Any
    verbose: bool
    only_stage: Callable[[Objective], Stage] | None = None

    @property
    def stages(self) -> tuple[Stage, ...]:
        if self.only_stage is not None:
            return (self.only_stage(self.objective),)
        objective = self.objective
        stages: list[Stage] = [FastStage(objective, self.verbose)] if objective.has_fast_stage else []
        # The later stages serve any grouping, so new indices do not compile them again.
        objective = objective.without_groups() if isinstance(objective, Grouped) else objective
        if objective.tries_cg:
            by_products = dataclasses.replace(objective, matrix_free=True)
            stages.append(TentativeStage(by_products, self.verbose, is_first=not stages))
        return *stages, SafeguardedStage(objective, self.verbose, is_first=not stages)

    def job(self, *stages: Stage) -> Job:
        objective = self.objective
        return Job(self.first_record, stages, objective.lane_bytes, objective.pooled, objective.min_pooled)

    def given_to(self, stage: Stage, fit: Fit) -> Fit:
        """Return what a stage needs of a fit. One that has no use for the method serves them all."""
        if not isinstance(stage, SafeguardedStage):
            return fit
        if isinstance(self.objective, Grouped):
            fit = fit._replace(inputs=fit.inputs._replace(data=fit.inputs.data._replace(derivative=())))
        return fit if stage.objective.matrix_free else fit._replace(method=None)

    def first_record(self, fit: Fit) -> Record:
        if fit.resume is not None:
            return fit.resume
        status = _first_status(fit) if is_traced(fit.start) else np.int32(WAITING)
        return Record.at_start(fit.start, status, self.rows)

    def fields(self, fit: Fit, is_fixed: Any, record: Record, outputs: Any = None) -> dict[str, Any]:
        """Return the arrays of a solution. Without the function's `outputs` they have derivatives."""
        objective, layout, inputs, xp = self.objective, self.layout, fit.inputs, numpy_for(record)
        status = xp.where(record.status <= RUNNING, np.int32(Status.UNFINISHED), record.status)
        success, side = status <= Status.NOISE_FLOOR, _side(inputs.box, record)
        if outputs is None:
            answer = differentiable(objective, inputs, record.x, record.cost, side, success)
        else:
            answer = Answer(record.x, record.cost, *outputs)
        return {
            "x": layout.unravel(answer.x),
            "cost": answer.fun.astype(layout.dtype).reshape(()) if objective.is_newton else answer.cost,
            "fun": answer.fun,
            "grad": layout.unravel(record.grad),
            "active": layout.unravel(side if is_fixed is None else xp.where(is_fixed, 0, side)),
            "steps": record.steps,
            "status": status,
            "success": success,
            "aux": answer.aux,
            "history": record.history and History(layout.unravel(record.history.x), *record.history[1:]),
            "setup": (inputs.data.f_scale, is_fixed, *(inputs.box or (None, None))),
        }


@dataclasses.dataclass(frozen=True)
class Task:
    """One call of `least_squares` or `minimize`, ready to run. `loss` is that of `Setup`."""

    plan: Plan
    fit: Fit
    problem: Problem
    loss: Any

    @classmethod
    def of(
        cls,
        problem: Problem,
        objective: Objective,
        data: Data,
        *,
        method: Method,
        loss: Any = None,
        ftol: Any = None,
        xtol: Any = None,
        max_steps: Any = None,
        history: Any = False,
        verbose: Any = False,
    ) -> "Task":
        """Check the options that all solvers share."""
        layout, history = problem.layout, options.check_flag("history", history)
        # Below eps the cost no longer shows a gain, but the gradient does: eps alone loses NIST a digit.
        default_ftol = max(objective.eps**1.25, 100 * objective.accuracy**2)
        ftol, xtol = options.resolve_tolerances(ftol, xtol, default_ftol, layout.dtype)
        max_steps = options.resolve_max_steps(max_steps, layout.size, history)
        rows = int(max_steps) + 1 if history else None
        plan = Plan(objective, layout, rows, options.check_flag("verbose", verbose))
        fit = Fit(Inputs(data, problem.box), problem.start, ftol, xtol, max_steps, method)
        return cls(plan, fit, problem, loss)

    def tree_of(self, numbers: Any) -> Any:
        """Return parameters with the start's other leaves, in a form that passes through transformations."""
        return self.plan.layout.with_others(numbers, with_static(self.problem.others))

    def started_at(self, x0: Any, fixed: Any) -> "Task":
        """Return this task from another start of the same layout, at which `fixed` holds its parameters."""
        problem = Problem.of(x0, self.problem.args_with_integers, self.problem.bounds, fixed)
        fit = self.fit._replace(inputs=self.fit.inputs._replace(box=problem.box), start=problem.start)
        return dataclasses.replace(self, fit=fit, problem=problem)

    def moved_to(self, start: Any) -> "Task":
        """Return this task from another flat start, in the same box."""
        return dataclasses.replace(self, fit=self.fit._replace(start=start))

    def solution(self, fields: dict[str, Any]) -> Solution:
        rest = {name: value for name, value in fields.items() if name not in ("x", "setup")}
        rest["history"] = padded_for_checks(rest["history"])
        return Solution(
            _x=self.tree_of(fields["x"]), _setup=Setup(Static(self.loss), *fields["setup"]), **rest
        )


def started(fit: Fit) -> Fit:
    """Return a fit whose start is inside its box."""
    return fit._replace(start=into(fit.inputs.box, fit.start))


def into(box: Region, x: Any) -> Any:
    """Move a point into the box. Where the box is invalid it stays, as the last good point."""
    if not isinstance(box, Box):
        return x
    xp = numpy_for(box, x)
    return xp.where(box.lower <= box.upper, xp.minimum(xp.maximum(x, box.lower), box.upper), x)


def _first_status(fit: Fit) -> Any:
    """Check the values that were traced, and so could not raise."""
    box, f_scale = fit.inputs.box, fit.inputs.data.f_scale
    valid = jnp.all(jnp.isfinite(fit.start)) & (fit.ftol >= 0) & (fit.xtol >= 0) & (fit.max_steps >= 0)
    valid &= fit.method._is_valid()
    if isinstance(box, Box):
        valid &= jnp.all(box.lower <= box.upper)
    for scale in jax.tree.leaves(f_scale):
        valid &= (scale > 0) & jnp.isfinite(scale)
    return jnp.where(valid, jnp.int32(WAITING), jnp.int32(Status.INVALID_INPUT))


def _side(box: Region, record: Record) -> Any:
    """Return -1 or +1 for each parameter on its lower or upper bound; if on both, the one that it presses."""
    xp = numpy_for(box, record)
    if not isinstance(box, Box):
        return xp.zeros_like(record.x, np.int32)
    on_lower = (record.x == box.lower) & ~((box.lower == box.upper) & (record.grad < 0))
    return xp.where(on_lower, -1, (record.x == box.upper).astype(np.int32))
