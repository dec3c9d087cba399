"""What the solver and the implicit rule need of an objective, and the quadratic models that it gives them."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm._box import Region, Unbounded
from jaxlm._fit import Inputs, Lanes
from jaxlm._jaxpr.names import EVER_DIFFERENTIABLE, POW
from jaxlm._jaxpr.program import Program
from jaxlm._jaxpr.walk import longest_while
from jaxlm._linalg.hessians import Dense, Factored
from jaxlm._linalg.lanes import SMALL, outer, peaks, select, some
from jaxlm._objective.derivatives import (
    Differences,
    Forward,
    Mode,
    Reverse,
    allows_forward,
    allows_reverse,
    second_derivatives,
)
from jaxlm._objective.differences import Function
from jaxlm._objective.host_derivatives import calls_host, within_box
from jaxlm._tolerances import ERROR_MARGIN

# The most second derivatives that `twice_forward` may hold for one fit.
_MAX_SECOND_DERIVATIVES = 2**15
# A `while_loop` of this many equations is taken for an adaptive integrator, in which the stiffest lane holds
# up the others. From 64 scattered starts, a pool took three times as long as the fits did in turn.
_INTEGRATOR_EQUATIONS, _MIN_POOLED_INTEGRATORS = 100, 128


class Data(NamedTuple):
    """The arrays that an objective's programs read."""

    function: tuple[Any, ...]
    derivative: Any = ()
    loss: tuple[Any, ...] = ()
    f_scale: Any = None


class QuadraticModel(NamedTuple):
    """The cost at x + s is about cost + grad's + s'As / 2, for the Hessian A or a part of it."""

    x: Array
    cost: Array
    grad: Array
    hessian: Any


class Point(NamedTuple):
    """A quadratic model that is safe from overflow, with bounds on its rounding errors.

    Attributes:
      model: of the cost over `unit`², without the residuals that respond to no parameter.
      at: where it was evaluated: at its x, or next to that if a derivative is infinite on a bound.
      unit: about the size of the residuals. In float32, those of 1e-25 would pass for a perfect fit.
      cost: the whole cost, in the user's units.
      terms: see `Objective.terms`.
      cost_error: the rounding error of `model.cost`.
      grad_error: how large the entries of `model.grad` could be if they were truly zero.
      exact: whether every residual is within its rounding error of zero.
      value_finite: whether the function is finite.
      finite: whether its derivatives are too.
      rounded_cost: the part of `model.cost` that each row's own rounding could explain; None for a scalar.
      balanced: J'J with every row scaled to one size, over the Hessian's `factor_scale`; None without a J.
      support: the number of rows in which each parameter has more effect than rounding; None without a J.
    """

    model: QuadraticModel
    at: Array
    unit: Array
    cost: Array
    terms: Array
    cost_error: Array
    grad_error: Array
    exact: Array
    value_finite: Array
    finite: Array
    rounded_cost: Array | None = None
    balanced: Array | None = None
    support: Array | None = None

    def may_fall_beyond(self, reduction: Array) -> Array | bool:
        """Tell whether the cost may fall by more than this.

        A sum of squares cannot, if that would leave only its error. Any other cost has no known floor.
        """
        return self.rounded_cost is None or self.model.cost - reduction > self.cost_error


def within_rounding(residuals: Array, errors: Array) -> Array:
    """Return each row's part of `Point.rounded_cost`."""
    return jnp.minimum(jnp.abs(residuals), ERROR_MARGIN * errors) ** 2 / 2


