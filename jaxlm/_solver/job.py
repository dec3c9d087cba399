"""Choosing the loop: one for a fit alone, and a pool on each device as soon as `vmap` makes it many."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, PartitionSpec

from jaxlm._fit import Lanes
from jaxlm._jaxpr.placement import mesh_of, types_of
from jaxlm._jaxpr.settings import unchecked
from jaxlm._linalg.lanes import is_small
from jaxlm._solver.loops import Batch, Level, run_alone, run_in_turn, run_pool
from jaxlm._solver.stage import Stage

# What a pool's working arrays may fill. On a CPU: half a core's cache, or up to a share of the outer cache
# if that leaves too few lanes. With 32 lanes and 11 parameters, overheads made a fit three times slower.
_CPU_BYTES = 2**19, 2**22
_MIN_CPU_LANES = 128
# A narrower pool repays its compiling only if it has this many times fewer lanes.
_NARROWING = 4


@dataclasses.dataclass(frozen=True)
class Job:
    """Stages to run, one after another, on the record that `begin` makes of a fit.

    Attributes:
      begin: returns the first record of one fit.
      stages: each takes the records that the one before left waiting.
      lane_bytes: about how much memory a pass needs for one fit.
      pooled: whether the fits of a batch share a pool, or go in turn.
      min_pooled: on a CPU, fewer starts of one problem than this go in turn anyway.
    """

    begin: Callable[[Any], Any]
    stages: tuple[Stage, ...]
    lane_bytes: int
    pooled: bool = True
    min_pooled: int = 0

    def __call__(self, fit: Any) -> Any:
        """Return the last record. This has no derivative: stop the gradients of `fit` first."""
        return self._mappable(())(fit)

    def _mappable(self, levels: tuple[Level, ...]) -> Callable[[Any], Any]:
        @custom_vmap
        def run(fits: Any) -> Any:
            return on_each_device(self._many, Batch(fits, levels)) if levels else self._one(fits)

        @run.def_vmap
        @unchecked
        def _(size: int, mapped: list[Any], fits: Any) -> tuple[Any, Any]:
            records = self._mappable((Level(size, tuple(jax.tree.leaves(mapped))), *levels))(fits)
            return records, jax.tree.map(lambda _: True, records)

        return run

    def _one(self, fit: Any) -> Any:
        return functools.reduce(
            lambda record, stage: run_alone(stage, Lanes.alone(fit), record), self.stages, self.begin(fit)
        )

    def _many(self, batch: Batch) -> Any:
        records = batch.map(self.begin)
        for stage in self.stages if batch.count else ():
            with jax.named_scope(type(stage).__name__):
                records = self._pool(stage, batch, records)
        return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[1:]), records)

    def _pool(self, stage: Stage, batch: Batch, records: Any) -> Any:
        def run(width: int, *narrower: int) -> Any:
            if width == 1 or not self.pooled:
                return run_in_turn(stage, batch, records)
            return run_pool(stage, batch, records, (width, *narrower))

        cached, limit, wide, *narrower = (
            _lanes_within(budget, self.lane_bytes) for budget in (*_CPU_BYTES, *stage.budgets)
        )
        # A batch of symbolic size gets the full width, in which some lanes may stay idle.
        wide = wide if jax.export.is_symbolic_dim(batch.count) else min(wide, batch.count)
        narrower = [width for width in narrower if _NARROWING * width <= wide]
        on_cpu = min(max(cached, _MIN_CPU_LANES), limit, stage.max_lanes, wide)
        if is_small(batch.count, self.min_pooled - 1) and batch.shares_inputs:
            on_cpu = 1
        if on_cpu == wide or not self.pooled:
            return run(on_cpu)
        return lax.platform_dependent(cpu=lambda: run(on_cpu), default=lambda: run(wide, *narrower))


def _lanes_within(budget: int, lane_bytes: int) -> int:
    return 1 << max((budget // lane_bytes).bit_length() - 1, 0)


Split = tuple[str, ...]


def on_each_device(solve: Callable[[Batch], Any], batch: Batch) -> Any:
    """Return `solve(batch)`, whose leaves lead with the batch's shape, with no collective in its loops.

    Left to the compiler, a pool's gathers would collect the whole batch on every device.
    """
    leaves, tree = jax.tree.flatten(batch.fits)
    mesh = mesh_of(types_of(leaves))
    splits = _with_auto_axes(mesh, batch, _explicit_splits(batch))
    axes = {axis for split in splits for axis in split} | set(mesh.auto_axes)
    if not axes or not batch.count:
        return solve(batch)
    levels = tuple(
        Level(level.size // _devices(mesh, split), level.mapped)
        for level, split in zip(batch.levels, splits, strict=True)
    )
    specs = [
        PartitionSpec(
            *(split or None for level, split in zip(levels, splits, strict=True) if level.mapped[n])
        )
        for n in range(len(leaves))
    ]
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(
            lambda *shares: solve(Batch(jax.tree.unflatten(tree, shares), levels)),
            in_specs=tuple(specs),
            out_specs=PartitionSpec(*(split or None for split in splits)),
            axis_names=axes,
            check_vma=False,
        )(*leaves)


def _explicit_splits(batch: Batch) -> list[Split]:
    """Return the Explicit mesh axes along which each level is split."""
    splits: list[Split] = [()] * len(batch.levels)
    for number, aval in enumerate(types_of(batch.fits)):
        depths = [depth for depth, level in enumerate(batch.levels) if level.mapped[number]]
        for depth, axes in zip(depths, aval.sharding.spec, strict=False):
            if axes is not None:
                splits[depth] = axes if isinstance(axes, tuple) else (axes,)
    return splits


def _with_auto_axes(mesh: AbstractMesh, batch: Batch, splits: list[Split]) -> list[Split]:
    """Give each Auto axis to the outermost level that it divides. A type does not show where it is used."""
    for axis in mesh.auto_axes:
        for depth, level in enumerate(batch.levels):
            if level.size % _devices(mesh, (*splits[depth], axis)) == 0:
                splits[depth] = (*splits[depth], axis)
                break
    return splits


def _devices(mesh: AbstractMesh, split: Split) -> int:
    return math.prod(mesh.shape[axis] for axis in split)
