"""Steps within the box from a factorised Hessian: by Cholesky for speed, or in an eigenbasis for safety."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm._box import Region, Unbounded
from jaxlm._linalg.hessians import Eigenbasis
from jaxlm._linalg.lanes import (
    diagonal,
    dot,
    inner,
    largest,
    matvec,
    norm,
    positions,
    select,
    some,
    totals,
    transpose,
    vecmat,
    where_needed,
)
from jaxlm._objective.objective import Objective, Point, QuadraticModel
from jaxlm._step.subproblem import DAMPED, Curvature, Ellipsoid, NewtonStep, Step, Subproblem
from jaxlm._tolerances import BARELY_RESOLVED, HIDDEN_BY_WEIGHT, RANK_MARGIN, ROUNDING_MARGIN

# The search for λ gives up after this many rounds. Bisection alone has by then narrowed any bracket.
MAX_ROUNDS = 30
# While the bracket has no useful lower end, each round lowers λ by this factor (Moré 1978).
_BRACKET_FACTOR = 1000
# In an eigenbasis the search starts within a factor √n of the radius, and this many rounds leave about 1%.
_EIGENBASIS_ROUNDS = 2


class Direct(Subproblem, abc.ABC):
    """A subproblem that can be solved exactly, over any set of parameters.

    Attributes:
      live: the lanes whose steps matter. The others never prolong a search.
      newton: the undamped step.
    """

    live: Array
    newton: NewtonStep

    @abc.abstractmethod
    def _solve(self, free: Array, grad: Array, damping: Array, scale: Array) -> Array:
        """Return the solution of (A + λD²)s = -g over these parameters, for D = diag(scale)."""

    def _within_box(self, step: Array, damping: Array, scale: Array) -> Step:
        x = self.box.clip(self.model.x + step)
        descent, square, lost = totals(-self.grad * step, (scale * step) ** 2, ~jnp.isfinite(x))
        x = select(lost, self.model.x, x)
        predicted = self._predicted(x)
        if not isinstance(self.box, Unbounded):
            cut = x != self.model.x + step
            needed = self.live & some(cut) & ~lost
            x, predicted = where_needed(
                needed, lambda: self._along_bounds(x, predicted, cut, damping, scale), (x, predicted)
            )
        return Step(
            x, predicted, descent, jnp.sqrt(square), damping, jnp.full_like(descent, DAMPED, jnp.int32)
        )

    def _predicted(self, x: Array) -> Array:
        # The shortcut through the damped equations is wrong once a bound, or rounding, has cut the step.
        taken = x - self.model.x
        return -dot(taken, self.grad + self.model.hessian.times(taken) / 2)

    def _along_bounds(
        self, x: Array, predicted: Array, cut: Array, damping: Array, scale: Array
    ) -> tuple[Array, Array]:
        """Leave the cut parameters on their bounds, and solve again for the others."""
        grad = self.grad + self.model.hessian.times(select(cut, x - self.model.x, 0))
        other = select(
            cut, x, self.box.clip(self.model.x + self._solve(self.free & ~cut, grad, damping, scale))
        )
        other_predicted = self._predicted(other)
        better = (other_predicted > jnp.maximum(predicted, 0)) & (other_predicted < jnp.inf)
        return select(better, (other, other_predicted), (x, predicted))


def _improved(damping: Array | float, length: Array, radius: Array | float, decline: Array) -> Array:
    """Return λ after a step of Newton's method on 1/|Ds| (Moré 1978). `decline` is -d|Ds|²/dλ over 2."""
    return damping + (length / radius - 1) * length * (length / decline)


class _Bracket(NamedTuple):
    damping: Array
    low: Array
    high: Array
    step: Array
    step_damping: Array
    searching: Array
    rounds: Array


