"""One damped step, made and judged on the same batch of data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxlm._box import Unbounded
from jaxlm._jaxpr.structure import Run
from jaxlm._linalg.cg import Limits, conjugate_gradients, random_vector
from jaxlm._linalg.gram import gram
from jaxlm._linalg.lanes import select
from jaxlm._objective.derivatives import (
    allows_forward,
    allows_reverse,
    autodiff_mode,
    jacobian_products,
)
from jaxlm._solve.linear_solver import check_dense_size, suits_dense
from jaxlm._step.preconditioner import sketch
from jaxlm.methods._nielsen import Damping

Function = Callable[[Array], Array]

# Each costs one evaluation and two triangular solves, which is little beside the Jacobian.
_CORRECTIONS = 3

_times = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Step(NamedTuple):
    """A solution s of (J'J + μI) s = -g, and what it takes to judge it.

    Attributes:
      residuals: r, before the step.
      grad: g. It is not finite if the Jacobian is not.
      step: s.
      change: Js.
      terms: about the size of the terms that were summed into each residual, which sets its rounding.
      correct: given a step and the change in r that it really made, returns s corrected for the part of
        that change which J did not predict. None if the solver cannot do that cheaply.
    """

    residuals: Array
    grad: Array
    step: Array
    change: Array
    terms: Array
    correct: Callable[[Array, Array], Array] | None = None


class Solver(Protocol):
    """A way to find the step, with μ = `damping` times the mean of J'J's diagonal."""

    def __hash__(self) -> int: ...

    def __call__(self, function: Function, x: Array, grad: Array | None, damping: Array) -> Step: ...


@dataclasses.dataclass(frozen=True)
class Direct:
    """Form the Jacobian, and factorise the smaller of J'J and JJ'."""

    def __call__(self, function: Function, x: Array, grad: Array | None, damping: Array) -> Step:
        residuals, columns = _linearise(function, x)
        own = _times(columns, residuals)
        grad = own if grad is None else jnp.where(jnp.isfinite(own), grad, jnp.nan)
        # Every parameter is damped alike: scaling by the columns sends a saturated unit's weights far off.
        level = jnp.sum(columns**2) / x.size
        shift = damping * jnp.where(level > 0, level, 1)
        if x.size <= residuals.size:
            solve = _shifted_inverse(gram(columns), shift)
            step = -solve(grad)

            def again(residuals: Array) -> Array:
                return -solve(_times(columns, residuals))
        else:
            solve = _shifted_inverse(gram(columns.T), shift)

            def again(residuals: Array) -> Array:
                return -_times(columns, solve(residuals))

            # Only the part of g that is not J'r needs Woodbury's identity, which cancels when μ is small.
            rest = (grad - own) / shift
            step = again(residuals - _times(rest, columns)) - rest

        def correct(tried: Array, change: Array) -> Array:
            return step + again(change - _times(tried, columns))

        terms = _times(jnp.abs(x), jnp.abs(columns))
        return Step(residuals, grad, step, _times(step, columns), terms, correct)


def _linearise(function: Function, x: Array) -> tuple[Array, Array]:
    """Return the residuals and J', in the cheaper of the modes that the function allows."""
    mode = autodiff_mode(lambda _, x: function(x), None, x)
    if mode is None:
        raise TypeError("JAX cannot differentiate residual_fn. Give it a custom derivative.")
    residuals, columns = mode.linearise(function, x, Unbounded())
    return residuals, jnp.asarray(columns)


def _shifted_inverse(matrix: Array, shift: Array) -> Function:
    # Where rounding leaves the matrix indefinite this gives NaN, and so a rejection and more damping.
    factor = cho_factor(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype), True)
    return functools.partial(cho_solve, factor)


def _reduction(before: Array, after: Array) -> Array:
    # Residual by residual, so that a large one which does not change hides nothing.
    return jnp.sum((before - after) * (before + after)) / 2


