"""The covariance of a solution, in the form from which every kind of error follows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlm._box import Box, Region, Unbounded
from jaxlm._fit import Inputs
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_inexact
from jaxlm._linalg.lanes import is_small
from jaxlm._objective import differences
from jaxlm._objective.derivatives import Differences, Forward, SparseForward, jvp_by_jacobian, jvp_directly
from jaxlm._objective.mending import mended_if_broken
from jaxlm._objective.residuals import Residuals
from jaxlm._solver.inverse import Inverse, Solved, invert

# Beyond this many degrees of freedom, Fisher's expansion of Student's quantile is good to eight digits.
_TABULATED = 1000


class Root(NamedTuple):
    """A root of (J'J)⁻¹. See `Errors` for the first two fields, and `Inverse` for the others."""

    matrix: Array
    null_space: Array
    scale: Array
    misfit: Array


def _products(rows: Array) -> Array:
    return product(rows, rows.T)


class Errors(NamedTuple):
    """The errors of one fit. The covariance is `noise**2 * root @ root.T`.

    Attributes:
      x: the flat solution.
      box: its bounds, closed on the parameters that are fixed.
      root: a row for each parameter. That of a fit with groups is folded; see `grouped.py`.
      null_space: the columns of `root` that stand for directions which the data do not determine.
      noise: the standard deviation of a residual: NaN for a failed fit, inf if no freedom is left for it.
      stiffness: the mean curvature of the loss, 1 for plain least squares. Where the loss differs by part,
        one for each parameter; see `parts.py`.
      cost: at the solution.
      dof: the number of residuals less that of free parameters.
      absolute: whether the noise was known, and not estimated from the residuals.
    """

    x: Array
    box: Region
    root: Array
    null_space: Array
    noise: Array
    stiffness: Array
    cost: Array
    dof: Array
    absolute: Array

    def of_rows(self, rows: Array) -> Array:
        """Return the standard errors of the quantities that change with the data as `rows` of the root."""
        unit = lengths(rows, self.null_space)
        # Zero times inf: a constant has no error whatever the noise, and an exact fit determines no more.
        plain = jnp.isfinite(unit) & jnp.isfinite(self.noise)
        errors = jnp.where(plain, unit, 0) * jnp.where(plain, self.noise, 0)
        special = jnp.where(jnp.isnan(unit + self.noise), jnp.nan, jnp.where(unit == 0, 0, jnp.inf))
        return jnp.where(plain, errors, special)

    def stderr(self) -> Array:
        return self.of_rows(self.root)

    def covariance(self, products: Callable[[Array], Array] = _products) -> Array:
        stderr = self.stderr()
        finite, zero = jnp.isfinite(stderr), stderr == 0
        noise = jnp.where(jnp.isfinite(self.noise), self.noise, 0)
        rows = jnp.where(self.null_space | ~finite[:, None], 0, self.root) * noise
        special = jnp.where(zero[:, None] | zero, 0, lax.stop_gradient(stderr[:, None] + stderr))
        return jnp.where(finite[:, None] & finite, products(rows), special)

    def correlation(self, products: Callable[[Array], Array] = _products) -> Array:
        unit = lengths(self.root, self.null_space)
        defined = (unit > 0) & jnp.isfinite(unit)
        rows = (
            jnp.where(self.null_space | ~defined[:, None], 0, self.root)
            / jnp.where(defined, unit, 1)[:, None]
        )
        matrix = jnp.where(jnp.eye(len(rows), dtype=bool), 1, jnp.clip(products(rows), -1, 1))
        return jnp.where(defined[:, None] & defined, matrix, jnp.nan)

    def multiplier(self, level: float) -> Array:
        """Return the half-width, in standard errors, of an interval that holds this probability."""
        import scipy.special  # Slow to import.

        share = (1 + level) / 2
        z, dof = float(scipy.special.ndtri(share)), jnp.maximum(self.dof, 1).astype(self.x.dtype)
        table = jnp.asarray(scipy.special.stdtrit(np.arange(1, _TABULATED + 1), share), self.x.dtype)
        expansion = z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)
        student = jnp.where(dof > _TABULATED, expansion, table[jnp.clip(self.dof, 1, _TABULATED) - 1])
        return jnp.where(self.absolute, z, student)


