"""All inner products of a few long columns: most of a pass, after the model itself."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._linalg.lanes import SMALL, is_small, is_wide, reduce_each, sealed, total, totals

# LLVM vectorises a reduction along the lanes only if it unrolls it, which it does up to about this
# many multiplications. One more row than that made the reduction eight times slower.
_UNROLLED_PRODUCTS = 105
_MAX_ROWS = 8
_MAX_SUMS = 21
# More sums are taken in tiles of the matrix, since loads count against that limit too. Taken along
# its rows, the sums of 21 columns were not vectorised, and took ten times as long.
_TILE = 3, 4
# Among many lanes, more columns than this go to a matrix product: three times as fast at 21 on an H100.
_MAX_WIDE_COLUMNS = 10
# For one fit with up to this many columns, and entries in their products, a matrix product takes longer to
# start than the sums to run. Joining the columns for it also repeats a power or a sine in each.
_MAX_FUSED_COLUMNS, _MAX_FUSED_PRODUCTS = 10, 2**12
# XLA has no symmetric product. From this size on, taking the blocks of one triangle saves a third.
_MIN_BLOCKED, _BLOCKS = 512, 4


def gram(columns: Sequence[Array] | Array) -> Array:
    """Return C'C, shape (k, k, *lanes), for k columns of shape (m, *lanes)."""
    if getattr(columns, "ndim", 0) == 2:
        return _product(columns)
    if columns[0].ndim == 1:
        products = len(columns) ** 2 * columns[0].shape[0]
        is_few = len(columns) <= _MAX_FUSED_COLUMNS and is_small(products, _MAX_FUSED_PRODUCTS)
        return _symmetric(_fused_sums, columns) if is_few else _product(columns)
    limit, sums = (
        (_MAX_WIDE_COLUMNS, _plain_sums) if is_wide(columns[0].shape[1]) else (SMALL, _lanewise_sums)
    )
    return _product(columns) if len(columns) > limit else _symmetric(sums, columns)


def gram_with_family(columns: Sequence[Array | None], shared: Array, own: Array) -> Array:
    """Do what `gram` does, where each None is the next row of `shared`, shape (f, m), times `own`.

    Where the factors leave the range that the columns keep, the diagonal has a NaN.
    """
    members = [place for place, column in enumerate(columns) if column is None]
    others = {place: column for place, column in enumerate(columns) if column is not None}
    # Without the barrier XLA would fold the products of constant rows, which is slow.
    rows, own, shares = _balanced(lax.optimization_barrier(shared), own)
    times = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    left, right = np.tril_indices(len(members))
    info, squares = jnp.finfo(own.dtype), own * own
    sums = times(rows[left] * rows[right], squares)
    # Products of faint entries underflow. Above this, no sum has lost more than its rounding to that.
    least = times(jnp.where((rows != 0) & (rows * rows < info.tiny), info.tiny / info.eps**2, 0), squares)
    sums = jnp.where((left == right)[:, None] & (sums < least[left]), jnp.nan, sums)
    parts = [sums * shares[left] * shares[right]]
    parts += [times(rows, own * column) * shares for column in others.values()]
    pairs = [(members[i], members[j]) for i, j in zip(left, right, strict=True)]
    pairs += [(member, place) for place in others for member in members]
    if others:
        parts.append(gram(list(others.values())).reshape(-1, own.shape[1]))
        pairs += itertools.product(others, others)
    return _as_matrix(jnp.concatenate(parts), pairs, len(columns))


def _balanced(shared: Array, own: Array) -> tuple[Array, Array, Array]:
    """Return three factors of a family, of which the first and the last are at most 1.

    `own` gets the size of the largest member at each residual. The last is each member's largest share of it.
    """

    def sizes(rows: Array, axis: int) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(rows), jnp.abs(rows), 0), axis)[:, None]

    heights = sizes(shared, 0)
    rows = shared / jnp.where(heights > 0, heights, 1).T
    shares = sizes(rows, 1)
    return rows / jnp.where(shares > 0, shares, 1), own * heights, shares


