"""The second-order check: whether a stationary point is a minimum.

Where the Hessian curves clearly upward it is. Along its weakest direction, and along any parameter that it
hardly depends on, derivatives cannot tell a minimum from a saddle, an inflection, an asymptote or a plateau.
The cost itself can, so it is probed there, both ways and at several lengths.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm import _tolerances as limits
from jaxlm._box import Box, Region, typical_size
from jaxlm._fit import Lanes
from jaxlm._linalg.lanes import irregular, peaks, positions, row_at, select, totals
from jaxlm._objective.objective import Objective, Point
from jaxlm._step.subproblem import Curvature, NewtonStep, Subproblem
from jaxlm._tolerances import Tolerances

# This turn moves the loose parameters together: a peak may be wanted only at another place and width.
_SCATTER, _DONE = 2 * limits.MAX_PROBED_PARAMETERS + 1, np.iinfo(np.int32).max
# After that a scalar is probed far along the Newton step. At an inflection that step points the way on, while
# the scaled curvature looks as healthy as any other.
_ONWARD = _SCATTER + 1


class Findings(NamedTuple):
    """What the check found.

    Attributes:
      lower: whether there is a better point.
      x: that point.
      concave: whether the cost clearly curves downward inside the box.
      plateau: whether it is level in a direction where it has no good reason to be.
    """

    lower: Array
    x: Array
    concave: Array
    plateau: Array

    @classmethod
    def nothing(cls, x: Array) -> "Findings":
        no = jnp.zeros(x.shape[1:], bool)
        return cls(no, x, no, no)


class _Plan(NamedTuple):
    """The directions to probe. The weakest is number 0. The flat parameters follow, or all if it curves down.

    Attributes:
      weakest: the longest step along it; zero if even that curves clearly upward.
      doubtful: whether it does not.
      concave: see `Findings`.
      worthwhile: the least reduction that counts.
      lengths: the longest step in each parameter.
      turns: the number of each parameter's direction; 0 if it has none.
      loose: the flat parameters that the Newton step does not determine.
      crowded: those of a doubtful weakest direction, if they have only a few rows between them.
      crowded_rows: at most how many rows that is; inf if there are none.
    """

    weakest: Array
    doubtful: Array
    concave: Array
    worthwhile: Array
    lengths: Array
    turns: Array
    loose: Array
    crowded: Array
    crowded_rows: Array


class _Probes(NamedTuple):
    """What the probes have shown so far.

    Attributes:
      reduction: the largest.
      x: where.
      level: the parameters along which the longest probe did not raise the cost, on one side or both.
      switched_off: those that, moved at no cost, changed the pressure on an active parameter.
      valley_level: whether the longest probe along the weakest direction left the cost as it was.
      valley_rises: whether it raised it. Both together are the mark of an asymptote.
        So is a model that has shrunk onto a few rows, as a peak does onto one point, and that sets both.
    """

    reduction: Array
    x: Array
    level: Array
    switched_off: Array
    valley_level: Array
    valley_rises: Array


class Evidence(NamedTuple):
    """What the loop knows of a point at which it has ended.

    Attributes:
      point: where.
      subproblem: its gradient, norms and box.
      newton: its Newton step.
      active: the parameters that are fixed, or pressed against a bound.
      typical: the size of each parameter.
      error: of the cost: its rounding, and the noise that has been measured.
      tolerance: the reduction that `ftol` forgoes.
    """

    point: Point
    subproblem: Subproblem
    newton: NewtonStep
    active: Array
    typical: Array
    error: Array
    tolerance: Array


def check_minimum(
    objective: Objective, lanes: Lanes, evidence: Evidence, weakest: Curvature, needed: Array
) -> Findings:
    """Probe around a point, in the lanes that need it."""
    point, subproblem, newton, active, typical, error, _ = evidence
    x, box, plan = point.at, subproblem.box, (_plan(objective, evidence, weakest, needed))
    turns, worthwhile, scattered = plan.turns, plan.worthwhile, (plan.loose | plan.crowded) & needed
    may_be_narrow = jnp.any(needed & (weakest.value < 0) & ~weakest.null) | objective.is_newton
    ladder = np.outer(limits.PROBE_RATIO ** np.arange(limits.MANY_PROBES), [1, -1]).ravel().astype(x.dtype)
    none, no, interior = jnp.zeros(x.shape, bool), jnp.zeros_like(needed), box.interior(x, typical)
    onward = _onward(newton.step, typical) if objective.is_newton else None

    # XLA would hoist any term made of constants of this loop, and compile a kernel for it.
    def probe(carry: tuple[Array, Array, _Probes]) -> tuple[Array, Array, _Probes]:
        turn, number, seen = carry
        moved, longest = turns == select(turn == 0, -1, turn), number < 2
        step = select(turn == 0, plan.weakest, select(moved, plan.lengths, 0))
        step = select(turn == _ONWARD, onward, step) if objective.is_newton else step
        step *= row_at(jnp.asarray(ladder), number)
        many = (turn == 0) & may_be_narrow | (turn >= _SCATTER)
        last = number + 1 == 2 * select(many, limits.MANY_PROBES, limits.FEW_PROBES)
        # The last probe is just off the bounds, where a function may jump, as 0 ** p does at p = 0.
        there = select(last, interior, x) + select(jnp.isfinite(x + step), step, 0)
        # As a step from an x that has grown huge, the scattered point would be lost in rounding.
        scatters = (turn == _SCATTER) & scattered
        # Chosen by the turn, the origin is no constant of the loop.
        origin = select(scatters, lanes.fit.start, there)
        there = box.clip(select(scatters, _scattered_point(origin, box, number, plan.crowded), there))
        terms, shrunk = lanes.each(objective.terms, there), no
        reduction = objective.reduction(lanes, point.terms, terms, point.unit)
        if point.support is not None:
            # A row that was zero may be a penalty, which is meant to respond only elsewhere.
            differs = select(terms != point.terms, point.terms, 0) != 0
            changed_rows, undefined = totals(differs.astype(x.dtype), ~jnp.isfinite(terms))
            shrunk = (turn == _SCATTER) & ~undefined & (changed_rows > plan.crowded_rows)
        rises, switched_off = (-reduction > error) & jnp.isfinite(reduction), seen.switched_off
        in_valley = (turn == 0) & longest & point.may_fall_beyond(newton.decrement)
        if isinstance(box, Box):
            grad = lanes.each(objective.gradient, there, point.unit)
            cut, blocked, changed, released = totals(
                box.clip(x + step) != x + step,
                jnp.abs(box.clip(x + step) - x) < jnp.abs(step) / 2,
                active & (jnp.abs(grad - point.model.grad) * typical / limits.ERROR_MARGIN > error),
                active & box.free(there, grad) & (jnp.abs(grad) * typical / limits.VISIBLE_RISE > worthwhile),
            )
            longest &= ~blocked
            # A probe that the box has cut leaves the valley, and rises for that reason.
            in_valley &= ~cut
            switched_off |= moved & changed & ~rises & ~last
            # A peak whose height rests on zero moves at no cost, and may be wanted elsewhere.
            reduction = select(released & ~last & (reduction >= 0), jnp.inf, reduction)
        seen = _Probes(
            *select(reduction > seen.reduction, (reduction, there), seen[:2]),
            level=seen.level | moved & longest & ~rises,
            switched_off=switched_off,
            valley_level=seen.valley_level | shrunk | in_valley & (jnp.abs(reduction) <= error),
            valley_rises=seen.valley_rises | shrunk | in_valley & (-reduction / limits.ERROR_MARGIN > error),
        )
        return (select(last, following(turn), turn), select(last, 0, number + 1), seen)

    def following(turn: Array | int) -> Array:
        end = select(turn < _ONWARD, _ONWARD, _DONE) if objective.is_newton else _DONE
        return jnp.min(select(turns > turn, turns, select(scattered & (turn < _SCATTER), _SCATTER, end)))

    first = select(jnp.any(plan.doubtful | objective.may_jump(box, x)), 0, following(jnp.int32(0)))
    start = first, jnp.int32(0), _Probes(worthwhile, x, none, none, no, no)
    seen = lax.while_loop(lambda carry: carry[0] != _DONE, probe, start)[2]

    suspects = plan.loose & seen.level & ~seen.switched_off
    any_suspect, suspect_responds, other_responds = totals(
        suspects, suspects & (subproblem.norms > 0), ~suspects & ((subproblem.norms > 0) | active)
    )
    # A parameter that the function never uses is no reason to fail, while it does use another.
    unused = lanes.each(objective.ignores, x, suspects) & ~suspect_responds & other_responds
    asymptote = seen.valley_level & seen.valley_rises | _ran_off(
        evidence, lanes.fit.start, weakest, objective.eps
    )
    plateau = any_suspect & ~unused | asymptote
    return Findings(seen.reduction > worthwhile, seen.x, plan.concave, plateau)


def _onward(step: Array, typical: Array) -> Array:
    """Return a long multiple of the Newton step. At a true minimum even that is short."""
    return step * jnp.minimum(limits.ONWARD_STEPS, limits.LONGEST_PROBE / peaks(step / typical))


def _scattered_point(start: Array, box: Region, number: Array, crowded: Array) -> Array:
    """Return the start for number 0, and otherwise a point within the bounds, or failing those, around it."""
    below, above = box.room(start)
    # A start may itself be a peak too narrow for more than a row, so the later points lie ever further off.
    growth = limits.FAR_SCATTER ** np.maximum(np.arange(2 * limits.MANY_PROBES) - limits.MANY_PROBES + 1, 0)
    far = select(crowded, row_at(jnp.asarray(growth.astype(start.dtype)), number), 1)
    centre, reach = select(
        jnp.isfinite(below + above),
        (start + (above - below) / 2, (above + below) / 2),
        (start, limits.LONGEST_PROBE * far * typical_size(start, start)),
    )
    pattern = irregular(start, limits.MAX_PROBED_PARAMETERS * number)
    return select(number == 0, start, centre + reach * pattern)


def _plan(objective: Objective, evidence: Evidence, weakest: Curvature, needed: Array) -> _Plan:
    point, subproblem, newton, active, typical, error, tolerance = evidence
    x, cost, norms, box = point.model.x, jnp.abs(point.model.cost), subproblem.norms, subproblem.box
    tolerances, (direction, curvature, _, _) = Tolerances(objective.eps), weakest
    below, above = box.room(x)
    on_bound = jnp.minimum(below, above) <= tolerances.negligible_step * typical
    rise, shares = select(active, 0, norms * typical) ** 2, jnp.abs(direction) * subproblem.positive(norms)
    extent, total_rise, leaves_box = totals(
        shares * norms * jnp.abs(x), rise, on_bound & (shares > tolerances.vanishing)
    )
    # At a saddle the residuals that could fall may respond to nothing, so the whole cost sets the length.
    whole = jnp.nan_to_num(point.cost / point.unit / point.unit, posinf=0)
    to_zero = jnp.sqrt(2 * jnp.maximum(cost, jnp.abs(whole)))
    curves_down = curvature < tolerances.negative_curvature
    concave = curves_down & ~leaves_box
    # A sum of squares cannot keep curving down past zero, however large x is.
    extent = select(concave & (not objective.is_newton), to_zero, jnp.maximum(extent, to_zero))
    # Newton's method also slows to a halt at an inflection, where the scaled curvature looks healthy.
    doubtful = (curvature <= tolerances.weak_curvature) | objective.is_newton

    flat = ~active & (
        rise <= jnp.maximum(tolerances.weak_curvature * cost, tolerances.negligible_step * total_rise)
    )
    determined = (
        (newton.valid & ~concave)
        & (jnp.abs(newton.step) <= tolerances.short_step * typical)
        & (rise > objective.eps**2 * cost)
    )
    # One that happens to be tiny needs a longer step, and one with no effect looks across its box.
    width = below + above
    visible = select(
        norms > 0,
        jnp.sqrt(2 * limits.VISIBLE_RISE * error) / norms,
        select(jnp.isfinite(width), width / 2, 0),
    )
    # A loose parameter never moves together with a determined one, whose rise would hide its plateau.
    turns = (
        1 + positions(x) % limits.MAX_PROBED_PARAMETERS + select(determined, limits.MAX_PROBED_PARAMETERS, 0)
    )
    crowded, crowded_rows = _crowded(point, doubtful & (shares > tolerances.vanishing), weakest)
    return _Plan(
        weakest=select(doubtful, limits.LONGEST_PROBE * select(extent > 0, extent, 1) * direction, 0),
        doubtful=doubtful & needed,
        concave=concave,
        # A saddle is left however little that gains.
        worthwhile=error + select(concave, 0, tolerance),
        lengths=jnp.maximum(limits.LONGEST_PROBE * typical, visible),
        # The weakest direction may leave the box both ways, or be rounding that hides a true descent.
        turns=select((flat | ~active & curves_down) & needed, turns, 0).astype(jnp.int32),
        loose=flat & ~determined,
        crowded=crowded,
        crowded_rows=crowded_rows,
    )


def _crowded(point: Point, chosen: Array, weakest: Curvature) -> tuple[Array, Array]:
    """Return these parameters and the sum of their supports, if they act on a few rows only.

    A row or two more than parameters determine nothing if they are too light to give the curvature.
    """
    if point.support is None:
        return jnp.zeros_like(chosen), jnp.full_like(point.cost, jnp.inf)
    support = select(chosen, point.support, 0)
    count, rows, wide = totals(chosen.astype(support.dtype), support, support > limits.FEW_ROWS)
    crowded = ~wide & (rows > 0) & ((rows <= count * count) | _is_unsupported(weakest))
    return chosen & crowded, select(crowded, rows, jnp.inf)


def _is_unsupported(weakest: Curvature) -> Array:
    return weakest.squares < limits.UNSUPPORTED_CURVATURE * weakest.value


def _ran_off(evidence: Evidence, start: Array, weakest: Curvature, eps: float) -> Array:
    """Tell whether parameters have grown along a level direction, until rounding hid an asymptote.

    Others may have lagged behind them, or dwindled to make up for them, and at another rate, as where only
    a * b**2 matters. So then it is enough that each has moved the right way. Between parameters that are
    truly redundant, steps cross the null space, and move so far along it only from an absurd start.
    """
    x, norms = evidence.point.model.x, evidence.subproblem.norms
    way, direction = x * norms, weakest.direction * norms
    growth, takes_part = jnp.abs(x) / typical_size(start, start), direction**2 > 1 - limits.PARALLEL**2
    grown = select(growth > limits.RUN_OFF, way, 0)
    followed = select(takes_part & (growth > limits.FOLLOWED), way, grown)
    moved = select(takes_part & (limits.RUN_OFF * jnp.abs(x) < jnp.abs(start)), -way, followed)
    along, square, agreement = totals(grown * direction, grown**2, jnp.sign(moved * direction) * direction**2)
    needed = select(jnp.abs(agreement) > limits.PARALLEL**2, 1 - limits.PARALLEL**2, limits.PARALLEL**2)
    # So slight a curvature may come from standing a rounding error off the floor of a curved valley.
    spurious = (weakest.value <= eps**0.5) & _is_unsupported(weakest)
    level = weakest.null | spurious | (weakest.value * square / 2 <= limits.VISIBLE_RISE * evidence.error)
    return level & (along**2 > needed * square)
