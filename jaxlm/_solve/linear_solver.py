"""The option `linear_solver`, and what "auto" makes of a problem's size and structure."""

import dataclasses
from typing import Any

from jaxlm._jaxpr.placement import mesh_of, types_of
from jaxlm._jaxpr.structure import operations
from jaxlm._jaxpr.values import is_tracing
from jaxlm._linalg.lanes import is_small
from jaxlm._objective.derivatives import Differences
from jaxlm._objective.grouped import Grouped
from jaxlm._objective.objective import Data, Objective
from jaxlm._objective.residuals import Residuals
from jaxlm._objective.stand_in import is_modest
from jaxlm._solve.objective import SomeObjective, check_differentiable
from jaxlm._solve.options import METHODS, check_choice
from jaxlm._sparsity.groups import find_structure
from jaxlm.methods._method import Method

SOLVERS = "auto", "dense", "cg"
# "auto" is dense up to this many parameters. The benchmark's section "solvers" measures each choice.
MAX_DENSE_PARAMETERS = 1000
# No dense solve may hold a larger matrix.
MAX_DENSE_BYTES = 2**31
# Up to this many parameters, a dense solve gains nothing from structure.
_FEW_PARAMETERS = 32
# Structure is used if it divides the work on the Jacobian by at least this.
_MIN_SAVING = 4
# From this many multiplications on, a factorisation repays the compiling of conjugate gradients that may
# spare it: as the first stage, and as one that few fits reach.
_SLOW_FIRST_STAGE, _SLOW_SECOND_STAGE = 10**6, 10**8
# The `row_chunk` that an error suggests keeps a slice's Jacobian to 64 MiB in float64.
_SUGGESTED_ENTRIES, _MAX_SUGGESTED_ROWS = 2**23, 2**16


def with_linear_solver(objective: SomeObjective, option: Any, method: Method, name: str) -> SomeObjective:
    """Return the objective, marked as matrix-free if that is how to solve it. `name` is "jac" or "hess"."""
    check_choice("linear_solver", option, SOLVERS)
    rows, size = objective.rows, objective.size
    itemsize = objective.program.shapes[0].dtype.itemsize
    if option == "dense" or option == "auto" and suits_dense(rows, size, size, itemsize):
        check_dense_size(rows, size, size, itemsize, _remedies(objective))
        return objective
    obstacle = _obstacle(objective, method, name)
    if obstacle is None:
        return check_differentiable(dataclasses.replace(objective, matrix_free=True), name)
    if option == "cg":
        raise ValueError(f'linear_solver="cg" {obstacle}, or pass linear_solver="dense".')
    check_dense_size(rows, size, size, itemsize, f"{_remedies(objective)}. That {obstacle}")
    return objective


def suits_dense(rows: int, size: int, order: int, itemsize: int) -> bool:
    """Tell whether "auto" is dense for a Jacobian of shape (rows, size) and a system of this order."""
    return order <= MAX_DENSE_PARAMETERS and rows * size * itemsize <= MAX_DENSE_BYTES


def check_dense_size(rows: int, size: int, order: int, itemsize: int, remedy: str) -> None:
    """Refuse a dense solve whose Jacobian, or whose system of this order, passes the limit."""
    shape = (rows, size) if rows * size >= order**2 else (order, order)
    if (needed := shape[0] * shape[1] * itemsize) > MAX_DENSE_BYTES:
        raise ValueError(
            f"A dense solve would hold a {shape[0]:,} x {shape[1]:,} matrix of {needed / 2**30:,.1f} GiB, "
            f"but the limit is {MAX_DENSE_BYTES // 2**30} GiB. {remedy}."
        )


def _remedies(objective: Objective) -> str:
    if objective.rows <= objective.size:
        return 'Pass linear_solver="cg"'
    rows = min(_MAX_SUGGESTED_ROWS, _SUGGESTED_ENTRIES // objective.size)
    return f'Work through the data in slices with row_chunk={rows}, or pass linear_solver="cg"'


def _obstacle(objective: Objective, method: Method, name: str) -> str | None:
    """Say what keeps a problem from a matrix-free solve, and how to remove it; None if nothing does."""
    if method._matrix_free() is None:
        given = next(label for label, kind in METHODS.items() if isinstance(method, kind))
        able = ", ".join(f'"{label}"' for label, kind in METHODS.items() if kind()._matrix_free())
        return f'cannot serve method "{given}", which needs a factorised matrix. Choose from {able}'
    if objective.derivative != "auto":
        return f'forms no matrix, so it has no use for {name}. Leave {name}="auto"'
    if not objective.has_reverse or isinstance(objective.second_mode, Differences):
        return (
            "needs first and second derivatives of fun in reverse mode, which JAX cannot take. Write loops "
            "with lax.scan rather than lax.while_loop, and the model with jax.numpy"
        )
    return None


def with_structure(
    objective: Residuals, data: Data, option: Any, method: Method, *, in_any_trace: bool = False
) -> tuple[Residuals, Data]:
    """Do as `with_linear_solver` does, but let "auto" begin with what suits a sparse Jacobian.

    With `in_any_trace` the choice is the same inside a trace and outside, and rests on no index in the data.
    """
    objective = with_linear_solver(objective, option, method, "jac")
    if option != "auto" or not _may_repay(objective, in_any_trace) or _obstacle(objective, method, "jac"):
        return objective, data
    objective, data = in_groups(objective, data, in_any_trace=in_any_trace)
    entries = objective.rows * objective.size
    if isinstance(objective, Grouped):
        tries_cg = entries * objective.size > _SLOW_SECOND_STAGE
    else:
        is_sparse = _MIN_SAVING * operations(objective.program.jaxpr) < entries
        tries_cg = is_sparse and entries * objective.size > _SLOW_FIRST_STAGE
    return dataclasses.replace(objective, tries_cg=tries_cg and not objective.matrix_free), data


def in_groups(objective: Residuals, data: Data, *, in_any_trace: bool = False) -> tuple[Residuals, Data]:
    """Return the objective as `Grouped`, with its data, if it has groups that are worth using."""
    if isinstance(objective, Grouped) or not _may_repay(objective, in_any_trace):
        return objective, data
    if not mesh_of(types_of(data)).empty or objective.derivative != "auto" or objective.on_host:
        return objective, data
    found = find_structure(objective.program, None if in_any_trace else data.function)
    if found is None or _MIN_SAVING * found.grouping.colours > objective.size:
        return objective, data
    needed = objective.rows * found.grouping.colours * objective.program.shapes[0].dtype.itemsize
    if needed > MAX_DENSE_BYTES or not objective.has_forward:
        return objective, data
    fields = {field.name: getattr(objective, field.name) for field in dataclasses.fields(objective)}
    grouped = Grouped(**fields, grouping=found.grouping, longest=found.longest)
    return grouped, data._replace(derivative=found.pieces)


def _may_repay(objective: Objective, in_any_trace: bool) -> bool:
    """Tell whether a problem is large enough for its structure to matter. NumPy compiles nothing."""
    sizes = objective.size, objective.rows
    if not all(isinstance(size, int) for size in sizes) or is_small(objective.size, _FEW_PARAMETERS):
        return False
    return not is_modest(objective) or is_tracing() and not in_any_trace
