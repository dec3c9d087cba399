"""The inverse of the Hessian, or of J'J, at a solution: for its derivatives and for its error bars.

As in a solve, a fast stage serves the well-conditioned fits, and hands the rest to one in an eigenbasis.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm._box import bound_offset, typical_size
from jaxlm._fit import Inputs, Lanes
from jaxlm._linalg.cg import Limits, conjugate_gradients, iteration_limit
from jaxlm._linalg.factor import definite_root
from jaxlm._linalg.lanes import (
    CPU_LANES,
    diagonal,
    dot,
    every,
    first_of,
    largest,
    norm,
    on_diagonal,
    outer,
    select,
    some,
)
from jaxlm._objective.objective import Objective
from jaxlm._objective.residuals import Residuals
from jaxlm._solver.job import Job
from jaxlm._solver.stage import ALL_FITS, HARD_FITS
from jaxlm._status import RUNNING, WAITING
from jaxlm._step.direct import resolve_curvatures
from jaxlm._step.products import first_order_point, products_at
from jaxlm._tolerances import Tolerances

_DONE = 1


class Solved(NamedTuple):
    """A solution, and which of its parameters are free."""

    inputs: Inputs
    x: Array
    free: Array
    success: Array

    @property
    def start(self) -> Array:
        """What sets the parameters' typical sizes, as in a fit."""
        return self.x


class Inverse(NamedTuple):
    """The inverse over the free parameters, as SW diag(signs) W'S. No square is formed, lest it overflow.

    It is zero for a failed fit. Where the matrix is singular, it is the Moore-Penrose inverse of SAS.

    Attributes:
      x: where to take derivatives: the solution, or next to it if they are infinite on a bound.
      unit: the size of the residuals where their squares are out of range, and otherwise 1.
      scale: the diagonal of S: one over the root of the matrix's diagonal, and zero if not free.
      basis: W.
      signs: of the curvature along each column. Those of the null space have 0, and are very long.
      misfit: the length of the residuals, for J'J only.
      undefined: the parameters whose second derivative came out as NaN.
      status: see `Stage`.
    """

    x: Array
    unit: Array
    scale: Array
    basis: Array
    signs: Array
    misfit: Array
    undefined: Array
    status: Array

    @classmethod
    def blank(cls, fit: Solved) -> "Inverse":
        zeros, status = jnp.zeros_like(fit.x), jnp.where(fit.success, jnp.int32(WAITING), _DONE)
        return cls(fit.x, zeros[0] + 1, zeros, outer(zeros), zeros + 1, zeros[0], zeros != 0, status)

    def times(self, vector: Array) -> Array:
        """Apply the inverse of one fit's matrix over `unit`."""
        along = self.signs * jnp.sum(self.basis * (self.scale * self.unit * vector)[:, None], axis=0)
        return self.scale * jnp.sum(self.basis * along, axis=1)


def invert(objective: Objective, solved: Solved, *, whole_hessian: bool, stages: int = 2) -> Inverse:
    """Invert the cost's Hessian, or else J'J of the plain residuals. The result has no derivative.

    With one stage, the basis is NaN where the second was needed.
    """
    if not whole_hessian:
        objective = dataclasses.replace(objective, loss=None)  # type: ignore[call-arg]
    both = _ByCholesky(objective, whole_hessian), _InEigenbasis(objective, whole_hessian)
    job = Job(Inverse.blank, both[:stages], (1 + whole_hessian) * objective.lane_bytes, objective.pooled)
    found = job(lax.stop_gradient(solved))
    return (
        found if stages > 1 else found._replace(basis=jnp.where(found.status == _DONE, found.basis, jnp.nan))
    )


@dataclasses.dataclass(frozen=True)
class _Stateless:
    objective: Objective
    whole_hessian: bool

    def init(self, lanes: Lanes, record: Inverse) -> None:
        return None


class _ByCholesky(_Stateless):
    """Factorise the matrix as it stands, if that leaves enough digits."""

    max_lanes: ClassVar[int] = CPU_LANES
    budgets: ClassVar[tuple[int, ...]] = (ALL_FITS,)

    def step(self, lanes: Lanes, record: Inverse, state: None, begin: Array) -> tuple[Inverse, None]:
        objective, x, free = self.objective, record.x, jnp.broadcast_to(lanes.fit.free, record.x.shape)
        if self.whole_hessian:
            matrix, misfit_square = lanes.each(objective.hessian, x), jnp.ones_like(x[0])
        else:
            assert isinstance(objective, Residuals)
            products = objective.products(lanes, x, begin)
            matrix, misfit_square = products[:-1, :-1], products[-1, -1]
        squares = jnp.where(free, diagonal(matrix), 1)
        scale = jnp.where(free, lax.rsqrt(squares), 0)
        basis = definite_root(
            jnp.where(on_diagonal(matrix), 1, jnp.where(outer(free), matrix * outer(scale), 0))
        )
        accurate = dot(basis, basis) * objective.sum_rounding < Tolerances(objective.eps).inverse_error
        good = every(accurate & _in_range(squares)) & _in_range(misfit_square)

        # A parameter on a bound may not move, but zero times the slope of sqrt(x) at 0 is NaN.
        steep = begin & ~free & ~jnp.isfinite(diagonal(matrix)) & self.whole_hessian
        below, above = lanes.fit.inputs.box.room(x)
        inverse = record._replace(
            x=jnp.where(steep, x + jnp.where(above >= below, 1, -1) * bound_offset(x, jnp.ones_like(x)), x),
            scale=scale,
            basis=basis,
            misfit=jnp.sqrt(misfit_square),
            undefined=jnp.isnan(squares),
            status=first_of((some(steep), RUNNING), (good, _DONE), otherwise=WAITING),
        )
        return select(begin | (record.status == RUNNING), inverse, record), None


