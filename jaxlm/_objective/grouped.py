"""A sum of squares with a few shared parameters and many small groups, whose Jacobian has few colours."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm._fit import Inputs, Lanes
from jaxlm._linalg.arrow import Arrow
from jaxlm._linalg.gram import gram_of_groups
from jaxlm._numpy.eager import is_local
from jaxlm._numpy.translate import work
from jaxlm._objective.derivatives import Columns
from jaxlm._objective.objective import Objective, QuadraticModel
from jaxlm._objective.residuals import Residuals
from jaxlm._sparsity.groups import Grouping, picked

# Up to this many microseconds of NumPy for the coloured columns, a few fits take less time than compiling.
_MAX_NUMPY_WORK = 20_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Grouped(Residuals):
    """Residuals whose cheapest model is an `Arrow`. All else ignores the groups.

    `Data.derivative` holds the `Pieces` of its rows.

    Attributes:
      grouping: where the parameters lie.
      longest: about the most rows that a group has.
    """

    grouping: Grouping
    longest: int

    @property
    def has_fast_stage(self) -> bool:
        return True

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def model_rounding(self) -> float:
        # The groups are summed pairwise.
        return 2 * self.eps * (1 + self.longest**0.5 + math.log2(self.grouping.private.shape[1]))

    def without_groups(self) -> Residuals:
        """Return the same objective, as one that has no use for `Pieces`."""
        return Residuals(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Residuals)})

    def coloured(self, inputs: Inputs, x: Array) -> tuple[Array, Array]:
        """Return the residuals, and the Jacobian's product with each of the grouping's seeds."""
        value = functools.partial(self.value, inputs)
        seeds = self.grouping.seeds(x.dtype) + jnp.zeros_like(x)
        return jax.vmap(lambda seed: jax.jvp(value, (x,), (seed,)), out_axes=(None, 0))(seeds)

    def in_pieces(self, inputs: Inputs, column: Array) -> Array:
        """Return a value for each row as shape (pieces, length), padded with zeros."""
        rows = inputs.data.derivative.rows
        if rows is None:
            return column.reshape(self.grouping.private.shape[1], -1)
        return jnp.where(rows < 0, 0, picked(column, jnp.maximum(rows, 0)))

    def by_group(self, inputs: Inputs, sums: Array, combine: Any = jax.ops.segment_sum) -> Array:
        """Join the pieces of each group, along the last axis."""
        owners, groups = inputs.data.derivative.owners, self.grouping.private.shape[1]
        if owners is None:
            return sums
        return jnp.moveaxis(
            combine(jnp.moveaxis(sums, -1, 0), owners, groups, indices_are_sorted=True), 0, -1
        )

    def model(self, lanes: Lanes, x: Array, near: Array) -> QuadraticModel:
        cost, grad, hessian = lanes.each(self._sums, x, near)
        fixed = lanes.fit.inputs.box.fixed(x)
        grad = jnp.where(fixed & ~jnp.isfinite(grad), 0, grad)
        return QuadraticModel(x, cost, grad, hessian.scaled((~fixed).astype(x.dtype)))

    def blank_model(self, x: Array) -> QuadraticModel:
        (width, groups), count = self.grouping.private.shape, len(self.grouping.shared)
        shapes = (count, count), (width, count, groups), (width, width, groups)
        corner, edges, blocks = (jnp.zeros(shape + x.shape[1:], x.dtype) for shape in shapes)
        zeros = jnp.zeros_like(x)
        return QuadraticModel(zeros, zeros[0], zeros, Arrow(corner, edges, blocks, self.grouping))

    def _sums(self, inputs: Inputs, x: Array, near: Array) -> tuple[Array, Array, Arrow]:
        columns: Columns = self.weighted(inputs, *self.coloured(inputs, x), near)
        sums = self.by_group(inputs, gram_of_groups([self.in_pieces(inputs, column) for column in columns]))
        count, end, whole = len(self.grouping.shared), self.grouping.colours, jnp.sum(sums, axis=2)
        shared, private = slice(count), slice(count, end)
        grad = self.grouping.join(whole[end, shared], sums[end, private])
        hessian = Arrow(whole[shared, shared], sums[private, shared], sums[private, private], self.grouping)
        return whole[-1, -1] / 2, grad, hessian


def suits_numpy_in_groups(objective: Objective, inputs: Inputs) -> bool:
    """Tell whether to eliminate a problem's groups on NumPy now."""
    if not isinstance(objective, Grouped) or not is_local(inputs):
        return False
    return work(objective.program.jaxpr) * objective.grouping.colours <= _MAX_NUMPY_WORK
