"""The eigenvalues of F'F + S, to the relative accuracy that forming F'F would lose."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._linalg.lanes import (
    SMALL,
    diagonal_matrix,
    inner,
    is_wide,
    largest,
    on_diagonal,
    total,
    totals,
    unrolls,
)

# Convergence is quadratic, and takes under ten sweeps at these sizes.
_MAX_SWEEPS = 30


class Spectrum(NamedTuple):
    """Eigenpairs, in no particular order.

    Attributes:
      values: the eigenvalues.
      squares: the part of each that comes from F'F.
      vectors: a column for each.
    """

    values: Array
    squares: Array
    vectors: Array


def spectrum(factor: Array | None, second: Array | None) -> Spectrum:
    """Decompose F'F + S, for finite matrices of shape (n, n, *lanes) of which one may be absent.

    Many small matrices are rotated along the lanes, since a library would take them one at a time.
    """
    like = second if factor is None else factor
    assert like is not None
    if like.ndim == 2:
        return _by_library(factor, second)
    if len(like) > SMALL:
        return jax.vmap(_by_library, -1, -1)(factor, second)
    return _by_rotations(factor, second, like)


def _by_library(factor: Array | None, second: Array | None) -> Spectrum:
    if factor is None:
        assert second is not None
        vectors, values = lax.linalg.eigh(second, symmetrize_input=False)
        return Spectrum(values, jnp.zeros_like(values), vectors)
    _, singular, rows = lax.linalg.svd(factor)
    first = Spectrum(singular**2, singular**2, rows.T)
    if second is None:
        return first

    def with_second() -> Spectrum:
        # In this basis the matrix is graded, largest first, and so keeps its small eigenvalues.
        matrix = diagonal_matrix(first.values) + inner(rows.T, inner(second, rows.T))
        vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
        return Spectrum(values, total(first.values[:, None] * vectors**2), inner(rows, vectors))

    return lax.cond(jnp.any(second != 0), with_second, lambda: first)


class _Sweep(NamedTuple):
    columns: tuple[Array, Array | None, Array | None]
    values: Array
    squares: Array
    turn: Array
    last_change: Array


def _by_rotations(factor: Array | None, second: Array | None, like: Array) -> Spectrum:
    """One-sided Jacobi: rotate the columns of V, FV and SV until V'(F'F + S)V is diagonal.

    In turn k, column i meets column k - i, so all pairs meet once in n turns.
    """
    size, eps = len(like), float(jnp.finfo(like.dtype).eps)
    own = np.arange(size, dtype=np.int32)
    sizes = [jnp.abs(part) for part in (factor, second) if part is not None]
    # Couplings under this are rounding in S, or in a column of F that is itself only rounding.
    floor = (
        size**0.5
        * eps
        * (eps * largest(largest(sizes[0])) ** 2 + (second is not None) * largest(largest(sizes[-1])))
    )

    def rotate(turn: Array, state: _Sweep) -> _Sweep:
        partner = lax.rem(turn + (size - own), np.int32(size))
        swap = functools.partial(jnp.take, indices=partner, mode="clip")
        others = jax.tree.map(lambda part: swap(part, axis=1), state.columns)
        (v, fv, sv), (u, fu, su), none = state.columns, others, jnp.zeros_like(like)
        first = (none, none, none) if fv is None else (fv * fv, fu * fu, fv * fu)
        rest = (none, none, none) if sv is None else (v * sv, u * su, (v * su + u * sv) / 2)
        squares, other_squares, values, other_values, coupling = totals(
            *first[:2], *map(jnp.add, first, rest)
        )
        coupled = coupling**2 > size * eps**2 * squares * other_squares + floor**2
        coupled &= (partner != own)[:, None]
        gap = (other_values - values) / 2
        side = jnp.where((gap > 0) | (gap == 0) & (own < partner)[:, None], coupling, -coupling)
        tangent = jnp.where(coupled, side / (jnp.abs(gap) + jnp.hypot(gap, coupling)), 0)
        cosine = lax.rsqrt(1 + tangent**2)
        columns = jax.tree.map(lambda mine, other: cosine * (mine - tangent * other), state.columns, others)
        last_change = jnp.where(jnp.any(coupled), state.turn, state.last_change)
        return _Sweep(columns, values, squares, state.turn + 1, last_change)

    def advance(state: _Sweep) -> _Sweep:
        # Each test of the loop is a trip to the host, so an accelerator makes a whole sweep between two.
        if is_wide(like.shape[-1]):
            return lax.fori_loop(np.int32(0), np.int32(size), rotate, state, unroll=unrolls(like))
        return rotate(state.turn, state)

    identity = jnp.broadcast_to(on_diagonal(like), like.shape).astype(like.dtype)
    end = lax.while_loop(
        lambda state: state.turn <= jnp.minimum(state.last_change + size, _MAX_SWEEPS * size),
        advance,
        _Sweep((identity, factor, second), like[0], like[0], jnp.int32(0), jnp.int32(0)),
    )
    return Spectrum(end.values, end.squares, end.columns[0])
