"""Finding the terms of a sum in the data.

The linear coefficients are always solved for. Terms are placed one at a time, each at the candidate that
lowers the cost most, with a few damped Gauss-Newton steps for all of them in between. A greedy choice may be
wrong, as when one broad peak covers two. So each kind of term then gets one more than it needs, from the
candidates or by splitting one in two, and loses the one that is missed least. Several peaks are placed three
times: freely, all upright and all inverted, since the valley between two passes for a dip.

All this is one loop over a schedule that is fixed in advance, so it compiles once and suits `vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._flat import unflattened
from jaxlm._linalg.factor import definite_root
from jaxlm._linalg.lanes import diagonal, select
from jaxlm.models._grid import Grid
from jaxlm.models._shape import Shape

# Steps after a term is placed, after a spare one is, after one is dropped, and at the end.
_STEPS_PLACED, _STEPS_SPARE, _STEPS_DROPPED, _STEPS_LAST = 2, 3, 1, 1
# The damping at first, and its factors after a gain and after a loss. It is a share of the cost, so that
# steps along a narrow valley, as between decays, lengthen as the fit gets close.
_DAMPING, _AFTER_GAIN, _AFTER_LOSS = 0.1, 0.5, 10.0
# In rounding units: what keeps equal columns from breaking a factorisation.
_RIDGE = 32
# A candidate that the other columns explain but for this share would need huge amplitudes that cancel.
_MIN_NOVELTY = 1e-4
# One whose squared length is less lies among missing points, and its gain is mostly underflow.
_MIN_LENGTH = 1e-24
# While peaks are first placed, a candidate's gain is divided by this power of its width. Of two equal peaks
# that are just resolved, one then wins over a broad candidate that covers both. Spare terms have no such
# bias, so a faint broad peak still displaces a spike of noise.
_NARROW = 0.6


class Group(NamedTuple):
    """Like terms.

    Attributes:
      shape: what stands for each of them.
      size: how many there are.
      weights: those of the points, times whatever multiplies these terms.
      pinned: the coordinates that the user gave, by name.
      ranges: the user's bounds on the anchors, by name.
      sign: that which the user's starts or bounds give the amplitudes, or 0.
    """

    shape: Shape
    size: int
    weights: Array
    pinned: dict[str, Any]
    ranges: dict[str, tuple[Any, Any]]
    sign: Any

    @property
    def anchors(self) -> list[Any] | None:
        names = self.shape._coordinates[: self.shape._anchors]
        return [self.pinned[name] for name in names] if self.pinned.keys() >= set(names) else None

    def within(self, coordinates: Array) -> Array:
        """Return the coordinates inside the user's bounds."""
        if not self.ranges:
            return coordinates
        named = zip(self.shape._coordinates, coordinates, strict=True)
        return jnp.stack([jnp.clip(value, *self.ranges.get(name, (None, None))) for name, value in named])

    @property
    def precedence(self) -> tuple[bool, bool]:
        """Terms that the user placed come first, and then the broad ones."""
        return not (self.anchors or self.ranges), self.shape._is_local


class Slots(NamedTuple):
    """The terms of a group: their coordinates, shape (coordinates, slots), and which slots are in use."""

    coordinates: Array
    used: Array


class State(NamedTuple):
    """Terms, and the linear fit that goes with them. `root` is W, with WW' the inverse of the Gram matrix."""

    slots: tuple[Slots, ...]
    coefficients: Array
    root: Array
    cost: Array


class Found(NamedTuple):
    """The terms of a group, along the last axis of each array.

    Attributes:
      coefficients: a row for each column of the shape.
      coordinates: a row for each.
      used: which slots hold a term.
      sizes: the squared length of each term.
      stiffness: like the coordinates. Forcing one to change by d raises chi-squared by about d² times this.
    """

    coefficients: Array
    coordinates: Array
    used: Array
    sizes: Array
    stiffness: Array


