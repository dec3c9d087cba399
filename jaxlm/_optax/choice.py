"""The options `linear_solver` and `jac` of `optax_lm`, and what "auto" makes of a model."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm._box import Unbounded
from jaxlm._jaxpr.program import Program
from jaxlm._jaxpr.values import coarsest_eps
from jaxlm._objective.derivatives import (
    Differences,
    Forward,
    Mode,
    Reverse,
    allows_forward,
    allows_reverse,
    autodiff_mode,
)
from jaxlm._objective.objective import Data
from jaxlm._objective.per_point import per_point
from jaxlm._optax.step import Direct, Iterative, Linearise, Solver
from jaxlm._solve.linear_solver import MAX_DENSE_BYTES, check_dense_size, suits_dense

# With a cheap Jacobian, a dense system of up to this order costs no more than a step by conjugate gradients.
_MAX_CHEAP_ORDER = 4096


class Model(NamedTuple):
    """The residuals on one batch. `derivative` is the program of the user's `jac`, or that option's name."""

    program: Program
    derivative: str | Program
    data: Data

    def value(self, x: Array) -> Array:
        return self.program(self.data.function, x)[0]

    def cheap(self) -> Linearise | None:
        """Return a way to the Jacobian that needs no pass for each row or column, if there is one."""
        if isinstance(jac := self.derivative, Program):
            return lambda x: (self.value(x), jac(self.data.derivative, x).T)
        by_points = per_point(self.program) if jac == "auto" else None
        return by_points and functools.partial(by_points, self.data.function)

    def linearise(self, x: Array) -> tuple[Array, Array]:
        """Return the residuals and J', in the mode that was asked for, or else the cheaper."""
        residuals, columns = self._mode(x).linearise(self.value, x, Unbounded())
        return residuals, jnp.asarray(columns)

    def _mode(self, x: Array) -> Mode:
        def function(_: None, x: Array) -> Array:
            return self.value(x)

        if self.derivative == "finite-difference":
            return Differences(coarsest_eps(x, self.program.shapes[1]))
        if self.derivative == "auto":
            if (mode := autodiff_mode(function, None, x)) is None:
                raise TypeError(
                    "JAX cannot differentiate residual_fn. Give it a custom derivative, or pass jac."
                )
            return mode
        is_forward = self.derivative == "forward"
        if not (allows_forward if is_forward else allows_reverse)(function, None, x):
            raise ValueError(
                f'jac="{self.derivative}", but residual_fn has no derivative in that mode. Pass jac="auto".'
            )
        return Forward() if is_forward else Reverse()


@dataclasses.dataclass(frozen=True)
class Chosen:
    """The linear solver that `option` names, or that suits the model."""

    option: str

    def solver(self, model: Model, x: Array) -> Solver:
        rows = model.program.shapes[0].size
        shapes = rows, x.size, min(rows, x.size), x.dtype.itemsize
        if self.option == "cg" or self.option == "auto" and not _suits_dense(model, *shapes):
            if allows_reverse(lambda _, x: model.value(x), None, x):
                return Iterative()
            if self.option == "cg":
                raise ValueError(
                    'linear_solver="cg" needs the derivative of residual_fn in reverse mode, which JAX '
                    'cannot take. Write loops with lax.scan, or pass linear_solver="dense".'
                )
        check_dense_size(*shapes, 'Use smaller batches, or pass linear_solver="cg"')
        return Direct(model.cheap() or model.linearise)


def _suits_dense(model: Model, rows: int, size: int, order: int, itemsize: int) -> bool:
    if model.derivative != "auto" or suits_dense(rows, size, order, itemsize):
        return True
    return order <= _MAX_CHEAP_ORDER and rows * size * itemsize <= MAX_DENSE_BYTES and bool(model.cheap())
