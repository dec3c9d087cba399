"""The two linear solvers of the safeguarded stage: an eigenbasis, and conjugate gradients."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm import _tolerances as limits
from jaxlm._fit import Lanes
from jaxlm._linalg.cg import Limits, iteration_limit
from jaxlm._linalg.lanes import dot, select
from jaxlm._objective.objective import Objective, Point, QuadraticModel
from jaxlm._solver.termination import StallMonitor, StoppingTest
from jaxlm._step.direct import Spectral
from jaxlm._step.matrix_free import MatrixFree
from jaxlm._step.products import first_order_point, products_at
from jaxlm._step.subproblem import DAMPED, SAFEGUARD, Curvature, NewtonStep, Step, Subproblem, Trial
from jaxlm.methods import LM

# A solve may stop once an iteration adds under this share of its reduction, far from the minimum.
_LOOSEST_FORCING = 0.1
# A damped step need not be exact, so it gets far fewer iterations than a proof does.
_MAX_DAMPED_ITERATIONS = 1000


class Phase(NamedTuple):
    """Where the loop stands.

    Attributes:
      live: the lanes that are still being solved.
      moved: those whose point is new.
      whole_hessian: those whose model is to have the whole Hessian, in the scale of its own diagonal.
      restart: those whose method starts again, since its model or its unit has changed.
      near: those close to their minimum.
    """

    live: Array
    moved: Array
    whole_hessian: Array
    restart: Array
    near: Array


class Outcome(NamedTuple):
    """What comes of a subproblem: the method's new state, the step to try, and the evidence for stopping."""

    state: Any
    step: Step
    newton: NewtonStep
    weakest: Callable[[], Curvature]


@dataclasses.dataclass(frozen=True)
class Eigendecomposition:
    """Factorise the Jacobian, and diagonalise the model. Every pass knows the Newton step."""

    objective: Objective
    method: LM

    def can_check(self, subproblem: Subproblem) -> Array | bool:
        """Tell whether a Gauss-Newton subproblem can find the whole Hessian's weakest direction."""
        return False

    def wants_whole_hessian(self, close: Array, poor_steps: Array) -> Array:
        """Tell whether to go over to the whole Hessian before Gauss-Newton's model has ended."""
        return close | (poor_steps > limits.MAX_POOR_STEPS)

    def blank_point(self, x: Array) -> Point:
        return self.objective.blank_point(x)

    def norms(self, point: Point) -> Array:
        return point.model.hessian.norms

    def evaluate(self, lanes: Lanes, x: Array, former: Point) -> Point:
        return self.objective.point(lanes, x, former.unit)

    def subproblem(
        self, lanes: Lanes, point: Point, typical: Array, phase: Phase
    ) -> tuple[Point, Subproblem]:
        point = self.objective.with_second_order(
            lanes, point, typical, phase.live & phase.whole_hessian & (phase.moved | phase.restart)
        )
        return point, Subproblem(point.model, lanes.fit.inputs.box, point.model.hessian.norms, point.unit)

    def init(self, subproblem: Subproblem) -> Any:
        return self.method._init(subproblem)

    def update(self, state: Any, trial: Trial) -> tuple[Any, Array]:
        return self.method._update(state, trial)

    def step(
        self,
        state: Any,
        point: Point,
        subproblem: Subproblem,
        active: Array,
        phase: Phase,
        test: StoppingTest,
        monitor: StallMonitor,
    ) -> Outcome:
        state, region = self.method._region(state, subproblem)
        # The method's scale can make a parameter look lost in rounding, so the end is judged in the norms.
        norms = subproblem.positive(subproblem.norms)
        region = region._replace(
            scale=select(phase.whole_hessian, norms, region.scale),
            newton_scale=select(phase.whole_hessian, norms, region.newton_scale),
        )
        spectral = Spectral(self.objective, point, subproblem.box, active, region.scale, phase.live)
        return Outcome(state, spectral.within(region), spectral.newton, spectral.weakest)


class _InexactState(NamedTuple):
    """A method's state, and what the last solve showed.

    Attributes:
      rule: the method's.
      undamped: whether the solve was undamped, or after `update`, whether the next is to be.
      small: whether the reduction that it found could pass the stopping test.
      unresolved: whether that is lost in the cost's rounding.
      curvature: the model's along its step, in the measure of λ.
      pace: the share of the cost that it predicted, or that its step left, whichever is less.
    """

    rule: Any
    undamped: Array
    small: Array
    unresolved: Array
    curvature: Array
    pace: Array