def find_errors(
    find_root: Callable[[Any, Solved], Root],
    objective: Residuals,
    inputs: Inputs,
    x: Array,
    cost: Array,
    success: Array,
    absolute: Array,
    omitted: Array,
) -> Errors:
    """Return the errors of a solution. `omitted` of its residuals stand for missing data, and are zero."""
    free = ~inputs.box.fixed(x)
    solved = Solved(inputs, inside(inputs.box, x), free, success)
    root = find_root(objective, solved)
    count, size = jnp.asarray(objective.rows, jnp.int32) - omitted, jnp.sum(free, dtype=jnp.int32)
    dof = (count - size).astype(jnp.int32)
    misfit, stiffness = root.misfit, jnp.ones_like(root.misfit)
    if objective.loss is not None:
        misfit, stiffness = _robust(objective, solved, count, size)
    # Even an exact fit is uncertain by its rounding, which shows up a parameter that hardly matters to it.
    terms = jnp.where(root.scale > 0, jnp.abs(x) / root.scale, 0)
    misfit = jnp.maximum(misfit, objective.eps * lax.stop_gradient(jnp.max(terms)))
    estimated = jnp.where(dof > 0, misfit / jnp.sqrt(jnp.maximum(dof, 1).astype(x.dtype)), jnp.inf)
    noise = jnp.where(stiffness > 0, jnp.where(absolute, lax.rsqrt(stiffness), estimated), jnp.inf)
    noise = jnp.where(success, noise, jnp.nan)
    absolute = jnp.asarray(absolute)
    return Errors(x, inputs.box, root.matrix, root.null_space, noise, stiffness, cost, dof, absolute)


def propagate(function: Residuals, data: Any, errors: Errors) -> tuple[Any, Any]:
    """Return a function's value at the solution, and its standard errors."""
    inputs = Inputs(data, errors.box)
    columns = jacobian(function, inputs, inside(errors.box, errors.x))[1]
    slopes = jnp.where(errors.box.fixed(errors.x), 0, columns.T)
    return with_errors(function, inputs, errors, product(slopes, errors.root))


def exact_rows(function: Callable[[Array], Array], errors: Errors) -> Array:
    """Return the rows of the root for a function of the parameters that JAX can differentiate."""
    slopes = jax.jacfwd(function)(inside(errors.box, errors.x))
    return product(jnp.where(errors.box.fixed(errors.x), 0, slopes), errors.root)


def with_errors(function: Residuals, inputs: Inputs, errors: Errors, rows: Array) -> tuple[Any, Any]:
    """Return a function's value, and its standard errors from the product of its Jacobian and the root."""
    value, flat = function.outputs(inputs, errors.x)[0], errors.of_rows(rows)
    tree: Any
    leaves, tree = jax.tree.flatten(value)
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("function returned complex numbers. Return real and imaginary parts apart.")
    parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return value, tree.unflatten([part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)])


def as_box(lower: Any, upper: Any) -> Region:
    """Return the region that a solution remembers."""
    return Unbounded() if lower is None else Box(lower, upper)


def inside(box: Region, x: Array) -> Array:
    """Move off the bounds, where a model like sqrt(x) has no finite derivative."""
    moved = box.interior(x, jnp.ones_like(x))
    return x + lax.stop_gradient(jnp.where(box.touches(x), moved - x, 0))


def _robust(objective: Residuals, solved: Solved, count: Array, size: Array) -> tuple[Array, Array]:
    """Return the misfit that gives Huber's covariance of an M-estimate, and the loss's mean curvature.

    With ψ the slope of the loss in r, that is K² Σψ² / dof / mean(ψ')² (J'J)⁻¹, where K corrects for a
    small sample (Huber 1981, Robust Statistics).
    """
    inputs, x = jax.tree.map(
        lambda leaf: jnp.where(solved.success, leaf, lax.stop_gradient(leaf)), (solved.inputs, solved.x)
    )
    residuals, f_scale = objective.value(inputs, x), inputs.data.f_scale
    weights, at_zero = (
        objective.weights(inputs, residuals),
        objective.weights(inputs, jnp.zeros_like(residuals)),
    )
    count, size = count.astype(x.dtype), size.astype(x.dtype)
    mean, mean_square = (
        (jnp.sum(weights.curvature**power) - (1.0 * objective.rows - count) * at_zero.curvature[0] ** power)
        / count
        for power in (1, 2)
    )
    correction = 1 + size / count * (mean_square / mean**2 - 1)
    return correction * f_scale * jnp.linalg.norm(weights.slope * residuals / f_scale) / mean, mean


# Rounding leaves a determined quantity a part along the null space, of about the size of the rest.
_NULL_MARGIN = 8


