"""A sum of squares, plain or under a robust loss, and its Gauss-Newton model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm._box import typical_size
from jaxlm._fit import Inputs, Lanes
from jaxlm._jaxpr.family import split_family
from jaxlm._jaxpr.program import Program
from jaxlm._linalg.factor import triangular_factor
from jaxlm._linalg.gram import gram, gram_with_family
from jaxlm._linalg.hessians import Factored, Triangular
from jaxlm._linalg.lanes import (
    block,
    diagonal_matrix,
    dot,
    inner,
    matvec,
    peaks,
    sealed,
    select,
    total,
    totals,
    transpose,
    where_needed,
)
from jaxlm._objective import differences
from jaxlm._objective.derivatives import (
    Columns,
    Differences,
    Mode,
    Reverse,
    fastest_forward,
    prefers_reverse,
    second_derivatives,
)
from jaxlm._objective.losses import ByPart, Rho, Weights, cost_of, weights_of
from jaxlm._objective.mending import mended_columns
from jaxlm._objective.objective import Objective, Point, QuadraticModel, residual_unit, within_rounding
from jaxlm._objective.per_point import per_point
from jaxlm._tolerances import LAST_PLACES

# Along each direction, the derivative of a user's Jacobian is as large as that Jacobian. Where all of them
# would hold more numbers than this, they are taken in turn: 4,000 by 1,000 would need 32 GB.
_MAX_JACOBIAN_DERIVATIVES = 2**20
# Looking for a family takes another trace. A smaller one saves a third at best, so it is not sought.
_MIN_FAMILY = 6


class Linearisation(NamedTuple):
    """Some rows of a problem, with a loss's weights folded in.

    Attributes:
      residuals: shape (m,). Zero where they respond to no parameter.
      columns: of the Jacobian, shape (n, m).
      terms: plain residuals of the same cost.
      responds: which rows respond to a parameter.
      magnitudes: |J||x| + |r|, the size of what was summed into each residual, which sets its rounding.
    """

    residuals: Array
    columns: Array
    terms: Array
    responds: Array
    magnitudes: Array


# `fold(visit, combine, *shared)` calls `visit(linearisation, *shared)` until it has seen all rows. That
# returns a pair, whose first halves are added up and whose second are joined by `combine`.
Fold = Callable[..., tuple[Any, Any]]


@dataclasses.dataclass(frozen=True)
class Residuals(Objective):
    """Half the sum of squares of `program`'s value.

    Attributes:
      loss: ρ, or one for each part of the residuals, or None for plain least squares.
      orthogonal: whether even the cheapest model keeps a QR factor in place of J'J.
    """

    loss: Rho | ByPart | None = None
    orthogonal: bool = False

    is_newton: ClassVar[bool] = False

    @property
    def accuracy(self) -> float:
        return self.eps ** (2 / 3) if isinstance(self.first_mode, Differences) else self.eps

    @property
    def programs(self) -> tuple[Program, ...]:
        rhos = self.loss.rhos if isinstance(self.loss, ByPart) else (self.loss,)
        return *super().programs, *(rho for rho in rhos if isinstance(rho, Program))

    @functools.cached_property
    def first_mode(self) -> Mode | None:
        """How to get the Jacobian; None if the user supplies it."""
        if isinstance(self.derivative, Program):
            return None
        if self.derivative == "finite-difference" or self.on_host:
            return Differences(self.eps)
        is_wide = prefers_reverse(self.size, self.rows)
        if self.derivative == "reverse" or (
            self.derivative == "auto" and (is_wide or not self.has_forward) and self.has_reverse
        ):
            return Reverse()
        return fastest_forward(self.program.primitives, self.size)

    def linearise(self, inputs: Inputs, x: Array) -> tuple[Array, Columns]:
        """Return the residuals and the columns of their Jacobian."""
        if self.first_mode is None:
            return self.value(inputs, x), self._given_columns(inputs, x)
        if self.derivative == "auto" and not self.on_host and (by_points := per_point(self.program)):
            return by_points(inputs.data.function, x)
        return self.first_mode.linearise(functools.partial(self.value, inputs), x, inputs.box)

    def weights(self, inputs: Inputs, residuals: Array) -> Weights:
        """Return the loss's weights, with `rho` as the size of a plain residual of the same cost."""
        first, *rest = self._each_part(weights_of, inputs, residuals)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, *rest) if rest else first

    def cost(self, inputs: Inputs, x: Array) -> Array:
        return functools.reduce(jnp.add, self._each_part(cost_of, inputs, self.value(inputs, x)))

    def _each_part(self, function: Callable[..., Any], inputs: Inputs, residuals: Array) -> list[Any]:
        """Return `function(rho, constants, f_scale, residuals)` for each part that has a loss of its own."""
        loss, data = self.loss, inputs.data
        if not isinstance(loss, ByPart):
            return [function(loss, data.loss, data.f_scale, residuals)]
        parts = loss.split(self.program.shapes[1], residuals)
        return list(map(function, loss.rhos, data.loss, data.f_scale, parts))

    def slopes(self, inputs: Inputs, x: Array, weights: Array) -> Array:
        if self.first_mode is None:
            return jnp.sum(self._given_columns(inputs, x) * weights, axis=1)
        if isinstance(self.first_mode, Differences):
            return self._differenced_slopes(inputs, x, weights, self._difference_steps(inputs, x))
        return self._exact_slopes(inputs, x, weights)

    def gradient(self, inputs: Inputs, x: Array, unit: Array | float = 1.0) -> Array:
        residuals = self.value(inputs, x)
        weights = sealed(self.weights(inputs, residuals).slope * residuals / unit)
        if isinstance(self.second_mode, Differences):
            return self._differenced_slopes(inputs, x, weights, self._difference_steps(inputs, x)) / unit
        return self.slopes(inputs, x, weights) / unit

    def hessian(self, inputs: Inputs, x: Array) -> Array:
        residuals, columns = self.linearise(inputs, x)
        weights, jacobian = self.weights(inputs, residuals), jnp.asarray(columns).T
        second = self._weighted_hessian(inputs, x, weights.slope * residuals, jnp.ones_like(x))
        return inner(jacobian * weights.curvature[:, None], jacobian) + second

    def terms(self, inputs: Inputs, x: Array) -> Array:
        return self.weights(inputs, self.value(inputs, x)).rho

    def reduction(self, lanes: Lanes, before: Array, after: Array, unit: Array) -> Array:
        # Row by row, so that a large one which does not change hides nothing.
        changes = ((before - after) / unit) * ((before + after) / unit)
        reduction, undefined = totals(select(before == after, 0, changes), ~jnp.isfinite(after))
        return select(undefined, jnp.nan, reduction / 2)

    def model(self, lanes: Lanes, x: Array, near: Array) -> QuadraticModel:
        size = x.shape[0]
        if self.orthogonal:
            columns = sealed(jnp.asarray(lanes.each(self.weighted_columns, x, near)))
            jacobian = _without_fixed_nan(lanes, x, block(columns, (0, size)))
            residuals, terms = (
                block(columns, (at, at + 1)).squeeze(0) for at in (size, columns.shape[0] - 1)
            )
            hessian = Triangular(triangular_factor(jacobian))
            return QuadraticModel(x, dot(terms, terms) / 2, matvec(jacobian, residuals), hessian)
        products = self.products(lanes, x, near)
        last, own = (products.shape[0] - 1, products.shape[0]), (0, size)
        cost, grad = block(products, last, last).squeeze((0, 1)) / 2, block(products, (size, size + 1), own)
        return self.dense_model(lanes, x, cost, grad.squeeze(0), block(products, own, own))

    def products(self, lanes: Lanes, x: Array, near: Array) -> Array:
        """Return the inner products of the `weighted_columns`."""
        # In a narrower pool, the products of the shared rows would outweigh the columns.
        if lanes.mapped is None or not _MIN_FAMILY <= self.size <= x.shape[1]:
            return gram(lanes.each(self.weighted_columns, x, near))
        split = functools.partial(
            split_family, self.weighted_columns, (lanes.mapped, True, True), _MIN_FAMILY
        )
        columns, shared, own = lanes.each(split, x, near)
        return gram(columns) if shared is None else gram_with_family(columns, shared[..., 0], own)

    def blank_model(self, x: Array) -> QuadraticModel:
        blank = super().blank_model(x)
        return blank._replace(hessian=Triangular(blank.hessian.matrix)) if self.orthogonal else blank

    @property
    def model_rounding(self) -> float:
        return self.factor_rounding if self.orthogonal else self.sum_rounding

    def cost_error(self, model: QuadraticModel, cost_scale: Array) -> Array:
        # Each residual is off by about eps (|J||x| + |r|).
        return 8 * self.eps * jnp.sqrt(model.cost) * jnp.sqrt(cost_scale + model.cost)

    def point(self, lanes: Lanes, x: Array, former_unit: Array) -> Point:
        fold, terms = self.over_rows(lanes, x)
        _, sizes = fold(_peaks, jnp.maximum)
        unit = residual_unit(former_unit, sizes[-2], sizes[-1])
        sizes = select(sizes == 0, 1, sizes)
        sizes, heaviest, typical = sizes[:-2], sizes[-1], typical_size(x, lanes.fit.start)
        (by_column, by_row, balanced), factor = fold(
            functools.partial(_sums, self.eps), stack_factors, x, typical, sizes, unit, heaviest
        )
        slopes, slope_sizes, squares, support = by_column
        cost, responding_cost, cost_error, rounded_cost, inexact, undefined = by_row
        scale = sizes / unit
        hessian = Factored(
            jnp.sqrt(squares) * scale, factor, scale, jnp.zeros_like(factor), jnp.zeros_like(scale)
        )
        return Point(
            model=QuadraticModel(x, responding_cost, slopes * scale, hessian),
            at=x,
            unit=unit,
            cost=cost,
            terms=terms,
            cost_error=cost_error,
            grad_error=4 * self.accuracy * slope_sizes * scale,
            exact=inexact == 0,
            value_finite=undefined == 0,
            finite=(undefined == 0) & jnp.isfinite(cost_error),
            rounded_cost=rounded_cost,
            balanced=balanced,
            support=support,
        )

    def with_second_order(self, lanes: Lanes, point: Point, typical: Array, needed: Array) -> Point:
        hessian = point.model.hessian

        def whole() -> Factored:
            return hessian.with_second(
                lanes.each(self.second_order, point.at, typical, point.unit), 1 / typical
            )

        return point._replace(model=point.model._replace(hessian=where_needed(needed, whole, hessian)))

    def second_order(self, inputs: Inputs, x: Array, x_unit: Array, unit: Array) -> Array:
        """Return what the Hessian has beyond `point`'s model, with x in `x_unit` and the cost in `unit`²."""
        residuals = self.value(inputs, x)
        weights = self.weights(inputs, residuals)
        factors = weights.slope * residuals / unit / unit
        if self.twice_forward:
            along = functools.partial(second_derivatives, functools.partial(self.value, inputs), x)
            directions = diagonal_matrix(x_unit)
            hessians = jax.vmap(jax.vmap(along, (None, 0)), (0, None))(directions, directions)
            matrix = jnp.matmul(hessians, factors, precision=lax.Precision.HIGHEST)
        else:
            matrix = self._weighted_hessian(inputs, x, factors, x_unit)
        if self.loss is not None:
            rows = jnp.asarray(self.linearise(inputs, x)[1]).T * x_unit / unit
            matrix += inner(rows * (weights.curvature - weights.slope)[:, None], rows)
        # The solver can do without a second derivative that is NaN.
        return select(jnp.isfinite(matrix), matrix, 0)

    def over_rows(self, lanes: Lanes, x: Array) -> tuple[Fold, Array]:
        """Return a fold over the rows at x, and the `terms` there."""
        rows = self.linearisation(lanes, x)
        return lambda visit, combine, *shared: visit(rows, *shared), rows.terms

    def linearisation(self, lanes: Lanes, x: Array) -> Linearisation:
        residuals, columns, weights = lanes.each(self._linearise_and_weigh, x)
        columns, root = _without_fixed_nan(lanes, x, columns), jnp.sqrt(jnp.maximum(weights.slope, 0))
        if self.is_mendable:
            # With residuals that are not finite, a point is of no use anyway.
            broken, undefined = totals(~jnp.isfinite(total(columns)), ~jnp.isfinite(residuals))
            mend = functools.partial(lanes.each, self.mended, x, residuals, columns)
            columns = where_needed(broken & ~undefined, mend, columns)
        responds, magnitudes = totals(columns != 0, jnp.abs(columns * x[:, None]))
        residuals = select(responds, residuals, 0)
        return Linearisation(
            root * residuals, root * columns, weights.rho, responds, root * (magnitudes + jnp.abs(residuals))
        )

    @property
    def is_mendable(self) -> bool:
        """Whether the Jacobian comes from the chain rule, which can fail where the function does not."""
        return self.first_mode is not None and not isinstance(self.first_mode, Differences)

    def mended(self, inputs: Inputs, x: Array, residuals: Array, columns: Array) -> Array:
        """Return the columns with differences in place of the entries that are not finite."""
        if not self.is_mendable:
            return columns
        return mended_columns(
            functools.partial(self.value, inputs), x, residuals, columns, inputs.box, self.eps
        )

    def _given_columns(self, inputs: Inputs, x: Array) -> Array:
        assert isinstance(self.derivative, Program)
        return self.derivative(inputs.data.derivative, x).T

    def _linearise_and_weigh(self, inputs: Inputs, x: Array) -> tuple[Array, Array, Weights]:
        residuals, columns = self.linearise(inputs, x)
        return residuals, jnp.asarray(columns), self.weights(inputs, residuals)

    def weighted_columns(self, inputs: Inputs, x: Array, near: Array) -> Columns:
        """Return columns whose inner products are the curvature, the gradient and, last, twice the cost."""
        return self.weighted(inputs, *self.linearise(inputs, x), near)

    def weighted(self, inputs: Inputs, residuals: Array, columns: Any, near: Array) -> Columns:
        """Do the same for these residuals and columns."""
        last = [residuals]
        if self.loss is not None:
            weights = self.weights(inputs, residuals)
            root = jnp.sqrt(weights.of_gauss_newton(near))
            columns = [root * column for column in columns] if isinstance(columns, list) else root * columns
            last = [residuals * weights.slope / jnp.where(root > 0, root, 1), weights.rho]
        return [*columns, *last] if isinstance(columns, list) else jnp.vstack([columns, *last])

    def _difference_steps(self, inputs: Inputs, x: Array) -> Array:
        return Differences(self.eps).steps(self.value, inputs, x)

    def _differenced_slopes(self, inputs: Inputs, x: Array, weights: Array, steps: Array) -> Array:
        value = functools.partial(self.value, inputs)
        return jnp.sum(differences.at_steps(value, x, value(x), steps, inputs.box)[0] * weights, axis=1)

    def _weighted_hessian(self, inputs: Inputs, x: Array, weights: Array, unit: Array) -> Array:
        """Return the Hessian of `weights` times the residuals, with x measured in `unit`."""
        if not isinstance(self.second_mode, Differences):
            origin = jnp.zeros_like(x)

            def scaled(step: Array) -> Array:
                return self.slopes(inputs, x + step * unit, weights) * unit

            if self.first_mode is None and self.size**2 * self.rows > _MAX_JACOBIAN_DERIVATIVES:
                column = functools.partial(self.hessian_product, scaled, origin)
                matrix = lax.map(column, diagonal_matrix(origin + 1))
            else:
                matrix = jnp.asarray(self.second_mode.linearise(scaled, origin, inputs.box)[1])
        else:
            steps = self._difference_steps(inputs, x)
            slopes = functools.partial(self.slopes, inputs, weights=weights)
            if isinstance(self.first_mode, Differences):
                slopes = functools.partial(self._differenced_slopes, inputs, weights=weights, steps=steps)
            # Differences of differences need a longer step.
            longer = steps * (self.accuracy / self.eps) ** (1 / 3)
            matrix = differences.at_steps(slopes, x, slopes(x), longer, inputs.box)[0] * unit[:, None] * unit
        return (matrix + matrix.T) / 2


