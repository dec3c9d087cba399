"""The primitives that need their operands at full shape: those that move, reduce, multiply and factorise."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxlm._jaxpr.names import RESHAPE
from jaxlm._jaxpr.walk import opened
from jaxlm._numpy import kernels
from jaxlm._numpy.source import UntranslatableError, Value, Writer, fields

# `rule(writer, equation, *operands)` returns the equation's result, or a list of them.
Rule = Callable[..., Any]


def _like(equation: JaxprEqn, place: int = 0) -> tuple[Any, Any]:
    aval: Any = equation.outvars[place].aval
    return aval.shape, aval.dtype


def _avals(equation: JaxprEqn) -> list[Any]:
    return [each.aval for each in equation.outvars]


def _results(writer: Writer, equation: JaxprEqn, function: Any, *arguments: Any) -> Any:
    if equation.primitive.multiple_results:
        return writer.parts(writer.call(function, arguments), _avals(equation))
    result = writer.call(function, arguments, *_like(equation))
    return result if result.shape else writer.compute("{0}[()]", [result], *_like(equation))


def _index(writer: Writer, equation: JaxprEqn, array: Value, index: list[str], place: int = 0) -> Value:
    return writer.compute(f"{{0}}[{', '.join(index) or '()'}]", [array], *_like(equation, place))


def broadcast(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
    """Add axes of length 1. Whoever needs the whole shape fills it in."""
    shape, axes = equation.params["shape"], list(equation.params["broadcast_dimensions"])
    if axes != sorted(axes):
        raise UntranslatableError("a broadcast that transposes")
    if not array.shape or len(axes) == len(shape):
        return array
    index = ", ".join(":" if axis in axes else "None" for axis in range(len(shape)))
    stored = tuple(array.shape[axes.index(axis)] if axis in axes else 1 for axis in range(len(shape)))
    return writer.compute(f"{{0}}[{index}]", [array], stored, array.dtype)


def _iota(writer: Writer, equation: JaxprEqn) -> Value:
    (shape, dtype), axis = _like(equation), equation.params["dimension"]
    stored = tuple(size if each == axis else 1 for each, size in enumerate(shape))
    return writer.call(kernels.iota, [shape, axis, dtype], stored, dtype)


def _reshape(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
    if equation.params.get("dimensions") is not None and equation.primitive.name == RESHAPE:
        array = writer.call(np.transpose, [array, tuple(equation.params["dimensions"])])
    shape, dtype = _like(equation)
    if not shape:
        return _index(writer, equation, array, ["0"] * len(equation.invars[0].aval.shape))  # type: ignore[attr-defined]
    return writer.compute("{0}.reshape({1})", [array, writer.static(shape)], shape, dtype)


def _transpose(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
    order = tuple(map(int, equation.params["permutation"]))
    return writer.compute(
        "{0}.T" if order == (1, 0) else f"{{0}}.transpose({order})", [array], *_like(equation)
    )


def _slice(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
    params = equation.params
    limits = params["start_indices"], params["limit_indices"], params["strides"] or (1,) * len(array.shape)
    index = writer.call(_slices, list(map(tuple, limits)))
    return writer.compute("{0}[{1}]", [array, index], *_like(equation))


def _slices(*limits: Any) -> tuple[slice, ...]:
    return tuple(map(slice, *limits))


def _split(writer: Writer, equation: JaxprEqn, array: Value) -> list[Value]:
    before, ends = ":, " * equation.params["axis"], itertools.accumulate(equation.params["sizes"], initial=0)
    return [
        writer.compute(
            f"{{0}}[{before}{{1}}:{{2}}]", [array, *map(writer.static, pair)], *_like(equation, place)
        )
        for place, pair in enumerate(itertools.pairwise(ends))
    ]


def _unstack(writer: Writer, equation: JaxprEqn, array: Value) -> list[Value]:
    before = [":"] * equation.params["axis"]
    return [_index(writer, equation, array, [*before, str(n)], n) for n in range(len(equation.outvars))]


def _reverse(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
    index = ["::-1" if axis in equation.params["dimensions"] else ":" for axis in range(len(array.shape))]
    return _index(writer, equation, array, index)


def _join(function: Any, axis: str) -> Rule:
    def rule(writer: Writer, equation: JaxprEqn, *arrays: Value) -> Value:
        sequence = writer.compute(f"({fields(len(arrays))})", arrays)
        return writer.call(function, [sequence, equation.params[axis]], *_like(equation))

    return rule


def _stack(writer: Writer, equation: JaxprEqn, *arrays: Value) -> Value:
    if equation.params["axis"] == 0:
        return writer.call(kernels.stacked, [*_like(equation), *arrays], *_like(equation))
    return _join(np.stack, "axis")(writer, equation, *arrays)


_UFUNCS: dict[str, Any] = {
    "sum": np.add,
    "add": np.add,
    "prod": np.multiply,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def _reduced(writer: Writer, name: str, array: Value, axes: Any, shape: Any, dtype: Any) -> Value:
    if 0 in array.shape or dtype.kind == "c" and name in ("max", "min"):
        raise UntranslatableError("a reduction that NumPy defines otherwise")
    if not axes:
        return array
    if len(array.shape) == 1 and dtype.kind == "f" and name in ("add", "sum"):
        # An inner product takes a third of the time of a reduction.
        factors = array.factors or (array, writer.dense(writer.array(1, dtype), array.shape))
        return writer.compute("{0}.dot({1})", factors, shape, dtype)
    if dtype.kind == "b" and not shape and name in ("or", "and"):
        # Searching the bytes takes a tenth.
        byte, answers = ("1", (True, False)) if name == "or" else ("0", (False, True))
        operands = [array, *(writer.array(answer, dtype) for answer in answers)]
        return writer.compute(f"{{1}} if {byte} in {{0}}.tobytes() else {{2}}", operands, shape, dtype)
    axes = tuple(map(int, axes))
    return writer.call(_UFUNCS[name].reduce, [array, axes, *[dtype] * (dtype.kind != "f")], shape, dtype)


def _reduction(name: str) -> Rule:
    return lambda writer, equation, array: _reduced(
        writer, name, array, equation.params["axes"], *_like(equation)
    )


def _reduce_each(writer: Writer, equation: JaxprEqn, *operands: Value) -> list[Value]:
    """Serve a reduction of several arrays, if it treats each by itself."""
    body, count = opened(equation.params["jaxpr"])[0], len(equation.outvars)
    steps, results = {step.outvars[0]: step for step in body.eqns}, []
    for place, (array, first) in enumerate(zip(operands[:count], operands[count:], strict=True)):
        step = steps.get(body.outvars[place])
        if (
            step is None
            or step.primitive.name not in _UFUNCS
            or list(step.invars) != body.invars[place::count]
        ):
            raise UntranslatableError("a reduction of its own")
        name, (shape, dtype) = step.primitive.name, _like(equation, place)
        result = _reduced(writer, name, array, equation.params["dimensions"], shape, dtype)
        is_neutral = name in ("add", "or") and first.equals(0)
        results.append(result if is_neutral else writer.call(_UFUNCS[name], [result, first], shape, dtype))
    return results


def _bitcast(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
    return _results(writer, equation, kernels.bitcast, *_like(equation), array)


def _accumulation(name: str) -> Rule:
    def rule(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
        settings = _UFUNCS[name], equation.params["axis"], equation.params["reverse"]
        return _results(writer, equation, kernels.accumulate, *settings, array)

    return rule


def _sort(writer: Writer, equation: JaxprEqn, *arrays: Value) -> list[Value]:
    settings = equation.params["dimension"], equation.params["num_keys"]
    return _results(writer, equation, kernels.sort, *settings, *arrays)


def _fft(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
    if equation.params["fft_type"] != lax.FftType.RFFT or len(equation.params["fft_lengths"]) != 1:
        raise UntranslatableError("a Fourier transform other than that of real vectors")
    return writer.call(np.fft.rfft, [array], *_like(equation))


def _place_of(method: str) -> Rule:
    def rule(writer: Writer, equation: JaxprEqn, array: Value) -> Value:
        (shape, dtype), (axis,) = _like(equation), equation.params["axes"]
        return writer.compute(
            f"{{0}}.{method}({axis}).astype({{1}})", [array, writer.static(dtype)], shape, dtype
        )

    return rule


def _dot_general(writer: Writer, equation: JaxprEqn, left: Value, right: Value) -> Value:
    (summed, batch), (shape, dtype) = equation.params["dimension_numbers"], _like(equation)
    if not left.dtype == right.dtype == dtype:
        raise UntranslatableError("a product that widens its operands")
    ranks = len(left.shape), len(right.shape)
    if not batch[0] and len(summed[0]) == 1 and max(ranks) <= 2:
        turns = ".T" * (summed[0][0] != ranks[0] - 1), ".T" * (summed[1][0] != 0)
        return writer.compute(f"{{0}}{turns[0]}.dot({{1}}{turns[1]})", [left, right], shape, dtype)
    own = [[a for a in range(ranks[side]) if a not in (*summed[side], *batch[side])] for side in (0, 1)]
    orders = (*batch[0], *own[0], *summed[0]), (*batch[1], *summed[1], *own[1])
    counts = len(batch[0]), len(summed[0])
    return _results(writer, equation, kernels.dot_general, left, right, orders, counts, shape)


# These work out their indices apart from the arrays, so that the prologue can do it once.
def _gather(writer: Writer, equation: JaxprEqn, array: Value, indices: Value) -> Value:
    params = equation.params
    if not array.shape:
        raise UntranslatableError("a gather from a scalar")
    fill = params["fill_value"] if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP else None
    settings = params["dimension_numbers"], params["slice_sizes"], fill, array.shape
    return _results(writer, equation, writer.call(kernels.gathering, [*settings, indices]), array)


def _pad(writer: Writer, equation: JaxprEqn, array: Value, value: Value) -> Value:
    pad = writer.call(kernels.padding, [equation.params["padding_config"], array.shape])
    return _results(writer, equation, pad, array, value)


def _dynamic_slice(writer: Writer, equation: JaxprEqn, array: Value, *starts: Value) -> Value:
    index = writer.call(kernels.window, [array.shape, equation.params["slice_sizes"], *starts])
    return writer.compute("{0}[{1}]", [array, index], *_like(equation))


def _dynamic_update(writer: Writer, equation: JaxprEqn, array: Value, update: Value, *starts: Value) -> Value:
    index = writer.call(kernels.window, [array.shape, update.shape, *starts])
    return _results(writer, equation, kernels.updated, array, index, update)


def _scatter(name: str | None) -> Rule:
    def rule(writer: Writer, equation: JaxprEqn, *operands: Value) -> Value:
        params = equation.params
        if name is None and params["update_jaxpr"] is not None:
            raise UntranslatableError("a scatter that applies a function")
        if not operands[0].shape:
            raise UntranslatableError("a scatter into a scalar")
        settings = (
            params["dimension_numbers"],
            name and _UFUNCS[name],
            params["mode"] == lax.GatherScatterMode.CLIP,
        )
        return _results(writer, equation, kernels.scatter, *settings, *operands)

    return rule


def _factors(writer: Writer, avals: list[Any], function: Any, *arguments: Any) -> list[Value]:
    """Call a kernel whose last argument is one real matrix."""
    if len(arguments[-1].shape) != 2 or arguments[-1].dtype.kind != "f" or 0 in arguments[-1].shape:
        raise UntranslatableError("linear algebra on more than one real matrix")
    shapes = tuple(aval.shape for aval in avals)
    return writer.parts(writer.call(kernels.or_nan, [function, shapes, *arguments]), avals)


def _factorisation(function: Any, *names: str, **required: Any) -> Rule:
    def rule(writer: Writer, equation: JaxprEqn, matrix: Value) -> list[Value]:
        if any(equation.params[name] != value for name, value in required.items()):
            raise UntranslatableError(f"{equation.primitive.name} with {equation.params}")
        return _factors(
            writer, _avals(equation), function, *(equation.params[name] for name in names), matrix
        )

    return rule


def _qr(writer: Writer, equation: JaxprEqn, matrix: Value) -> list[Value]:
    both = _factorisation(kernels.qr, "full_matrices", pivoting=False)(writer, equation, matrix)
    if equation.params["full_matrices"]:
        return both
    # Q is most of the work, and is dropped if nothing reads it.
    return [both[0], _factors(writer, _avals(equation), kernels.triangular_factor, matrix)[1]]


def _triangular_solve(writer: Writer, equation: JaxprEqn, matrix: Value, right: Value) -> Value:
    def turned(array: Value, turn: bool) -> Value:
        return writer.compute("{0}.T", [array], array.shape[::-1], array.dtype) if turn else array

    # XA = B is A'X' = B'.
    params, from_right = equation.params, not equation.params["left_side"]
    transposed = params["transpose_a"] != from_right
    settings = params["lower"] != transposed, params["unit_diagonal"]
    arguments = *settings, turned(right, from_right), turned(matrix, transposed)
    (solution,) = _factors(writer, [arguments[2]], kernels.triangular_solve, *arguments)
    return turned(solution, from_right)


# Each of these is linear in all its operands together.
LINEAR: dict[str, Rule] = {
    "broadcast_in_dim": broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "rev": _reverse,
    "concatenate": _join(np.concatenate, "dimension"),
    "stack": _stack,
    "tile": lambda writer, equation, array: _results(
        writer, equation, np.tile, array, equation.params["reps"]
    ),
    "pad": _pad,
    "reduce_sum": _reduction("sum"),
    "cumsum": _accumulation("sum"),
}

SHAPED: dict[str, Rule] = {
    **LINEAR,
    **{f"reduce_{name}": _reduction(name) for name in ("prod", "max", "min", "and", "or")},
    **{f"cum{name}": _accumulation(name) for name in ("prod", "max", "min")},
    **{f"scatter-{name}": _scatter(name) for name in ("add", "mul", "max", "min")},
    **{name: _place_of(name) for name in ("argmin", "argmax")},
    "reduce": _reduce_each,
    "iota": _iota,
    "bitcast_convert_type": _bitcast,
    "dim_as_value": lambda writer, equation: writer.call(
        _like(equation)[1].type, [equation.params["dim"]], *_like(equation)
    ),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    "sort": _sort,
    "fft": _fft,
    "dot_general": _dot_general,
    "cholesky": _factorisation(kernels.cholesky),
    "lu": _factorisation(kernels.lu),
    "qr": _qr,
    "svd": _factorisation(kernels.svd, "full_matrices", compute_uv=True, subset_by_index=None),
    "eigh": _factorisation(kernels.eigh, "lower", sort_eigenvalues=True, subset_by_index=None),
    "triangular_solve": _triangular_solve,
}