def dense_root(objective: Residuals, solved: Solved, stages: int = 2) -> Root:
    """Return the root of (J'J)⁻¹ at a solution. It is zero for a failed fit. See `invert` for `stages`."""
    root = invert(objective, solved, whole_hessian=False, stages=stages)
    basis, misfit = _with_derivatives(objective, solved, root)
    return Root(root.scale[:, None] * basis, root.signs == 0, root.scale, misfit)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(objective: Residuals, solved: Solved, root: Inverse) -> tuple[Array, Array]:
    return root.basis, root.misfit


@functools.partial(_with_derivatives.defjvp, symbolic_zeros=True)
@unchecked
def _with_derivatives_jvp(objective: Residuals, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """With V = JSW, whose columns are orthonormal, dW = -W d(V'V) / 2 keeps (SW)(SW)' equal to (J'J)⁻¹."""
    solved, root = primals
    basis, misfit = _with_derivatives(objective, solved, root)
    tree: Any
    leaves, tree = jax.tree.flatten((solved.inputs.data, solved.x))
    pairs = enumerate(jax.tree.leaves((tangents[0].inputs.data, tangents[0].x)))
    moving = {place: t for place, t in pairs if not isinstance(t, SymbolicZero) and is_inexact(leaves[place])}
    if not moving:
        return (basis, misfit), (jnp.zeros_like(basis), jnp.zeros_like(misfit))
    seen = jnp.where(root.signs == 0, 0, basis)

    def measures(*arrays: Array) -> tuple[Array, Array]:
        moved = dict(zip(moving, arrays, strict=True))
        data, x = tree.unflatten([moved.get(place, leaf) for place, leaf in enumerate(leaves)])
        residuals, columns = jacobian(objective, Inputs(data, lax.stop_gradient(solved.inputs.box)), x)
        rows = product(jnp.where(solved.free, columns.T, 0) * root.scale, seen)
        relative = residuals / jnp.where(misfit > 0, misfit, 1)
        return product(rows.T, rows), jnp.sum(relative**2)

    # As in the implicit rule, a failed fit is cut off on the way in.
    at = [jnp.where(solved.success, leaves[place], lax.stop_gradient(leaves[place])) for place in moving]
    jvp = jvp_directly if objective.has_forward and objective.has_reverse else jvp_by_jacobian
    gram_dot, square_dot = jvp(measures, at, [jnp.where(solved.success, t, 0) for t in moving.values()])
    changes = -product(seen, gram_dot) / 2, misfit * square_dot / 2
    return (basis, misfit), tuple(jnp.where(solved.success, change, 0) for change in changes)


def jacobian(objective: Residuals, inputs: Inputs, x: Array) -> tuple[Array, Array]:
    """Return the value and the Jacobian's columns, shape (n, m), in a form that can be differentiated."""
    value, mode = functools.partial(objective.value, inputs), objective.first_mode
    if isinstance(mode, Differences):
        steps = mode.steps(objective.value, inputs, x)
        return value(x), differences.at_steps(value, x, value(x), steps, inputs.box)[0]
    if isinstance(mode, SparseForward):
        residuals, columns = Forward().linearise(value, x, inputs.box)
    else:
        residuals, columns = objective.linearise(inputs, x)
    mend = functools.partial(
        objective.mended, *lax.stop_gradient((inputs, x, residuals, jnp.asarray(columns)))
    )
    return residuals, mended_if_broken(mend, residuals, jnp.asarray(columns))


def product(left: Array, right: Array) -> Array:
    """Return a matrix product. Under `vmap` a small one is quicker written out."""
    if not is_small(right.shape[0]):
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    return functools.reduce(jnp.add, (left[:, k, None] * right[k] for k in range(len(right))))


def lengths(rows: Array, null: Array) -> Array:
    """Return the standard errors of the quantities whose covariance is `rows @ rows.T`."""
    size = lax.stop_gradient(_fold(jnp.maximum, jnp.max, jnp.abs(jnp.where(null, 0, rows))))
    size = jnp.where(size > 0, size, 1)
    squares = _fold(jnp.add, jnp.sum, (jnp.where(null, 0, rows) / size[:, None]) ** 2)
    seen = jnp.where(squares == 0, 0, size * jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    unseen = _fold(jnp.maximum, jnp.max, jnp.abs(jnp.where(null, rows, 0)))
    return jnp.where(unseen > _NULL_MARGIN * seen, np.inf, seen)


def _fold(combine: Any, reduce: Any, rows: Array) -> Array:
    if not is_small(rows.shape[1]):
        return reduce(rows, axis=1)
    return functools.reduce(combine, jnp.unstack(rows, axis=1))
