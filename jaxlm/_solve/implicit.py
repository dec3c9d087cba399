"""Derivatives of a solution, from the condition that defines it rather than from the steps that found it.

At a solution the gradient g(x, θ) is zero in the free parameters, so H dx = -∂g/∂θ dθ there, with H the
whole Hessian. A parameter on a bound follows its bound. A failed fit has no derivative, and gets zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlm._box import Box
from jaxlm._fit import Inputs
from jaxlm._jaxpr.names import ONE_WAY
from jaxlm._jaxpr.program import Program
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_inexact
from jaxlm._jaxpr.walk import scan_keeps_custom_jvp
from jaxlm._objective import differences
from jaxlm._objective.derivatives import (
    Differences,
    Jvp,
    jvp_by_jacobian,
    jvp_by_vjps,
    jvp_directly,
    real_vector,
)
from jaxlm._objective.objective import Objective
from jaxlm._solver.inverse import Inverse, InverseByProducts, Solved, invert


class Answer(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Array
    cost: Array
    fun: Any
    aux: Any


def differentiable(
    objective: Objective, inputs: Inputs, x: Array, cost: Array, side: Array, success: Array
) -> Answer:
    """Give a solution its derivatives with respect to `inputs`.

    Args:
      objective: what was minimised.
      inputs: its data and box.
      x: the flat solution, found from `lax.stop_gradient(inputs)` by any means.
      cost: the cost there.
      side: -1 for a parameter that follows its lower bound, +1 its upper, 0 for a free one.
      success: whether x is a solution.
    """
    return _answer(objective, inputs, *lax.stop_gradient((x, cost)), side, success)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(
    objective: Objective, inputs: Inputs, x: Array, cost: Array, side: Array, success: Array
) -> Answer:
    answer = Answer(x, cost, *objective.outputs(inputs, x))
    # Under vmap every tangent differs by fit, and its value must be mapped alike.
    return jax.tree.map(lambda leaf: jnp.where(success, leaf, leaf), answer)


@functools.partial(_answer.defjvp, symbolic_zeros=True)
@unchecked
def _answer_jvp(
    objective: Objective, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Answer, Answer]:
    inputs, _, _, side, success = primals
    answer = _with_its_rule(objective, primals)

    # Zero times NaN is NaN, so a failed fit is cut off on the way in, at first order and at second.
    def guarded(value: Array) -> Array:
        return jnp.where(success, value, lax.stop_gradient(value))

    def masked(tangent: Array) -> Array:
        return jnp.where(success, tangent, 0)

    leaves, tree = jax.tree.flatten(inputs.data)
    moving = {place: t for place, t in enumerate(jax.tree.leaves(tangents[0].data)) if _moves(t)}
    theta, theta_dot = [guarded(leaves[place]) for place in moving], list(map(masked, moving.values()))
    box, free = lax.stop_gradient(inputs.box), side == 0

    def given(*theta: Array) -> Inputs:
        changed = dict(zip(moving, theta, strict=True))
        return Inputs(
            jax.tree.unflatten(tree, [changed.get(place, leaf) for place, leaf in enumerate(leaves)]), box
        )

    inverse = _invert(objective, lax.stop_gradient(Solved(inputs, answer.x, free, success)))
    x = guarded(answer.x) + lax.stop_gradient(inverse.x - answer.x)
    curve = _curvature(objective, given(*theta), x)

    # Both sides of the equation are divided by `unit`, by way of the tangents, before anything is squared.
    x_dot, mixed = jnp.zeros_like(x), jnp.zeros_like(x)
    if theta:
        in_units = [(tangent / inverse.unit).astype(tangent.dtype) for tangent in theta_dot]
        mixed = _jvp(objective)(lambda *theta: objective.gradient(given(*theta), x), theta, in_units)
    if isinstance(inputs.box, Box) and any(map(_moves, tangents[0].box)):
        lower_dot, upper_dot = (t if _moves(t) else x_dot for t in tangents[0].box)
        x_dot = masked(jnp.where(side < 0, lower_dot, jnp.where(side > 0, upper_dot, 0)))
        mixed += curve(x_dot / inverse.unit)

    def on_free(vector: Array) -> Array:
        return jnp.where(free, vector, 0)

    # The product serves only for derivatives of higher order.
    x_dot -= lax.custom_linear_solve(
        lambda vector: on_free(curve(on_free(vector) / inverse.unit)),
        on_free(mixed),
        lambda _, vector: on_free(inverse.times(on_free(vector))),
        symmetric=True,
    )
    x_dot = masked(x_dot)
    supply = iter([x_dot, *_output_tangents(objective, given, [x, *theta], [x_dot, *theta_dot])])
    return answer, jax.tree.map(
        lambda leaf: masked(next(supply)) if is_inexact(leaf) else np.zeros(leaf.shape, jax.dtypes.float0),
        answer,
    )


def _with_its_rule(objective: Objective, primals: tuple[Any, ...]) -> Answer:
    """Return `_answer`, in a form whose rule is still there when a second derivative is taken.

    Where reverse mode through a `scan` inlines a `custom_jvp`, the second derivative would come
    out wrong without a sign of it. A linear solve is never opened, and its matrix is never evaluated. So
    the answer a goes into the matrix of (c, w - c a) = (1, 0), and a zero w brings its derivatives back.
    """
    if scan_keeps_custom_jvp():
        return _answer(objective, *primals)
    answer = _answer(objective, *lax.stop_gradient(primals))
    flat, rebuild = real_vector(_floats(answer))

    def times(vector: Array) -> Array:
        varying = jnp.where(primals[-1], real_vector(_floats(_answer(objective, *primals)))[0], 0)
        return vector - jnp.pad(vector[0] * varying, (1, 0))

    def keep(_: Any, vector: Array) -> Array:
        return vector

    right = jnp.pad(jnp.zeros_like(flat), (1, 0), constant_values=1)
    zeros = iter(rebuild(lax.custom_linear_solve(times, right, keep, keep)[1:]))
    return jax.tree.map(lambda leaf: leaf + next(zeros) if is_inexact(leaf) else leaf, answer)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _jvp(objective: Objective) -> Jvp:
    plain = all(ONE_WAY.isdisjoint(each.primitives) for each in objective.programs)
    if objective.matrix_free:
        return jvp_directly if plain else jvp_by_vjps
    return jvp_directly if plain and objective.has_reverse else jvp_by_jacobian


def _invert(objective: Objective, solved: Solved) -> Inverse | InverseByProducts:
    if objective.matrix_free:
        return InverseByProducts(objective, solved)
    return invert(objective, solved, whole_hessian=True)


def _curvature(objective: Objective, inputs: Inputs, x: Array) -> Callable[[Array], Array]:
    """Return the product with the Hessian, as a linear function that has derivatives of its own."""
    gradient = functools.partial(objective.gradient, inputs)
    if not isinstance(objective.second_mode, Differences):
        return lambda vector: _jvp(objective)(gradient, [x], [vector])
    if objective.is_newton:
        steps = objective.second_mode.steps(objective.gradient, inputs, x)
    else:
        # This gradient is itself made of differences, so it needs a longer step than they do.
        steps = Differences(objective.eps).steps(objective.value, inputs, x) * objective.eps ** (-1 / 12)
    columns = differences.at_steps(gradient, x, gradient(x), steps, inputs.box)[0]
    return lambda vector: jnp.sum(columns * vector[:, None], axis=0)


def _output_tangents(
    objective: Objective, given: Callable[..., Inputs], primals: list[Array], tangents: list[Array]
) -> list[Array]:
    """Return the tangents of the floats in cost, fun and aux. x comes first among the primals."""

    def outputs(x: Array, *theta: Array) -> list[Array]:
        inputs = given(*theta)
        return _floats((objective.cost(inputs, x), objective.outputs(inputs, x)))

    if objective.is_newton or objective.derivative in ("auto", "forward", "reverse"):
        return _jvp(objective)(outputs, primals, tangents)
    # The user has another `jac` for a reason: the function's own derivative in x may be NaN, or missing.
    (x, *theta), (x_dot, *theta_dot) = primals, tangents
    parts = [_along_x(objective, given(*theta), x, x_dot)]
    if theta:
        parts.append(_jvp(objective)(functools.partial(outputs, x), theta, theta_dot))
    return [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]


def _along_x(objective: Objective, inputs: Inputs, x: Array, x_dot: Array) -> list[Array]:
    """Return the same for a change of x alone, from the user's Jacobian and from differences."""

    def flat_outputs(x: Array) -> Array:
        return real_vector(_floats(objective.outputs(inputs, x)))[0]

    fun, aux = objective.outputs(inputs, x)
    value, rebuild = real_vector(_floats((fun, aux)))
    steps = Differences(objective.eps).steps(objective.value, inputs, x)
    columns = differences.at_steps(flat_outputs, x, value, steps, inputs.box)[0]
    changes = rebuild(jnp.sum(columns * x_dot[:, None], axis=0))
    if isinstance(objective.derivative, Program):
        change = jnp.sum(objective.derivative(inputs.data.derivative, x) * x_dot, axis=1)
        exact = _floats(real_vector(fun)[1](change))
        changes = exact + changes[len(exact) :]
    return [jnp.sum(objective.gradient(inputs, x) * x_dot), *changes]


def _floats(tree: Any) -> list[Array]:
    return list(filter(is_inexact, jax.tree.leaves(tree)))
