"""The primitive that runs a Python function from compiled code.

`jax.pure_callback` inside a `custom_jvp` would compute the same. A primitive of its own can be recognised
in a program, is cheap to compare, and serves a whole pool of lanes with one trip to Python.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlm._jaxpr import wide
from jaxlm._jaxpr.names import HOST_CALL
from jaxlm._jaxpr.settings import unchecked

Target = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]
# Takes what `jax.jvp` does, for one argument: (function, primal, tangent) -> (value, its tangent).
Jvp = Callable[[Callable[[Any], Any], Any, Any], tuple[Any, Any]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

_INTERRUPTED = "Ctrl-C interrupted a function in jaxlm.on_host."

_ticket_numbers = itertools.count()
_ticket_holders: dict[int, Target] = {}
# A computation may still be queued when the call that made it has returned.
_recent_tickets: collections.deque[np.ndarray] = collections.deque(maxlen=64)


def call(target: Target, arrays: Sequence[Any], results: Shapes, jvp: Jvp, *, by_ticket: bool) -> list[Array]:
    """Return `target(arrays)`, computed on the host, with the derivatives that `jvp` gives.

    With `by_ticket` the program holds no function, only the number of one, as data. So a new lambda
    compiles nothing, but it stays callable only while that data lives.
    """
    if not by_ticket:
        return _on_host.bind(*arrays, target=target, results=results, jvp=jvp, depth=0)
    number = next(_ticket_numbers) % 2**31
    ticket = np.array([number], np.int32)
    _ticket_holders[number] = target
    weakref.finalize(ticket, _ticket_holders.pop, number, None)
    _recent_tickets.append(ticket)
    return _on_host.bind(*arrays, ticket, target=_redeem, results=results, jvp=jvp, depth=0)


def may_be_ticket(array: Any) -> bool:
    """Tell whether an array has the type of a ticket, whose value is new in every trace."""
    return array.shape == (1,) and array.dtype == np.int32


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C out of a function that compiled code called. XLA hands on only the text of an exception."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if _INTERRUPTED in str(error):
            raise KeyboardInterrupt from None
        raise


def _redeem(arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    return _ticket_holders[int(arrays[-1][0])](arrays[:-1])


def on_numpy(*, target: Target, results: Shapes, depth: int, jvp: Any = None) -> Callable[..., list[Any]]:
    """Return the primitive as a function of NumPy arrays, for each index of their first `depth` axes."""

    def run(*arrays: Any) -> list[Any]:
        lanes = arrays[0].shape[:depth]
        outputs = [np.full(lanes + result.shape, np.nan, result.dtype) for result in results]
        for lane in np.ndindex(lanes) if lanes else [()]:
            try:
                values = target([array[lane] for array in arrays])
            except (ArithmeticError, ValueError):
                continue  # Outside its domain, as math.log(-1) is. NaN makes the solver step back.
            for output, value, result in zip(outputs, values, results, strict=True):
                if value.shape != result.shape:
                    raise TypeError(
                        f"A function in on_host returned shape {value.shape}, where {result.shape} was "
                        "expected. Its shape must not depend on the values of its arguments."
                    )
                output[lane] = value
        return outputs

    return run


@dataclasses.dataclass(frozen=True)
class _Callback:
    """`on_numpy` as compiled code calls it."""

    target: Target
    dtypes: tuple[np.dtype, ...]
    results: Shapes
    depth: int
    x64: bool
    on_tpu: bool

    @unchecked
    def __call__(self, *packed: Any) -> list[np.ndarray]:
        try:
            with np.errstate(all="ignore"), jax.enable_x64(self.x64):
                arrays = [
                    wide.joined(np.array(array), dtype, self.on_tpu)
                    for array, dtype in zip(packed, self.dtypes, strict=True)
                ]
                outputs = on_numpy(target=self.target, results=self.results, depth=self.depth)(*arrays)
                return [wide.split(output, self.on_tpu) for output in outputs]
        except KeyboardInterrupt as error:
            raise KeyboardInterrupt(_INTERRUPTED) from error


@unchecked
def _run(
    *arrays: Array, target: Target, results: Shapes, jvp: Jvp, depth: int, on_tpu: bool = False
) -> list[Array]:
    # JAX narrows what crosses to Python by the 64-bit setting of whichever thread runs the callback, which
    # knows nothing of a local float64 scope. So wide numbers cross as 32-bit words.
    def packed(result: Any) -> jax.ShapeDtypeStruct:
        words = wide.split(np.zeros(1, result.dtype), on_tpu)
        return jax.ShapeDtypeStruct(arrays[0].shape[:depth] + result.shape + words.shape[1:], words.dtype)

    dtypes = tuple(array.dtype for array in arrays)
    outputs = jax.pure_callback(
        _Callback(target, dtypes, results, depth, any(map(wide.is_wide, dtypes)), on_tpu),
        [packed(result) for result in results],
        *(wide.split(array, on_tpu) for array in arrays),
    )
    return [wide.joined(out, result.dtype, on_tpu) for out, result in zip(outputs, results, strict=True)]


def _shapes(*arrays: Any, target: Target, results: Shapes, jvp: Jvp, depth: int) -> list[Any]:
    return [jax.core.ShapedArray(arrays[0].shape[:depth] + result.shape, result.dtype) for result in results]


def _batching_rule(arrays: Sequence[Array], axes: Sequence[Any], *, depth: int, **params: Any) -> Any:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [
        lax.broadcast(array, (size,)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in pairs
    ]
    outputs = _on_host.bind(*leading, depth=depth + 1, **params)
    return outputs, [0] * len(outputs)


@unchecked
def _jvp_rule(arrays: Sequence[Array], tangents: Sequence[Any], *, depth: int, **params: Any) -> Any:
    moving = {place: t for place, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def one_lane(arrays: Sequence[Array], moving: dict[int, Array]) -> Any:
        def function(moved: dict[int, Array]) -> list[Array]:
            return _on_host.bind(*(moved.get(place, a) for place, a in enumerate(arrays)), depth=0, **params)

        return params["jvp"](function, {place: arrays[place] for place in moving}, moving)

    return functools.reduce(lambda inner, _: jax.vmap(inner), range(depth), one_lane)(arrays, moving)


_jitted_call = jax.jit(
    lambda *arrays, **params: _on_host.bind(*arrays, **params),
    static_argnames=("target", "results", "jvp", "depth"),
)


def _compiled_call(*arrays: Array, **params: Any) -> list[Array]:
    with interruptible(), jax.disable_jit(False):  # Only a lowering knows the platform.
        return jax.block_until_ready(_jitted_call(*arrays, **params))  # A GPU raises only then.


_on_host: Primitive = Primitive(HOST_CALL)
_on_host.multiple_results = True
_on_host.def_impl(_compiled_call)
_on_host.def_abstract_eval(_shapes)
mlir.register_lowering(_on_host, mlir.lower_fun(_run, multiple_results=True), cacheable=False)
_for_tpu = mlir.lower_fun(functools.partial(_run, on_tpu=True), multiple_results=True)
mlir.register_lowering(_on_host, _for_tpu, platform="tpu", cacheable=False)
batching.primitive_batchers[_on_host] = _batching_rule
ad.primitive_jvps[_on_host] = _jvp_rule
