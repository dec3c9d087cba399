"""Work that is only marked in a trace, so that `batch` can later choose how much of it to compile.

The user's function is traced once, and gives both programs. Traced twice, it might not do the same twice.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive

from jaxlm._jaxpr.fingerprint import fingerprint_of_values
from jaxlm._jaxpr.names import BODY_OF_CALL, OPAQUE
from jaxlm._jaxpr.program import CACHE_SIZE, Program, stage
from jaxlm._jaxpr.values import trace_state
from jaxlm._jaxpr.walk import bind, interpret
from jaxlm._numpy.translate import work

# `function(static, whole, *arguments)` returns its results, and whether it has left them unfinished. Unless
# `whole`, it stops after its fast stage.
InStages = Callable[..., tuple[Any, Any]]

# The microseconds that NumPy may take for the rest of an item. All hard items then cost less than compiling.
_MAX_OTHER_WORK = 100_000

_owner: contextvars.ContextVar[Any] = contextvars.ContextVar("deferring", default=None)

_deferred = Primitive("jaxlm_deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *arrays, function, tree, results: results)


@contextlib.contextmanager
def deferring() -> Iterator[None]:
    """Have the solves and errors of the present trace deferred. Its program must go through `expanded`."""
    token = _owner.set(trace_state())
    try:
        yield
    finally:
        _owner.reset(token)


def is_deferring() -> bool:
    """Tell whether that was asked, and no further trace has begun."""
    return _owner.get() is not None and _owner.get() == trace_state()


def call(function: InStages, static: Hashable, *arguments: Any) -> Any:
    """Mark a call, and return its results."""
    arrays, tree = jax.tree.flatten(arguments)
    traced = _jitted(function, static, False).trace(*arguments)
    types = tuple(traced.jaxpr.out_avals[:-1])
    results = _deferred.bind(*arrays, function=(function, static), tree=tree, results=types)
    return jax.tree.unflatten(jax.tree.structure(traced.out_info[0]), results)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _jitted(function: InStages, static: Hashable, whole: bool) -> Any:
    return jax.jit(functools.partial(function, static, whole))


@functools.lru_cache(maxsize=CACHE_SIZE)
def expanded(program: Program, whole: bool) -> tuple[Program, tuple[Any, ...]]:
    """Stage a program of flat arrays that also tells whether a call in it was left unfinished.

    Unless `whole`, calls stop after their fast stage, provided that no callback can see them do so and that
    NumPy could soon redo the rest of an item.
    """
    has_callback = bool(program.jaxpr.effects) or not OPAQUE.isdisjoint(program.primitives)
    whole = whole or has_callback or work(program.jaxpr) > _MAX_OTHER_WORK

    def function(*arrays: Any) -> tuple[list[Any], Any]:
        unfinished: Any = np.False_

        def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
            nonlocal unfinished
            if equation.primitive is not _deferred:
                return bind(equation, operands)
            arguments = equation.params["tree"].unflatten(operands)
            results, is_left = _jitted(*equation.params["function"], whole)(*arguments)
            unfinished = jnp.logical_or(unfinished, is_left)
            return jax.tree.leaves(results)

        # No call is inlined, since one may have a rule of its own for `vmap`.
        results = interpret(program.jaxpr, arrays, apply, kept=BODY_OF_CALL)
        return results, unfinished

    return stage(function, *program.argument_shapes, identify=fingerprint_of_values)
