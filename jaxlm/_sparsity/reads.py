"""Which parameters each entry of a program's value may depend on.

A value has a few *slots*: arrays that broadcast to its shape, and hold one more than a parameter's place,
or zero. Arithmetic joins the slots of its operands, and whatever moves entries moves the slots too. The
results of a primitive that is not known here read all that it is given, so nothing is ever missed.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxlm._jaxpr import names
from jaxlm._jaxpr.columns import TAKE_APART
from jaxlm._jaxpr.program import Program
from jaxlm._jaxpr.values import is_inexact
from jaxlm._jaxpr.walk import bind, interpret, scan_operands
from jaxlm._numpy import kernels
from jaxlm._numpy.elementwise import ELEMENTWISE
from jaxlm._numpy.source import UntranslatableError, Writer
from jaxlm._numpy.translate import apply

# An entry that reads more parameters than this counts as reading all.
MAX_READS = 64
_NONE = np.zeros((), np.int32)


class _Reads:
    """The slots of a value that depends on the parameters, by their content. None stands for too many."""

    def __init__(self, slots: dict[Any, np.ndarray] | None) -> None:
        self.slots = slots

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray]) -> "_Reads":
        slots = filter(np.any, map(_compact, arrays))
        return cls({(slot.shape, slot.tobytes()): slot for slot in slots})

    def packed(self) -> "_Reads":
        """Return as few slots as will do, in a form that equal dependences share."""
        if not self.slots:
            return self
        table = np.sort(np.broadcast_arrays(*self.slots.values()), axis=0)
        table[1:][table[1:] == table[:-1]] = 0
        packed = _Reads.of(np.sort(table, axis=0))
        return packed if len(packed.slots or ()) <= MAX_READS else _ALL


_ALL = _Reads(None)


class _Constant:
    """A value that depends on no parameter. It is computed only if it is needed, as an index."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self.value = functools.cache(compute)


def find_reads(program: Program, argument: Callable[[int], Any]) -> np.ndarray | None:
    """Return the slots of the first result, a vector, as the rows of a table; None if they are too many.

    The parameters are the last argument. `argument(place)` gives the value of another, or None if unknown.
    """
    *others, x = program.argument_shapes
    given = [_Constant(functools.partial(argument, place)) for place in range(len(others))]
    start = _Reads.of([np.arange(1, x.size + 1, dtype=np.int32)])
    slots = _joined(_through(program.jaxpr, [*given, start])[:1]).slots
    shape = program.shapes[0].shape
    return None if slots is None else np.array([np.broadcast_to(s, shape) for s in slots.values() or [_NONE]])


def _compact(array: np.ndarray) -> np.ndarray:
    """Return the least array that broadcasts to this one."""
    for axis in range(np.ndim(array)):
        first = array[(slice(None),) * axis + (slice(1),)]
        array = first if array.strides[axis] == 0 or np.all(array == first) else array
    leading = next((axis for axis, length in enumerate(np.shape(array)) if length != 1), np.ndim(array))
    return np.asarray(array, np.int32).reshape(np.shape(array)[leading:])


def _joined(operands: Iterable[Any]) -> _Reads:
    reads = _Reads({})
    for operand in operands:
        if isinstance(operand, _Reads):
            if operand.slots is None or reads.slots is None:
                return _ALL
            reads = _Reads(reads.slots | operand.slots)
            reads = reads.packed() if len(reads.slots or ()) > 2 * MAX_READS else reads
    return reads


def _moved(operand: Any, shape: Sequence[int], move: Callable[[np.ndarray], Any]) -> _Reads:
    """Apply a function that moves the entries of an array of this shape."""
    slots = _joined([operand]).slots
    return _ALL if slots is None else _Reads.of(move(np.broadcast_to(s, shape)) for s in slots.values())


