"""A quadratic model that is known only by its products, with the error bounds that a dense one has."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm._fit import Inputs
from jaxlm._jaxpr.lookups import by_row_blocks
from jaxlm._jaxpr.structure import find_runs
from jaxlm._linalg.cg import Operator, random_vector
from jaxlm._linalg.lanes import dot, norm, sealed
from jaxlm._objective.derivatives import jacobian_products
from jaxlm._objective.objective import Objective, Point, QuadraticModel, residual_unit, within_rounding
from jaxlm._objective.residuals import Residuals
from jaxlm._step.preconditioner import Blocks, balance, sketch

# The products with random signs from which |J||x| is estimated.
_MAGNITUDE_SAMPLES = 4


class Products(NamedTuple):
    """The Hessian at a point, scaled to a diagonal near 1: a step s counts as y = scale * s.

    Attributes:
      point: with its error bounds filled in, and with the norms in place of its Hessian.
      scale: the norms, made positive.
      blocks: the Hessian's diagonal blocks.
      times: the product with the model's Hessian.
      whole: the product with the whole Hessian.
      resolution: the length of a gradient that hides no reduction, however weakly the cost curves along it.
    """

    point: Point
    scale: Array
    blocks: Blocks
    times: Operator
    whole: Operator
    resolution: Array


def first_order_point(
    objective: Objective, inputs: Inputs, x: Array, former_unit: Array, norms: Array
) -> Point:
    """Return the cost and gradient at x. `norms` are those of a point nearby, or zeros."""
    terms = sealed(objective.terms(inputs, x))
    if objective.is_newton:
        unit, cost, scaled_cost = jnp.ones_like(terms), terms, terms
    else:
        unit = residual_unit(former_unit, jnp.max(jnp.abs(terms)))
        cost, scaled_cost = dot(terms, terms) / 2, dot(terms / unit, terms / unit) / 2
    grad = objective.gradient(inputs, x, unit)
    grad = jnp.where(inputs.box.fixed(x) & ~jnp.isfinite(grad), 0, grad)
    value_finite, zero = jnp.all(jnp.isfinite(terms)), jnp.zeros_like(cost)
    finite = value_finite & jnp.all(jnp.isfinite(grad))
    model = QuadraticModel(x, scaled_cost, grad, norms)
    point = Point(model, x, unit, cost, terms, zero, jnp.zeros_like(x), zero != 0, value_finite, finite)
    return point if objective.is_newton else point._replace(rounded_cost=zero)


def products_at(
    objective: Objective, inputs: Inputs, point: Point, typical: Array, near: Array, whole_hessian: Array
) -> Products:
    """Return the products at a `first_order_point`.

    Args:
      objective: what is minimised.
      inputs: its data and box.
      point: where.
      typical: the size of each parameter.
      near: whether the minimum is close, so that a loss's own curvature can be trusted.
      whole_hessian: whether a sum of squares gets its whole Hessian, as a scalar always does.
    """
    x, fixed = point.at, inputs.box.fixed(point.at)
    gradient = functools.partial(objective.gradient, inputs, unit=point.unit)

    def hessian(vector: Array) -> Array:
        return objective.hessian_product(gradient, x, jnp.where(fixed, 0, vector))

    if isinstance(objective, Residuals):
        return _of_residuals(objective, inputs, point, hessian, typical, near, whole_hessian)
    return _of_scalar(objective, point, hessian, typical)


def _of_residuals(
    objective: Residuals,
    inputs: Inputs,
    point: Point,
    hessian: Operator,
    typical: Array,
    near: Array,
    whole_hessian: Array,
) -> Products:
    x, unit, fixed = point.at, point.unit, inputs.box.fixed(point.at)
    residuals, jvp, vjp = jacobian_products(
        functools.partial(objective.value, inputs), x, objective.has_forward
    )
    jvp, vjp = by_row_blocks(jvp, vjp, x, jnp.where(fixed, 0, typical))
    loss = objective.weights(inputs, residuals)
    weights = jnp.ones_like(unit) if objective.loss is None else loss.of_gauss_newton(near)
    lengths, blocks = sketch(lambda z: vjp(jnp.sqrt(weights) * z), residuals, x, find_runs(objective.program))
    lengths /= unit

    # Where a column fades and the residual does not, the rest of the Hessian sets the scale.
    start = jnp.where(lengths > 0, lengths, 1 / typical)
    norms = lax.cond(
        whole_hessian, lambda: balance(lambda v: hessian(v) / 4, start, lengths), lambda: lengths
    )
    scale = jnp.where(norms > 0, norms, start)

    def whole(vector: Array) -> Array:
        return hessian(vector / scale) / scale

    def gauss_newton(vector: Array) -> Array:
        return vjp(weights * (jvp(vector / scale) / unit)) / (unit * scale)

    # Each residual is off by about eps (|J||x| + |r|). The last sample finds the rows that respond at all.
    def sample(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        of_x, vector = number < _MAGNITUDE_SAMPLES, random_vector(number, x)
        change = jnp.abs(jvp(jnp.where(fixed, 0, jnp.where(of_x, jnp.sign(vector) * x, vector * typical))))
        return jnp.where(of_x, jnp.maximum(state[0], change), state[0]), state[1] | (change != 0)

    blank = jnp.zeros_like(residuals), jnp.isnan(residuals)
    magnitudes, responds = lax.fori_loop(0, _MAGNITUDE_SAMPLES + 1, sample, blank)
    errors = 2 * objective.eps * (magnitudes + jnp.abs(residuals))
    root = jnp.where(responds, jnp.sqrt(jnp.maximum(loss.slope, 0)), 0) / unit
    terms = jnp.where(responds, point.terms / unit, 0)
    point = point._replace(
        model=point.model._replace(cost=dot(terms, terms) / 2, hessian=norms),
        cost_error=2 * dot(jnp.abs(root * residuals), root * errors),
        rounded_cost=jnp.sum(within_rounding(root * residuals, root * errors)),
        exact=jnp.all((jnp.abs(point.terms) <= errors) & jnp.isfinite(errors)),
    )
    return Products(
        point=point,
        scale=scale,
        blocks=blocks.weakened(lengths / scale),
        times=lambda vector: lax.cond(whole_hessian, whole, gauss_newton, vector),
        whole=whole,
        resolution=objective.eps * (4 + residuals.size**0.25) * norm(root * residuals),
    )


def _of_scalar(objective: Objective, point: Point, hessian: Operator, typical: Array) -> Products:
    (x, cost, grad, guess), eps = point.model, objective.eps
    by_cost = jnp.sqrt(jnp.where(cost == 0, 1, jnp.abs(cost))) / typical
    norms = balance(hessian, jnp.where(guess > 0, guess, by_cost), jnp.zeros_like(x))
    by_slope = jnp.sqrt(jnp.abs(grad) / typical)
    scale = jnp.where(norms > 0, norms, jnp.where(by_slope > 0, by_slope, by_cost))

    def whole(vector: Array) -> Array:
        return hessian(vector / scale) / scale

    def sample(number: Array, magnitudes: Array) -> Array:
        return jnp.maximum(magnitudes, jnp.abs(hessian(jnp.sign(random_vector(number, x)) * x)))

    magnitudes = lax.fori_loop(0, _MAGNITUDE_SAMPLES, sample, norms**2 * jnp.abs(x))
    point = point._replace(
        model=point.model._replace(hessian=norms),
        cost_error=objective.cost_error(point.model, cost),
        grad_error=8 * eps * magnitudes,
    )
    # A Hessian's entries resolve no curvature under eps.
    by_rounding = eps * (norm(norms * x) ** 2 / 2 + jnp.abs(cost))
    resolution = eps * jnp.sqrt(by_rounding + jnp.minimum(jnp.abs(cost), norm(norms * typical) ** 2))
    return Products(point, scale, Blocks.identity(x), whole, whole, resolution)
