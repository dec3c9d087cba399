"""The Jacobian from one backward pass for each point, for the functions in which that saves much."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm._box import Unbounded
from jaxlm._jaxpr.dependence import dependent_operations, has_finite_slopes
from jaxlm._jaxpr.program import CACHE_SIZE, Program
from jaxlm._jaxpr.structure import largest_array, operations
from jaxlm._linalg.lanes import is_small
from jaxlm._objective.derivatives import Forward, allows_forward, prefers_reverse
from jaxlm._objective.mending import mended_if_broken
from jaxlm._sparsity.backward import value_and_rows

Linearise = Callable[[Sequence[Any], Array], tuple[Array, Array]]

# A pass for one row or column has about this many times the function's arithmetic.
_PASS_COST = 2
# This way must divide that of all passes by this. The count is rough, and it takes longer to compile.
_MIN_SAVING = 2
# None of its arrays may exceed this many times the Jacobian, or the function's own largest.
_MAX_JACOBIANS, _MAX_OWN_ARRAYS = 2, 16


@functools.lru_cache(maxsize=CACHE_SIZE)
def per_point(program: Program) -> Linearise | None:
    """Return a function of `(data, x)` that gives the program's first result and its Jacobian's columns.

    None if one pass for each row or each column would do about as well.
    """
    *data, x = program.argument_shapes
    rows = jax.tree.leaves(program.shapes)[0].size
    if is_small(x.size) or not (isinstance(rows, int) and isinstance(x.size, int)):
        return None

    room = max(_MAX_JACOBIANS * rows * x.size, _MAX_OWN_ARRAYS * largest_array(program.jaxpr))
    is_tame = has_finite_slopes(program.jaxpr)

    def value(data: Sequence[Any], x: Array) -> Array:
        return jax.tree.leaves(program(data, x))[0]

    @jax.jit  # Every stage shares this trace.
    def backward(data: Sequence[Any], x: Array) -> tuple[Array, Array]:
        return value_and_rows(functools.partial(value, data), x, room, nan_is_dropped=is_tame)

    try:
        jaxpr = jax.make_jaxpr(backward)(tuple(data), x)
    except Exception:  # Beside `EntangledError`, a library may refuse reverse mode with any exception.
        return None
    general = _PASS_COST * min(x.size, rows) * dependent_operations(program.jaxpr)
    if _MIN_SAVING * (operations(jaxpr) - operations(program.jaxpr)) > general or largest_array(jaxpr) > room:
        return None
    needs_reserve = not (is_tame or prefers_reverse(x.size, rows)) and allows_forward(value, data, x)
    by_rows = _with_forward_mode(backward, value) if needs_reserve else backward

    def linearise(data: Sequence[Any], x: Array) -> tuple[Array, Array]:
        residuals, jacobian = by_rows(tuple(data), x)
        return residuals, jacobian.T

    return linearise


def _with_forward_mode(backward: Linearise, value: Callable[[Sequence[Any], Array], Array]) -> Linearise:
    """Hold forward mode in reserve. It is spared the NaN of a branch that `where` does not take."""

    def forward(data: Sequence[Any], x: Array) -> tuple[Array, Array]:
        residuals, columns = Forward().linearise(functools.partial(value, data), x, Unbounded())
        return residuals, jnp.asarray(columns).T

    @jax.custom_jvp
    def either(data: Sequence[Any], x: Array) -> tuple[Array, Array]:
        residuals, jacobian = backward(data, x)
        return residuals, mended_if_broken(lambda: forward(data, x)[1], residuals, jacobian)

    either.defjvp(lambda primals, tangents: jax.jvp(forward, primals, tangents))
    return either
