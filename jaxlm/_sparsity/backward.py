"""The whole Jacobian from one backward pass, which costs little where each row depends on its own point.

The pass is JAX's own, run on `Cotangents`. A sum over the points, as in the gradient of a weight, is not
taken: each point becomes a layer. Where a primitive mixes the points, they become layers before it, with all
their zeros. So the result is exact for any function, and only its cost depends on how the rows are coupled.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxlm._jaxpr import names
from jaxlm._jaxpr.columns import TAKE_APART
from jaxlm._jaxpr.walk import bind, interpret, scan_operands
from jaxlm._numpy import kernels
from jaxlm._sparsity.axes import axes_of
from jaxlm._sparsity.cotangents import Cotangents, EntangledError, Term, stacked
from jaxlm._sparsity.stretches import by_stretches

# A loop's carry that is still gaining terms after this many turns moves them along the points.
_MAX_TURNS = 8


def value_and_rows(
    function: Callable[[Array], Array], x: Array, room: float = math.inf, *, nan_is_dropped: bool = False
) -> tuple[Array, Array]:
    """Return the vector `function(x)` and its Jacobian, or raise `EntangledError`.

    Args:
      function: of the vector x.
      x: where.
      room: the most entries that a term may have. Labels take real memory, even in a trace.
      nan_is_dropped: whether a NaN in the function either reaches its value or has no effect on it, as
        padding that is sliced off. Then it is kept out of the Jacobian, where it would meet a zero.
    """
    value, vjp = jax.vjp(function, x)
    jaxpr, stretches = by_stretches(jax.make_jaxpr(vjp)(value))
    results = _Pass(x.size, room, nan_is_dropped).through(jaxpr, [Cotangents.of_residuals(value)])
    blocks = [
        _sum(results[at] for at in places).matrix(value.size, width, x.dtype) for width, places in stretches
    ]
    return value, jnp.concatenate(blocks, axis=1)


def _is_linear(value: Any) -> bool:
    return isinstance(value, Cotangents)


def _sum(values: Iterable[Any]) -> Cotangents:
    """Add cotangents. In a linear program, anything else that is added to them is zero."""
    return Cotangents.of(term for value in filter(_is_linear, values) for term in value.terms())


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def _filled(values: Sequence[Any], shapes: Sequence[Any]) -> list[Any]:
    """Give values the terms that `shapes` has, so that all ways through a loop or a branch have one type."""
    pairs = zip(values, shapes, strict=True)
    return [_sum([value, _zeros(shape)]) if _is_linear(shape) else value for value, shape in pairs]


def _labels(values: Sequence[Any]) -> list[Any]:
    return [value.by_labels.keys() if _is_linear(value) else None for value in values]


def _joined(*alternatives: Sequence[Any]) -> list[Any]:
    """Return shapes that have the terms of all these lists of values."""

    def join(*each: Any) -> Any:
        parts = [value.by_labels for value in each if _is_linear(value)]
        return Cotangents({key: a for part in parts for key, a in part.items()}) if parts else None

    return list(map(join, *alternatives))


@dataclasses.dataclass(frozen=True)
class _Pass:
    """The rules of a backward pass to `size` parameters. See `value_and_rows` for the other fields."""

    size: int
    room: float
    nan_is_dropped: bool

    def through(self, jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
        return interpret(jaxpr, operands, self._apply, kept=names.CUSTOM_DERIVATIVES)

    def _apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, places = equation.primitive.name, [at for at, o in enumerate(operands) if _is_linear(o)]
        if not places:
            return bind(equation, operands)
        if name in names.CUSTOM_DERIVATIVES:
            return self.through(equation.params[names.BODY_OF_CALL[name]], operands)
        if name in (names.COND, names.SCAN):
            return (self._cond if name == names.COND else self._scan)(equation, operands)
        if name == names.ADD_ANY:
            return [_sum(operands)]
        if not _is_linear_in(name, places):  # A derivative of the user's own may clip its cotangent.
            raise EntangledError
        pairs = zip(operands, equation.invars, strict=True)
        others = [_zeros(atom.aval) if _is_linear(operand) else operand for operand, atom in pairs]
        terms = [(at, term) for at in places for term in operands[at].terms()]
        size = getattr(equation.outvars[0].aval, "size", 0)
        if any(len(term.labels) * size > self.room for _, term in terms):
            raise EntangledError
        if self.nan_is_dropped and name in names.PRODUCTS:
            others = [jnp.where(jnp.isnan(other), jnp.ones_like(other), other) for other in others]
        if name in _MOVES:
            each = [_moved(equation, others, group) for group in _by_rows(terms)]
        else:
            each = [self._computed(equation, others, at, term) for at, term in terms]
        return [Cotangents.of(terms[at] for terms in each) for at in range(len(equation.outvars))]

    def _computed(self, equation: JaxprEqn, others: list[Any], place: int, term: Term) -> list[Term]:
        kept, summed = axes_of(equation, place)
        term = term.spread(set(term.axes) - kept.keys() - summed.keys())
        apart = [axis for axis in term.axes if axis in summed]
        function: Callable[..., Any] = functools.partial(_on_layers, equation, [place])
        for axis in reversed(apart):
            function = _slice_by_slice(function, summed[axis] | {place: axis + 1}, len(others))
        results = function(*others[:place], term.values, *others[place + 1 :])

        staying = sorted(set(term.axes) - set(apart), key=kept.__getitem__)
        first = [*(axis + 1 for axis in apart), 0, *(axis + 1 for axis in staying)]
        labels = stacked(np.moveaxis(term.labels, first, range(len(first))), len(apart) + 1)
        lengths = {kept[axis]: term.labels.shape[axis + 1] for axis in staying}
        terms = []
        for result in results:
            values = stacked(result, len(apart) + 1)
            shape = [lengths.get(axis, 1) for axis in range(values.ndim - 1)]
            new = Term.of(np.reshape(labels, (len(labels), *shape)), values)
            # So small a sum is most likely a parameter's, and in any case no larger than J when spread.
            terms.append(new.spread(new.axes) if apart and values[0].size <= self.size else new)
        return terms

    def _cond(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        branches = [functools.partial(self.through, branch) for branch in equation.params["branches"]]
        shapes = _joined(*(jax.eval_shape(branch, operands[1:]) for branch in branches))
        filled = [lambda given, branch=branch: _filled(branch(given), shapes) for branch in branches]
        return lax.switch(operands[0], filled, operands[1:])

    def _scan(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        (first, end), params = scan_operands(equation), equation.params
        count, sliced = end - first, [_by_turn(o) if _is_linear(o) else o for o in operands[end:]]

        def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.through(params["jaxpr"], [*operands[:first], *carry, *slices])
            return results[:count], results[count:]

        def settled(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            following, results = body(carry, slices)
            return _filled(following, _joined(carry, following)), results

        carry = operands[first:end]
        one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), sliced)
        for _ in range(_MAX_TURNS):
            former, carry = carry, _filled(carry, _joined(jax.eval_shape(settled, carry, one)[0]))
            if _labels(former) == _labels(carry):
                carry, results = lax.scan(settled, carry, sliced, params["length"], params["reverse"])
                return [*carry, *(_of_turns(result) if _is_linear(result) else result for result in results)]
        raise EntangledError


def _by_turn(value: Cotangents) -> Cotangents:
    """Return the labels of one slice along the first axis, with the values of all, for a scan to slice."""
    terms = (term.spread([0]) for term in value.terms())
    return Cotangents.of(Term(labels[:, 0], jnp.swapaxes(values, 0, 1)) for labels, values in terms)


def _of_turns(value: Cotangents) -> Cotangents:
    return Cotangents.of(Term(labels[:, None], jnp.swapaxes(a, 0, 1)) for labels, a in value.terms())


def _is_linear_in(name: str, places: list[int]) -> bool:
    if name in names.PRODUCTS:
        return len(places) == 1 and places[0] in names.PRODUCTS[name]
    return any(name in sums for sums in (_MOVES, names.ENTRYWISE_SUMS, names.OTHER_SUMS, names.COPIES))


def _on_layers(equation: JaxprEqn, places: Container[int], *operands: Any) -> list[Array]:
    axes = [0 if at in places else None for at in range(len(operands))]
    return jax.vmap(lambda *each: bind(equation, each), axes)(*operands)


def _slice_by_slice(function: Callable[..., Any], axes: dict[int, int], count: int) -> Callable[..., Any]:
    """Map a function over an axis of some operands, and leave that axis in place with a length of 1."""

    def of_slice(*each: Any) -> Any:
        return function(*(jnp.expand_dims(a, axes[at]) if at in axes else a for at, a in enumerate(each)))

    return jax.vmap(of_slice, [axes.get(at) for at in range(count)])


def _by_rows(terms: list[tuple[int, Term]]) -> Iterable[dict[int, Term]]:
    """Group the operands' terms that have a layer for each of the same rows, to be joined in one go."""
    groups: dict[Any, dict[int, Term]] = {}
    for number, (place, term) in enumerate(terms):
        groups.setdefault(number if term.axes else term.labels.tobytes(), {})[place] = term
    return groups.values()


