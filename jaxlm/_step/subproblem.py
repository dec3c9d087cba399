"""What a method is given and what it gives back, whichever linear solver serves it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm._box import Region, Unbounded, typical_size
from jaxlm._linalg.arrow import Arrow
from jaxlm._linalg.lanes import diagonal, dot, select, some
from jaxlm._objective.objective import QuadraticModel

# The kinds of step, as `History.mode` reports them.
DAMPED, QUASI_NEWTON, SAFEGUARD = 1, 2, 3


class Step(NamedTuple):
    """A point to try.

    Attributes:
      x: the point. It is finite and inside the box, whatever went wrong.
      predicted: the reduction in cost that the model predicts for it.
      descent: -g's, for the step s before any bound cut it; NaN if there was none.
      length: |Ds| of that step, where a trust region needs it.
      damping: λ.
      mode: the kind of step, for the history.
    """

    x: Array
    predicted: Array
    descent: Array
    length: Array
    damping: Array
    mode: Array

    @classmethod
    def blank(cls, x: Array) -> "Step":
        zero = jnp.zeros(x.shape[1:], x.dtype)
        return cls(x, zero, zero, zero, zero, jnp.zeros_like(zero, jnp.int32))


class Trial(NamedTuple):
    """What came of a step.

    Attributes:
      tried: the step.
      reduction: the actual reduction in cost; -inf if the point was not finite.
      gain_ratio: that over the predicted reduction; -inf if either made no sense.
      descent: -g's, for the step s as it was taken.
      cost: the cost before it.
      step: s.
      grad_change: how the gradient changed along it.
    """

    tried: Step
    reduction: Array
    gain_ratio: Array
    descent: Array
    cost: Array
    step: Array
    grad_change: Array


class Ellipsoid(NamedTuple):
    """A trust region: the steps s with |Ds| under a radius, for D = diag(scale).

    Attributes:
      radius: the limit.
      scale: the diagonal of D.
      newton_scale: the same for the Newton step, which deserves more trust.
    """

    radius: Array
    scale: Array
    newton_scale: Array


class NewtonStep(NamedTuple):
    """The step to the minimum of the undamped model, over the free parameters. Success rests on it.

    Attributes:
      step: s.
      decrement: the reduction that the model predicts for it, g'A⁻¹g / 2.
      excess: the same for the part of the gradient that its rounding errors cannot explain; inf if unknown.
      valid: whether there is such a minimum, and the linear solver found it.
      hidden: whether the rounding of heavy rows hides a direction that light ones respond to.
    """

    step: Array
    decrement: Array
    excess: Array
    valid: Array
    hidden: Array | bool = False


class Curvature(NamedTuple):
    """The whole Hessian's curvature along one direction.

    Attributes:
      direction: of unit length when scaled by the norms.
      value: the curvature.
      null: whether it is known to be lost in rounding.
      squares: the part of it that comes from J'J, if that is known; otherwise all of it.
    """

    direction: Array
    value: Array
    null: Array
    squares: Array


class Subproblem:
    """A quadratic model over the parameters that are free to move downhill.

    Attributes:
      model: of the cost over `unit`².
      box: the bounds.
      norms: the root of the Hessian's diagonal: for least squares, the lengths of J's columns.
      unit: see `Point`.
      free: which parameters may move.
      grad: the gradient, zero where it presses on a bound.
    """

    def __init__(self, model: QuadraticModel, box: Region, norms: Array, unit: Array | float = 1.0) -> None:
        self.model, self.box, self.norms, self.unit = model, box, norms, unit
        self.free = box.free(model.x, model.grad)
        self.grad = select(self.free, model.grad, 0)

    @property
    def copies(self) -> Any:
        """See `Arrow.copies`."""
        return self.model.hessian.copies() if isinstance(self.model.hessian, Arrow) else 1

    def is_singular(self) -> Array:
        """Tell whether a free column of J lies in the span of those before it, as far as J'J could tell."""
        factor = self.model.hessian.factor
        if factor is None:
            return jnp.zeros_like(self.model.cost, bool)
        eps = float(jnp.finfo(factor.dtype).eps)
        return some(self.free & (diagonal(factor) ** 2 < eps * dot(factor, factor)))

    def positive(self, scale: Array) -> Array:
        """Replace the zeros of a scale, by what the gradient suggests if there is one."""
        by_slope = jnp.sqrt(jnp.abs(self.grad) / typical_size(self.model.x, self.model.x))
        return select(scale > 0, scale, select(by_slope > 0, by_slope, 1))

    def active(self, typical: Array, cost_error: Array) -> Array:
        """Tell which parameters are fixed, or pressed against a bound by more than rounding."""
        if isinstance(self.box, Unbounded):
            return jnp.zeros(typical.shape, bool)
        pressed = ~self.box.free(self.model.x, self.model.grad) & (
            jnp.abs(self.model.grad) * typical > cost_error
        )
        return pressed | self.box.fixed(self.model.x)
