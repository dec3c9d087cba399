"""The safeguarded stage, which takes any fit from any point to its status.

It is the trust-region loop of Nocedal and Wright's algorithm 4.1, one trial a pass. A sum of squares has
Gauss-Newton's model until that converges, stalls or keeps predicting badly, and then the whole Hessian.
No fit ends without the second-order check, and it starts again from any lower point that the check finds.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm import _tolerances as limits
from jaxlm._box import Unbounded, typical_size
from jaxlm._fit import Lanes, Record, marked
from jaxlm._linalg.lanes import branch, first_of, irregular, select, some, totals, where_needed
from jaxlm._objective.objective import Objective, Point
from jaxlm._solver.linear_solvers import ConjugateGradients, Eigendecomposition, LinearSolver, Phase
from jaxlm._solver.second_order import Evidence, Findings, check_minimum
from jaxlm._solver.stage import HARD_FITS, blank_state, is_near, is_poor, judge, report
from jaxlm._solver.termination import StallMonitor, StoppingTest
from jaxlm._status import RUNNING, WAITING, Status
from jaxlm._step.correction import down_the_wall
from jaxlm._step.subproblem import SAFEGUARD, Curvature, Step, Subproblem, Trial
from jaxlm._tolerances import Tolerances
from jaxlm.methods import LM


class _State(NamedTuple):
    """What a lane keeps between passes.

    Attributes:
      point: the best so far.
      rule: the method's state.
      step: the step to try.
      escaping: whether that comes from the second-order check, and so is taken whatever its gain ratio.
      corrections: how many second-order corrections it has had.
      whole_hessian: whether the point's model has the whole Hessian.
      switching: whether it is to get it in the next pass.
      poor_steps: how many Gauss-Newton's model has predicted badly, near the minimum.
      zero_below: the share of its typical size at which a shrinking parameter is next tried at zero.
      monitor: of stalling.
    """

    point: Point
    rule: Any
    step: Step
    escaping: Array
    corrections: Array
    whole_hessian: Array
    switching: Array
    poor_steps: Array
    zero_below: Array
    monitor: StallMonitor


@dataclasses.dataclass(frozen=True)
class SafeguardedStage:
    """See `Stage`. `is_first` tells whether no other stage comes before it."""

    objective: Objective
    verbose: bool
    is_first: bool

    # A CPU takes hard fits one at a time, by LAPACK, which compiles sooner than rotations along the lanes.
    max_lanes: ClassVar[int] = 1

    @property
    def budgets(self) -> tuple[int, ...]:
        # Conjugate gradients serve one fit at a time.
        return (0 if self.objective.matrix_free else HARD_FITS,)

    def init(self, lanes: Lanes, record: Record) -> _State:
        solver = self._linear_solver(lanes)
        point, no = solver.blank_point(record.x), jnp.zeros_like(record.status, bool)
        rule, monitor = blank_state(solver.init, point.model), StallMonitor.fresh(point.cost)
        count, zero_below = jnp.zeros_like(record.steps), jnp.zeros_like(point.cost)
        return _State(point, rule, Step.blank(record.x), no, count, no, no, count, zero_below, monitor)

    def step(self, lanes: Lanes, record: Record, state: _State, begin: Array) -> tuple[Record, _State]:
        running, tried, is_first = record.status == RUNNING, state.step, self.is_first
        state, phase, accepted = self._try_step(lanes, record, state, begin)
        state, status = self._choose_step(lanes, state, phase)

        point, steps = state.point, record.steps + running
        status = select(
            (status == RUNNING) & (steps >= lanes.fit.max_steps), jnp.int32(Status.MAX_STEPS), status
        )
        inert = (self._linear_solver(lanes).norms(point) == 0) & ~lanes.fit.inputs.box.fixed(record.x)
        grad = marked(point.model.grad * point.unit * point.unit, inert)
        outcome = point.model.x, point.cost, grad, steps, status
        record = select(phase.live, Record(*outcome, record.history), record)
        # After the fast stage, the start is in the history already, and no step is the user's method's.
        tried = tried if is_first else tried._replace(mode=jnp.full_like(tried.mode, SAFEGUARD))
        return report(
            lanes, record, phase.live if is_first else running, tried, running, accepted, self.verbose
        ), state

    def _try_step(
        self, lanes: Lanes, record: Record, state: _State, begin: Array
    ) -> tuple[_State, Phase, Array]:
        """Evaluate the trial point, accept it or not, and choose the model for the next step."""
        solver, before, tried = self._linear_solver(lanes), state.point, state.step
        running, negligible_step = record.status == RUNNING, Tolerances(self.objective.eps).negligible_step
        x = select(running, tried.x, record.x)
        after = _evaluate(solver, lanes, x, before._replace(unit=select(running, before.unit, 0)))
        reduction = self.objective.reduction(lanes, before.terms, after.terms, before.unit)

        distance, typical = jnp.abs(x - record.x), typical_size(record.x, lanes.fit.start)
        long, noticeable = totals(
            distance > limits.MAX_TRAPEZOID_STEP * typical, distance > negligible_step * typical
        )
        rescaled = after.unit != before.unit
        unresolved = (jnp.abs(reduction) <= before.cost_error) & ~long & ~rescaled
        trial = judge(before.model, after.model, tried, reduction, unresolved, after.finite)
        corrected, correcting = self._correct(lanes, state, after, trial, running & ~rescaled)
        rule, accepted = solver.update(state.rule, trial)
        # Rounding may hide the gain of putting a parameter at zero, where alone its own rows can be exact.
        accepted |= ~noticeable & after.exact
        accepted = running & ~correcting & select(state.escaping, after.finite, accepted)

        overrules = state.whole_hessian & (not self.objective.is_newton)
        far_from_over = overrules & (reduction > limits.LARGE_REDUCTION * before.model.cost)
        anew = ~running | accepted & (state.escaping | far_from_over | rescaled)
        near = running & is_near(before.model, tried)
        phase = Phase(
            live=begin | running,
            moved=~running | accepted,
            whole_hessian=~anew & (state.whole_hessian | state.switching) | self.objective.is_newton,
            restart=anew | state.switching,
            near=near,
        )
        monitor = state.monitor.after_trial(tried, reduction, before.cost_error, accepted, ~noticeable)
        monitor = select(state.switching, monitor.with_new_model(), monitor)
        poor_steps = state.poor_steps + (near & is_poor(trial))
        # A step is judged only after its last correction.
        rule, monitor, poor_steps = select(
            correcting, (state.rule, state.monitor, state.poor_steps), (rule, monitor, poor_steps)
        )
        state = state._replace(
            point=branch(phase.moved, after, before),
            rule=rule,
            step=tried._replace(x=corrected),
            escaping=state.escaping & ~phase.moved,
            corrections=select(correcting, state.corrections + 1, 0),
            whole_hessian=phase.whole_hessian,
            poor_steps=select(anew, 0, poor_steps),
            zero_below=select(running, state.zero_below, negligible_step),
            monitor=select(anew, StallMonitor.fresh(reduction), monitor),
        )
        return state, phase, accepted

    def _correct(
        self, lanes: Lanes, state: _State, after: Point, trial: Trial, comparable: Array
    ) -> tuple[Array, Array]:
        """Return the trial point after a second-order correction, and whether to try that in its place."""
        x, no, predicted = after.model.x, jnp.zeros_like(comparable), trial.tried.predicted
        if self.objective.is_newton or self.objective.matrix_free:
            return x, no
        shortfall = predicted - trial.reduction
        allowed = (
            comparable & ~state.escaping & ~state.switching & (state.corrections < limits.MAX_CORRECTIONS)
        )
        matters = shortfall > jnp.maximum(limits.CORRECTED_SHORTFALL * predicted, state.point.cost_error)

        def correct() -> tuple[Array, Array]:
            size = jnp.maximum(jnp.abs(x), jnp.abs(state.point.model.x))
            corrected, gain = down_the_wall(after.model, lanes.fit.inputs.box, size)
            own, whole = totals(*(select(size > 0, s / size, 0) ** 2 for s in (corrected - x, trial.step)))
            is_short = own <= limits.MAX_CORRECTION_SHARE**2 * whole
            return corrected, is_short & (gain > limits.CORRECTION_GAIN * shortfall)

        return where_needed(allowed & matters, correct, (x, no))

    def _choose_step(self, lanes: Lanes, state: _State, phase: Phase) -> tuple[_State, Array]:
        """Solve the subproblem, test for the end, and return the status."""
        objective, solver, monitor = self.objective, self._linear_solver(lanes), state.monitor
        typical = typical_size(state.point.model.x, lanes.fit.start)
        point, subproblem = solver.subproblem(lanes, state.point, typical, phase)
        active = subproblem.active(typical, point.cost_error)
        test = StoppingTest(lanes.fit, subproblem, typical, objective.eps)
        rule = select(phase.restart, solver.init(subproblem), state.rule)
        rule, step, newton, weakest = solver.step(rule, point, subproblem, active, phase, test, monitor)

        overrules = phase.whole_hessian & (not objective.is_newton)
        # Once Gauss-Newton's model has found the point close, the two agree.
        success = test.status(newton, overrules & ~monitor.close)
        close = (success > 0) | test.is_close(newton, point, monitor.noise, phase.whole_hessian, overrules)
        monitor = monitor.after_solve(newton, close)
        # A fit that was handed on is not converging quickly, so a small decrement may be an inflection's.
        passed = (success > 0) & (self.is_first | ~test.is_loose(newton))
        ended = phase.live & point.finite & ~point.exact & (passed | monitor.stalled(close))
        ended &= state.corrections == 0
        final = ended & (phase.whole_hessian | (success > 0) & solver.can_check(subproblem))
        switching = (
            ~phase.whole_hessian
            & ~final
            & (ended | solver.wants_whole_hessian(monitor.close, state.poor_steps))
        )

        error = point.cost_error + limits.ERROR_MARGIN * monitor.noise
        evidence = Evidence(point, subproblem, newton, active, typical, error, test.tolerance)
        found = where_needed(
            final,
            lambda: self._check(lanes, evidence, weakest(), final),
            Findings.nothing(point.at),
        )
        success = select(success > 0, success, jnp.int32(Status.NOISE_FLOOR))
        unresponsive = test.cost_scale <= limits.NO_RESPONSE_SHARE * jnp.abs(point.model.cost)
        # A start may be the one point without a derivative, as zero is for a norm.
        stranded = ~point.finite & ~state.escaping
        aside = subproblem.box.clip(point.model.x + limits.SIDESTEP * typical * irregular(typical))
        found = found._replace(lower=found.lower | stranded, x=select(stranded, aside, found.x))
        status = first_of(
            (~point.value_finite, Status.NONFINITE_RESIDUAL),
            (stranded, RUNNING),
            (~point.finite, Status.NONFINITE_JACOBIAN),
            (point.exact, success),
            (~final | found.lower & ~state.escaping, RUNNING),
            # The way out that was found in the last pass had no finite derivative.
            (found.lower, Status.STALLED),
            (found.plateau | ~monitor.close & unresponsive, Status.NO_RESPONSE),
            (~monitor.close, Status.STALLED),
            (found.concave, Status.NOT_A_MINIMUM),
            otherwise=success,
        )

        is_rounding = jnp.abs(point.model.cost) <= limits.ROUNDING_MARGIN**2 * test.rounding
        x, zero_below = self._try_zero(
            subproblem, step.x, typical, state.zero_below, phase.moved, is_rounding
        )
        mode = select(found.lower | overrules, SAFEGUARD, step.mode)
        step = step._replace(x=select(found.lower, found.x, x), mode=mode)
        state = state._replace(
            point=point,
            rule=rule,
            step=select(state.corrections > 0, state.step, step),
            escaping=found.lower,
            switching=switching,
            zero_below=zero_below,
            monitor=monitor,
        )
        return state, status

    def _check(self, lanes: Lanes, evidence: Evidence, weakest: Curvature, needed: Array) -> Findings:
        return check_minimum(self.objective, lanes, evidence, weakest, needed)

    def _try_zero(
        self, subproblem: Subproblem, x: Array, typical: Array, below: Array, moved: Array, is_rounding: Array
    ) -> tuple[Array, Array]:
        """Put the parameters that keep shrinking at exactly zero, and return the next threshold for that.

        Towards a singular minimum at zero each step gains the same factor, and no relative test ever ends.
        Where the cost is only rounding so is the step, and the others stay as they are.
        """
        here, vanishing = subproblem.model.x, Tolerances(self.objective.eps).vanishing
        base = select(is_rounding, here, x)
        size = jnp.abs(base)
        shrinking = (size > 0) & (is_rounding | (size < (1 - limits.MIN_SHRINKAGE) * jnp.abs(here)))
        due = moved & some(shrinking & (size <= below * typical))
        zeroed = select(due, select(shrinking & (size <= vanishing * typical), 0, base), x)
        return subproblem.box.clip(zeroed), select(due, vanishing * below, below)

    def _linear_solver(self, lanes: Lanes) -> LinearSolver:
        if self.objective.matrix_free:
            return ConjugateGradients(self.objective, lanes.fit.method._matrix_free())
        return Eigendecomposition(self.objective, LM())


class TentativeStage(SafeguardedStage):
    """Conjugate gradients, which hand on to a dense solve all but a quick end at a plain minimum."""

    def step(self, lanes: Lanes, record: Record, state: _State, begin: Array) -> tuple[Record, _State]:
        record, state = super().step(lanes, record, state, begin)
        status = record.status
        is_final = (status == Status.MAX_STEPS) | (status == Status.NONFINITE_RESIDUAL)
        failed = (status > Status.NOISE_FLOOR) & ~is_final
        limit = jnp.minimum(limits.MAX_TENTATIVE_STEPS, lanes.fit.max_steps // limits.TENTATIVE_PARTS)
        slow = (status == RUNNING) & (record.steps > limit)
        return record._replace(status=select(failed | slow, jnp.int32(WAITING), status)), state

    def _check(self, lanes: Lanes, evidence: Evidence, weakest: Curvature, needed: Array) -> Findings:
        # Only a factorisation can tell a redundancy from a direction that a heavy row hides.
        found = super()._check(lanes, evidence, weakest, needed)
        is_weak = weakest.value <= Tolerances(self.objective.eps).weak_curvature
        return found._replace(plateau=found.plateau | is_weak)


def _evaluate(solver: LinearSolver, lanes: Lanes, x: Array, former: Point) -> Point:
    """Return the point at x, or just inside the box if a derivative is infinite on a bound, as of sqrt(x)."""
    box = lanes.fit.inputs.box
    if isinstance(box, Unbounded):
        return solver.evaluate(lanes, x, former)
    interior = box.interior(x, typical_size(x, lanes.fit.start))

    def attempt(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point = solver.evaluate(lanes, carry[1], former)
        again = point.value_finite & ~point.finite & some(jnp.abs(carry[1] - interior) > 0)
        return point, select(again, interior, carry[1]), jnp.any(again)

    point = lax.while_loop(lambda carry: carry[2], attempt, (former, x, jnp.ones((), bool)))[0]
    return point._replace(model=point.model._replace(x=x))
