"""Factorisations: written out along the lanes for small matrices, the platform's own for large ones."""

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxlm._linalg.lanes import (
    diagonal,
    diagonal_matrix,
    inner,
    is_small,
    on_diagonal,
    outer,
    per_matrix,
    positions,
    row_at,
    total,
    transpose,
    unrolls,
    vecmat,
)


def _identity(like: Array) -> Array:
    return jnp.broadcast_to(on_diagonal(like), like.shape).astype(like.dtype)


def _inverse_by_cholesky(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    root = lax.linalg.triangular_solve(factor, _identity(matrix), left_side=True, lower=True)
    return inner(root, root)


def definite_inverse(matrix: Array) -> Array:
    """Return the inverse of a symmetric matrix whose diagonal is at most about 1.

    The diagonal of the result is not finite unless the matrix is positive definite.
    """
    size = matrix.shape[0]
    if not is_small(size):
        return per_matrix(_inverse_by_cholesky, matrix)

    # Gauss-Jordan elimination (Goodnight 1979). Applied to 2I - A, each step is a rank-one update.
    def pivot_row(swept: Array, index: Array) -> Array:
        row = row_at(swept, index)
        return ((positions(row) == index).astype(row.dtype) - row) * lax.rsqrt(2 - row_at(row, index))

    def sweep(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The row comes in with the state. Read from the matrix being overwritten, it cost ten times as much.
        swept = state[0] + outer(state[1])
        return swept, pivot_row(swept, index + 1)

    first, start = jnp.int32(0), 2 * _identity(matrix) - matrix
    ends = np.int32(0), np.int32(size)
    return lax.fori_loop(*ends, sweep, (start, pivot_row(start, first)), unroll=unrolls(matrix))[0]


def definite_root(matrix: Array) -> Array:
    """Return W, the inverse of the Cholesky factor. It holds NaN unless the matrix is positive definite.

    Applied as WW', its rounding errors lie along the directions in which the matrix is weak. Those of an
    explicit inverse lie everywhere, and spoil even what is well determined.
    """
    size = matrix.shape[0]
    if not is_small(size):
        return triangular_inverse(transpose(per_matrix(jnp.linalg.cholesky, matrix)))

    def pivot_row(both: Array, index: Array | int) -> tuple[Array, Array]:
        row = row_at(both, index)
        return jnp.where(positions(matrix[0]) > index, row[:size] / row_at(row, index), 0), row

    def eliminate(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The row comes in with the state, for the reason given in `definite_inverse`.
        both, multiples, row = state
        both = both - multiples[:, None] * row[None]
        return both, *pivot_row(both, index + 1)

    # Gaussian elimination turns [A, I] into [DL', L⁻¹].
    start = jnp.concatenate([matrix, diagonal_matrix(jnp.ones_like(matrix[0]))], axis=1)
    both = lax.fori_loop(0, size - 1, eliminate, (start, *pivot_row(start, 0)), unroll=unrolls(matrix))[0]
    return transpose(both[:, size:] * lax.rsqrt(diagonal(both[:, :size]))[:, None])


def triangular_factor(columns: Array) -> Array:
    """Return R of the QR factorisation, shape (n, n, *lanes), of n columns, shape (n, m, *lanes)."""
    size = columns.shape[0]
    if not is_small(size) or columns.ndim == 2:
        factor = per_matrix(lambda one: jnp.linalg.qr(one.T, mode="r"), columns)
        return jnp.pad(factor, [(0, size - factor.shape[0])] + [(0, 0)] * (factor.ndim - 1))

    def orthogonalise(remaining: Array, index: Array) -> tuple[Array, Array]:
        # Modified Gram-Schmidt, whose R is as accurate as Householder's (Björck and Paige 1992).
        column = row_at(remaining, index)
        products = total(transpose(remaining) * column[:, None])
        square = row_at(products, index)
        row = jnp.where((positions(products) >= index) & (square > 0), products, 0)
        square = jnp.where(square > 0, square, 1)
        return remaining - (row / square)[:, None] * column[None], row * lax.rsqrt(square)

    return lax.scan(orthogonalise, columns, jnp.arange(size, dtype=jnp.int32), unroll=unrolls(columns))[1]


def triangular_inverse(factor: Array) -> Array:
    """Return the inverse of an upper triangular matrix."""
    size = factor.shape[0]
    if not is_small(size) or factor.ndim == 2:
        return per_matrix(lambda one: jax.scipy.linalg.solve_triangular(one, _identity(one)), factor)

    def substitute(done: Array, inverse: Array) -> Array:
        index = size - 1 - done
        row = row_at(factor, index)
        solved = ((positions(row) == index).astype(row.dtype) - vecmat(row, inverse)) / row_at(row, index)
        return lax.dynamic_update_index_in_dim(inverse, solved, index, 0)

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(factor))