def _best_trial(
    function: Function, x: Array, residuals: Array, step: Array, correct: Callable[..., Array] | None
) -> tuple[Array, Array]:
    """Return the step, bent to follow a curved valley for as long as that helps, and the residuals after it.

    The first correction is geodesic acceleration, with the trial itself as the finite difference.
    """
    after = function(x + step)
    if correct is None:
        return step, after

    def improve(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        bent = correct(best[0], best[1] - residuals)
        # A correction as large as the step means that the series behind it does not converge.
        modest = jnp.linalg.norm(bent - step) < jnp.linalg.norm(step) / 2
        bent = jnp.where(modest, bent, best[0])
        after = function(x + bent)
        return select(_reduction(best[1], after) > 0, (bent, after), best)

    return lax.fori_loop(0, _CORRECTIONS, improve, (step, after))


class Outcome(NamedTuple):
    """The step if it was accepted and else zero, the cost after it, and the damping for the next."""

    step: Array
    cost: Array
    damping: Damping
    accepted: Array


def advance(solver: Solver, function: Function, x: Array, grad: Array | None, damping: Damping) -> Outcome:
    """Try one step. If the batch is not finite at x, the cost is NaN and the damping stays."""
    residuals, grad, step, change, terms, correct = solver(function, x, grad, damping.value)
    usable = jnp.isfinite(jnp.sum(residuals**2)) & jnp.all(jnp.isfinite(grad))
    solved = jnp.all(jnp.isfinite(step))
    step = jnp.where(solved, step, 0)
    predicted = -jnp.sum(grad * step) - jnp.sum(change**2) / 2
    step, after = _best_trial(function, x, residuals, step, correct)
    reduction = _reduction(residuals, after)
    accepted = usable & solved & (reduction > 0) & (predicted > 0)
    following = damping.after(jnp.where(accepted, reduction / predicted, 0))

    # A step that is lost in rounding says nothing about the model. To raise the damping for it, as would
    # happen on every update after convergence, would leave no step long enough to learn from new data.
    noise = jnp.finfo(x.dtype).eps * jnp.linalg.norm(residuals * (terms + jnp.abs(residuals) * (change != 0)))
    lost = solved & ~accepted & (jnp.abs(predicted) <= noise)
    rested = Damping.starting_at(jnp.minimum(damping.value, x.size))
    damping = jax.tree.map(
        lambda *choices: jnp.select([~usable, lost], choices[:2], choices[2]), damping, rested, following
    )
    cost = jnp.where(usable, jnp.sum(jnp.where(accepted, after, residuals) ** 2) / 2, jnp.nan)
    return Outcome(jnp.where(accepted, step, 0), cost, damping, accepted)


# An update is one of many, and is judged by its outcome, so it need never be exact.
_MAX_ITERATIONS = 250
_LOOSEST_FORCING = 1e-2


@dataclasses.dataclass(frozen=True)
class Iterative:
    """Conjugate gradients, from products with J and J' alone. The diagonal of J'J is estimated."""

    def __call__(self, function: Function, x: Array, grad: Array | None, damping: Array) -> Step:
        residuals, jvp, vjp = jacobian_products(
            function, x, allows_forward(lambda _, x: function(x), None, x)
        )
        own = vjp(residuals)
        grad = own if grad is None else jnp.where(jnp.isfinite(own), grad, jnp.nan)
        squares = sketch(vjp, residuals, x, (Run(0, x.size, 1),))[0] ** 2
        level = jnp.mean(squares)
        shift = damping * jnp.where(level > 0, level, 1)
        norms, eps = jnp.sqrt(squares + shift), float(jnp.finfo(x.dtype).eps)
        limits = Limits(
            floor=16 * eps * jnp.linalg.norm(grad / norms),
            max_iterations=_MAX_ITERATIONS,
            goal=0.0,
            forcing=jnp.clip(damping, eps**0.5, _LOOSEST_FORCING),
        )
        solved = conjugate_gradients(
            lambda v: (vjp(jvp(v / norms)) + shift * v / norms) / norms, lambda v: v, -grad / norms, limits
        )
        step = solved.step / norms
        return Step(residuals, grad, step, jvp(step), jnp.abs(jvp(random_vector(0, x) * x)))


@dataclasses.dataclass(frozen=True)
class Chosen:
    """The solver that `option` names, or that suits the shapes."""

    option: str

    def __call__(self, function: Function, x: Array, grad: Array | None, damping: Array) -> Step:
        return self._solver(function, x)(function, x, grad, damping)

    def _solver(self, function: Function, x: Array) -> Solver:
        rows = jax.eval_shape(function, x).size
        shapes = rows, x.size, min(rows, x.size), x.dtype.itemsize
        if self.option == "cg" or self.option == "auto" and not suits_dense(*shapes):
            if allows_reverse(lambda _, x: function(x), None, x):
                return Iterative()
            if self.option == "cg":
                raise ValueError(
                    'linear_solver="cg" needs the derivative of residual_fn in reverse mode, which JAX '
                    'cannot take. Write loops with lax.scan, or pass linear_solver="dense".'
                )
        check_dense_size(*shapes, 'Use smaller batches, or pass linear_solver="cg"')
        return Direct()
