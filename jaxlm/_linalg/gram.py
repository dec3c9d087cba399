"""All inner products of a few long columns: most of a pass, after the model itself."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._linalg.lanes import SMALL, is_wide, reduce_each, total, totals

# LLVM vectorises a reduction along the lanes only if it unrolls it, which it does up to about this
# many multiplications. One more row than that made the reduction eight times slower.
_UNROLLED_PRODUCTS = 105
_MAX_ROWS = 8
_MAX_SUMS = 21
# Among many lanes, more columns than this go to a matrix product: three times as fast at 21 on an H100.
_MAX_WIDE_COLUMNS = 10
# XLA has no symmetric product. From this size on, taking the blocks of one triangle saves a third.
_MIN_BLOCKED, _BLOCKS = 512, 4


def gram(columns: Sequence[Array] | Array) -> Array:
    """Return C'C, shape (k, k, *lanes), for k columns of shape (m, *lanes)."""
    if getattr(columns, "ndim", 0) == 2 or columns[0].ndim == 1:
        return _product(columns)
    limit, sums = (
        (_MAX_WIDE_COLUMNS, _plain_sums) if is_wide(columns[0].shape[1]) else (SMALL, _lanewise_sums)
    )
    return _product(columns) if len(columns) > limit else _symmetric(sums, columns)


def gram_of_groups(columns: Sequence[Array]) -> Array:
    """Return shape (k, k, groups), for k columns of shape (groups, m)."""
    if len(columns) > _MAX_WIDE_COLUMNS:
        return _product([column.T for column in columns])

    # One kernel, into which XLA fuses the model. Storing 50,000 groups' columns took four times as long.
    def sums(columns: list[Array], pairs: list[tuple[int, int]]) -> Array:
        return jnp.stack(reduce_each([columns[i] * columns[j] for i, j in pairs], lax.add, axis=1))

    return _symmetric(sums, columns)


def _product(columns: Sequence[Array] | Array) -> Array:
    matrix = jnp.asarray(columns)
    product = functools.partial(jnp.einsum, "im...,jm...->ij...", precision=lax.Precision.HIGHEST)
    if matrix.ndim > 2 or not isinstance(matrix.size, int) or min(matrix.shape) < _MIN_BLOCKED:
        return product(matrix, matrix)
    parts, places = jnp.array_split(matrix, _BLOCKS), range(_BLOCKS)
    lower = {(i, j): product(parts[i], parts[j]) for i in places for j in range(i + 1)}
    return jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in places] for i in places])


def _symmetric(sums: Callable[..., Array], columns: Sequence[Array] | Array) -> Array:
    pairs = [(i, j) for i in range(len(columns)) for j in range(i + 1)]
    places = np.zeros((len(columns),) * 2, np.int32)
    for place, (i, j) in enumerate(pairs):
        places[i, j] = places[j, i] = place
    return sums(list(columns), pairs)[places]


def _plain_sums(columns: list[Array], pairs: list[tuple[int, int]]) -> Array:
    return jnp.stack([jnp.sum(columns[i] * columns[j], axis=0) for i, j in pairs])


def _lanewise_sums(columns: list[Array], pairs: list[tuple[int, int]]) -> Array:
    length = len(columns[0])
    sums_at_once = len(pairs) if len(pairs) <= _MAX_SUMS else _UNROLLED_PRODUCTS // _MAX_ROWS
    max_rows = min(_MAX_ROWS, _UNROLLED_PRODUCTS // sums_at_once, length)
    # A size that divides the length spares a second kernel for the rest.
    rows = next((r for r in range(max_rows, 2 * max_rows // 3, -1) if length % r == 0), max_rows)

    def block(first: Array | int, count: int) -> Array:
        parts = [lax.dynamic_slice_in_dim(c, first, count, allow_negative_indices=False) for c in columns]
        products = [parts[i] * parts[j] for i, j in pairs]
        if count == 1:
            return jnp.stack([total(product) for product in products])
        groups = [products[at : at + sums_at_once] for at in range(0, len(pairs), sums_at_once)]
        return jnp.stack([each for group in groups for each in totals(*group)])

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