class _InEigenbasis(_Stateless):
    """Diagonalise the matrix by way of the Jacobian's QR factor, and find its null space."""

    max_lanes: ClassVar[int] = 16
    budgets: ClassVar[tuple[int, ...]] = (HARD_FITS,)

    def step(self, lanes: Lanes, record: Inverse, state: None, begin: Array) -> tuple[Inverse, None]:
        objective, x, free = self.objective, record.x, jnp.broadcast_to(lanes.fit.free, record.x.shape)
        point = objective.point(lanes, x, jnp.zeros_like(record.unit))
        undefined, misfit = ~point.finite, record.misfit
        if self.whole_hessian:
            typical = typical_size(x, x)
            point = objective.with_second_order(lanes, point, typical, begin)
            # The solver takes a second derivative that is NaN as zero. Here that would be silently wrong.
            overflowed = ~_in_range(point.unit**2)
            undefined |= some(record.undefined & (diagonal(point.model.hessian.second) == 0)) & ~overflowed
        else:
            point = point._replace(
                model=point.model._replace(hessian=point.model.hessian._replace(second=None))
            )
            peak = largest(jnp.abs(point.terms))
            misfit = peak * norm(point.terms / jnp.where(peak > 0, peak, 1))
        scale = jnp.where(point.model.hessian.norms > 0, point.model.hessian.norms, 1)
        basis = point.model.hessian.eigenbasis(free, 1 / scale)
        curvatures, signs = resolve_curvatures(objective, point, basis)
        if self.whole_hessian:
            signs = jnp.where(curvatures > Tolerances(objective.accuracy).min_singular_value ** 2, signs, 0)
        inverse = record._replace(
            unit=point.unit,
            scale=jnp.where(free, 1 / scale / point.unit, 0),
            basis=jnp.where(undefined, jnp.nan, basis.directions * scale[:, None] * lax.rsqrt(curvatures)),
            signs=signs,
            misfit=misfit,
            status=jnp.full_like(record.status, _DONE),
        )
        return select(begin, inverse, record), None


def _in_range(squares: Array) -> Array:
    """Tell whether squares are far enough from the dtype's limits to keep their digits."""
    span = float(jnp.finfo(squares.dtype).max) ** 0.6
    return (squares > 1 / span) & (squares < span)


class InverseByProducts:
    """What `Inverse` is to a dense solve, for the whole Hessian and with no matrix."""

    def __init__(self, objective: Objective, solved: Solved) -> None:
        self._objective, self._solved = objective, solved
        self._typical, none = typical_size(solved.x, solved.x), jnp.zeros_like(solved.x)
        self.x = solved.inputs.box.interior(solved.x, self._typical)
        self._point = first_order_point(objective, solved.inputs, self.x, none[0], none)
        # Residuals near zero say nothing of the Jacobian's size, so their unit is taken only in part.
        self.unit = jnp.where(solved.success, jnp.sqrt(self._point.unit), 1)

    def times(self, vector: Array) -> Array:
        """Apply the inverse: zero for a failed fit, and NaN if the solve does not converge."""
        solved, eps, yes = self._solved, self._objective.eps, jnp.ones((), bool)
        products = products_at(self._objective, solved.inputs, self._point, self._typical, yes, yes)
        free = solved.free & solved.success & (products.point.model.hessian > 0)
        norms = products.scale * self._point.unit
        target = jnp.where(free, vector / norms * self.unit, 0)
        # A singular Hessian leaves a residual of a few eps that no iteration removes.
        floor = max(16 * eps, eps**0.8) * vector.size**0.25 * jnp.max(jnp.abs(target))
        found = conjugate_gradients(
            lambda vector: jnp.where(free, products.whole(vector), 0),
            products.blocks.inverse(free, jnp.zeros_like(vector)),
            target,
            Limits(floor=floor, max_iterations=2 * iteration_limit(vector.size), flat=eps**2),
        )
        return jnp.where(free, jnp.where(found.converged, found.step / norms, jnp.nan), 0)
