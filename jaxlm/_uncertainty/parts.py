"""The errors of a fit whose parts have different losses.

Let ψ be the slope of a row's loss in r, and let D hold for each row the mean of ψ' over the rows that share
its loss. The cost's Hessian is about A = J'DJ. With known noise the covariance is A⁻¹. Otherwise it is the
sandwich s² A⁻¹ J'D²J A⁻¹, where s² is the variance of Huber's pseudo-residuals ψ / D. For one loss, both are
what `errors.py` gives.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._fit import Inputs
from jaxlm._linalg.factor import definite_root
from jaxlm._objective.losses import ByPart
from jaxlm._objective.residuals import Residuals
from jaxlm._solver.inverse import Solved
from jaxlm._uncertainty.errors import (
    Errors,
    Root,
    dense_root,
    find_errors,
    inside,
    jacobian,
    lengths,
    product,
)

# A curvature counts as positive from this many times its rounding error.
_CURVATURE_MARGIN = 8


def errors_by_part(
    objective: Residuals,
    inputs: Inputs,
    x: Array,
    cost: Array,
    success: Array,
    absolute: Array,
    omitted: Array,
) -> Errors:
    """Do as `find_errors` does. The `stiffness` has an entry for each parameter."""
    plain, free = dataclasses.replace(objective, loss=None), ~inputs.box.fixed(x)
    solved = Solved(inputs, inside(inputs.box, x), free, success)
    root = dense_root(plain, solved)
    given, at = jax.tree.map(lambda leaf: jnp.where(success, leaf, lax.stop_gradient(leaf)), solved[:2])
    residuals, columns = jacobian(objective, given, at)
    # Nothing tells which part the omitted rows are in, but that they are zero throughout.
    present = (omitted == 0) | (residuals != 0) | jnp.any(free[:, None] & (columns != 0), axis=0)
    means, misfit = _means_and_misfit(objective, given, residuals, present, jnp.sum(free, dtype=x.dtype))
    slopes = jnp.where(free & success, columns.T, 0)
    of_hessian, of_sandwich, is_definite = _roots(root, slopes, means, objective.sum_rounding)
    root = root._replace(matrix=jnp.where(absolute, of_hessian, of_sandwich), misfit=misfit)
    errors = find_errors(lambda *_: root, plain, inputs, x, cost, success, absolute, omitted)
    # With it, a profile reaches its level one standard error away where the cost is quadratic.
    own, usual = (lengths(lax.stop_gradient(each), root.null_space) for each in (root.matrix, of_hessian))
    stiffness = jnp.where((usual > 0) & jnp.isfinite(own + usual), own / usual, 1) ** 2
    return errors._replace(
        noise=jnp.where(success & ~is_definite, jnp.inf, errors.noise), stiffness=stiffness
    )


def _means_and_misfit(
    objective: Residuals, inputs: Inputs, residuals: Array, present: Array, size: Array
) -> tuple[Array, Array]:
    """Return D, and the length of the pseudo-residuals with Huber's correction for a small sample."""
    weights, ones = objective.weights(inputs, residuals), present.astype(residuals.dtype)
    counts = jnp.maximum(_sums_over_alike(objective, inputs, ones), 1)
    means = _sums_over_alike(objective, inputs, ones * weights.curvature) / counts
    # A part of a few rows may hold only outliers. It counts as if it had one inlier, or it would swamp s.
    least = objective.weights(inputs, jnp.zeros_like(residuals)).curvature / counts
    divisors = jnp.maximum(means, least)
    divisors = jnp.where(divisors > 0, divisors, 1)
    variation = jnp.sum(ones * ((weights.curvature - means) / divisors) ** 2) / jnp.sum(ones)
    pseudo = weights.slope * residuals / divisors
    length = lengths(pseudo[None], jnp.zeros((1, 1), bool))[0]
    return means, (1 + size / jnp.maximum(jnp.sum(ones), 1) * variation) * length


def _sums_over_alike(objective: Residuals, inputs: Inputs, values: Array) -> Array:
    """Return for each row the sum over the rows that have its loss and its scale."""
    loss, data = objective.loss, inputs.data
    assert isinstance(loss, ByPart)
    parts, scales = loss.split(objective.program.shapes[1], values), jnp.stack(data.f_scale)
    # Functions that close over arrays may differ in those.
    kinds = np.array([n if data.loss[n] else loss.rhos.index(rho) for n, rho in enumerate(loss.rhos)])
    alike = (kinds[:, None] == kinds) & (scales[:, None] == scales)
    sums = jnp.sum(jnp.where(alike, jnp.stack([jnp.sum(part) for part in parts]), 0), axis=1)
    return jnp.concatenate([jnp.broadcast_to(sums[n], part.shape) for n, part in enumerate(parts)])


def _roots(root: Root, slopes: Array, means: Array, rounding: float) -> tuple[Array, Array, Array]:
    """Return the roots of A⁻¹ and of the sandwich, and whether A is definite where J has rank.

    Both are found in the basis in which J is orthonormal, so J's condition number is not squared.
    """
    seen = jnp.where(root.null_space, 0, root.matrix)
    rows = product(slopes, seen)
    used = jnp.sum(rows**2, axis=0) > 0.5
    identity = jnp.eye(len(used), dtype=rows.dtype)

    def gram(left: Array, right: Array) -> Array:
        return jnp.where(used[:, None] & used, product(left.T, right), identity)

    inverse = definite_root(gram(means[:, None] * rows, rows))
    error = _CURVATURE_MARGIN * rounding * jnp.max(jnp.abs(means))
    is_definite = error * jnp.sum(jnp.where(used, inverse, 0) ** 2) < 1
    inverse = jnp.where(is_definite, inverse, identity)
    pulls = jnp.where(is_definite, means[:, None], 1) * product(rows, inverse)
    filling, of_hessian = gram(pulls, pulls), product(seen, inverse)
    of_sandwich = product(of_hessian, product(filling, definite_root(filling)))
    return jnp.where(used, of_hessian, root.matrix), jnp.where(used, of_sandwich, root.matrix), is_definite
