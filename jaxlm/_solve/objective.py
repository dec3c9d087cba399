"""The options that shape an objective: `jac` and `hess`."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm._jaxpr.placement import joined_flat
from jaxlm._jaxpr.program import CACHE_SIZE, Program
from jaxlm._jaxpr.structure import sums_squares
from jaxlm._objective.objective import Data, Objective
from jaxlm._objective.residuals import Residuals
from jaxlm._solve.loss import LossOf, no_loss
from jaxlm._solve.options import JACOBIANS, check_choice
from jaxlm._solve.parameters import Layout
from jaxlm._solve.problem import Problem
from jaxlm.methods._method import Method


def stage_residuals(
    problem: Problem,
    fun: Any,
    *,
    jac: Any,
    has_aux: bool = False,
    loss_of: LossOf = no_loss,
    method: Method | None = None,
    name: str = "fun",
) -> tuple[Residuals, Data]:
    """Stage `fun(x, *args)` with its Jacobian and loss.

    `method` is the one that will minimise it, if any will. `name` is for messages.
    """
    program, data, eps = problem.stage_objective(fun, has_aux, flatten_residuals, name)
    if method is not None:
        _refuse_a_cost(program)
    derivative, derivative_data = stage_derivative(problem, "jac", jac, JACOBIANS, program.shapes[1])
    loss = loss_of(program.shapes[1])
    objective = Residuals(program, derivative, eps, loss.rho, method is not None and method._orthogonal)
    return check_differentiable(objective, "jac"), Data(data, derivative_data, loss.data, loss.f_scale)


def flatten_residuals(residuals: Any) -> Array:
    """Return one real vector. A complex leaf gives its real parts and then its imaginary parts."""
    leaves = jax.tree.leaves(residuals)
    if sum(math.prod(leaf.shape) for leaf in leaves) == 0:
        raise ValueError(
            "fun returned no residuals. Return an array with at least one, and check for empty data."
        )
    parts = [
        part for leaf in leaves for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return joined_flat(parts)


def _refuse_a_cost(program: Program) -> None:
    """Raise if the function returns a sum of squares in place of the residuals. One equation is fine."""
    if getattr(program.shapes[1], "shape", None) == () and sums_squares(program.jaxpr, 0):
        raise ValueError(
            "fun returns a sum of squares, which least_squares would square again. Return the residuals "
            "themselves, or call jaxlm.minimize. To insist, return it with shape (1,)."
        )


SomeObjective = TypeVar("SomeObjective", bound=Objective)


def stage_derivative(
    problem: Problem, name: str, option: Any, choices: Sequence[str], differentiated: Any
) -> tuple[str | Program, tuple[Any, ...]]:
    """Return the option's name, or the program of the user's function and its data.

    `differentiated` is the tree of shapes whose derivative with respect to x that function returns.
    """
    if not callable(option):
        return check_choice(name, option, choices, "a function"), ()
    rows = jax.tree.leaves(differentiated)
    return problem.stage(name, option, functools.partial(as_matrix, name, problem.layout, rows))


def as_matrix(name: str, layout: Layout, rows: list[Any], derivative: Any) -> Array:
    """Return a derivative as a real matrix, whether it came as a matrix or as `jax.jacfwd` gives it."""
    columns = [leaf for leaf in layout.leaves if leaf is not None]
    shape = sum(row.size for row in rows), layout.size
    expected = [row.shape + column.shape for row in rows for column in columns]
    blocks = [jnp.asarray(block) for block in jax.tree.leaves(derivative)]
    matrix: Any
    if [block.shape for block in blocks] == expected:
        flat = iter(blocks)
        matrix = jnp.block(
            [[next(flat).reshape(row.size, column.size) for column in columns] for row in rows]
        )
    else:
        try:
            matrix = jnp.asarray(derivative)
        except (TypeError, ValueError):
            matrix = None
        if matrix is None or matrix.shape != shape and not (1 in shape and matrix.shape == (max(shape),)):
            got = [block.shape for block in blocks] if matrix is None else matrix.shape
            raise ValueError(
                f"{name} returned shape {got}, but must return {shape}: a column for each parameter."
            )
    parts, first = [], 0
    for row in rows:
        block, first = matrix.reshape(shape)[first : first + row.size], first + row.size
        parts += [block.real, block.imag] if jnp.issubdtype(row.dtype, jnp.complexfloating) else [block.real]
    return jnp.concatenate(parts).astype(layout.dtype)


@functools.lru_cache(maxsize=CACHE_SIZE)
def check_differentiable(objective: SomeObjective, name: str) -> SomeObjective:
    """Return the objective, or an equal one already checked, if it has the derivatives that it asks for."""
    needed = {"forward": "has_forward", "reverse": "has_reverse"}.get(str(objective.derivative))
    if needed and not getattr(objective, needed):
        raise ValueError(
            f'{name}="{objective.derivative}", but fun has no derivative in that mode. Pass {name}="auto".'
        )
    uses_autodiff = objective.derivative == "auto" or objective.is_newton
    if uses_autodiff and not (objective.has_forward or objective.has_reverse or objective.on_host):
        remedy = (
            "wrap it in jaxlm.on_host"
            if objective.is_newton
            else 'pass jac="finite-difference" or a function'
        )
        raise TypeError(f"JAX cannot differentiate fun. Give it a custom derivative, or {remedy}.")
    return objective