class Cholesky(Direct):
    """A `Dense` or `Triangular` Hessian, factorised afresh for each damping."""

    def __init__(self, model: QuadraticModel, box: Region, live: Array, rounding: float) -> None:
        super().__init__(model, box, jnp.sqrt(jnp.abs(model.hessian.diagonal())))
        self.live, self.rounding = live, rounding
        self.inverse = model.hessian.invert(self.free, jnp.zeros_like(self.grad), rounding)
        step = self.inverse.solve(-self.grad)
        decrement = -dot(self.grad, step) / 2
        self.newton = NewtonStep(step, decrement, decrement, self.inverse.definite)

    def is_singular(self) -> Array:
        return ~self.newton.valid

    def damped(self, damping: Array, scale: Array) -> Step:
        """Return the solution of (A + λD²)s = -g, for D = diag(scale)."""
        return self._within_box(self._solve(self.free, self.grad, damping, scale), damping, scale)

    def within(self, region: Ellipsoid, guess: Array, *, slack: float, rounds: int) -> Step:
        """Return the least damped step inside a trust region.

        Args:
          region: the trust region.
          guess: where the search for λ starts.
          slack: the share by which a damped step may miss the radius.
          rounds: after this many factorisations any step will do, shortened if it is too long.
        """
        square, sloped = totals((region.newton_scale * self.newton.step) ** 2, self.grad != 0)
        searching = self.live & sloped & ~(self.newton.valid & (jnp.sqrt(square) <= region.radius))
        step, damping = where_needed(
            searching,
            lambda: self._search(region.radius, region.scale, guess, slack, rounds, searching),
            (self.newton.step, jnp.zeros_like(guess)),
        )
        return self._within_box(step, damping, region.scale)

    def _solve(self, free: Array, grad: Array, damping: Array, scale: Array) -> Array:
        inverse = self.model.hessian.invert(free, damping * scale**2, self.rounding)
        return select(inverse.definite, -inverse.solve(grad), jnp.nan)

    def _search(
        self, radius: Array, scale: Array, guess: Array, slack: float, rounds: int, searching: Array
    ) -> tuple[Array, Array]:
        """Find λ by Newton's method, kept inside a shrinking bracket."""
        hessian, definite = self.model.hessian, self.newton.valid

        def improved(inverse: Any, step: Array, damping: Array | float) -> tuple[Array, Array]:
            weighted = scale**2 * step
            square, decline = totals(weighted * step, weighted * inverse.solve(weighted))
            length = jnp.sqrt(square)
            return select(inverse.definite, _improved(damping, length, radius, decline), 0), length

        def inside(damping: Array, low: Array, high: Array) -> Array:
            between = jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), high / _BRACKET_FACTOR)
            return select((damping > low) & (damping < high), damping, between)

        def refine(state: _Bracket) -> _Bracket:
            inverse = hessian.invert(self.free, state.damping * scale**2, self.rounding)
            step = -inverse.solve(self.grad)
            damping, length = improved(inverse, step, state.damping)
            excess = length / radius
            short = inverse.definite & (excess <= 1 + slack)
            low, high = select(short, (state.low, state.damping), (state.damping, state.high))
            best, best_damping = select(
                state.searching & inverse.definite,
                (step / jnp.maximum(excess, 1), state.damping),
                (state.step, state.step_damping),
            )
            # A bracket that closes on a short step is the edge of definiteness, where no λ gives more.
            found = short & (excess >= 1 - slack) | (high <= (1 + slack) * low) & ~definite
            found |= inverse.definite & (state.rounds + 1 >= rounds)
            searching = state.searching & ~found
            return _Bracket(
                inside(damping, low, high), low, high, best, best_damping, searching, state.rounds + 1
            )

        high = norm(self.grad / scale) / radius + select(definite, 0, hessian.bound(1 / scale))
        # From λ = 0, Newton's step never passes the root.
        least = improved(self.inverse, self.newton.step, 0.0)[0]
        low = jnp.fmax(least / 2, high * float(jnp.finfo(radius.dtype).eps) ** 3)
        first = inside(jnp.fmax(guess, least), low, high)
        found = lax.while_loop(
            lambda state: jnp.any(state.searching) & (state.rounds < MAX_ROUNDS),
            refine,
            _Bracket(first, low, high, self.newton.step, high, searching, jnp.int32(0)),
        )
        return found.step, found.step_damping