def _moved(equation: JaxprEqn, others: list[Any], group: dict[int, Term]) -> list[Term]:
    """Apply a primitive that only moves entries to the values, and move the labels alike."""
    operands = [group[at].values if at in group else other for at, other in enumerate(others)]
    results, (place, term) = _on_layers(equation, group, *operands), next(iter(group.items()))
    if not term.axes:
        return [Term(term.labels.reshape(-1, *[1] * (result.ndim - 1)), result) for result in results]

    def move(layer: np.ndarray) -> Any:
        given = [
            np.broadcast_to(layer if at == place else np.int32(0), np.shape(o)) for at, o in enumerate(others)
        ]
        return _MOVES[equation.primitive.name](given, equation.params)

    each = zip(*map(move, term.labels), strict=True)
    return [Term.of(np.stack(labels), result) for labels, result in zip(each, results, strict=True)]


def _broadcast(labels: list[np.ndarray], params: Any) -> list[np.ndarray]:
    places = dict(zip(params["broadcast_dimensions"], labels[0].shape, strict=True))
    ordered = labels[0].transpose(np.argsort(params["broadcast_dimensions"]))
    return [ordered.reshape([places.get(axis, 1) for axis in range(len(params["shape"]))])]


def _pad(labels: list[np.ndarray], params: Any) -> list[np.ndarray]:
    return [kernels.padding(params["padding_config"], labels[0].shape)(*labels)]


# The primitives that only move entries, for NumPy.
_MOVES: dict[str, Callable[[list[np.ndarray], Any], Any]] = {
    **{name: lambda labels, params, take=take: take(labels[0], params) for name, take in TAKE_APART.items()},  # type: ignore[misc]
    names.BROADCAST_IN_DIM: _broadcast,
    names.CONCATENATE: lambda labels, params: [np.concatenate(labels, params["dimension"])],
    names.PAD: _pad,
    names.REV: lambda labels, params: [np.flip(labels[0], params["dimensions"])],
    names.STACK: lambda labels, params: [np.stack(labels, params["axis"])],
    names.TILE: lambda labels, params: [np.tile(labels[0], params["reps"])],
    names.TRANSPOSE: lambda labels, params: [labels[0].transpose(params["permutation"])],
}
