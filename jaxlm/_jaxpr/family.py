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
      own: the vector that multiplies each row. It has NaN where the factors cannot stand for the columns.
    """

    columns: Any
    shared: Array | None = None
    own: Array | None = None


class _Factor(NamedTuple):
    """A product, taken in another order than the model's, so that it may leave the range where that does not.

    Attributes:
      value: the product, or NaN if it overflowed.
      lost: a bound on what underflow took from it, in units of the least normal number. None if nothing.
    """

    value: Any
    lost: Any = None


_ONE = _Factor(1)


class _Varying(NamedTuple):
    """A value that differs between fits. It equals `shared * own`, and `shared` may be None for 1."""

    value: Array
    shared: _Factor | None
    own: _Factor


def split_family(function: Callable[..., Any], mapped: Any, least: int, *arguments: Any) -> Split:
    """Return the columns `function(*arguments)`, with their largest family apart if it has `least` members.

    `mapped` tells for each leaf of the arguments whether it differs between fits. The last column gives
    the cost, and is never a member: a NaN there must mean that the function is NaN.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(mapped), strict=True)
    results = interpret(jaxpr, [_whole(leaf) if varies else leaf for leaf, varies in pairs], _Factoring())
    columns = jax.tree.unflatten(jax.tree.structure(shapes), map(_value, results))
    factors: list[tuple[Any, Any]] = [*map(_factors, results[:-1]), (None, object())]
    chosen, count = collections.Counter(id(own) for _, own in factors).most_common(1)[0]
    if count < least:  # Columns that come as one array count as one.
        return Split(columns)
    members = [(shared, own) for shared, own in factors if id(own) == chosen]
    rows = _Factor(*map(jnp.stack, zip(*(_filled(shared, columns[0]) for shared, _ in members), strict=True)))
    return Split(
        [None if id(own) == chosen else column for column, (_, own) in zip(columns, factors, strict=True)],
        rows.value,
        _checked_own(rows, _filled(members[0][1], columns[0])),
    )


def _checked_own(shared: _Factor, own: _Factor) -> Array:
    """Return `own`, with NaN where underflow may have changed an entry whose square is a normal number."""
    # A member that is NaN, as a fixed parameter's may be, is to spoil no other.
    largest = _Factor(*(jnp.max(jnp.where(jnp.isnan(shared.value), 0, abs(part)), axis=0) for part in shared))
    limit = float(jnp.finfo(own.value.dtype).tiny) ** -0.5
    return jnp.where(_lost_in_product(largest, own) <= limit, own.value, jnp.nan)


def _filled(factor: _Factor | None, like: Array) -> _Factor:
    value, lost = factor or _ONE
    return _Factor(jnp.full_like(like, value), jnp.full_like(like, 0 if lost is None else lost))


def _whole(value: Array) -> _Varying:
    return _Varying(value, None, _Factor(value))


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, _Varying) else operand


def _factors(operand: Any) -> tuple[Any, Any]:
    return operand[1:] if isinstance(operand, _Varying) else (_Factor(operand), None)


def _rounded(value: Array, lost: Any, is_zero: Any, is_infinite: Any) -> _Factor:
    """Return a result that may have left the range. The masks tell where it is truly zero or infinite."""
    flushed = (jnp.abs(value) < jnp.finfo(value.dtype).tiny) & ~jnp.asarray(is_zero)
    # As a divisor, an overflow would turn into a zero.
    value = jnp.where(jnp.isinf(value) & ~jnp.asarray(is_infinite), jnp.nan, value)
    return _Factor(value, flushed.astype(value.dtype) + lost)


def _lost_in_product(left: _Factor, right: _Factor) -> Any:
    lost = 0 if left.lost is None else left.lost * jnp.abs(right.value)
    if right.lost is None:
        return lost
    slack = 0 if left.lost is None else left.lost * jnp.finfo(jnp.result_type(left.value, right.value)).tiny
    return lost + right.lost * (jnp.abs(left.value) + slack)


def _times(left: _Factor | None, right: _Factor | None) -> _Factor | None:
    if left is None or right is None:
        return left or right
    a, b = left.value, right.value
    product = jnp.multiply(a, b)
    lost = _lost_in_product(left, right)
    return _rounded(product, lost, jnp.equal(a, 0) | jnp.equal(b, 0), jnp.isinf(a) | jnp.isinf(b))


def _over(left: _Factor | None, right: _Factor | None) -> _Factor | None:
    if right is None:
        return left
    inverse = jnp.divide(1, right.value)
    # The square of the inverse may overflow, so it is applied in two steps.
    lost = 0 if right.lost is None else right.lost * jnp.abs(inverse) * jnp.abs(inverse)
    return _times(left, _rounded(inverse, lost, jnp.isinf(right.value), jnp.equal(right.value, 0)))


def _plus(left: _Factor | None, right: _Factor | None) -> _Factor:
    (a, a_lost), (b, b_lost) = left or _ONE, right or _ONE
    lost = sum(each for each in (a_lost, b_lost) if each is not None)
    return _rounded(jnp.add(a, b), lost, jnp.equal(a, -b), jnp.isinf(a) | jnp.isinf(b))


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
            value, lost = shared[0] or _ONE
            return [_Varying(results[0], _Factor(-value, lost), own[0])]
        if (combine := _COMBINE[name]) is not _plus:
            return [_Varying(results[0], combine(*shared), self._once(combine, *own))]
        if all(shared) and shared[0].value is shared[1].value:  # As in the derivative of tanh.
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
