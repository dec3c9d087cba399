"""Sums, products and selections over arrays whose lanes come last."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
Fields = TypeVar("Fields", bound=tuple[Any, ...])

# Up to this many parameters, algebra is written out along the lanes. Beyond it the platform's wins.
SMALL = 24
# Up to this length, compiling a kernel matters more than running it. Beyond it a sum needs XLA's own
# reduction, which is vectorised and loses fewer digits.
_SHORT = 1024
# No pool on a CPU has more lanes than this.
CPU_LANES = 512
# On an accelerator a loop over up to this many parameters is unrolled, which lets XLA fuse its turns.
_UNROLLED = 8
# One fit's sums of up to this many terms are written out. Longer ones gain less, and take longer to compile.
_WRITTEN_OUT = 8


def is_wide(lanes: Any) -> bool:
    """Tell whether so many lanes are an accelerator's, where a kernel is quick and its launch is not."""
    return not is_small(lanes, CPU_LANES)


def unrolls(matrix: Array) -> bool:
    """Tell whether to unroll a loop over the rows of a matrix."""
    return matrix.ndim == 3 and is_wide(matrix.shape[2]) and is_small(matrix.shape[0], _UNROLLED)


def is_small(size: Any, limit: int = SMALL) -> bool:
    """Tell whether a size is within a limit. A symbolic one stands for all sizes, and so is not."""
    return isinstance(size, int) and size <= limit


def _fold(combine: Callable[[Any, Any], Any], reduce: Callable[..., Array], terms: Array) -> Array:
    # XLA's CPU reductions end a fusion and do not vectorise along the lanes; slices do both.
    if terms.ndim == 1 or not (is_small(terms.shape[0]) and len(terms)):
        return reduce(terms, axis=0)
    return functools.reduce(combine, jnp.unstack(terms))


def total(terms: Array) -> Array:
    """Sum over the first axis."""
    return _fold(operator.add, jnp.sum, terms)


def totals(*terms: Array) -> tuple[Array, ...]:
    """Sum several arrays over their first axis, in one kernel or none. For a mask, tell whether any holds.

    On a CPU, XLA compiles a kernel for every array that it stores, at about 20 ms each. A variadic
    reduction is its only kernel with many results.
    """
    shape = jnp.broadcast_shapes(*(term.shape for term in terms))
    arrays = [term if term.shape == shape else jnp.broadcast_to(term, shape) for term in terms]
    if not is_small(shape[0], _SHORT):
        return tuple((jnp.any if array.dtype == bool else jnp.sum)(array, axis=0) for array in arrays)
    if len(shape) == 1 and 0 < shape[0] <= _WRITTEN_OUT:
        # On every call XLA allocates for each operand of a reduction. This saves a small fit a fifth.
        return tuple(functools.reduce(_combining(array, lax.add), jnp.unstack(array)) for array in arrays)
    return reduce_each(arrays, lax.add)


