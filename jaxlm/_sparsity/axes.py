"""What becomes of each axis of an operand, in the primitives that are linear in it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxlm._jaxpr import names

Shapes = list[tuple[int, ...]]


class Axes(NamedTuple):
    """Along an axis that is in neither table, the entries may be mixed in any way.

    Attributes:
      kept: for an axis whose slices stay apart, its place in the result.
      summed: for one whose slices give results that are added up, the axes of other operands that go with it.
    """

    kept: dict[int, int]
    summed: dict[int, dict[int, int]]


def axes_of(equation: JaxprEqn, place: int) -> Axes:
    """Return what an equation does with the operand in this place."""
    shapes = [getattr(atom.aval, "shape", ()) for atom in (*equation.invars, *equation.outvars[:1])]
    rule = _RULES.get(equation.primitive.name)
    return rule(equation.params, shapes, place) if rule else Axes({}, {})


def _in_place(shape: tuple[int, ...], mixed: Iterable[int] = ()) -> Axes:
    return Axes({axis: axis for axis in set(range(len(shape))).difference(mixed)}, {})


def _others(rank: int, *taken: Iterable[int]) -> list[int]:
    return sorted(set(range(rank)).difference(*taken))


def _entrywise(params: Any, shapes: Shapes, place: int) -> Axes:
    return _in_place(shapes[place])


def _sum(params: Any, shapes: Shapes, place: int) -> Axes:
    kept = _others(len(shapes[0]), params["axes"])
    return Axes({axis: at for at, axis in enumerate(kept)}, {axis: {} for axis in params["axes"]})


def _dot(params: Any, shapes: Shapes, place: int) -> Axes:
    summed, batch = params["dimension_numbers"]
    own = [_others(len(shapes[side]), summed[side], batch[side]) for side in (0, 1)]
    first = len(batch[0]) + place * len(own[0])
    kept = {axis: at for at, axis in (*enumerate(batch[place]), *enumerate(own[place], first))}
    pairs = zip(summed[place], summed[1 - place], strict=True)
    return Axes(kept, {axis: {1 - place: other} for axis, other in pairs})


def _convolution(params: Any, shapes: Shapes, place: int) -> Axes:
    specs = params["dimension_numbers"]
    is_kept = place == 1 or params["batch_group_count"] == 1
    kept = {specs[place][0]: specs.out_spec[place]} if is_kept else {}
    summed = {specs[place][1]: {1 - place: specs[1 - place][1]}} if params["feature_group_count"] == 1 else {}
    return Axes(kept, summed)


def _pooling(params: Any, shapes: Shapes, place: int) -> Axes:
    windows = zip(params["window_dimensions"], params["padding"], shapes[place], shapes[-1], strict=True)
    alone = [width == 1 and not any(padding) and a == b for width, padding, a, b in windows]
    strided = np.not_equal(params["window_strides"], 1)
    return _in_place(shapes[place], np.flatnonzero(strided | np.logical_not(alone)).tolist())


def _window(params: Any, shapes: Shapes, place: int) -> Axes:
    return _in_place(shapes[place], np.flatnonzero(np.not_equal(shapes[place], shapes[-1])).tolist())


def _gather(params: Any, shapes: Shapes, place: int) -> Axes:
    numbers = params["dimension_numbers"]
    sliced = _others(len(shapes[0]), numbers.collapsed_slice_dims, numbers.operand_batching_dims)
    kept = {
        axis: at
        for axis, at in zip(sliced, numbers.offset_dims, strict=True)
        if shapes[0][axis] == shapes[-1][at] and axis not in numbers.start_index_map
    }
    by_index = _others(len(shapes[-1]), numbers.offset_dims)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    return Axes(kept | {axis: by_index[at] for axis, at in pairs}, {})


def _scatter(params: Any, shapes: Shapes, place: int) -> Axes:
    return _in_place(shapes[0]) if place == 0 else Axes({}, {})


def _scatter_add(params: Any, shapes: Shapes, place: int) -> Axes:
    if place == 0:
        return _in_place(shapes[0])
    numbers = params["dimension_numbers"]
    targets = _others(len(shapes[0]), numbers.inserted_window_dims, numbers.operand_batching_dims)
    kept = {
        axis: at
        for axis, at in zip(numbers.update_window_dims, targets, strict=True)
        if shapes[2][axis] == shapes[0][at] and at not in numbers.scatter_dims_to_operand_dims
    }
    batch = dict(zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    by_index = list(enumerate(_others(len(shapes[2]), numbers.update_window_dims)))
    kept |= {axis: batch[at] for at, axis in by_index if at in batch}
    return Axes(kept, {axis: {1: at} for at, axis in by_index if at not in batch})


def _cumsum(params: Any, shapes: Shapes, place: int) -> Axes:
    return _in_place(shapes[0], [params["axis"]])


def _fft(params: Any, shapes: Shapes, place: int) -> Axes:
    return _in_place(shapes[0][: -len(params["fft_lengths"])])


_RULES: dict[str, Callable[[Any, Shapes, int], Axes]] = {
    **dict.fromkeys([*names.ENTRYWISE_SUMS, *names.COPIES, names.MUL, names.DIV], _entrywise),
    **dict.fromkeys(names.POOLING, _pooling),
    names.CONV_GENERAL_DILATED: _convolution,
    names.CUMSUM: _cumsum,
    names.DOT_GENERAL: _dot,
    names.DYNAMIC_SLICE: _window,
    names.DYNAMIC_UPDATE_SLICE: _window,
    names.FFT: _fft,
    names.GATHER: _gather,
    names.REDUCE_SUM: _sum,
    names.SCATTER: _scatter,
    names.SCATTER_ADD: _scatter_add,
}
