"""The ways to differentiate a vector function of x, and which of them a function allows."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlm._box import Region, Unbounded
from jaxlm._fit import Inputs
from jaxlm._jaxpr.columns import value_and_columns
from jaxlm._jaxpr.dependence import dependent_entries
from jaxlm._jaxpr.names import TOO_LARGE_TO_REPEAT, UNTRANSPOSED
from jaxlm._jaxpr.walk import primitives_of
from jaxlm._linalg.lanes import SMALL, is_small
from jaxlm._objective import differences
from jaxlm._objective.differences import Function

Columns = Sequence[Array] | Array

# A backward pass costs about this many forward passes.
_REVERSE_COST = 2
# The arrays of the passes that run side by side may add up to this many Jacobians, or to this many entries.
# Only a part of them is ever held at once. All the passes of a small network's Hessian together took 6 GB.
_WORKING_JACOBIANS, _MIN_WORKING_ENTRIES = 16, 2**21


class Mode(Protocol):
    """One way to take derivatives."""

    def linearise(self, function: Function, x: Array, box: Region) -> tuple[Array, Columns]:
        """Return the value, shape (m,), and the n columns of the Jacobian."""


@dataclasses.dataclass(frozen=True)
class Forward:
    """One forward pass per column."""

    def linearise(self, function: Function, x: Array, box: Region) -> tuple[Array, Columns]:
        def jvp(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (x,), (direction,))

        if (count := _at_once(function, x, x.size)) is not None:
            return function(x), _in_turns(lambda direction: jvp(direction)[1], x, count)
        return jax.vmap(jvp, out_axes=(None, 0))(jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x))

    def symmetric_product(self, function: Function, x: Array, vector: Array) -> Array:
        """Return Hv, for the symmetric Jacobian H of a gradient."""
        return jax.jvp(function, (x,), (vector,))[1]


@dataclasses.dataclass(frozen=True)
class SparseForward:
    """Forward mode a column at a time, each with only its own terms. Not differentiable again."""

    def linearise(self, function: Function, x: Array, box: Region) -> tuple[Array, Columns]:
        return value_and_columns(function, x)


@dataclasses.dataclass(frozen=True)
class Reverse:
    """One backward pass per row."""

    def linearise(self, function: Function, x: Array, box: Region) -> tuple[Array, Columns]:
        value, vjp = jax.vjp(function, x)
        if (count := _at_once(function, x, value.size)) is not None:
            return value, _in_turns(lambda row: vjp(row)[0], value, count).T
        rows = jnp.eye(value.size, dtype=value.dtype) + jnp.zeros_like(value)
        return value, jax.vmap(vjp, out_axes=1)(rows)[0]

    def symmetric_product(self, function: Function, x: Array, vector: Array) -> Array:
        """Return Hv, for the symmetric Jacobian H of a gradient."""
        return jax.vjp(function, x)[1](vector)[0]


def _at_once(function: Function, x: Array, count: Any) -> int | None:
    """Return how many of `count` passes through a function fit side by side; None if all do."""
    if is_small(count) or not isinstance(count, int):
        return None
    jaxpr = jax.make_jaxpr(function)(x)
    entries, jacobian = dependent_entries(jaxpr), x.size * jaxpr.out_avals[0].size
    if not (isinstance(entries, int) and isinstance(jacobian, int)):
        return None
    turns = -(-count * entries // max(_WORKING_JACOBIANS * jacobian, _MIN_WORKING_ENTRIES))
    return -(-count // turns) if turns > 1 else None


def _in_turns(product: Function, like: Array, count: int) -> Array:
    """Return `product` of each unit vector, taking `count` at a time."""

    def along(place: Array) -> Array:
        return product((jnp.arange(like.size) == place).astype(like.dtype) + jnp.zeros_like(like))

    # A shorter last turn would be compiled apart, so it repeats the last vector.
    places = jnp.minimum(jnp.arange(like.size + -like.size % count), like.size - 1)
    return lax.map(along, places, batch_size=count)[: like.size]


@dataclasses.dataclass(frozen=True)
class Differences:
    """Finite differences of a function whose relative rounding error is `eps`."""

    eps: float

    def linearise(self, function: Function, x: Array, box: Region) -> tuple[Array, Columns]:
        value = function(x)
        return value, differences.search(function, x, value, box, self.eps)[1]

    def steps(self, function: Callable[[Inputs, Array], Array], inputs: Inputs, x: Array) -> Array:
        """Return steps that suit `function(inputs, x)` near x. They carry no derivative."""
        inputs, x = lax.stop_gradient((inputs, x))
        of_x = functools.partial(function, inputs)
        return differences.search(of_x, x, of_x(x), inputs.box, self.eps)[0]


def second_derivatives(function: Function, x: Array, left: Array, right: Array) -> Array:
    """Return the second derivative of each entry of `function` along two directions, in forward mode."""
    return jax.jvp(lambda x: jax.jvp(function, (x,), (left,))[1], (x,), (right,))[1]


def prefers_reverse(size: int, rows: int) -> bool:
    """Tell whether reverse mode is the cheaper for a Jacobian of shape (rows, size)."""
    return size > _REVERSE_COST * rows


def autodiff_mode(function: Callable[[Any, Array], Array], given: Any, x: Any) -> Forward | Reverse | None:
    """Return the cheaper mode that `function(given, x)` allows in x, if any. Arguments may be shapes."""
    modes: list[tuple[Any, Forward | Reverse]] = [(allows_forward, Forward()), (allows_reverse, Reverse())]
    is_wide = prefers_reverse(x.size, jax.eval_shape(function, given, x).size)
    return next((mode for allows, mode in modes[:: -1 if is_wide else 1] if allows(function, given, x)), None)


def fastest_forward(primitives: frozenset[str], size: int) -> Mode:
    """Return the forward mode that suits a program with these primitives and this many parameters."""
    return SparseForward() if size <= SMALL and primitives.isdisjoint(TOO_LARGE_TO_REPEAT) else Forward()


def jacobian_products(function: Function, x: Array, has_forward: bool) -> tuple[Array, Function, Function]:
    """Return a function's value, and the products with its Jacobian and with the transpose."""
    if has_forward:
        value, jvp = jax.linearize(function, x)
        return value, jvp, lambda vector: jax.linear_transpose(jvp, x)(vector)[0]
    value, vjp = jax.vjp(function, x)
    transposed = jax.vjp(lambda vector: vjp(vector)[0], jnp.zeros_like(value))[1]
    return value, lambda vector: transposed(vector)[0], lambda vector: vjp(vector)[0]