def _without_fixed_nan(lanes: Lanes, x: Array, jacobian: Array) -> Array:
    return jnp.where(lanes.fit.inputs.box.fixed(x)[:, None] & ~jnp.isfinite(jacobian), 0, jacobian)


def stack_factors(upper: Array, lower: Array) -> Array:
    """Return the triangular factor of the rows that two factors stand for."""
    return triangular_factor(jnp.concatenate([upper, lower]).T)


def _peaks(rows: Linearisation) -> tuple[None, Array]:
    """Return the largest entry of each column, then of the residuals, then of their magnitudes."""
    together = jnp.concatenate([rows.columns, rows.residuals[None], rows.magnitudes[None]])
    return None, peaks(transpose(together))


def _sums(
    eps: float,
    rows: Linearisation,
    x: Array,
    typical: Array,
    column_units: Array,
    unit: Array,
    heaviest: Array,
) -> tuple[Any, Array]:
    """Return the sums that make a `Point`, and the triangular factor."""
    columns, residuals = rows.columns / column_units[:, None], rows.residuals / unit
    products, errors = transpose(columns * residuals), 2 * eps * rows.magnitudes
    inexact = ~(jnp.abs(rows.terms) <= errors)
    by_row = totals(
        sealed(rows.terms) ** 2 / 2,
        select(rows.responds, rows.terms / unit, 0) ** 2 / 2,
        2 * jnp.abs(residuals) * (errors / unit),
        within_rounding(residuals, errors / unit),
        *(fault.astype(unit.dtype) for fault in (inexact, ~jnp.isfinite(rows.terms))),
    )
    matters = transpose(jnp.abs(rows.columns * x[:, None]) > LAST_PLACES * eps * rows.magnitudes)
    by_column = totals(products, jnp.abs(products), transpose(columns) ** 2, matters.astype(unit.dtype))
    # At x itself, rows that vanish along with a parameter would look light.
    sizes = (total(jnp.abs(rows.columns * typical[:, None])) + jnp.abs(rows.residuals)) / heaviest
    balanced = transpose(columns / jnp.maximum(sizes, float(jnp.finfo(unit.dtype).tiny) ** 0.8))
    return (by_column, by_row, inner(balanced, balanced)), triangular_factor(columns)