def residual_unit(former: Array, largest_residual: Array, largest_term: Array | float = 0.0) -> Array:
    """Return a unit for residuals of this size, which are sums of terms of that size.

    The former unit is kept while it serves, since a change restarts the method. Zero stands for none.
    """
    # Numbers may stray from 1 by this factor and still be squared, twice over.
    precision = jnp.finfo(former.dtype)
    span = float(precision.max) ** (1 / 6)
    size = jnp.maximum(largest_residual, largest_term * float(precision.eps) ** 2)
    size = select((size > 0) & jnp.isfinite(size), size, select(former > 0, former, 1))
    return select((size / span < former) & (former < size * span), former, size)


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """A cost and its derivatives. It holds no arrays, so equal objectives share compiled code.

    Methods that take `inputs` are written for one fit, and those that take `lanes` for any number.

    Attributes:
      program: `program(data.function, x)` returns the flat value, the value as the user gave it, and aux.
      derivative: how to get the Jacobian or Hessian: an option's name, or the program of the user's own.
      eps: the rounding unit of the coarsest dtype that x or the value passes through.
      matrix_free: whether it is solved and differentiated by products alone.
      tries_cg: whether conjugate gradients come before a dense solve, which then only takes their failures.
    """

    program: Program
    derivative: str | Program
    eps: float
    matrix_free: bool = dataclasses.field(default=False, kw_only=True)
    tries_cg: bool = dataclasses.field(default=False, kw_only=True)

    # Whether even its cheapest model has the whole Hessian, and so may be indefinite.
    is_newton: ClassVar[bool]

    def value(self, inputs: Inputs, x: Array) -> Array:
        """Return the flat residuals, or the scalar."""
        return self._evaluate(inputs, x)[0]

    def outputs(self, inputs: Inputs, x: Array) -> tuple[Any, Any]:
        """Return the value as the user gave it, and aux."""
        return self._evaluate(inputs, x)[1:]

    @abc.abstractmethod
    def cost(self, inputs: Inputs, x: Array) -> Array:
        """Return the cost."""

    @abc.abstractmethod
    def slopes(self, inputs: Inputs, x: Array, weights: Array) -> Array:
        """Return the gradient of `weights` times the value."""

    @abc.abstractmethod
    def gradient(self, inputs: Inputs, x: Array, unit: Array | float = 1.0) -> Array:
        """Return the gradient of the cost over `unit`², in a form that has derivatives in the data."""

    @abc.abstractmethod
    def hessian(self, inputs: Inputs, x: Array) -> Array:
        """Return the cost's Hessian."""

    @abc.abstractmethod
    def terms(self, inputs: Inputs, x: Array) -> Array:
        """Return what `reduction` needs to know of a point."""

    @abc.abstractmethod
    def reduction(self, lanes: Lanes, before: Array, after: Array, unit: Array) -> Array:
        """Return the actual reduction in cost, over `unit`², between the points with these `terms`."""

    @abc.abstractmethod
    def model(self, lanes: Lanes, x: Array, near: Array) -> QuadraticModel:
        """Return the cheapest good model at x. `near` marks the lanes that are close to their minimum."""

    @abc.abstractmethod
    def cost_error(self, model: QuadraticModel, cost_scale: Array) -> Array:
        """Estimate the rounding error of such a model's cost."""

    @abc.abstractmethod
    def point(self, lanes: Lanes, x: Array, former_unit: Array) -> Point:
        """Return the most accurate model at x, with a `Factored` Hessian."""

    def with_second_order(self, lanes: Lanes, point: Point, typical: Array, needed: Array) -> Point:
        """Give such a point its whole Hessian, in the lanes that need it. `typical` is the size of x."""
        return point

    def dense_model(self, lanes: Lanes, x: Array, cost: Array, grad: Array, matrix: Array) -> QuadraticModel:
        """Return a model in which a fixed parameter's derivatives, which may well be NaN, do no harm."""
        fixed = lanes.fit.inputs.box.fixed(x)
        grad = select(fixed & ~jnp.isfinite(grad), 0, grad)
        matrix = select(fixed[:, None] | fixed[None], 0, matrix)
        return QuadraticModel(x, cost, grad, Dense(matrix))

    def blank_model(self, x: Array) -> QuadraticModel:
        """Return zeros in the shape of `model`, for a loop to start from."""
        zeros = jnp.zeros_like(x)
        return QuadraticModel(zeros, zeros[0], zeros, Dense(outer(zeros)))

    def blank_point(self, x: Array) -> Point:
        """Return zeros in the shape of `point`."""
        zeros, zero, matrix = (jnp.zeros(x.shape[:1] * rank + x.shape[1:], x.dtype) for rank in (1, 0, 2))
        hessian = Factored(zeros, None if self.is_newton else matrix, zeros, matrix, zeros)
        terms, no = jnp.zeros(self.terms_shape + zero.shape, x.dtype), jnp.zeros(zero.shape, bool)
        model = QuadraticModel(zeros, zero, zeros, hessian)
        of_rows = () if self.is_newton else (zero, matrix, zeros)
        return Point(model, zeros, zero, zero, terms, zero, zeros, no, no, no, *of_rows)

    @property
    def terms_shape(self) -> tuple[int, ...]:
        return self.program.shapes[0].shape

    @property
    def rows(self) -> int:
        """The number of real residuals; 1 for a scalar."""
        return math.prod(self.program.shapes[0].shape)

    @property
    def lane_bytes(self) -> int:
        """About how much memory one pass of one fit works in."""
        return ((self.size + 3) * self.rows + 4 * self.size**2) * self._shapes[1].dtype.itemsize

    @property
    def pooled(self) -> bool:
        """Whether a batch of its fits shares a pool. Large ones go in turn."""
        return not self.matrix_free

    @property
    def min_pooled(self) -> int:
        """The fewest starts that a CPU gives a pool."""
        return _MIN_POOLED_INTEGRATORS if longest_while(self.program.jaxpr) >= _INTEGRATOR_EQUATIONS else 0

    @property
    def has_fast_stage(self) -> bool:
        """Whether its solve begins with the normal equations."""
        return not (self.matrix_free or self.tries_cg)

    @property
    def is_dense(self) -> bool:
        """Whether every stage of its solve has a dense matrix."""
        return self.pooled and not self.tries_cg

    @property
    def sum_rounding(self) -> float:
        """The relative error of a sum over the rows, such as an entry of J'J."""
        return 2 * self.eps * (1 + (1.0 * self.rows) ** 0.5)

    @property
    def model_rounding(self) -> float:
        """The relative error of what `model` holds of the Hessian."""
        return self.sum_rounding

    @property
    def factor_rounding(self) -> float:
        """The relative error of a column of J's triangular factor."""
        return self.accuracy * (4 + 2 * (1.0 * self.rows) ** 0.25)

    @property
    def accuracy(self) -> float:
        """The relative error of the first derivatives."""
        return self.eps

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.program.argument_shapes[-1].shape[0]

    @property
    def programs(self) -> tuple[Program, ...]:
        """All the user's functions in it."""
        return tuple(each for each in (self.program, self.derivative) if isinstance(each, Program))

    @property
    def on_host(self) -> bool:
        """Whether it calls the host, and so has no derivatives but differences."""
        return calls_host(self.program) or calls_host(self.derivative)

    @functools.cached_property
    def has_forward(self) -> bool:
        """Whether the function has a forward-mode derivative."""
        return self._is_plain or not self.on_host and allows_forward(self.value, *self._shapes)

    @functools.cached_property
    def has_reverse(self) -> bool:
        """Whether the function has a reverse-mode derivative."""
        return self._is_plain or not self.on_host and allows_reverse(self.value, *self._shapes)

    @functools.cached_property
    def second_mode(self) -> Mode:
        """How to differentiate `slopes`."""

        def slopes(inputs: Inputs, x: Array) -> Array:
            return self.slopes(inputs, x, jnp.ones(self.program.shapes[0].shape, x.dtype))

        if self.derivative != "finite-difference":
            if self._is_plain or self.has_forward and allows_forward(slopes, *self._shapes):
                return Forward()
            if self.has_reverse and allows_reverse(slopes, *self._shapes):
                return Reverse()
        return Differences(self.accuracy)

    @property
    def differences_twice(self) -> Any:
        """Whether its second derivatives are finite differences."""
        return isinstance(self.second_mode, Differences)

    @property
    def has_powers(self) -> Any:
        """Whether it takes a power other than a fixed integer."""
        return POW in self.program.primitives

    @property
    def twice_forward(self) -> bool:
        """Whether to take occasional second derivatives in forward mode alone.

        That is n times the work of a backward pass, but a backward pass compiles a kernel for each parameter.
        """
        exact = not isinstance(self.derivative, Program) and isinstance(self.second_mode, Forward)
        return exact and self.size**2 * self.rows <= _MAX_SECOND_DERIVATIVES and self.size <= SMALL

    def hessian_product(self, gradient: Function, x: Array, vector: Array) -> Array:
        """Return the derivative of a gradient along a vector, if `second_mode` is exact."""
        assert isinstance(self.second_mode, Forward | Reverse)
        return self.second_mode.symmetric_product(gradient, x, vector)

    def may_jump(self, box: Region, x: Array) -> Array | bool:
        """Tell whether the cost may jump just off a bound, though the function looks smooth.

        0 ** (p - c) does so at p = c, where its derivative is given as zero.
        """
        if isinstance(box, Unbounded) or (has_powers := self.has_powers) is False:
            return False
        return has_powers & some(box.touches(x) & ~box.fixed(x))

    def ignores(self, inputs: Inputs, x: Array, chosen: Array) -> Array:
        """Tell whether the function's derivatives are computed without any of the chosen parameters.

        A derivative that has underflowed is a zero, which turns NaN into NaN. An absent one is not computed.
        """
        if self.differences_twice:
            return jnp.zeros((), bool)
        direction, value = (
            jnp.where(chosen, jnp.nan, jnp.zeros_like(x)),
            functools.partial(self.value, inputs),
        )
        if self.twice_forward:
            used = jnp.isnan(second_derivatives(value, x, direction, direction))
            return peaks(used.astype(x.dtype).ravel()) == 0
        weights = jnp.ones(jax.eval_shape(value, x).shape, x.dtype)
        slopes = functools.partial(self.slopes, inputs, weights=weights)
        return ~jnp.any(jnp.isnan(self.hessian_product(slopes, x, direction)))

    @property
    def _is_plain(self) -> bool:
        """Whether it has every derivative for certain, which spares tracing them to find out."""
        programs = [each for each in (self.program, self.derivative) if isinstance(each, Program)]
        return all(program.primitives <= EVER_DIFFERENTIABLE for program in programs)

    @property
    def _shapes(self) -> tuple[Inputs, Any]:
        *function, x = self.program.argument_shapes
        own = self.derivative.argument_shapes[:-1] if isinstance(self.derivative, Program) else ()
        return Inputs(Data(tuple(function), tuple(own)), Unbounded()), x

    def _evaluate(self, inputs: Inputs, x: Array) -> Any:
        if calls_host(self.program):
            return within_box(self.program, inputs.data.function, x, inputs.box)
        return self.program(inputs.data.function, x)

    def _exact_slopes(self, inputs: Inputs, x: Array, weights: Array) -> Array:
        def weighted(x: Array) -> Array:
            return jnp.sum(weights * self.value(inputs, x))

        return (jax.grad if self.has_reverse else jax.jacfwd)(weighted)(x)
