"""Finding the columns of a Jacobian that are one vector, each times another that all fits of a batch share.

A model that is a function of `A @ p` has such a family, and so has a polynomial or a spline. Its part of J'J
is then one matrix product for the whole pool, and the columns themselves are never formed.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxlm._jaxpr import names
from jaxlm._jaxpr.walk import bind, interpret


class Split(NamedTuple):
    """The columns of one fit.

    Attributes:
      columns: with None in place of those of the family.
      shared: a row for each of those, equal in all fits. None if there is no family.
      own: the vector that multiplies each row.
    """

    columns: Any
    shared: Array | None = None
    own: Array | None = None


class _Varying(NamedTuple):
    """A value that differs between fits. It equals `shared * own`, and `shared` may be None for 1."""

    value: Array
    shared: Any
    own: Array


def split_family(function: Callable[..., Any], mapped: Any, least: int, *arguments: Any) -> Split:
    """Return the columns `function(*arguments)`, with their largest family apart if it has `least` members.

    `mapped` tells for each leaf of the arguments whether it differs between fits. The last column gives
    the cost, and is never a member: a NaN there must mean that the function is NaN.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(mapped), strict=True)
    results = interpret(jaxpr, [_whole(leaf) if varies else leaf for leaf, varies in pairs], _Factoring())
    columns = jax.tree.unflatten(jax.tree.structure(shapes), map(_value, results))
    factors = [*map(_factors, results[:-1]), (None, object())]
    chosen, count = collections.Counter(id(own) for _, own in factors).most_common(1)[0]
    if count < least:  # Columns that come as one array count as one.
        return Split(columns)
    members, ones = [(shared, own) for shared, own in factors if id(own) == chosen], jnp.ones_like(columns[0])
    return Split(
        [None if id(own) == chosen else column for column, (_, own) in zip(columns, factors, strict=True)],
        jnp.stack([_times(ones, shared) for shared, _ in members]),
        _times(ones, members[0][1]),
    )


def _whole(value: Array) -> _Varying:
    return _Varying(value, None, value)


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, _Varying) else operand


def _factors(operand: Any) -> tuple[Any, Any]:
    return operand[1:] if isinstance(operand, _Varying) else (operand, None)


def _times(left: Any, right: Any) -> Any:
    return right if left is None else left if right is None else jnp.multiply(left, right)


def _over(left: Any, right: Any) -> Any:
    return left if right is None else jnp.divide(1 if left is None else left, right)


def _plus(left: Any, right: Any) -> Any:
    return (1 if left is None else left) + (1 if right is None else right)


_COMBINE = {names.MUL: _times, names.DIV: _over, names.ADD: _plus, names.ADD_ANY: _plus}


class _Factoring:
    """The rule that carries both factors through products. Equal `own` factors are one object."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, int, int], tuple[Any, ...]] = {}

    def __call__(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        results, name = bind(equation, list(map(_value, operands))), equation.primitive.name
        if not any(isinstance(operand, _Varying) for operand in operands):
            return results
        if name not in (names.NEG, *_COMBINE) or not _is_real_throughout(operands, results[0]):
            return list(map(_whole, results))
        shared, own = zip(*map(_factors, operands), strict=True)
        if name == names.NEG:
            return [_Varying(results[0], _times(shared[0], -1), own[0])]
        if (combine := _COMBINE[name]) is not _plus:
            return [_Varying(results[0], combine(*shared), self._once(combine, *own))]
        if shared[0] is shared[1] is not None:  # As in the derivative of tanh.
            return [_Varying(results[0], shared[0], self._once(_plus, *own))]
        return [_whole(results[0])]

    def _once(self, combine: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
        key = combine, id(left), id(right)
        if key not in self._known:  # The operands are kept, so that no other object takes their identity.
            self._known[key] = combine(left, right), left, right
        return self._known[key][0]


def _is_real_throughout(operands: list[Any], result: Array) -> bool:
    dtypes = {jnp.result_type(_value(operand)) for operand in operands}
    return dtypes == {result.dtype} and jnp.issubdtype(result.dtype, jnp.floating)
