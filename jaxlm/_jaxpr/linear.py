"""The parameters in which a program's value is linear, as it is in amplitudes and offsets.

Each value has a degree in a set of parameters: constant, linear, or anything else. A primitive that is not
known here gives anything else, so a linear parameter may be missed, but none is found wrongly.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxlm._jaxpr import names
from jaxlm._jaxpr.columns import TAKE_APART
from jaxlm._jaxpr.program import CACHE_SIZE, Program
from jaxlm._jaxpr.values import is_inexact
from jaxlm._jaxpr.walk import interpret, scan_operands

Places = tuple[int | range, ...]

_LINEAR, _OTHER = 1, 2


class _Degrees(NamedTuple):
    """Those of a value's entries: one for each, or one for all. Any other operand is constant."""

    array: np.ndarray


@functools.lru_cache(maxsize=CACHE_SIZE)
def linear_parameters(program: Program, candidates: Places) -> Places:
    """Return those candidates in which the first output is jointly linear, and on which it depends.

    Each is a place in the last argument, or a range of them.
    Of two that multiply each other, the earlier candidate is taken.
    """
    *others, x = program.argument_shapes

    def degree(places: Places) -> int:
        start = _Degrees(np.isin(np.arange(x.size), np.hstack([[], *places])).astype(np.int8))
        return _of(interpret(program.jaxpr, [*others, start], _follow)[0]).max(initial=0)

    def extended(taken: Places, more: Places) -> Places:
        if degree(taken + more) <= _LINEAR:
            return taken + more
        half = len(more) // 2
        return extended(extended(taken, more[:half]), more[half:]) if half else taken

    return tuple(place for place in extended((), candidates) if degree((place,)))


def _of(operand: Any) -> np.ndarray:
    return operand.array if isinstance(operand, _Degrees) else np.zeros((), np.int8)


def _follow(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    degrees = list(map(_of, operands))
    if not any(each.any() for each in degrees):
        return [None] * len(equation.outvars)

    def result(degree: Any, aval: Any) -> _Degrees:
        degree = degree if np.shape(degree) == aval.shape else np.max(degree, initial=0)
        # An integer or a mask moves in jumps.
        return _Degrees(np.minimum(degree if is_inexact(aval) else _OTHER * degree, _OTHER))

    found = _rule(equation, degrees)
    found = found if isinstance(found, list) else [found] * len(equation.outvars)
    return [result(degree, out.aval) for degree, out in zip(found, equation.outvars, strict=True)]


def _rule(equation: JaxprEqn, degrees: list[np.ndarray]) -> Any:
    """Return the degrees of all the results, or a list of those of each."""
    name, highest = equation.primitive.name, [each.max(initial=0) for each in degrees]
    if name in TAKE_APART:
        return list(TAKE_APART[name](degrees[0], equation.params)) if degrees[0].ndim else highest[0]
    if name in names.ENTRYWISE_SUMS:
        return functools.reduce(np.maximum, degrees)
    if name == names.MUL:
        return degrees[0] + degrees[1]
    if name == names.DIV:
        return degrees[0] + _OTHER * degrees[1]
    if name in (names.DOT_GENERAL, names.CONV_GENERAL_DILATED):
        return sum(highest)
    if name in names.OTHER_SUMS or name == names.POLYVAL and not highest[0]:
        return max(highest)
    return _through_scan(equation, degrees) if name == names.SCAN else _OTHER


def _through_scan(equation: JaxprEqn, degrees: Sequence[Any]) -> list[Any]:
    """Follow the body until the degrees of its carry have stopped rising."""
    body = equation.params["jaxpr"]
    first, end = scan_operands(equation)
    degrees = [*degrees[:first], *(each.max(initial=0) for each in degrees[first:])]
    while True:
        results = interpret(body, [_Degrees(np.asarray(each)) for each in degrees], _follow)
        results = [_of(each).max(initial=0) for each in results]
        carry = list(map(max, degrees[first:end], results))
        if carry == degrees[first:end]:
            return carry + results[len(carry) :]
        degrees[first:end] = carry
