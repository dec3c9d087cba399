"""The part of a program that depends on its last argument, which is all that a derivative passes through."""

import enum
from typing import Any

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxlm._jaxpr import names
from jaxlm._jaxpr.structure import operations_of
from jaxlm._jaxpr.walk import equations, interpret, opened, primitives_of


class _Source(enum.Enum):
    DATA = enum.auto()
    X = enum.auto()


def _dependent(jaxpr: Any) -> list[tuple[JaxprEqn, list[_Source | None]]]:
    """Return the equations that depend on x, each with what its operands depend on, if anything."""
    found = []

    def follow(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        sources = [operand if isinstance(operand, _Source) else None for operand in operands]
        source = next((each for each in (_Source.X, _Source.DATA) if each in sources), None)
        if source is _Source.X:
            found.append((equation, sources))
        return [source] * len(equation.outvars)

    interpret(jaxpr, [_Source.DATA] * (len(opened(jaxpr)[0].invars) - 1) + [_Source.X], follow)
    return found


def dependent_operations(jaxpr: Any) -> float:
    """Count the arithmetic that depends on x."""
    return sum(operations_of(equation) for equation, _ in _dependent(jaxpr))


def dependent_entries(jaxpr: Any) -> int:
    """Count the entries of all the arrays that depend on x. A loop's count once."""
    outer = [equation for equation, _ in _dependent(jaxpr)]
    inner = [each for one in outer for body in jaxprs_in_params(one.params) for each in equations(body)]
    return sum(getattr(out.aval, "size", 0) for equation in outer + inner for out in equation.outvars)


def has_finite_slopes(jaxpr: Any) -> bool:
    """Tell whether every step passes NaN on, has a finite slope at a finite value, and picks by no value."""

    def is_tame(equation: JaxprEqn, sources: list[_Source | None]) -> bool:
        name = equation.primitive.name
        if name == names.INTEGER_POW:
            return equation.params["y"] > 0
        if name == names.DIV:
            return sources[1] is not _Source.X
        return name in names.FINITE_SLOPES or name == names.SELECT_N and sources[0] is None

    is_plain = primitives_of(jaxpr).isdisjoint(names.CUSTOM_DERIVATIVES)
    return is_plain and all(is_tame(*each) for each in _dependent(jaxpr))