def _merged(operand: Any, shape: Sequence[int], axes: Iterable[int]) -> _Reads:
    """Let each entry read what any entry along these axes does."""
    slots, axes, parts = _joined([operand]).slots, list(axes), []
    for slot in (slots or {}).values():
        slot = slot.reshape((1,) * (len(shape) - slot.ndim) + slot.shape)
        lengths = [length if axis in axes else 1 for axis, length in enumerate(slot.shape)]
        if math.prod(lengths) > 2 * MAX_READS:
            return _ALL
        for index in np.ndindex(*lengths):
            window = (slice(at, at + 1) if axis in axes else slice(None) for axis, at in enumerate(index))
            parts.append(_Reads.of([slot[tuple(window)]]))
    return _ALL if slots is None else _joined(parts)


def _reduced(operand: Any, shape: Sequence[int], places: dict[int, int], rank: int) -> _Reads:
    """Put some axes in these places of a result of this rank, and merge along the others."""
    gone = [axis for axis in range(len(shape)) if axis not in places]
    order = [*sorted(places, key=places.__getitem__), *gone]
    lengths = {place: shape[axis] for axis, place in places.items()}
    return _moved(
        _merged(operand, shape, gone),
        [1 if axis in gone else length for axis, length in enumerate(shape)],
        lambda slot: slot.transpose(order).reshape([lengths.get(place, 1) for place in range(rank)]),
    )


def _value(operand: Any) -> Any:
    """Return an operand's value, or None if that is not known before a run."""
    if isinstance(operand, _Constant):
        return operand.value()
    return None if isinstance(operand, _Reads) else operand


