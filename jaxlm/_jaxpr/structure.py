"""What can be read off a program: a sum of squares, its memory and work, and blocks of parameters."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxlm._jaxpr import names
from jaxlm._jaxpr.columns import TAKE_APART
from jaxlm._jaxpr.program import CACHE_SIZE, Program
from jaxlm._jaxpr.walk import equations, interpret, opened


class _Squares(NamedTuple):
    """A value each of whose entries is a positive combination of this many squares."""

    terms: int


def sums_squares(jaxpr: Any, output: int) -> bool:
    """Tell whether an output of a program adds up two or more squares, and nothing else."""
    value = interpret(jaxpr, [None] * len(opened(jaxpr)[0].invars), _follow)[output]
    return isinstance(value, _Squares) and value.terms > 1


def _follow(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    terms = _terms(equation, [operand.terms if isinstance(operand, _Squares) else 0 for operand in operands])
    return [_Squares(terms) if terms else None] * len(equation.outvars)


def _terms(equation: JaxprEqn, terms: list[int]) -> int:
    name, atoms = equation.primitive.name, equation.invars
    sizes = [getattr(variable.aval, "size", 0) for variable in (*atoms[:1], *equation.outvars[:1])]
    summed = sizes[0] // max(sizes[-1], 1) if sizes else 0
    if name == names.SQUARE or name == names.INTEGER_POW and equation.params["y"] == 2:
        return 1
    if name in (names.MUL, names.DOT_GENERAL) and atoms[0] is atoms[1]:
        return summed
    if name == names.REDUCE_SUM:
        return terms[0] * summed
    if name == names.ADD:
        return sum(terms) if all(terms) else 0
    if name in (names.MUL, names.DIV):
        constants = [isinstance(atom, Literal) and bool(np.all(np.real(atom.val) > 0)) for atom in atoms]
        return terms[0] * constants[1] + terms[1] * constants[0] * (name == names.MUL)
    return min(terms) if name in names.KEEPS_SQUARES else 0


def item_bytes(program: Program, mapped: int) -> int:
    """Estimate one item's memory: its last `mapped` arguments, its results, and its largest other array."""

    def size(aval: Any) -> int:
        return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0

    arguments = [size(aval) for aval in program.jaxpr.in_avals]
    between = {size(variable.aval) for equation in equations(program.jaxpr) for variable in equation.outvars}
    # An array just as large as a shared one is most likely made from it, and shared too.
    largest = max(between - set(arguments[:-mapped]), default=0)
    return max(2 * (sum(arguments[-mapped:]) + sum(map(size, program.jaxpr.out_avals)) + largest), 1)


def largest_array(jaxpr: Any) -> int:
    """Return the most entries in any of a program's arguments or other arrays."""
    arrays = [*opened(jaxpr)[0].invars, *(out for equation in equations(jaxpr) for out in equation.outvars)]
    return max(getattr(array.aval, "size", 0) for array in arrays)


def operations(jaxpr: Any) -> float:
    """Count a program's arithmetic."""
    return sum(map(operations_of, opened(jaxpr)[0].eqns))


def operations_of(equation: JaxprEqn) -> float:
    """Count an equation's arithmetic: the entries of its result, times the terms summed into one."""
    name, params = equation.primitive.name, equation.params
    shapes = [getattr(atom.aval, "shape", ()) for atom in (*equation.invars, *equation.outvars)]
    if inner := list(jaxprs_in_params(params)):
        return sum(map(operations, inner)) * params.get("length", 1)
    if name == names.DOT_GENERAL:
        return math.prod(shapes[-1]) * math.prod(shapes[0][a] for a in params["dimension_numbers"][0][0])
    if name == names.CONV_GENERAL_DILATED:
        features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return math.prod(shapes[-1]) * math.prod(shapes[1]) / max(features, 1)
    return 0 if name in TAKE_APART else max(map(math.prod, shapes), default=0)


# The most parameters in a block. The cost of inverting one grows with the cube of its width.
WIDEST = 16


class Run(NamedTuple):
    """`blocks` blocks of `width` parameters, one after another from `start` in the flat vector."""

    start: int
    blocks: int
    width: int

    @property
    def stop(self) -> int:
        return self.start + self.blocks * self.width


@functools.lru_cache(maxsize=CACHE_SIZE)
def find_runs(program: Program) -> tuple[Run, ...]:
    """Return runs that cover the program's last argument. Parameters in no block have a width of 1."""
    jaxpr = opened(program.jaxpr)[0]
    runs, covered = [], 0
    for run in sorted(_reshaped(jaxpr, {jaxpr.invars[-1]: 0})):
        if run.start >= covered:
            runs += [Run(covered, run.start - covered, 1), run]
            covered = run.stop
    runs.append(Run(covered, jaxpr.invars[-1].aval.size - covered, 1))
    return tuple(run for run in runs if run.blocks)


def _reshaped(jaxpr: Any, starts: dict[Any, int]) -> list[Run]:
    """Follow the variables that are stretches of the flat vector; `starts` says where each begins."""
    runs = []
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        known = [None if isinstance(atom, Literal) else starts.get(atom) for atom in equation.invars]
        if name == names.JIT:
            inner = opened(params["jaxpr"])[0]
            runs += _reshaped(
                inner, {v: at for v, at in zip(inner.invars, known, strict=True) if at is not None}
            )
        if not known or known[0] is None:
            continue
        start, result, is_flat = known[0], equation.outvars[0], equation.invars[0].aval.ndim == 1
        if name == names.SLICE and is_flat and tuple(params["strides"] or (1,)) == (1,):
            starts[result] = start + params["start_indices"][0]
        elif name == names.SPLIT and is_flat:
            offsets = itertools.accumulate(map(int, params["sizes"]), initial=start)
            starts.update(zip(equation.outvars, offsets, strict=False))
        elif name == names.CONVERT_ELEMENT_TYPE:
            starts[result] = start
        elif name == names.RESHAPE and result.aval.ndim > 1 and 1 < result.aval.shape[-1] <= WIDEST:
            width = result.aval.shape[-1]
            runs.append(Run(start, result.aval.size // width, width))
    return runs