def gram_of_groups(columns: Sequence[Array]) -> Array:
    """Return shape (k, k, groups), for k columns of shape (groups, m)."""
    if len(columns) > _MAX_WIDE_COLUMNS:
        return _product([column.T for column in columns])
    # Storing 50,000 groups' columns took four times as long.
    return _symmetric(_fused_sums, columns)


def _product(columns: Sequence[Array] | Array) -> Array:
    matrix = jnp.asarray(columns)
    product = functools.partial(jnp.einsum, "im...,jm...->ij...", precision=lax.Precision.HIGHEST)
    if matrix.ndim > 2 or not isinstance(matrix.size, int) or min(matrix.shape) < _MIN_BLOCKED:
        return product(matrix, matrix)
    parts, places = jnp.array_split(matrix, _BLOCKS), range(_BLOCKS)
    lower = {(i, j): product(parts[i], parts[j]) for i in places for j in range(i + 1)}
    return jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in places] for i in places])


def _tile(pair: tuple[int, int]) -> tuple[int, int]:
    return pair[0] // _TILE[0], pair[1] // _TILE[1]


def _symmetric(sums: Callable[..., Array], columns: Sequence[Array] | Array) -> Array:
    pairs = sorted(((i, j) for i in range(len(columns)) for j in range(i + 1)), key=_tile)
    return _as_matrix(sums(list(columns), pairs), pairs, len(columns))


def _as_matrix(entries: Array, pairs: list[tuple[int, int]], size: int) -> Array:
    """Return the symmetric matrix that has each entry at its pair of indices."""
    places = np.zeros((size, size), np.int32)
    for place, (i, j) in enumerate(pairs):
        places[i, j] = places[j, i] = place
    return entries.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _fused_sums(columns: list[Array], pairs: list[tuple[int, int]]) -> Array:
    """Sum over the last axis in one kernel, into which XLA fuses the model."""
    columns = sealed(columns)
    products = [columns[i] * columns[j] for i, j in pairs]
    return jnp.stack(reduce_each(products, lax.add, axis=columns[0].ndim - 1))


def _plain_sums(columns: list[Array], pairs: list[tuple[int, int]]) -> Array:
    return jnp.stack([jnp.sum(columns[i] * columns[j], axis=0) for i, j in pairs])


def _lanewise_sums(columns: list[Array], pairs: list[tuple[int, int]]) -> Array:
    length = len(columns[0])
    tiles = (
        [pairs] if len(pairs) <= _MAX_SUMS else [list(tile) for _, tile in itertools.groupby(pairs, _tile)]
    )
    max_rows = min(_MAX_ROWS, _UNROLLED_PRODUCTS // max(map(len, tiles)), length)
    # A size that divides the length spares a second kernel for the rest.
    rows = next((r for r in range(max_rows, 2 * max_rows // 3, -1) if length % r == 0), max_rows)

    def block(first: Array | int, count: int) -> Array:
        parts = [lax.dynamic_slice_in_dim(c, first, count, allow_negative_indices=False) for c in columns]
        if count == 1:
            return jnp.stack([total(parts[i] * parts[j]) for i, j in pairs])
        return jnp.stack([each for tile in tiles for each in totals(*(parts[i] * parts[j] for i, j in tile))])

    def add_block(index: Array, sums: Array) -> Array:
        # The condition always holds. A bare float32 add gets a kernel that took a sixth of a whole fit.
        return jnp.where(index < length, sums + block(index * rows, rows), 0)

    rest = length % rows
    sums = (
        block(length - rest, rest)
        if rest
        else jnp.zeros_like(columns[0], shape=(len(pairs), columns[0].shape[1]))
    )
    # The loop also keeps XLA from fusing the model into the sums, where it would not be vectorised.
    return lax.fori_loop(0, length // rows, add_block, sums)