def _evaluated(equation: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    # XLA may round otherwise than NumPy, and so come to another index.
    rounds = equation.primitive.name not in (*names.KEEPS_VALUES, *TAKE_APART)
    if rounds and any(hasattr(out.aval, "dtype") and is_inexact(out.aval) for out in equation.outvars):
        return None
    values = []
    for operand in operands:
        values.append(_value(operand))
        if values[-1] is None:
            return None
    try:
        results = [result.known for result in apply(Writer(), equation, values)]
    except (UntranslatableError, RecursionError):
        return None
    pairs = zip(results, _shapes(equation.outvars), strict=True)
    return None if any(r is None for r in results) else [np.broadcast_to(*pair) for pair in pairs]


def _shapes(atoms: Sequence[Any]) -> list[tuple[int, ...]]:
    return [getattr(atom.aval, "shape", ()) for atom in atoms]


def _through(jaxpr: Any, operands: list[Any]) -> list[Any]:
    return interpret(jaxpr, operands, _follow, kept=[names.CUSTOM_JVP])


def _follow(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    count, name = len(equation.outvars), equation.primitive.name
    if not any(isinstance(operand, _Reads) for operand in operands):
        results = functools.cache(lambda: _evaluated(equation, operands) or [None] * count)
        return [_Constant(lambda place=place: results()[place]) for place in range(count)]  # type: ignore[misc]
    shapes = _shapes(equation.invars)
    if name in ELEMENTWISE or name in names.OTHER_ELEMENTWISE:
        found: Any = _joined(operands)
    elif any(type(value).__name__ == names.SEARCH_SORTED for value in equation.params.values()):
        found = _search(equation, operands, shapes)
    else:
        rule = _RULES.get(names.SCATTER if name.startswith(names.SCATTER) else name, _anything)
        found = rule(equation, operands, shapes)
    return found if isinstance(found, list) else [found] * count


# A rule takes an equation, its operands and their shapes. It returns what all results read, or a list.
Shapes = list[tuple[int, ...]]


def _anything(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    return _joined(_merged(o, shape, range(len(shape))) for o, shape in zip(operands, shapes, strict=True))


def _take_apart(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> Any:
    if (slots := _joined(operands[:1]).slots) is None:
        return _ALL
    take = TAKE_APART[equation.primitive.name]
    parts = [take(np.broadcast_to(slot, shapes[0]), equation.params) for slot in slots.values()]
    return [_Reads.of(each[place] for each in parts) for place in range(len(equation.outvars))]


def _broadcast(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    places = dict(enumerate(equation.params["broadcast_dimensions"]))
    return _reduced(operands[0], shapes[0], places, len(_shapes(equation.outvars)[0]))


def _transpose(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    return _moved(operands[0], shapes[0], lambda slot: slot.transpose(equation.params["permutation"]))


def _tile(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    return _moved(operands[0], shapes[0], lambda slot: np.tile(slot, equation.params["reps"]))


def _pad(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    pad = kernels.padding(equation.params["padding_config"], shapes[0])
    return _joined([_moved(operands[0], shapes[0], lambda slot: pad(slot, _NONE)), operands[1]])


def _join(function: Callable[..., np.ndarray], axis: str) -> Callable[..., _Reads]:
    def rule(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
        parts = [_joined([operand]).slots for operand in operands]
        if any(slots is None for slots in parts):
            return _ALL
        count = max(len(slots or ()) for slots in parts)
        padded = [[*(slots or {}).values(), *[_NONE] * count][:count] for slots in parts]
        return _Reads.of(
            function(list(map(np.broadcast_to, slots, shapes)), equation.params[axis])
            for slots in zip(*padded, strict=True)
        )

    return rule


def _reduction(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    kept = [axis for axis in range(len(shapes[0])) if axis not in equation.params["axes"]]
    return _reduced(operands[0], shapes[0], {axis: place for place, axis in enumerate(kept)}, len(kept))


def _along_an_axis(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    axes = np.ravel(equation.params[names.ALONG_AN_AXIS[equation.primitive.name]])
    return _merged(_joined(operands), shapes[0], axes.tolist())


def _fft(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    return _merged(operands[0], shapes[0], range(len(shapes[0]))[-len(equation.params["fft_lengths"]) :])


def _dot(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    (summed, batch), rank = equation.params["dimension_numbers"], len(_shapes(equation.outvars)[0])
    following, parts = iter(range(len(batch[0]), rank)), []
    for side in 0, 1:
        own = [axis for axis in range(len(shapes[side])) if axis not in (*summed[side], *batch[side])]
        places = {axis: place for place, axis in enumerate(batch[side])} | {a: next(following) for a in own}
        parts.append(_reduced(operands[side], shapes[side], places, rank))
    return _joined(parts)


def _convolution(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    numbers, shape = equation.params["dimension_numbers"], _shapes(equation.outvars)[0]
    given, result = numbers.lhs_spec[0], numbers.out_spec[0]
    places = {given: result} if shapes[0][given] == shape[result] else {}
    return _joined(
        [_reduced(operands[0], shapes[0], places, len(shape)), _reduced(operands[1], shapes[1], {}, 0)]
    )


def _gather(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    params, (array, index), rank = equation.params, operands, len(_shapes(equation.outvars)[0])
    numbers, fill = params["dimension_numbers"], params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    batch = dict(enumerate(axis for axis in range(rank) if axis not in numbers.offset_dims))
    by_index = _reduced(index, shapes[1], batch, rank)
    if not isinstance(array, _Reads) or not all(shapes[0]) or not shapes[0]:
        return _joined([by_index, _reduced(array, shapes[0], {}, 0)])
    if (index := _value(index)) is None:
        array, index = _merged(array, shapes[0], numbers.start_index_map), np.zeros(shapes[1], np.int32)
    take = kernels.gathering(
        numbers, params["slice_sizes"], 0 if fill else None, shapes[0], np.asarray(index)
    )
    return _joined([_moved(array, shapes[0], take), by_index])


def _dynamic_slice(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    sizes, starts = equation.params["slice_sizes"], list(map(_value, operands[1:]))
    unknown = [axis for axis, start in enumerate(starts) if start is None and sizes[axis] < shapes[0][axis]]
    window = kernels.window(shapes[0], sizes, *(0 if start is None else start for start in starts))
    moved = _moved(_merged(operands[0], shapes[0], unknown), shapes[0], lambda slot: slot[window])
    return _joined([moved, *operands[1:]])


def _search(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    if len(shapes[0]) > 1:
        return _anything(equation, operands, shapes)
    return _joined([_anything(equation, operands[:1], shapes[:1]), operands[1]])


def _scatter(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> _Reads:
    """Move the updates, if no two parameters of a slot land on the same entry."""
    index, slots = _value(operands[1]), _joined(operands[2:]).slots
    if index is None or slots is None or not shapes[0]:
        return _joined([operands[0], _anything(equation, operands[1:], shapes[1:])])
    params, landed = equation.params, []
    clips, top = params["mode"] != lax.GatherScatterMode.FILL_OR_DROP, np.iinfo(np.int32).max

    def extreme(combine: Any, blank: int, slot: np.ndarray) -> np.ndarray:
        blanks, updates = np.full(shapes[0], blank, np.int32), np.where(slot == 0, blank, slot)
        arrays = blanks, np.asarray(index), np.broadcast_to(updates, shapes[2])
        return kernels.scatter(params["dimension_numbers"], combine, clips, *arrays)

    for slot in slots.values():
        landed.append(extreme(np.maximum, 0, slot))
        if np.any(extreme(np.minimum, top, slot) < landed[-1]):
            return _joined([operands[0], _anything(equation, operands[2:], shapes[2:])])
    return _joined([operands[0], _Reads.of(landed)])


def _custom_jvp(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> list[_Reads]:
    """Follow the derivative too, since a rule of the user's may read more than the function does."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    moving = [
        place
        for place in range(equation.params["num_consts"], len(operands))
        if isinstance(operands[place], _Reads) and is_inexact(avals[place])
    ]

    def both(primals: list[Any], tangents: list[Any]) -> Any:
        def function(*moved: Any) -> list[Any]:
            changed = dict(zip(moving, moved, strict=True))
            return bind(equation, [changed.get(place, primal) for place, primal in enumerate(primals)])

        return jax.jvp(function, [primals[place] for place in moving], tangents)

    try:
        jaxpr = jax.make_jaxpr(both)(avals, [avals[place] for place in moving])
    except Exception:  # A rule may refuse with any exception.
        return [_ALL] * len(equation.outvars)
    results, count = (
        interpret(jaxpr, operands + [operands[p] for p in moving], _follow),
        len(equation.outvars),
    )
    return [_joined(results[place::count]) for place in range(count)]


def _cond(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> list[_Reads]:
    branches = [_through(branch, operands[1:]) for branch in equation.params["branches"]]
    return [_joined([operands[0], *results]) for results in zip(*branches, strict=True)]


def _scan(equation: JaxprEqn, operands: list[Any], shapes: Shapes) -> Any:
    """Follow the body until its carry reads nothing new."""
    first, end = scan_operands(equation)
    sliced = [
        _reduced(operand, shape, {axis + 1: axis for axis in range(len(shape) - 1)}, len(shape) - 1)
        for operand, shape in zip(operands[end:], shapes[end:], strict=True)
    ]
    carry = [_joined([operand]).packed() for operand in operands[first:end]]
    for _ in range(MAX_READS):
        results = _through(equation.params["jaxpr"], [*operands[:first], *carry, *sliced])
        former, carry = carry, [_joined(pair).packed() for pair in zip(carry, results, strict=False)]
        if all(_keys(new) == _keys(old) for new, old in zip(carry, former, strict=True)):
            return carry + [_joined([result]) for result in results[len(carry) :]]
    return _ALL


def _keys(reads: _Reads) -> Any:
    return reads.slots and reads.slots.keys()


_RULES: dict[str, Callable[[JaxprEqn, list[Any], Shapes], Any]] = {
    **dict.fromkeys(TAKE_APART, _take_apart),
    **dict.fromkeys(names.REDUCTIONS, _reduction),
    **dict.fromkeys(names.ALONG_AN_AXIS, _along_an_axis),
    names.BROADCAST_IN_DIM: _broadcast,
    names.CONCATENATE: _join(np.concatenate, "dimension"),
    names.COND: _cond,
    names.CONV_GENERAL_DILATED: _convolution,
    names.CUSTOM_JVP: _custom_jvp,
    names.DOT_GENERAL: _dot,
    names.DYNAMIC_SLICE: _dynamic_slice,
    names.FFT: _fft,
    names.GATHER: _gather,
    names.PAD: _pad,
    names.SCAN: _scan,
    names.SCATTER: _scatter,
    names.STACK: _join(np.stack, "axis"),
    names.TILE: _tile,
    names.TRANSPOSE: _transpose,
}