def _root(gram: Array) -> Array:
    """Return W, with WW' the inverse. Columns of zeros get zeros."""
    lengths, eps = diagonal(gram), np.finfo(gram.dtype).eps
    scales = jnp.where(lengths > np.finfo(gram.dtype).tiny / eps, lax.rsqrt(lengths), 0)
    unit = jnp.where(np.eye(len(gram), dtype=bool), 1 + _RIDGE * eps, gram * scales * scales[:, None])
    return scales[:, None] * definite_root(unit)


class Turn(NamedTuple):
    """One entry of the schedule.

    Attributes:
      action: proposes the terms.
      place: the group that it acts on; None for a step, which alone may be rejected.
      is_placing: whether the terms are still being placed. The user's widths hold for that long.
      is_complete: whether it leaves as many terms as are needed.
      sign: that of a peak which it adds; 0 for either.
      resumes: whether it starts from the best complete state so far.
    """

    action: Callable[..., tuple[Slots, ...]]
    place: int | None
    is_placing: bool
    is_complete: bool
    sign: int = 0
    resumes: bool = False


class Mode(NamedTuple):
    """What an action is told beside the state. See `Turn`."""

    damping: Array
    is_placing: Array
    sign: Array


class Search:
    """One sum and its data.

    Attributes:
      grid: the points.
      y: the data, weighted, and at most 1.
      fixed: the weighted columns that depend on no coordinate, shape (columns, points).
      groups: the other terms.
    """

    def __init__(self, grid: Grid, y: Array, fixed: Array, groups: Sequence[Group]) -> None:
        self.grid, self.y, self.fixed, self.groups = grid, y, fixed, groups
        self.is_sum = sum(group.size for group in groups) > 1

    def run(self, refines: bool) -> tuple[Array, list[Found]]:
        """Return the coefficients of the fixed columns, and the terms of each group.

        `refines` asks for steps even if a term is alone: its misfit would spoil a function's coefficients.
        """
        if not self.groups:
            return self._fitted(()).coefficients, []
        if refines or self.is_sum or self.groups[0].shape._needs_steps:
            state = self._scheduled()
        else:
            lone = self._best(self.groups[0], self.fixed, self._fitted_to(self.fixed, ()))
            state = self._fitted((Slots(lone[:, None], jnp.ones(1, bool)),))
        return state.coefficients[: len(self.fixed)], self._found(state)

    def _schedule(self) -> list[Turn]:
        def phase(action: Any, place: int, steps: int, *flags: bool) -> list[Turn]:
            return [Turn(action, place, *flags)] + [Turn(self._step, None, *flags)] * steps

        order = sorted(enumerate(self.groups), key=lambda pair: pair[1].precedence)
        turns = []
        for place, group in order:
            turns += phase(self._add, place, _STEPS_PLACED, True, False) * group.size
        # Those that the user placed came first, when the others were still in their way.
        for place in [place for place, group in order if group.anchors and self.is_sum]:
            turns += phase(self._drop, place, 0, True, False)
            turns += phase(self._add, place, _STEPS_PLACED, True, False)
        turns[-1] = turns[-1]._replace(is_complete=True)
        if sum(group.size for group in self.groups if group.shape._is_local) > 1:
            afresh = [Turn(self._clear, 0, True, False), *turns]
            turns += [turn._replace(sign=sign) for sign in (1, -1) for turn in afresh]
        placed = len(turns)
        for place, group in order[::-1]:
            splits = [self._split] * bool(group.shape._split and group.size > 1)
            for action in [self._add] * max(group.size - 1, 1) + splits if self._has_spare(group) else []:
                turns += phase(action, place, _STEPS_SPARE, False, False)
                turns += phase(self._drop, place, _STEPS_DROPPED, False, True)
        turns += [Turn(self._step, None, False, True)] * _STEPS_LAST
        turns[placed] = turns[placed]._replace(resumes=True)
        return turns

    def _has_spare(self, group: Group) -> bool:
        return self.is_sum and not group.anchors

    def _scheduled(self) -> State:
        # The first turn only fits the fixed columns. Inside the loop that needs no second copy of the code.
        turns = [Turn(self._clear, 0, True, False), *self._schedule()]
        kinds = list(dict.fromkeys(turn[:2] for turn in turns))
        branches = [functools.partial(action, place) for action, place in kinds]

        def take(carry: Any, entry: Any) -> Any:
            (state, best, damping), (kind, is_step, is_placing, is_complete, sign, resumes) = carry, entry
            state = select(resumes & jnp.isfinite(best.cost), best, state)
            trial = self._fitted(lax.switch(kind, branches, state, Mode(damping, is_placing, sign)))
            gains = trial.cost < state.cost
            state = select(gains | ~is_step & jnp.isfinite(trial.cost), trial, state)
            damping = jnp.where(is_step, damping * jnp.where(gains, _AFTER_GAIN, _AFTER_LOSS), _DAMPING)
            best = select(is_complete & ~(best.cost <= state.cost), state, best)
            return (state, best, damping), None

        empty, zeros = tuple(map(self._empty, self.groups)), functools.partial(jnp.zeros, dtype=self.y.dtype)
        size = len(self.fixed) + sum(g.shape._column_count * self._slot_count(g) for g in self.groups)
        first = State(empty, zeros(size), zeros((size, size)), zeros(()) + np.inf)
        entries = [(np.int32(kinds.index(turn[:2])), turn.place is None, *turn[2:]) for turn in turns]
        schedule = tuple(map(np.array, zip(*entries, strict=True)))
        (_, best, _), _ = lax.scan(take, (first, first, zeros(())), schedule)
        return best

    def _slot_count(self, group: Group) -> int:
        return group.size + self._has_spare(group)

    def _empty(self, group: Group) -> Slots:
        count = self._slot_count(group)
        harmless = jnp.array([high for _, high in group.shape._limits(self.grid)], self.y.dtype)
        return Slots(jnp.tile(harmless[:, None], count), jnp.zeros(count, bool))

    def _columns(self, group: Group, coordinates: Any, used: Any) -> Array:
        """Return the weighted columns of a group, shape (columns of one term, slots, points)."""
        columns = group.shape._columns(self.grid, self.grid.x, *(each[:, None] for each in coordinates))
        return jnp.where(used[:, None], jnp.stack(columns) * group.weights, 0)

    def _basis(self, slots: Sequence[Slots]) -> Array:
        blocks = (self._columns(group, *each) for group, each in zip(self.groups, slots, strict=True))
        return jnp.concatenate([self.fixed, *(block.reshape(-1, len(self.y)) for block in blocks)])

    def _by_group(self, vector: Array, slots: Sequence[Slots]) -> list[Array]:
        """Split what goes with the basis into arrays of shape (columns of one term, slots)."""
        shapes = [(g.shape._column_count, len(each.used)) for g, each in zip(self.groups, slots, strict=True)]
        return unflattened(tuple(shapes), vector[len(self.fixed) :])

    def _fitted_to(self, basis: Array, slots: tuple[Slots, ...]) -> State:
        if not len(basis):
            return State(slots, jnp.zeros(0, basis.dtype), jnp.zeros((0, 0), basis.dtype), self.y @ self.y)
        root = _root(basis @ basis.T)
        coefficients = root @ ((basis @ self.y) @ root)
        return State(slots, coefficients, root, jnp.sum((self.y - coefficients @ basis) ** 2))

    def _fitted(self, slots: tuple[Slots, ...]) -> State:
        return self._fitted_to(self._basis(slots), slots)

    def _best(self, group: Group, basis: Array, state: State, bias: Any = 0) -> Array:
        """Return the coordinates of the candidate that, with the basis, leaves the least cost."""
        shape, residuals = group.shape, self.y - state.coefficients @ basis
        best = shape._proposal(self.grid, residuals * group.weights, group.weights**2)
        if best is None:
            each = jnp.broadcast_arrays(*shape._candidates(self.grid, group.anchors))
            candidates = jnp.stack(each, dtype=self.y.dtype).reshape(len(each), -1)
            (table,) = shape._columns(self.grid, self.grid.cells, *candidates[:, :, None])
            rows = jnp.vstack([residuals, state.root.T @ basis]) * group.weights
            gains = self._gains(group, table, rows)
            if shape._is_local:
                gains /= (jnp.maximum(jnp.sum(table**2, axis=1), 1) ** bias).astype(gains.dtype)
            for name, (low, high) in group.ranges.items():
                values = candidates[shape._coordinates.index(name)]
                gains = jnp.where((values >= low) & (values <= high), gains, -1)
            best = candidates[:, jnp.argmax(gains)]
        named = zip(shape._coordinates, best, strict=True)
        return group.within(jnp.array([group.pinned.get(name, value) for name, value in named], self.y.dtype))

    def _gains(self, group: Group, table: Array, rows: Array) -> Array:
        """Return how much each row of the table would lower the cost.

        `rows` are the residuals and an orthonormal basis, weighted once more.
        """
        # These products are most of the work. All is at most 1, and only the best few gains matter.
        table = table.astype(np.float32)
        rows, mass = (self.grid.pooled(each.astype(np.float32)) for each in (rows, group.weights**2))
        (pull, *overlaps), lengths = rows @ table.T, mass @ (table**2).T
        novelty = jnp.maximum(lengths - sum(each**2 for each in overlaps), _MIN_NOVELTY * lengths)
        return jnp.where((lengths > _MIN_LENGTH) & (pull * group.sign >= 0), pull**2 / novelty, 0)

    def _clear(self, place: int, state: State, mode: Mode) -> tuple[Slots, ...]:
        return tuple(map(self._empty, self.groups))

    def _add(self, place: int, state: State, mode: Mode) -> tuple[Slots, ...]:
        coordinates, used = state.slots[place]
        group = self.groups[place]
        if group.shape._is_local and not group.anchors:
            group = group._replace(sign=jnp.where(group.sign == 0, mode.sign, group.sign).astype(np.float32))
        best = self._best(group, self._basis(state.slots), state, _NARROW * mode.is_placing)
        chosen = np.arange(len(used)) == jnp.argmin(used)
        return _with(state.slots, place, Slots(jnp.where(chosen, best[:, None], coordinates), used | chosen))

    def _losses(self, state: State) -> list[Array]:
        """Return for each group how much the cost would rise without each of its terms."""
        variances = jnp.sum(state.root**2, axis=1)
        losses = jnp.where(variances > 0, state.coefficients**2 / variances, 0)
        return [each.sum(axis=0) for each in self._by_group(losses, state.slots)]

    def _drop(self, place: int, state: State, mode: Mode) -> tuple[Slots, ...]:
        coordinates, used = state.slots[place]
        kept = np.arange(len(used)) != jnp.argmin(self._losses(state)[place])
        return _with(state.slots, place, Slots(coordinates, kept))

    def _split(self, place: int, state: State, mode: Mode) -> tuple[Slots, ...]:
        """Split the term that is largest, and that others cancel most. Two peaks pass for one with a dip."""
        group, (coordinates, used) = self.groups[place], state.slots[place]
        amounts = self._by_group(state.coefficients, state.slots)[place][:, :, None]
        sizes = jnp.sum((amounts * self._columns(group, coordinates, used)) ** 2, axis=(0, 2))
        parent = jnp.argmax(jnp.where(sizes > 0, sizes * (sizes / self._losses(state)[place]), 0))
        first, second = np.array(group.shape._split, self.y.dtype)[:, : len(coordinates), None]
        is_child = ~used | (np.arange(len(used)) == parent)
        steps = jnp.where(is_child, jnp.where(used, first, second), 0)
        moved = self._moved(group, jnp.where(used, coordinates, coordinates[:, parent, None]), steps)
        return _with(state.slots, place, Slots(moved, jnp.ones_like(used)))

    def _moved(self, group: Group, coordinates: Array, steps: Array) -> Array:
        """Return the coordinates after these steps, within their limits unless they have not moved."""
        moved, limits = group.shape._moved(self.grid, coordinates, steps), group.shape._limits(self.grid)
        inside = jnp.stack([jnp.clip(value, *pair) for value, pair in zip(moved, limits, strict=True)])
        return jnp.where(steps == 0, coordinates, group.within(inside))

    def _linearised(self, state: State, is_placing: Any) -> tuple[Array, Array]:
        """Return the basis followed by the slope along each coordinate of each slot, and the residuals."""
        basis, slopes = self._basis(state.slots), []
        amounts = self._by_group(state.coefficients, state.slots)
        for group, slots, amount in zip(self.groups, state.slots, amounts, strict=True):
            for place, name in enumerate(group.shape._coordinates):
                # A term that was placed a little aside must settle before the others take what it leaves.
                is_held = name in group.pinned and place >= group.shape._anchors
                zero = jnp.zeros(len(slots.used), self.y.dtype)
                moved = functools.partial(self._moved_columns, group, slots, place)
                slope = jax.jvp(moved, (zero,), (zero + (~is_placing if is_held else 1),))[1]
                slopes.append(sum(a[:, None] * each for a, each in zip(amount, slope, strict=True)))
        return jnp.concatenate([basis, *slopes]), self.y - state.coefficients @ basis

    def _moved_columns(self, group: Group, slots: Slots, place: int, step: Array) -> Array:
        coordinates = list(slots.coordinates)
        coordinates[place] = group.shape._moved(self.grid, coordinates, [step] * len(coordinates))[place]
        return self._columns(group, coordinates, slots.used)

    def _by_coordinate(self, vector: Array, state: State) -> list[Array]:
        """Split what goes with the slopes into arrays shaped like each group's coordinates."""
        shapes = tuple(each.coordinates.shape for each in state.slots)
        return unflattened(shapes, vector[len(state.coefficients) :])

    def _step(self, _: None, state: State, mode: Mode) -> tuple[Slots, ...]:
        rows, residuals = self._linearised(state, mode.is_placing)
        is_damped = np.diag(np.arange(len(rows)) >= len(state.coefficients))
        root = _root(rows @ rows.T + jnp.where(is_damped, mode.damping * state.cost, 0))
        steps = self._by_coordinate(jnp.clip(root @ ((rows @ residuals) @ root), -1, 1), state)
        triples = zip(self.groups, state.slots, steps, strict=True)
        return tuple(
            Slots(self._moved(group, now.coordinates, step), now.used) for group, now, step in triples
        )

    def _found(self, state: State) -> list[Found]:
        """Describe the terms. Whatever the caller does not read is never computed."""
        rows, _ = self._linearised(state, np.False_)
        gram = rows @ rows.T
        variances = jnp.sum(_root(gram) ** 2, axis=1) * state.cost / len(self.y)
        stiffness = self._by_coordinate(1 / jnp.maximum(variances, np.finfo(gram.dtype).eps ** 2), state)
        sizes = self._by_group(diagonal(gram)[: len(state.coefficients)] * state.coefficients**2, state.slots)
        parts = self._by_group(state.coefficients, state.slots), state.slots, sizes, stiffness
        return [Found(c, *slots, size.sum(axis=0), k) for c, slots, size, k in zip(*parts, strict=True)]


def _with(slots: tuple[Slots, ...], place: int, changed: Slots) -> tuple[Slots, ...]:
    return *slots[:place], changed, *slots[place + 1 :]
