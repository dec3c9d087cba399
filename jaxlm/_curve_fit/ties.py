"""Tied parameters in a result: the solver held their places, and here they get their values and errors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._box import Box
from jaxlm._curve_fit.form import Form
from jaxlm._jaxpr.program import Program, stage
from jaxlm._jaxpr.values import is_tracing
from jaxlm._numpy.eager import Eager
from jaxlm._solution import Solution
from jaxlm._solve.precision import to_numpy
from jaxlm._uncertainty.errors import Errors, as_box, exact_rows
from jaxlm._uncertainty.memory import check_room
from jaxlm._uncertainty.result import Uncertainty


def in_solution(form: Form, solution: Solution) -> Solution:
    """Return a solution in which the tied parameters have their values, and are held there."""
    if not form.ties:
        return solution
    (program, constants), setup, history = _staged(form, solution.x), solution._setup, solution.history
    parts = solution.x, as_box(setup.lower, setup.upper), history and history.x
    found = Eager(_completed, (program,))(constants, form.marks(form.tied), *parts)
    x, box, path = found if is_tracing() else to_numpy(found)
    return dataclasses.replace(
        solution,
        _x=x,
        history=history and dataclasses.replace(history, x=path),
        _setup=setup._replace(lower=box.lower, upper=box.upper),
    )


def in_errors(form: Form, whole: Uncertainty) -> Uncertainty:
    """Return errors in which the tied parameters vary with those that they follow."""
    if not form.ties:
        return whole
    x = whole._errors.x
    check_room(f"Ties among {x.size} parameters", 4 * x.size**2, x.dtype, "Write the tie into the model.")
    program, constants = _staged(form, x)
    found = Eager(_followed, (program,))(constants, form.marks(form.tied), whole._of_first(x.size))
    return Uncertainty(*found, whole._layout, whole._others)  # type: ignore[call-arg]


def without_ties(form: Form, errors: Errors, solution: Solution) -> Errors:
    """Return the errors as the solver saw them, with the places of the tied parameters held."""
    if not form.ties:
        return errors
    box = as_box(solution._setup.lower, solution._setup.upper)
    return errors._replace(box=box, root=errors.root * ~form.marks(form.tied)[:, None])


def _staged(form: Form, x: Any) -> tuple[Program, tuple[Any, ...]]:
    return stage(form.completed, jax.ShapeDtypeStruct(x.shape, x.dtype), reads=(form.ties,))


def _completed(program: Program, constants: Any, is_tied: Any, x: Any, box: Box, path: Any) -> Any:
    x = program(constants, x)
    path = None if path is None else jax.vmap(program, (None, 0))(constants, path)
    return x, Box(*(jnp.where(is_tied, jax.lax.stop_gradient(x), side) for side in box)), path


def _followed(program: Program, constants: Any, is_tied: Any, errors: Errors) -> tuple[Any, Any, Errors]:
    rows = exact_rows(functools.partial(program, constants), errors)
    box = Box(
        *(jnp.where(is_tied, end, side) for end, side in zip((-np.inf, np.inf), errors.box, strict=True))
    )
    errors = errors._replace(x=program(constants, errors.x), box=box, root=rows)
    return errors.covariance(), errors.stderr(), errors