def _combining(array: Array, combine: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Return how to combine an array's entries: those of a mask by "or"."""
    return lax.bitwise_or if array.dtype == bool else combine


def peaks(terms: Array) -> Array:
    """Return what `largest` would of the absolute values, in one kernel."""
    if not is_small(terms.shape[0], _SHORT):
        return jnp.max(jnp.abs(terms), axis=0)
    # XLA splits a plain reduction over more than 32 entries into three kernels.
    return jnp.maximum(*reduce_each([terms, -terms], lax.max))


def reduce_each(
    arrays: list[Array], combine: Callable[[Array, Array], Array], axis: int = 0
) -> tuple[Array, ...]:
    """Reduce arrays of one shape in one kernel, starting from zero."""

    def combine_each(left: Any, right: Any) -> list[Array]:
        return [_combining(a, combine)(a, b) for a, b in zip(left, right, strict=True)]

    return tuple(lax.reduce(arrays, [np.zeros((), array.dtype) for array in arrays], combine_each, (axis,)))


def sealed(factors: Tree) -> Tree:
    """Return the user's values, safe to square. For a constant c, XLA takes (ac)² as a²c², out of range."""
    return lax.optimization_barrier(factors)


def largest(terms: Array) -> Array:
    """Return the maximum over the first axis, NaN if any term is."""
    return _fold(lax.max, jnp.max, terms)


def every(terms: Array) -> Array:
    """Tell whether all terms along the first axis hold."""
    return _fold(operator.and_, jnp.all, terms)


def some(terms: Array) -> Array:
    """Tell whether any term along the first axis holds."""
    return _fold(operator.or_, jnp.any, terms)


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of two vectors."""
    return total(left * right)


def norm(vector: Array) -> Array:
    """Return the Euclidean length of a vector."""
    return jnp.sqrt(dot(vector, vector))


def vecmat(vector: Array, matrix: Array) -> Array:
    """Return M'v, which is Mv for a symmetric M."""
    if matrix.ndim == 2 or not is_small(matrix.shape[0]):
        return jnp.sum(vector[:, None] * matrix, axis=0)
    # Slicing before multiplying keeps XLA from storing the products.
    return functools.reduce(operator.add, map(operator.mul, jnp.unstack(vector), jnp.unstack(matrix)))


def matvec(matrix: Array, vector: Array) -> Array:
    """Return Mv."""
    return vecmat(vector, transpose(matrix))


def inner(left: Array, right: Array) -> Array:
    """Return L'R for two matrices, at full precision on every platform."""
    if left.ndim > 2 and len(left) <= SMALL:
        rows = zip(jnp.unstack(left), jnp.unstack(right), strict=True)
        return functools.reduce(operator.add, (a[:, None] * b[None] for a, b in rows))
    return jnp.einsum("ki...,kj...->ij...", left, right, precision=lax.Precision.HIGHEST)


def transpose(matrix: Array) -> Array:
    """Return M'."""
    return jnp.swapaxes(matrix, 0, 1)


def outer(vector: Array) -> Array:
    """Return vv'."""
    return vector[:, None] * vector[None]


def positions(like: Array) -> Any:
    """Return 0, 1, ... along the first axis, shaped to broadcast against `like`."""
    # Small masks are made in NumPy: XLA would compile a kernel for each.
    numbers = (np if is_small(like.shape[0]) else jnp).arange(like.shape[0], dtype=np.int32)
    return numbers.reshape(-1, *[1] * (like.ndim - 1))


def irregular(like: Array, skipped: Array | int = 0) -> Any:
    """Return numbers between -1 and 1 along the first axis that follow no symmetry of a model."""
    numbers = (1 + skipped + positions(like)).astype(like.dtype)
    return (np if isinstance(numbers, np.ndarray) else jnp).cos(numbers * numbers)


def row_at(array: Array, index: Array | int) -> Array:
    """Return `array[index]` for an index that is known to be in range, or harmless if clamped."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def block(array: Array, *ranges: tuple[Any, Any]) -> Array:
    """Slice the leading axes from a start to a stop each. Indexing would gather where sizes are symbolic."""
    starts, stops = zip(*ranges, *((0, size) for size in array.shape[len(ranges) :]), strict=True)
    return lax.slice(array, starts, stops)


def on_diagonal(matrix: Array) -> Array:
    """Return the mask of the diagonal, shaped to broadcast against `matrix`."""
    return positions(matrix) == positions(matrix).swapaxes(0, 1)


def diagonal(matrix: Array) -> Array:
    """Return the diagonal as a vector."""
    size = matrix.shape[0]
    return lax.slice_in_dim(matrix.reshape(size * size, *matrix.shape[2:]), 0, size * size, size + 1)


def diagonal_matrix(vector: Array) -> Array:
    """Return the matrix that has this diagonal."""
    return jnp.where(on_diagonal(vector[:, None]), vector[None], 0)


def per_matrix(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Apply a function of one matrix, such as a factorisation of the platform's, to each lane."""
    return function(matrix) if matrix.ndim == 2 else jax.vmap(function, -1, -1)(matrix)


@overload
def select(condition: Array | bool, chosen: Fields, otherwise: Any) -> Fields: ...
@overload
def select(condition: Array | bool, chosen: Any, otherwise: Any) -> Any: ...
def select(condition: Array | bool, chosen: Any, otherwise: Any) -> Any:
    """Choose between two pytrees, lane by lane. A leaf may be a number."""

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # `jnp.where` is a nested program of up to five equations, which every cold start would trace.
        a, b = _filled(a, b), _filled(b, a)
        alike = (jnp.shape(a), jnp.result_type(a)) == (jnp.shape(b), jnp.result_type(b))
        return (lax.select if alike and jnp.shape(condition) in ((), jnp.shape(a)) else jnp.where)(
            condition, a, b
        )

    return jax.tree.map(pick, chosen, otherwise)


def _filled(value: Any, like: Any) -> Any:
    """Return a Python number as an array like the other, if it would take that dtype anyway."""
    fills = (
        type(value) in (int, float) and isinstance(like, Array) and jnp.result_type(like, value) == like.dtype
    )
    return lax.full_like(like, value) if fills else value


def branch(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Do what `select` does, for trees of equal types. One fit takes a branch, which needs no kernel."""
    if condition.ndim:
        return select(condition, chosen, otherwise)
    # Without the barrier XLA would turn the branch into a kernel for each leaf.
    return lax.cond(condition, lambda: lax.optimization_barrier(chosen), lambda: otherwise)


def first_of(*cases: tuple[Array, Any], otherwise: Any) -> Array:
    """Return the integer code of the first condition that holds."""
    return functools.reduce(
        lambda later, case: select(case[0], jnp.int32(case[1]), later), reversed(cases), jnp.int32(otherwise)
    )


def where_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` in the lanes that need it, and skip the work if none does."""
    if needed.ndim == 0:
        return lax.cond(needed, compute, lambda: otherwise)
    return lax.cond(jnp.any(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise)
