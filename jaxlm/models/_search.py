"""Finding the terms of a sum in the data.

The linear coefficients are always solved for. Terms are placed one at a time, each at the candidate that
lowers the cost most, with a few damped Gauss-Newton steps for all of them in between. A greedy choice may be
wrong, as when one broad peak covers two. So each kind of term then gets one more than it needs, and loses
the one that is missed least.

All this is one loop over a schedule that is fixed in advance, so it compiles once and suits `vmap`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._linalg.factor import definite_root
from jaxlm._linalg.lanes import diagonal, select
from jaxlm.models._grid import Grid
from jaxlm.models._shape import Shape

# Steps after a term is placed, after a spare one is, and after one is dropped.
_STEPS_PLACED, _STEPS_SPARE, _STEPS_DROPPED = 2, 3, 2
# Marquardt's damping at first, and its factors after a gain and after a loss. With so few steps, a loss must
# make the next one much shorter.
_DAMPING, _AFTER_GAIN, _AFTER_LOSS = 1e-2, 0.1, 30.0
# In rounding units: what keeps equal columns from breaking a factorisation.
_RIDGE = 32
# A candidate that the other columns explain but for this share would need huge amplitudes that cancel.
_MIN_NOVELTY = 1e-4
# While peaks are first placed, a candidate's gain is divided by this power of its width. Of two equal peaks
# that are just resolved, one then wins over a broad candidate that covers both. Spare terms have no such bias,
# so a faint broad peak still displaces a spike of noise.
_NARROW = 0.6


class Group(NamedTuple):
    """Like terms.

    Attributes:
      shape: what stands for each of them.
      size: how many there are.
      weights: those of the points, times whatever multiplies these terms.
      pinned: the coordinates that the user gave, by name.
    """

    shape: Shape
    size: int
    weights: Array
    pinned: dict[str, Any]

    @property
    def anchors(self) -> list[Any] | None:
        names = self.shape._coordinates[: self.shape._anchors]
        return [self.pinned[name] for name in names] if self.pinned.keys() >= set(names) else None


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


Action = Callable[[State, Array, Array], tuple[Slots, ...]]


def _root(gram: Array, damping: Any = 0) -> Array:
    """Return W, with WW' the inverse. Columns of zeros get zeros."""
    lengths, eps = diagonal(gram), np.finfo(gram.dtype).eps
    scales = jnp.where(lengths > np.finfo(gram.dtype).tiny / eps, lax.rsqrt(lengths), 0)
    unit = jnp.where(
        np.eye(len(gram), dtype=bool), 1 + _RIDGE * eps + damping, gram * scales * scales[:, None]
    )
    return scales[:, None] * definite_root(unit)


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

    def run(self) -> tuple[Array, list[Found]]:
        """Return the coefficients of the fixed columns, and the terms of each group."""
        if not self.groups:
            return self._fitted(()).coefficients, []
        if self.is_sum or self.groups[0].shape._needs_steps:
            state = self._scheduled()
        else:
            lone = self._best(self.groups[0], self.fixed, self._solved(self.fixed, ()))
            state = self._fitted((Slots(lone[:, None], np.ones(1, bool)),))  # type: ignore[arg-type]
        return state.coefficients[: len(self.fixed)], self._found(state)

    def _schedule(self) -> list[tuple[Any, ...]]:
        """Return the turns: an action, whether pins hold, and whether the terms are then as many as needed."""
        places = range(len(self.groups))
        order = sorted(places, key=lambda n: (self.groups[n].anchors is None, self.groups[n].shape._is_local))
        turns: list[tuple[Any, ...]] = []
        for place in order:
            placing = [(self._add, place)] + [(self._step, None)] * _STEPS_PLACED
            turns += [(action, True, False) for action in placing] * self.groups[place].size
        turns[-1] = turns[-1][0], True, True
        for place in order[::-1]:
            if self._has_spare(self.groups[place]):
                spare = [(self._add, place)] + [(self._step, None)] * _STEPS_SPARE
                dropped = [(self._drop, place)] + [(self._step, None)] * _STEPS_DROPPED
                exchange = [(each, False, False) for each in spare] + [
                    (each, False, True) for each in dropped
                ]
                turns += exchange * max(self.groups[place].size - 1, 1)
        # The user's starts may be rough, so in the end they may move too.
        return turns + [((self._step, None), False, True)] * _STEPS_DROPPED * (turns[-1][1])

    def _has_spare(self, group: Group) -> bool:
        return self.is_sum and group.anchors is None

    def _scheduled(self) -> State:
        actions, holds, complete = zip(*self._schedule(), strict=True)
        kinds = list(dict.fromkeys(actions))
        branches = [functools.partial(method, place) for method, place in kinds]

        def turn(carry: Any, entry: Any) -> Any:
            (state, best, damping), (kind, is_step, hold, is_complete) = carry, entry
            trial = self._fitted(lax.switch(kind, branches, state, damping, hold))
            gains = trial.cost < state.cost
            state = select(gains | ~is_step & jnp.isfinite(trial.cost), trial, state)
            damping = jnp.where(is_step, damping * jnp.where(gains, _AFTER_GAIN, _AFTER_LOSS), _DAMPING)
            best = select(is_complete & ~(best.cost <= state.cost), state, best)
            return (state, best, damping.astype(self.y.dtype)), None

        empty = tuple(map(self._empty, self.groups))
        # The first turn is a step that can only be taken, which spares the loop's body a second copy.
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(self._fitted, empty))
        first = blank._replace(slots=empty, cost=jnp.full((), np.inf, self.y.dtype))
        branches.append(lambda state, *_: state.slots)
        entries = (
            np.array([len(kinds), *map(kinds.index, actions)], np.int32),
            np.array([False, *(place is None for _, place in actions)]),
            np.array([True, *holds]),
            np.array([False, *complete]),
        )
        return lax.scan(turn, (first, first, jnp.zeros((), self.y.dtype)), entries)[0][1]

    def _empty(self, group: Group) -> Slots:
        count = group.size + self._has_spare(group)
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
        ends = itertools.accumulate((rows * count for rows, count in shapes), initial=len(self.fixed))
        return [vector[a:b].reshape(s) for (a, b), s in zip(itertools.pairwise(ends), shapes, strict=True)]

    def _solved(self, basis: Array, slots: tuple[Slots, ...]) -> State:
        if not len(basis):
            return State(slots, jnp.zeros(0, basis.dtype), jnp.zeros((0, 0), basis.dtype), self.y @ self.y)
        root = _root(basis @ basis.T)
        coefficients = root @ ((basis @ self.y) @ root)
        return State(slots, coefficients, root, jnp.sum((self.y - coefficients @ basis) ** 2))

    def _fitted(self, slots: tuple[Slots, ...]) -> State:
        return self._solved(self._basis(slots), slots)

    def _best(self, group: Group, basis: Array, state: State, bias: Any = 0) -> Array:
        """Return the coordinates of the candidate that, with the basis, leaves the least cost."""
        shape, grid = group.shape, self.grid
        residuals = self.y - state.coefficients @ basis if len(basis) else self.y
        best = shape._proposal(grid, residuals * group.weights, group.weights**2)
        if best is None:
            candidates = jnp.broadcast_arrays(*map(jnp.atleast_1d, shape._candidates(grid, group.anchors)))
            candidates = [each.astype(self.y.dtype) for each in candidates]
            (table,) = shape._columns(grid, grid.cells, *(each[:, None] for each in candidates))
            rows = jnp.concatenate([residuals[None], state.root.T @ basis]) if len(basis) else residuals[None]
            products = grid.pooled(rows * group.weights) @ table.T
            lengths = grid.pooled(group.weights**2) @ (table**2).T
            novelty = lengths - sum(each**2 for each in products[1:])
            gains = jnp.where(lengths > 0, products[0] ** 2 / jnp.maximum(novelty, _MIN_NOVELTY * lengths), 0)
            gains /= jnp.maximum(jnp.sum(table**2, axis=1), 1) ** (bias * shape._is_local)
            best = jnp.stack(candidates)[:, jnp.argmax(gains)]
        named = zip(shape._coordinates, best, strict=True)
        return jnp.array([group.pinned.get(name, value) for name, value in named], self.y.dtype)

    def _add(self, place: int, state: State, damping: Array, hold: Array) -> tuple[Slots, ...]:
        coordinates, used = state.slots[place]
        best = self._best(self.groups[place], self._basis(state.slots), state, _NARROW * hold)
        chosen = np.arange(len(used)) == jnp.argmin(used)
        return _with(state.slots, place, Slots(jnp.where(chosen, best[:, None], coordinates), used | chosen))

    def _drop(self, place: int, state: State, damping: Array, hold: Array) -> tuple[Slots, ...]:
        coordinates, used = state.slots[place]
        variances = jnp.sum(state.root**2, axis=1)
        losses = jnp.where(variances > 0, state.coefficients**2 / variances, 0)
        least = jnp.argmin(self._by_group(losses, state.slots)[place].sum(axis=0))
        return _with(state.slots, place, Slots(coordinates, np.arange(len(used)) != least))

    def _linearised(self, state: State, hold: Any) -> tuple[Array, Array]:
        """Return the basis followed by the slope along each coordinate of each slot, and the residuals."""
        basis, slopes = self._basis(state.slots), []
        amounts = self._by_group(state.coefficients, state.slots)
        for group, slots, amount in zip(self.groups, state.slots, amounts, strict=True):
            for place, name in enumerate(group.shape._coordinates):
                zero = jnp.zeros(len(slots.used), self.y.dtype)
                moved = functools.partial(self._moved_columns, group, slots, place)
                slope = jax.jvp(moved, (zero,), (zero + (~hold if name in group.pinned else 1),))[1]
                slopes.append(sum(a[:, None] * each for a, each in zip(amount, slope, strict=True)))
        return jnp.concatenate([basis, *slopes]), self.y - state.coefficients @ basis

    def _moved_columns(self, group: Group, slots: Slots, place: int, step: Array) -> Array:
        coordinates = list(slots.coordinates)
        coordinates[place] = group.shape._moved(self.grid, coordinates, [step] * len(coordinates))[place]
        return self._columns(group, coordinates, slots.used)

    def _by_coordinate(self, vector: Array, state: State) -> list[Array]:
        """Split what goes with the slopes into arrays shaped like each group's coordinates."""
        ends = np.cumsum([len(state.coefficients), *(each.coordinates.size for each in state.slots)])
        parts = zip(itertools.pairwise(ends), state.slots, strict=True)
        return [vector[a:b].reshape(each.coordinates.shape) for (a, b), each in parts]

    def _step(self, _: None, state: State, damping: Array, hold: Array) -> tuple[Slots, ...]:
        rows, residuals = self._linearised(state, hold)
        root = _root(rows @ rows.T, damping * (np.arange(len(rows)) >= len(state.coefficients)))
        steps = self._by_coordinate(jnp.clip(root @ ((rows @ residuals) @ root), -1, 1), state)
        result = []
        for group, (coordinates, used), step in zip(self.groups, state.slots, steps, strict=True):
            moved = zip(
                group.shape._moved(self.grid, coordinates, step), group.shape._limits(self.grid), strict=True
            )
            inside = jnp.stack([jnp.clip(value, *limits) for value, limits in moved])
            result.append(Slots(jnp.where(step == 0, coordinates, inside), used))
        return tuple(result)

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
