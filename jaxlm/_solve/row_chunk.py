"""The `row_chunk` option: checking it, and staging the function for slices of its data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding

from jaxlm._arrays import is_foreign, map_leaves, without_foreign, would_wrap
from jaxlm._jaxpr.program import Program, stage
from jaxlm._jaxpr.rows import LENGTHS, check_follows, not_following
from jaxlm._jaxpr.values import is_array, is_traced
from jaxlm._objective.chunked import Chunked
from jaxlm._objective.objective import Data
from jaxlm._objective.residuals import Residuals
from jaxlm._objective.slicing import Arrays, Slicing
from jaxlm._solve.linear_solver import with_linear_solver
from jaxlm._solve.objective import flatten_residuals
from jaxlm._solve.options import check_size
from jaxlm._solve.problem import Problem, UntraceableError
from jaxlm.methods._method import Method

Stager = Callable[[Problem], tuple[Residuals, Data]]


def in_slices(
    problem: Problem, row_chunk: Any, linear_solver: Any, method: Method, stage_residuals: Stager
) -> tuple[Residuals, Data]:
    """Return an objective that sees `row_chunk` rows at a time, and its data."""
    problem = dataclasses.replace(problem, args=_with_columns_as_rows(problem.args), wide=())
    arrays = tuple(filter(is_array, jax.tree.leaves(problem.args)))
    slicing = _slicing(arrays, row_chunk)

    def for_rows(length: int) -> tuple[Residuals, Data]:
        with slicing.as_on_one_device():
            return stage_residuals(dataclasses.replace(problem, args=_with_rows(problem.args, length)))

    try:
        (first, data), (second, _) = map(for_rows, LENGTHS)
    except UntraceableError:
        raise
    except (TypeError, ValueError) as error:
        # A mistake that has nothing to do with slicing shows on the whole data too.
        stage_residuals(problem)
        raise not_following("fun (or jac)", f"failed on a slice of {LENGTHS[0]} rows: {error}") from error
    check_follows("fun", first.program, second.program, len(data.function) - len(arrays))

    parts, datas = zip(*map(for_rows, slicing.lengths), strict=True)
    closed_over = [data.function[: -len(arrays)] for data in datas]
    by_row = [
        a.shape != b.shape for a, b in zip(*(_outputs(p.program) for p in (first, second)), strict=True)
    ]
    program, function = _whole(slicing, parts, closed_over, arrays, by_row)
    whole, data = dataclasses.replace(parts[0], program=program), datas[0]._replace(function=function)

    if with_linear_solver(parts[0], linear_solver, method, "jac").matrix_free:
        return dataclasses.replace(whole, matrix_free=True), data
    of_jac = [data.derivative[: -len(arrays)] if data.derivative else None for data in datas]
    fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
    if isinstance(whole.derivative, Program):
        # Only the parts can call the user's `jac`.
        fields["derivative"] = "finite-difference"
    data = data._replace(derivative=tuple(zip(closed_over, of_jac, strict=True)))
    return Chunked(**fields, slicing=slicing, parts=parts), data


def _with_columns_as_rows(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Convert the pandas columns, but for those whose length shows that they are not to be sliced."""
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(args) if is_array(leaf) and leaf.ndim}

    def is_rows(leaf: Any) -> bool:
        return is_foreign(leaf) and (not lengths or np.shape(leaf)[:1] in lengths)

    return map_leaves(lambda leaf: without_foreign(leaf) if is_rows(leaf) else leaf, args)


def _slicing(arrays: Arrays, row_chunk: Any) -> Slicing:
    row_chunk = check_size("row_chunk", row_chunk)
    if any(map(would_wrap, arrays)):
        raise ValueError(
            "args holds integers that do not fit in 32 bits, and that float32 would blur. Subtract their "
            "offset first, or switch on jax_enable_x64."
        )
    sliced = [array for array in arrays if array.ndim]
    lengths = {array.shape[0] for array in sliced}
    if not sliced or lengths == {0}:
        raise ValueError(
            "row_chunk slices the arrays in args, but args holds no rows. Pass the data as args=(t, y) "
            "rather than closing over them."
        )
    if len(lengths) > 1:
        raise ValueError(
            "row_chunk slices every array in args along its first axis, but their lengths differ: the shapes "
            f"are {', '.join(str(array.shape) for array in sliced)}. Put the rows first, and close over any "
            "array that is not to be sliced."
        )
    flags, rows = tuple(array.ndim > 0 for array in arrays), lengths.pop()
    return Slicing(flags, rows, row_chunk, *_spread(sliced, rows))


def _spread(sliced: list[Any], rows: int) -> tuple[AbstractMesh, tuple[str, ...]]:
    """Return the mesh of the data, and its axes along which the rows lie."""
    for array in sliced:
        sharding = jax.typeof(array).sharding if is_traced(array) else getattr(array, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.empty or sharding.mesh.manual_axes:
            continue
        mesh, first = sharding.mesh.abstract_mesh, next(iter(sharding.spec), None)
        axes = first if isinstance(first, tuple) else (first,) if first else ()
        # Under a trace, a type does not show how an Auto axis is used.
        for axis in mesh.auto_axes if is_traced(array) else ():
            if rows % np.prod([mesh.shape[name] for name in (*axes, axis)]) == 0:
                axes = (*axes, axis)
        if axes:
            return mesh, axes
    return AbstractMesh((), ()), ()


def _with_rows(args: tuple[Any, ...], length: int) -> tuple[Any, ...]:
    """Return `args` with stand-ins of this length, which take no memory, for the sliced arrays."""

    def stand_in(leaf: Any) -> Any:
        if not is_array(leaf) or not leaf.ndim:
            return leaf
        return np.broadcast_to(np.zeros((), leaf.dtype), (length, *leaf.shape[1:]))

    return map_leaves(stand_in, args)


def _outputs(program: Program) -> list[Any]:
    return jax.tree.leaves(program.shapes[1:])


def _whole(
    slicing: Slicing,
    parts: tuple[Residuals, ...],
    closed_over: list[Arrays],
    arrays: Arrays,
    by_row: list[bool],
) -> tuple[Program, Arrays]:
    """Stage the function of all the rows as a loop over slices. Its data end with `arrays`."""

    def of_slice(kind: int, slices: Arrays, shared: tuple[list[Arrays], Array]) -> list[Array]:
        return jax.tree.leaves(parts[kind].program((*shared[0][kind], *slices), shared[1])[1:])

    def function(closed_over: list[Arrays], arrays: Arrays, x: Array) -> Any:
        leaves = slicing.assemble(of_slice, arrays, (closed_over, x), by_row)
        value, aux = jax.tree.unflatten(jax.tree.structure(parts[0].program.shapes[1:]), leaves)
        return flatten_residuals(value).astype(x.dtype), value, aux

    program, constants = stage(function, closed_over, arrays, parts[0].program.argument_shapes[-1])
    return program, (*constants, *jax.tree.leaves(closed_over), *arrays)