class Spectral(Direct):
    """A `Factored` Hessian in its eigenbasis, where rank and sign are plain, and any damping is a division.

    Negative curvatures count by their size, so that every step leads downhill and away from a saddle.
    """

    def __init__(
        self, objective: Objective, point: Point, box: Region, active: Array, scale: Array, live: Array
    ) -> None:
        super().__init__(point.model, box, point.model.hessian.norms, point.unit)
        # One that only rounding presses on its bound stays free, since the cost may curve down along it.
        self.free, self.live, self._scale = ~active, live, scale
        self._basis = point.model.hessian.eigenbasis(
            None if isinstance(box, Unbounded) else self.free, 1 / scale
        )
        directions = self._basis.directions
        weights, slopes, errors = totals(
            (self.norms[:, None] * directions) ** 2,
            self.grad[:, None] * directions,
            point.grad_error[:, None] * jnp.abs(directions),
        )
        self._curvatures, signs = resolve_curvatures(objective, point, self._basis, weights)
        self._null = signs == 0
        # A slope along the null space is rounding, unless it is too steep to be.
        steep = self._null & (jnp.abs(slopes) > errors)
        self._slopes = select(self._null & ~steep, 0, slopes)
        moves = select(self._null, 0, slopes / self._curvatures)
        decrement, excess, concave, sloping, hidden = totals(
            slopes * moves / 2,
            select(self._null, 0, jnp.maximum(jnp.abs(slopes) - errors, 0)) ** 2 / self._curvatures / 2,
            signs < 0,
            steep,
            _hidden(objective, point, self._basis, weights, signs),
        )
        self._endless = sloping & point.may_fall_beyond(decrement) | hidden
        # At a saddle, the steps go on until the gradient is gone. Then the second-order check finds the way.
        valid = (~concave | (decrement <= point.cost_error)) & ~self._endless
        step = matvec(directions, -moves)
        self.newton = NewtonStep(step, decrement, select(valid, excess, jnp.inf), valid, hidden)

    def within(self, region: Ellipsoid) -> Step:
        """Return the least damped step inside a trust region, whose scale must be that of the eigenbasis."""
        slopes, curvatures = self._slopes / region.radius, self._curvatures
        # With this λ no single direction passes the radius, and from there Newton's method never overshoots.
        damping = jnp.maximum(largest(jnp.abs(slopes) - curvatures), 0)
        for _ in range(_EIGENBASIS_ROUNDS):
            squares = (slopes / (curvatures + damping)) ** 2
            square, decline = totals(squares, squares / (curvatures + damping))
            damping = jnp.fmax(_improved(damping, jnp.sqrt(square), 1.0, decline), damping)
        fits = ~self._endless & (norm(region.newton_scale * self.newton.step) <= region.radius)
        damping = select(fits, 0, damping)
        # Even a steep slope along the null space is not followed, if there is nothing to gain.
        moves = select(self._null & ~self._endless, 0, self._slopes / (curvatures + damping))
        step = -matvec(self._basis.directions, moves)
        return self._within_box(step, damping, self._scale)

    def weakest(self) -> Curvature:
        """Return the direction of least curvature."""
        directions, values, squares, _ = self._basis
        squares = values if self.model.hessian.factor is None else squares
        chosen = positions(values) == jnp.argmin(values, axis=0)
        direction, value, null, square = totals(
            transpose(select(chosen, directions, 0)),
            select(chosen, values, 0)[:, None],
            (chosen & self._null)[:, None],
            select(chosen, squares, 0)[:, None],
        )
        return Curvature(direction, value[0], null[0], square[0])

    def _solve(self, free: Array, grad: Array, damping: Array, scale: Array) -> Array:
        directions, values = self.model.hessian.eigenbasis(free, 1 / scale)[:2]
        return -matvec(directions, vecmat(grad, directions) / (jnp.abs(values) + damping))


def _hidden(objective: Objective, point: Point, basis: Eigenbasis, weights: Array, signs: Array) -> Array:
    """Mark the directions that light rows respond to, but that are lost in the rounding of heavy ones.

    They look level, or nearly, as for redundant parameters. Yet the cost may have far to fall along them:
    behind a huge weight, or where a peak has shrunk to fit a single point.
    """
    if point.balanced is None:
        return jnp.zeros_like(weights, bool)
    directions = basis.directions * point.model.hessian.factor_scale[:, None]
    squares, sizes = totals(
        directions * inner(point.balanced, directions), diagonal(point.balanced)[:, None] * directions**2
    )
    faint = basis.squares <= (BARELY_RESOLVED * RANK_MARGIN * objective.factor_rounding) ** 2 * weights
    share = jnp.maximum(
        HIDDEN_BY_WEIGHT**2 * basis.squares / weights, ROUNDING_MARGIN * objective.sum_rounding
    )
    return (faint | (signs < 0)) & (squares > share * sizes)


def resolve_curvatures(
    objective: Objective, point: Point, basis: Eigenbasis, weights: Array | float = 1.0
) -> tuple[Array, Array]:
    """Return the size of the curvature along each direction, and its sign: 0 if rounding could explain it.

    `weights` are the directions' squared lengths when scaled by the norms.
    """
    _, values, squares, size = basis
    second, floor = (
        point.model.hessian.second,
        (RANK_MARGIN * objective.factor_rounding) ** 2 * select(weights > 0, weights, 1),
    )
    doubt: Any = floor
    count = 1.0 * values.shape[0]
    if second is not None:
        rounding = ROUNDING_MARGIN * count**0.5 * objective.eps
        floor += rounding * size
        doubt = floor + select(objective.differences_twice, objective.accuracy ** (2 / 3), 0) * size
        if not objective.is_newton:
            # S is no more accurate than the residuals that weigh it. In a narrow curved valley that error
            # hides what J'J can still see. And where J is singular, S may be only what cancellation left.
            doubt += jnp.fmin(point.cost_error / (4 * point.model.cost), 1) * size
            doubt += select(squares <= floor + (count * rounding) ** 2, count * rounding * weights, 0)
    resolved = jnp.abs(values) > doubt
    signs = select(resolved, jnp.sign(values), squares > floor)
    return select(resolved, jnp.abs(values), jnp.maximum(squares, floor)), signs
