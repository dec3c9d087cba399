"""The errors of a fit with groups, in time and memory that are linear in their number.

The root of the covariance has a column for each shared parameter, and a block for each group. The blocks are
folded onto one another, since no row is in two. Each is split into the columns that the data determine and
those that they do not. So the folded root has shape (n, s + 2w), and each row still gives a standard error.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._box import Box
from jaxlm._fit import Inputs
from jaxlm._linalg.lanes import row_at
from jaxlm._objective.grouped import Grouped
from jaxlm._objective.mending import mended_if_broken, one_sided_columns
from jaxlm._objective.residuals import Residuals
from jaxlm._solver.inverse import Solved
from jaxlm._sparsity.groups import Grouping, picked
from jaxlm._tolerances import RANK_MARGIN
from jaxlm._uncertainty.errors import Errors, Root, inside, jacobian, product, with_errors


class _Basis(NamedTuple):
    """Combinations of the Jacobian's k scaled columns, the private ones first.

    Attributes:
      columns: shape (k, pieces, length).
      private: their coefficients, shape (k, w, groups).
      shared: the others, shape (k, s).
    """

    columns: Array
    private: Array
    shared: Array


def folded_root(objective: Grouped, solved: Solved) -> Root:
    """Orthogonalise the Jacobian's columns by modified Gram-Schmidt, in all groups at once."""
    inputs, x = jax.tree.map(
        lambda leaf: jnp.where(solved.success, leaf, lax.stop_gradient(leaf)), (solved.inputs, solved.x)
    )
    grouping, owners = objective.grouping, inputs.data.derivative.owners
    (width, groups), count = grouping.private.shape, len(grouping.shared)
    places = np.arange(width + count, dtype=np.int32)

    def by_column(vector: Array) -> Array:
        shared, private = grouping.split(vector)
        return jnp.concatenate([private, jnp.broadcast_to(shared[:, None], (count, groups))])

    def by_piece(values: Array) -> Array:
        return (values if owners is None else picked(values.T, owners).T)[..., None]

    def pooled(values: Array, is_shared: Any, reduce: Any = jnp.sum) -> Array:
        return jnp.where(is_shared, reduce(values, axis=-1, keepdims=True), values)

    def arranged(columns: Array) -> Array:
        rolled = jnp.roll(columns, width, axis=0)
        return jax.vmap(functools.partial(objective.in_pieces, inputs))(rolled)

    def differences() -> Array:
        changes, steps = _differences(objective, *lax.stop_gradient((inputs, x, residuals, columns)))
        return lax.stop_gradient(arranged(changes) / by_piece(by_column(steps)))

    residuals, columns = objective.coloured(inputs, x)
    free, are_shared = by_column(solved.free), (places >= width)[:, None]
    used = by_piece(free) & solved.success
    columns = mended_if_broken(differences, residuals, jnp.where(used, arranged(columns), 0))
    # Its largest entry scales each column, and then its length, so that no square leaves the range.
    still = lax.stop_gradient(columns)
    peaks = objective.by_group(inputs, jnp.max(jnp.abs(still), axis=2), jax.ops.segment_max)
    peaks = pooled(peaks, are_shared, jnp.max)
    peaks = jnp.where(peaks > 0, peaks, 1)
    squares = pooled(objective.by_group(inputs, jnp.sum((still / by_piece(peaks)) ** 2, axis=2)), are_shared)
    scale = jnp.where(free, 1 / (peaks * jnp.sqrt(jnp.maximum(squares, 1))), 0)

    def orthogonalise(basis: _Basis, place: Any) -> tuple[_Basis, tuple[Array, Array, Array]]:
        column, private, shared = (row_at(part, place) for part in basis)
        dots = pooled(objective.by_group(inputs, jnp.sum(basis.columns * column, axis=2)), place >= width)
        weight = pooled(jnp.sum(private**2, axis=0), place >= width) + jnp.sum(shared**2)
        floor = lax.stop_gradient((RANK_MARGIN * objective.factor_rounding) ** 2 * weight)
        null = row_at(dots, place) <= floor
        square = jnp.where(null, floor, row_at(dots, place))
        ratios, length = jnp.where((places[:, None] > place) & ~null, dots / square, 0), jnp.sqrt(square)
        basis = _Basis(
            basis.columns - by_piece(ratios) * column,
            basis.private - ratios[:, None] * private,
            basis.shared - ratios[:, :1] * shared,
        )
        return basis, (private / length, shared / length[0], null)

    identity = np.eye(width + count, dtype=x.dtype)
    start = _Basis(
        columns * by_piece(scale),
        identity[:, :width, None] + jnp.zeros_like(scale[:width]),
        identity[:, width:] + jnp.zeros_like(scale[0, :1]),
    )
    private, shared, null = lax.scan(orthogonalise, start, places)[1]

    def folded(part: Array, hidden: Any) -> Array:
        own = part[:width]
        return jnp.concatenate([part[width:], jnp.where(hidden, 0, own), jnp.where(hidden, own, 0)])

    parts = folded(shared, False), folded(private, null[:width, None])
    scale = grouping.join(scale[width:, 0], scale[:width])
    matrix = scale[:, None] * grouping.join(*(jnp.moveaxis(part, 0, -1) for part in parts))
    peak = lax.stop_gradient(jnp.max(jnp.abs(residuals)))
    square = jnp.sum(jnp.where(solved.success, residuals / jnp.where(peak > 0, peak, 1), 0) ** 2)
    misfit = jnp.where(square > 0, peak * jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    return Root(matrix, jnp.concatenate([null[width:, 0], np.repeat([False, True], width)]), scale, misfit)


def _differences(
    objective: Grouped, inputs: Inputs, x: Array, residuals: Array, columns: Array
) -> tuple[Array, Array]:
    """Return the coloured columns by differences, each entry times a step in its parameter; and the steps."""
    (below, above), size = inputs.box.room(x), jnp.where(x == 0, 1, jnp.abs(x))
    steps = jnp.where(above >= below, jnp.minimum(above, size), -jnp.minimum(below, size))
    directions, zeros = objective.grouping.seeds(x.dtype) * steps, jnp.zeros(len(columns), x.dtype)

    def along(shares: Array) -> Array:
        return objective.value(inputs, inputs.box.clip(x + jnp.sum(shares[:, None] * directions, axis=0)))

    rounding = objective.eps * jnp.max(jnp.abs(residuals) + jnp.abs(along(zeros + 0.5) - residuals))
    return one_sided_columns(along, zeros, residuals, rounding, Box(zeros, zeros + 1)), steps


def products(grouping: Grouping, rows: Array) -> Array:
    """Return the inner products of all the rows of a folded root, as they are when it is unfolded."""
    count, labels = len(grouping.shared), jnp.asarray(grouping.labels)
    shared, private = rows[:, :count], rows[:, count:]
    return product(shared, shared.T) + jnp.where(labels[:, None] == labels, product(private, private.T), 0)


def of_first(grouping: Grouping, count: int, errors: Errors) -> Errors:
    """Return errors whose root is unfolded, for the first few parameters alone."""
    shared, labels = len(grouping.shared), grouping.labels[:count]
    root, null, groups = errors.root[:count], errors.null_space, np.unique(labels[labels >= 0])
    blocks = [jnp.where((labels == group)[:, None], root[:, shared:], 0) for group in groups]
    return errors._replace(
        root=jnp.hstack([root[:, :shared], *blocks]),
        null_space=jnp.concatenate([null[:shared], *[null[shared:]] * len(blocks)]),
    )


def propagate_by_colour(function: Residuals, data: Any, errors: Errors) -> tuple[Any, Any]:
    """Do as `propagate` does, for a function of which each entry reads at most one group."""
    inputs, x = Inputs(data, errors.box), inside(errors.box, errors.x)

    def along(direction: Array) -> Array:
        return jax.jvp(functools.partial(function.value, inputs), (x,), (direction,))[1]

    return with_errors(function, inputs, errors, jax.vmap(along, 1, 1)(errors.root))


def propagate_across(grouping: Grouping, function: Residuals, data: Any, errors: Errors) -> tuple[Any, Any]:
    """Do the same for any function, from its whole Jacobian."""
    inputs, count, null = Inputs(data, errors.box), len(grouping.shared), errors.null_space
    columns = jacobian(function, inputs, inside(errors.box, errors.x))[1]
    columns = jnp.where(errors.box.fixed(errors.x)[:, None], 0, columns)
    slopes, blocks = grouping.split(columns)[1], grouping.split(errors.root[:, count:])[1]
    private = jnp.einsum("wgm,wgk->mgk", slopes, blocks, precision=lax.Precision.HIGHEST)
    rows = jnp.hstack([product(columns.T, errors.root[:, :count]), private.reshape(len(private), -1)])
    null = jnp.concatenate([null[:count], jnp.tile(null[count:], private.shape[1])])
    return with_errors(function, inputs, errors._replace(null_space=null), rows)
