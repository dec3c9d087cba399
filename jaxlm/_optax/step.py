"""One damped step, made and judged on the same batch of data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxlm._jaxpr.structure import Run
from jaxlm._linalg.cg import Limits, conjugate_gradients, random_vector
from jaxlm._linalg.gram import gram
from jaxlm._linalg.lanes import sealed, select
from jaxlm._objective.derivatives import allows_forward, jacobian_products
from jaxlm._step.preconditioner import sketch
from jaxlm.methods._nielsen import Damping

Function = Callable[[Array], Array]
Linearise = Callable[[Array], tuple[Array, Array]]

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

    def __call__(self, function: Function, x: Array, grad: Array | None, damping: Array) -> Step: ...


@dataclasses.dataclass(frozen=True)
class Direct:
    """Form the Jacobian, and factorise the smaller of J'J and JJ'. `linearise` returns r and J'."""

    linearise: Linearise

    def __call__(self, function: Function, x: Array, grad: Array | None, damping: Array) -> Step:
        residuals, columns = self.linearise(x)
        # A network's Jacobian comes row by row. Products with its transpose would each copy it.
        jacobian = columns.T
        own = _times(residuals, jacobian)
        grad = own if grad is None else jnp.where(jnp.isfinite(own), grad, jnp.nan)
        # Every parameter is damped alike: scaling by the columns sends a saturated unit's weights far off.
        level = jnp.sum(jacobian**2) / x.size
        shift = damping * jnp.where(level > 0, level, 1)
        if x.size <= residuals.size:
            solve = _shifted_inverse(gram(columns), shift)
            step = -solve(grad)

            def again(residuals: Array) -> Array:
                return -solve(_times(residuals, jacobian))
        else:
            solve = _shifted_inverse(gram(jacobian), shift)

            def again(residuals: Array) -> Array:
                return -_times(solve(residuals), jacobian)

            # Only the part of g that is not J'r needs Woodbury's identity, which cancels when μ is small.
            rest = (grad - own) / shift
            step = again(residuals - _times(jacobian, rest)) - rest

        def correct(tried: Array, change: Array) -> Array:
            return step + again(change - _times(jacobian, tried))

        terms = jnp.sum(jnp.abs(jacobian * x), axis=1)
        return Step(residuals, grad, step, _times(jacobian, step), terms, correct)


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
    if correct is None:
        return step, function(x + step)

    # The first turn tries the step as it is, so that the function is compiled once.
    def improve(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        bent = correct(best[0], best[1] - residuals)
        # A correction as large as the step means that the series behind it does not converge.
        modest = jnp.linalg.norm(bent - step) < jnp.linalg.norm(step) / 2
        bent = jnp.where(modest & (turn > 0), bent, best[0])
        after = function(x + bent)
        return select((turn == 0) | (_reduction(best[1], after) > 0), (bent, after), best)

    return lax.fori_loop(0, 1 + _CORRECTIONS, improve, (step, residuals))


class Outcome(NamedTuple):
    """The step if it was accepted and else zero, the cost after it, and the damping for the next."""

    step: Array
    cost: Array
    damping: Damping
    accepted: Array


def advance(solver: Solver, function: Function, x: Array, grad: Array | None, damping: Damping) -> Outcome:
    """Try one step. If the batch is not finite at x, the cost is NaN and the damping stays."""
    residuals, grad, step, change, terms, correct = solver(function, x, grad, damping.value)
    residuals, change = sealed((residuals, change))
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
