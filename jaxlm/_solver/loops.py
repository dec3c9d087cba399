"""The loops: for one fit, for many in turn, and for a pool, in which a finished fit makes room for the next.

`vmap` of a `while_loop` would run every fit until the slowest ends, with the whole batch passing through
memory on each step. A pool stays in the cache, and a slow fit holds up one lane.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm._fit import Lanes
from jaxlm._jaxpr.lanewise import lanewise
from jaxlm._linalg.lanes import row_at, select, totals
from jaxlm._solver.stage import Stage
from jaxlm._status import RUNNING, WAITING


class Level(NamedTuple):
    """One `vmap`: its length, and which leaves of the fit it maps."""

    size: int
    mapped: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Batch:
    """Many fits. A leaf has a leading axis for each level that maps it, and is never broadcast.

    Attributes:
      fits: a pytree with an `inputs` field.
      levels: outermost first.
    """

    fits: Any
    levels: tuple[Level, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(level.size for level in self.levels)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def shares_inputs(self) -> bool:
        """Whether all are one problem, as from many starts."""
        tree = jax.tree.structure(self.fits)
        return not any(
            any(jax.tree.leaves(jax.tree.unflatten(tree, level.mapped).inputs)) for level in self.levels
        )

    def map(self, function: Callable[[Any], Any]) -> Any:
        """Return `function(fit)` for every fit, along one leading axis."""
        tree = jax.tree.structure(self.fits)
        for level in reversed(self.levels):
            axes = jax.tree.unflatten(tree, [0 if mapped else None for mapped in level.mapped])
            function = jax.vmap(function, (axes,), axis_size=level.size)
        depth = len(self.levels)
        return jax.tree.map(lambda leaf: leaf.reshape(self.count, *leaf.shape[depth:]), function(self.fits))

    def lanes(self, index: Array) -> Lanes:
        """Return the fits with these numbers, lanes last."""
        fit, mapped = self._pick(index, take)

        def each(function: Callable[..., Any], *arrays: Any) -> Any:
            flags = mapped.inputs, jax.tree.map(lambda _: True, arrays)
            return lanewise(function, (fit.inputs, *arrays), flags, len(index))

        broadcastable = jax.tree.map(lambda leaf, own: leaf if own else leaf[..., None], fit, mapped)
        return Lanes(broadcastable, each, index, mapped.inputs)

    def lane(self, index: Array) -> Lanes:
        """Return the one fit with this number."""
        return Lanes.alone(self._pick(index, _row)[0], index)

    def _pick(self, index: Array, gather: Callable[[Array, Any], Array]) -> tuple[Any, Any]:
        """Return the fits with these numbers, and which of their leaves differ by fit."""
        leaves, tree = jax.tree.flatten(self.fits)
        places = jnp.unravel_index(index, self.shape) if len(self.levels) > 1 else (index,)
        picks = [
            tuple(place for place, level in zip(places, self.levels, strict=True) if level.mapped[number])
            for number in range(len(leaves))
        ]
        taken = [gather(leaf, pick) if pick else leaf for leaf, pick in zip(leaves, picks, strict=True)]
        return jax.tree.unflatten(tree, taken), jax.tree.unflatten(tree, list(map(bool, picks)))


def _row(array: Array, index: tuple[Array, ...]) -> Array:
    return functools.reduce(row_at, index, array)


def take(array: Array, index: Any) -> Array:
    """Gather from the leading axes, and put the lanes last."""
    rows = array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return rows.transpose(*range(1, rows.ndim), 0)


class _Pool(NamedTuple):
    records: Any
    taken: Array
    number: Array
    record: Any
    state: Any


def run_pool(stage: Stage, batch: Batch, records: Any, widths: Sequence[int]) -> Any:
    """Run a stage on every waiting record. `records` has one leading axis, over the batch.

    The pool takes each of the widths in turn, and narrows once all that is left fits the next.
    """
    queue, index = _queue(records.status == WAITING), jnp.zeros(widths[0], jnp.int32)
    record = jax.tree.map(lambda leaf: jnp.full((*leaf.shape[1:], widths[0]), WAITING, leaf.dtype), records)
    pool = _Pool(records, jnp.int32(0), index, record, stage.init(batch.lanes(index), record))
    for width in widths[1:]:
        pool = _narrowed(_drained(stage, batch, queue, pool, width), width)
    return _drained(stage, batch, queue, pool, 0).records


def _narrowed(pool: _Pool, width: int) -> _Pool:
    """Return a pool of the busy lanes, and as many idle ones as make up the width."""
    busy = pool.record.status == RUNNING
    lanes, count = _queue(busy)
    number, record, state = jax.tree.map(lambda leaf: leaf[..., lanes[:width]], pool[2:])
    status = jnp.where(jnp.arange(width) < count, record.status, WAITING)
    return _Pool(pool.records, pool.taken, number, record._replace(status=status), state)


def _drained(stage: Stage, batch: Batch, queued: tuple[Array, Array], pool: _Pool, left: int) -> _Pool:
    """Step and refill a pool until no more than `left` fits are busy or waiting."""
    (queue, waiting), count, width = queued, batch.count, len(pool.number)
    refill_at = max(width // 4, 1)

    def unfinished(pool: _Pool) -> Array:
        return waiting - pool.taken + jnp.sum(pool.record.status == RUNNING, dtype=jnp.int32) > left

    def refill_and_step(pool: _Pool) -> _Pool:
        busy = pool.record.status == RUNNING
        place = pool.taken + _count_before(~busy)
        begin = ~busy & (place < waiting)
        index = jnp.where(begin, take(queue, jnp.minimum(place, count - 1)), pool.number)
        taken = pool.taken + jnp.sum(begin, dtype=jnp.int32)
        lanes = batch.lanes(index)
        # An idle lane holds a record too, so that the function is only ever called inside its box.
        record = select(busy, pool.record, jax.tree.map(lambda leaf: take(leaf, index), pool.records))
        min_busy = jnp.where(taken < waiting, width - refill_at, left)

        def is_busy(carry: tuple[Any, Any, Array]) -> Array:
            beginning, running = totals(carry[2], (carry[0].status == RUNNING).astype(jnp.int32))
            return beginning | (running > min_busy)

        def step(carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            return *stage.step(lanes, *carry), jnp.zeros_like(begin)

        record, state, _ = lax.while_loop(
            is_busy,
            step,
            (record, pool.state, begin),
        )
        target = jnp.where(busy | begin, index, count)
        records = jax.tree.map(lambda whole, leaf: _put(whole, target, leaf), pool.records, record)
        return _Pool(records, taken, index, record, state)

    return lax.while_loop(unfinished, refill_and_step, pool)


def run_alone(stage: Stage, lanes: Lanes, record: Any) -> Any:
    """Run a stage on one record, if that is waiting, until the stage is done with it."""

    def step(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        record, state, begin = carry
        return *stage.step(lanes, record, state, begin), begin & False

    start = record, stage.init(lanes, record), record.status == WAITING
    return lax.while_loop(lambda carry: carry[2] | (carry[0].status == RUNNING), step, start)[0]


def run_in_turn(stage: Stage, batch: Batch, records: Any) -> Any:
    """Run a stage on every waiting record, one after another."""
    queue, waiting = _queue(records.status == WAITING)

    def solve(place: Array, records: Any) -> Any:
        index = row_at(queue, place)
        record = run_alone(stage, batch.lane(index), jax.tree.map(lambda leaf: row_at(leaf, index), records))
        put = functools.partial(
            lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(put, records, record)

    return lax.fori_loop(jnp.int32(0), waiting, solve, records)


def _queue(waiting: Array) -> tuple[Array, Array]:
    """Return the numbers of the waiting fits, and how many there are."""
    count = jnp.sum(waiting, dtype=jnp.int32)
    everyone = jnp.arange(waiting.size, dtype=jnp.int32)

    def compact() -> Array:
        return _put(everyone, jnp.where(waiting, _count_before(waiting), waiting.size), everyone)

    return lax.cond((count == 0) | (count == waiting.size), lambda: everyone, compact), count


def _count_before(marked: Array) -> Array:
    return jnp.cumsum(marked, dtype=jnp.int32) - marked


def _put(whole: Array, index: Array, lanes_last: Array) -> Array:
    return whole.at[index].set(jnp.moveaxis(lanes_last, -1, 0), mode="drop", wrap_negative_indices=False)