@dataclasses.dataclass(frozen=True)
class ConjugateGradients:
    """Solve by products alone, for one fit at a time.

    Steps are damped and inexact until they gain next to nothing. That proves nothing, so the next solve is
    undamped, and goes on until it either converges or finds more to gain. Only one that converges gives a
    valid Newton step.
    """

    objective: Objective
    method: Any

    def can_check(self, subproblem: Subproblem) -> Array | bool:
        # Where a column is zero, only the whole Hessian gives that parameter a scale.
        return jnp.all((subproblem.norms > 0) | ~subproblem.free)

    def wants_whole_hessian(self, close: Array, poor_steps: Array) -> Array:
        return poor_steps > limits.MAX_POOR_INEXACT_STEPS

    def blank_point(self, x: Array) -> Point:
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        terms, no = jnp.zeros(self.objective.terms_shape, x.dtype), zero != 0
        model, of_rows = (
            QuadraticModel(zeros, zero, zeros, zeros),
            () if self.objective.is_newton else (zero,),
        )
        return Point(model, zeros, zero, zero, terms, zero, zeros, no, no, no, *of_rows)

    def norms(self, point: Point) -> Array:
        return point.model.hessian

    def evaluate(self, lanes: Lanes, x: Array, former: Point) -> Point:
        return first_order_point(self.objective, lanes.fit.inputs, x, former.unit, former.model.hessian)

    def subproblem(
        self, lanes: Lanes, point: Point, typical: Array, phase: Phase
    ) -> tuple[Point, MatrixFree]:
        inputs = lanes.fit.inputs
        products = products_at(self.objective, inputs, point, typical, phase.near, phase.whole_hessian)
        return products.point, MatrixFree(products, inputs.box, self.objective.eps)

    def init(self, subproblem: Subproblem) -> _InexactState:
        one = jnp.ones_like(subproblem.model.cost)
        return _InexactState(self.method._init(subproblem), one == 0, one == 0, one == 0, one, one)

    def update(self, state: _InexactState, trial: Trial) -> tuple[_InexactState, Array]:
        rule, accepted = self.method._update(state.rule, trial)
        # After an undamped step, damping starts again from where it would just have made a difference.
        relaxed = self.method._limit(state.rule, jnp.maximum(state.curvature, self.objective.eps**2))
        exhausted = state.unresolved | state.small & accepted
        left = jnp.where(accepted, jnp.abs(1 - trial.reduction / trial.cost), 1)
        return state._replace(
            rule=select(state.undamped, relaxed, rule),
            undamped=jnp.where(state.undamped, trial.gain_ratio > limits.POOR_PREDICTION, exhausted),
            pace=jnp.fmin(state.pace, left),
        ), accepted

    def step(
        self,
        state: _InexactState,
        point: Point,
        subproblem: Any,
        active: Array,
        phase: Phase,
        test: StoppingTest,
        monitor: StallMonitor,
    ) -> Outcome:
        products, eps, undamped = subproblem.products, self.objective.eps, state.undamped
        max_iterations = iteration_limit(subproblem.grad.size)
        rule, damping, scale = self.method._damping(state.rule, subproblem)
        weights = jnp.where(subproblem.norms > 0, jnp.minimum(scale / products.scale, eps**-2), 1) ** 2
        damping = jnp.where(undamped, 0, damping)
        # Past these decrements no test can pass, so the solve need not converge.
        strict, loose = test.max_decrement(), test.max_close_decrement(point, monitor.noise)
        goal = jnp.where(monitor.idle > limits.IDLE_REJECTED, jnp.maximum(strict, loose), strict)
        solved = subproblem.solve(
            jnp.where(undamped, 0, jnp.minimum(damping * weights, eps**-3)),
            Limits(
                floor=jnp.where(point.exact, jnp.inf, products.resolution),
                max_iterations=jnp.where(
                    undamped, max_iterations, min(max_iterations, _MAX_DAMPED_ITERATIONS)
                ),
                flat=eps**2,
                goal=jnp.where(undamped, goal, 0),
                forcing=jnp.clip(jnp.sqrt(state.pace), eps**0.5, _LOOSEST_FORCING),
            ),
        )
        scaled = solved.whole * products.scale
        state = _InexactState(
            rule=rule,
            undamped=undamped,
            small=solved.reduction <= strict,
            unresolved=~(solved.reduction > point.cost_error),
            curvature=2 * solved.reduction / dot(scaled, weights * scaled),
            pace=jnp.fmin(solved.reduction / jnp.abs(point.model.cost), 1),
        )
        mode = jnp.where(undamped, jnp.int32(SAFEGUARD), DAMPED)
        decrement = jnp.where(undamped, solved.reduction, jnp.inf)
        level = jnp.all(jnp.abs(subproblem.grad) <= point.grad_error)
        excess = jnp.where(level, 0, jnp.where(solved.converged, decrement, jnp.inf))
        newton = NewtonStep(solved.whole, decrement, excess, undamped & solved.converged)
        step = Step(solved.x, solved.predicted, 2 * solved.reduction, jnp.zeros_like(damping), damping, mode)
        return Outcome(state, step, newton, lambda: subproblem.weakest(~active))


LinearSolver = Eigendecomposition | ConjugateGradients
