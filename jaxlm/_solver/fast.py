"""The fast stage: the user's method on the normal equations.

It reports success only at a plain, well-conditioned minimum. At the first sign of anything else it hands
the fit to the safeguarded stage, so that easy fits never pay for what only hard ones need.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm import _tolerances as limits
from jaxlm._fit import Fit, Lanes, Record, marked
from jaxlm._linalg.lanes import CPU_LANES, first_of, irregular, select, totals
from jaxlm._objective.objective import Objective, QuadraticModel
from jaxlm._solver.stage import ALL_FITS, LAST_FITS, blank_state, is_near, is_poor, judge, report
from jaxlm._solver.termination import StoppingTest
from jaxlm._status import RUNNING, WAITING, Status
from jaxlm._step.direct import Cholesky
from jaxlm._step.subproblem import Step
from jaxlm._tolerances import Tolerances


class _State(NamedTuple):
    hessian: Any
    rule: Any
    step: Step
    slow_steps: Array


@dataclasses.dataclass(frozen=True)
class FastStage:
    """See `Stage`."""

    objective: Objective
    verbose: bool

    max_lanes: ClassVar[int] = CPU_LANES
    budgets: ClassVar[tuple[int, ...]] = ALL_FITS, LAST_FITS

    def init(self, lanes: Lanes, record: Record) -> _State:
        model = self.objective.blank_model(record.x)
        rule = blank_state(lanes.fit.method._init, model)
        return _State(model.hessian, rule, Step.blank(record.x), jnp.zeros_like(record.steps))

    def step(self, lanes: Lanes, record: Record, state: _State, begin: Array) -> tuple[Record, _State]:
        fit, objective, tried = lanes.fit, self.objective, state.step
        running = record.status == RUNNING
        live = begin | running
        before = QuadraticModel(record.x, record.cost, record.grad, state.hessian)
        near = running & is_near(before, tried)

        after = objective.model(lanes, select(running, tried.x, record.x), near)
        total_size, cost_scale = totals(
            after.grad + after.hessian.diagonal(), jnp.abs(before.hessian.diagonal()) * before.x**2 / 2
        )
        finite, reduction = jnp.isfinite(after.cost + total_size), before.cost - after.cost
        cost_error = objective.cost_error(before, cost_scale)
        short = tried.descent <= Tolerances(objective.eps).negligible_step * cost_scale
        trial = judge(before, after, tried, reduction, (jnp.abs(reduction) <= cost_error) & short, finite)
        rule, accepted = fit.method._update(state.rule, trial)
        accepted &= running
        stuck, poor = running & (tried.descent <= cost_error) & ~(accepted & short), near & is_poor(trial)
        here = select(begin | accepted, after, before)

        subproblem = Cholesky(here, fit.inputs.box, live, objective.model_rounding)
        test = StoppingTest(fit, subproblem, jnp.abs(here.x), objective.eps)
        success = test.status(subproblem.newton)
        symmetric, vanishing, faint, sloped = totals(*self._symptoms(fit, subproblem, test))
        if objective.is_newton:
            # Newton's method slows down where the curvature vanishes, as at an inflection.
            doubtful = ~(accepted & (subproblem.newton.decrement <= limits.QUADRATIC_RATE * tried.predicted))
            slowness = limits.SINGULAR_STEP_WEIGHT * vanishing.astype(jnp.int32)
        else:
            success = select(running & test.is_premature(subproblem.newton, tried), 0, success)
            # Gauss-Newton steps run away from a saddle, unless symmetry pins a parameter to its start.
            doubtful = symmetric & (here.cost > limits.ROUNDING_MARGIN**2 * test.rounding)
            singular = vanishing | near & ~subproblem.newton.valid
            crawls = near & (tried.predicted < limits.CRAWL * subproblem.newton.decrement)
            slowness = (poor | crawls) + limits.SINGULAR_STEP_WEIGHT * singular.astype(jnp.int32)
        doubtful |= objective.may_jump(fit.inputs.box, here.x)
        slow_steps = select(running, state.slow_steps + slowness, 0)
        # Squares that underflow would make any point look stationary.
        underflows = faint | (jnp.abs(here.cost) + test.cost_scale < _min_square(here.x))
        steps = record.steps + running
        status = first_of(
            (~live, record.status),
            (begin & jnp.isnan(after.cost), Status.NONFINITE_RESIDUAL),
            (begin & ~finite | underflows | (success > 0) & doubtful, WAITING),
            (success > 0, success),
            (steps >= fit.max_steps, Status.MAX_STEPS),
            (stuck | ~sloped | (slow_steps > fit.method._max_slow_steps), WAITING),
            otherwise=RUNNING,
        )

        subproblem.live = status == RUNNING
        rule, step = fit.method._step(select(begin, fit.method._init(subproblem), rule), subproblem)
        if not objective.is_newton:
            step = _off_symmetry(step, subproblem, fit.ftol)
        record = Record(here.x, here.cost, marked(here.grad, False), steps, status, record.history)
        record = report(lanes, record, live, tried, running, accepted, self.verbose)
        return record, _State(here.hessian, rule, step, slow_steps)

    def _symptoms(self, fit: Fit, subproblem: Cholesky, test: StoppingTest) -> tuple[Array, ...]:
        """Mark the parameters that are stuck at their start, vanishing, too faint to square, and sloped."""
        (x, cost, _, _), norms, eps = subproblem.model, subproblem.norms, self.objective.eps
        unmoved = ((x - fit.start) * norms) ** 2 <= limits.ROUNDING_MARGIN**2 * test.rounding
        level = (subproblem.grad / norms) ** 2 <= (limits.ROUNDING_MARGIN * eps) ** 2 * cost
        return (
            subproblem.free & unmoved & level,
            (x != 0) & (jnp.abs(x) <= Tolerances(eps).negligible_step * jnp.abs(fit.start)),
            subproblem.free & (norms > 0) & (norms < _min_square(x) ** 0.5),
            subproblem.grad != 0,
        )


def _off_symmetry(step: Step, subproblem: Cholesky, ftol: Array) -> Step:
    """Move a long step aside by a little more than `ftol` can ignore.

    Along a line of symmetry, steps lead straight to a saddle. Beside it they run away, and fail the test.
    """
    tolerance = ftol * (subproblem.model.cost - subproblem.newton.decrement)
    # Under this, the jitter changes the step's reduction by less than its share.
    harmless = (limits.JITTER_SHARE * step.predicted) ** 2 / subproblem.newton.decrement
    square = jnp.minimum(limits.JITTER_OVER_TOLERANCE * tolerance, harmless)
    pattern = irregular(step.x) * (2.0 / step.x.shape[0]) ** 0.5  # Of about unit length.
    # A faint column says nothing of how far its parameter may safely go, but the step does.
    limit = limits.JITTER_SHARE * jnp.abs(step.x - subproblem.model.x)
    jitter = pattern * jnp.minimum(jnp.sqrt(square) / subproblem.norms, limit)
    moves = (square > tolerance) & ~subproblem.box.touches(step.x)
    return step._replace(x=subproblem.box.clip(step.x + select(moves, jitter, 0)))


def _min_square(like: Array) -> float:
    """Return the least square whose rounding error can itself be squared."""
    precision = jnp.finfo(like.dtype)
    return float(precision.tiny) / float(precision.eps) ** 2
