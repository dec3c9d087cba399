"""Walking a jaxpr."""

import functools
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxlm._jaxpr.names import BODY_OF_CALL, CUSTOM_JVP, WHILE

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """Split a jaxpr, closed or not, into its equations' holder and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Yield every equation, those of nested programs too."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def primitives_of(jaxpr: Any) -> frozenset[str]:
    """Return the names of all the primitives in a program."""
    return frozenset(equation.primitive.name for equation in equations(jaxpr))


def longest_while(jaxpr: Any) -> int:
    """Return the most equations in any loop whose number of turns depends on values; 0 if there is none."""
    loops = (equation for equation in equations(jaxpr) if equation.primitive.name == WHILE)
    bodies = (body for loop in loops for body in jaxprs_in_params(loop.params))
    return max((sum(1 for _ in equations(body)) for body in bodies), default=0)


@functools.cache
def scan_keeps_custom_jvp() -> bool:
    """Tell whether a `custom_jvp` survives reverse mode through a `scan`. JAX 0.10 inlines it."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (function(*primals), function(*primals) * tangents[0]))
    gradient = jax.grad(lambda x: lax.scan(lambda x, _: (function(x), None), x, length=2)[0])
    return CUSTOM_JVP in primitives_of(jax.make_jaxpr(gradient)(1.0))


def scan_operands(equation: JaxprEqn) -> tuple[int, int]:
    """Return where a scan's carry begins and ends, between its constants and the operands that it slices."""
    body = opened(equation.params["jaxpr"])[0]

    # The parameters that count them differ between versions of JAX. The ranks do not.
    def unsliced(inner: Sequence[Any], outer: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(inner, outer, strict=True))

    end = unsliced(body.invars, equation.invars)
    return end - unsliced(body.outvars, equation.outvars), end


def bind(equation: JaxprEqn, operands: Sequence[Any], **changed_params: Any) -> list[Any]:
    """Apply an equation's primitive, and return its results as a list."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changed_params))
    return list(results) if primitive.multiple_results else [results]


def interpret(jaxpr: Any, arguments: Sequence[Any], rule: Rule, kept: Container[str] = ()) -> list[Any]:
    """Evaluate a jaxpr by `rule`, with all calls inlined but those `kept`. Custom derivatives are lost."""
    jaxpr, constants = opened(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        name = equation.primitive.name
        body = None if name in kept else equation.params.get(BODY_OF_CALL.get(name, ""))
        results = rule(equation, operands) if body is None else interpret(body, operands, rule, kept)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