def allows_forward(function: Callable[[Any, Array], Array], given: Any, x: Any) -> bool:
    """Tell whether `function(given, x)` has a forward-mode derivative in x. Arguments may be shapes."""
    return _traces(lambda given, x: jax.jvp(lambda x: function(given, x), (x,), (x,)), given, x)


def allows_reverse(function: Callable[[Any, Array], Array], given: Any, x: Any) -> bool:
    """Tell whether `function(given, x)` has a reverse-mode derivative in x. Arguments may be shapes."""
    return _traces(lambda given, x: jax.grad(lambda x: jnp.sum(function(given, x)))(x), given, x)


def _traces(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jaxpr = jax.make_jaxpr(function)(*arguments)
    except Exception:  # A library may refuse a derivative with any exception.
        return False
    return UNTRANSPOSED not in primitives_of(jaxpr)


# A `while_loop` has no reverse mode and a `custom_vjp` no forward mode, but a solution has both.
# `jvp(function, primals, tangents)` is the derivative of `function(*primals)` along `tangents`.
Jvp = Callable[[Callable[..., Any], Sequence[Array], Sequence[Array]], Any]

# An argument of at most this size takes less time as columns of a Jacobian than to try in both modes.
_FEW = 8


def jvp_directly(function: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """Serve a function that has both modes."""
    return jax.jvp(function, tuple(primals), tuple(tangents))[1]


def jvp_by_vjps(function: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """Serve a function with reverse mode alone, by the transpose of its transpose, with no Jacobian."""
    value, vjp = jax.vjp(function, *primals)
    return jax.vjp(vjp, jax.tree.map(jnp.zeros_like, value))[1](tuple(tangents))[0]


def jvp_by_jacobian(function: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """Serve any function. Large arguments that allow both modes, as data mostly do, need no Jacobian."""
    rebuild: Any = None

    def of(places: list[int]) -> tuple[Callable[[Any, Array], Array], Array, Array]:
        flat, unravel = real_vector([primals[place] for place in places])

        def restricted(_: Any, flat: Array) -> Array:
            nonlocal rebuild
            changed = dict(zip(places, unravel(flat), strict=True))
            value, rebuild = real_vector(function(*(changed.get(i, p) for i, p in enumerate(primals))))
            return value

        return restricted, flat, real_vector([tangents[place] for place in places])[0]

    def has_both_modes(place: int) -> bool:
        restricted, flat, _ = of([place])
        return allows_forward(restricted, None, flat) and allows_reverse(restricted, None, flat)

    direct = [place for place, primal in enumerate(primals) if primal.size > _FEW and has_both_modes(place)]
    rest = [place for place in range(len(primals)) if place not in direct]
    parts = []
    if direct:
        restricted, flat, direction = of(direct)
        parts.append(jax.jvp(lambda flat: restricted(None, flat), (flat,), (direction,))[1])
    if rest:
        restricted, flat, direction = of(rest)
        mode = autodiff_mode(restricted, None, flat) or Reverse()
        columns = mode.linearise(functools.partial(restricted, None), flat, Unbounded())[1]
        parts.append(jnp.sum(jnp.asarray(columns) * direction[:, None], axis=0))
    return rebuild(sum(parts[1:], parts[0]))


def real_vector(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """Return a pytree as one vector, with real parts before imaginary, and the function that undoes this."""
    leaves, structure = jax.tree.flatten(tree)
    flat, unravel = ravel_pytree(
        [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]
    )
    dtype = flat.dtype

    def rebuild(flat: Array) -> Any:
        parts = unravel(flat.astype(dtype))
        return jax.tree.unflatten(
            structure, [lax.complex(*part) if isinstance(part, tuple) else part for part in parts]
        )

    return flat, rebuild
