"""Forward-mode Jacobian columns that skip the terms a parameter does not touch.

`jax.jacfwd` multiplies every term by the zeros of the identity, and XLA cannot drop 0 * x, since x may
be infinite. In a sum of peaks that is most of the work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxlm._jaxpr import names
from jaxlm._jaxpr.placement import Placement, retype
from jaxlm._jaxpr.walk import bind, interpret


class _Tangent(NamedTuple):
    """A value that is linear in the direction: None if zero, a NumPy array while it is known."""

    value: Array | np.ndarray | None


def _slice(array: np.ndarray, params: dict[str, Any]) -> list[np.ndarray]:
    strides = params["strides"] or (1,) * array.ndim
    return [array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]


# The ways in which a model takes its parameter vector apart.
TAKE_APART: dict[str, Callable[[np.ndarray, dict[str, Any]], Any]] = {
    names.RETYPE: lambda array, params: [array],
    names.SLICE: _slice,
    names.SQUEEZE: lambda array, params: [np.squeeze(array, tuple(params["dimensions"]))],
    names.SPLIT: lambda array, params: np.split(array, np.cumsum(params["sizes"])[:-1], params["axis"]),
    names.UNSTACK: lambda array, params: list(np.moveaxis(array, params["axis"], 0)),
    names.RESHAPE: lambda array, params: [
        array.transpose(params["dimensions"] or range(array.ndim)).reshape(params["new_sizes"])
    ],
}


def value_and_columns(function: Callable[[Array], Array], x: Array) -> tuple[Array, list[Array]]:
    """Return `function(x)` and its derivative with respect to each entry of the vector x."""
    value, linear = jax.linearize(function, x)
    jaxpr = jax.make_jaxpr(linear)(x)
    columns = [interpret(jaxpr, [_Tangent(unit)], _apply)[0] for unit in np.eye(x.size, dtype=x.dtype)]
    return value, [_array(column, jax.typeof(value)) for column in columns]


def _array(operand: Any, like: Any) -> Any:
    if not isinstance(operand, _Tangent):
        return operand
    array = jnp.zeros(like.shape, like.dtype) if operand.value is None else jnp.asarray(operand.value)
    return retype(array, Placement.of(like))


def _adds_zero(equation: JaxprEqn, operands: list[Any]) -> bool:
    """Tell whether a sum of one live term leaves it as it is."""
    alike = all(variable.aval == equation.outvars[0].aval for variable in equation.invars)
    return alike and all(isinstance(operand, _Tangent) for operand in operands)


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    live = [o.value for o in operands if isinstance(o, _Tangent) and o.value is not None]
    if not any(isinstance(operand, _Tangent) for operand in operands):
        return bind(equation, operands)
    if not live:
        return [_Tangent(None)] * len(equation.outvars)
    name = equation.primitive.name
    if name in (names.ADD, names.ADD_ANY) and len(live) == 1 and _adds_zero(equation, operands):
        return [_Tangent(live[0])]
    if name in TAKE_APART and isinstance(live[0], np.ndarray):
        parts = TAKE_APART[name](live[0], equation.params)
        return [_Tangent(np.asarray(part) if part.any() else None) for part in parts]
    arrays = [_array(o, variable.aval) for o, variable in zip(operands, equation.invars, strict=True)]
    return [_Tangent(result) for result in bind(equation, arrays)]
