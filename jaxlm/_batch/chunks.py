"""Running a program over whole columns, a chunk per thread, so that reading and computing overlap."""

import collections
import contextlib
import dataclasses
import itertools
import os
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jaxlm._batch.arguments import Column
from jaxlm._jaxpr.cache import WHOLE_SOLVER, remembered
from jaxlm._jaxpr.program import Program
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_x64
from jaxlm._numpy.eager import Eager
from jaxlm._solve import deferred
from jaxlm._solve.hard_fits import MAX_ON_NUMPY

# What the chunks in progress may fill together, by an estimate that is good to a small factor.
_CPU_BYTES = 2**26
_ACCELERATOR_BYTES = 2**30
# Many turns for each thread even out their ends, and lose little to an interruption.
_TURNS = 16
# A shorter chunk leaves lanes of the solver's pool idle.
_FULL_POOL = 256
# Chunks queued for each thread, so that none waits for a slow one ahead of it.
_QUEUED = 4

# By default XLA uses half of each AVX-512 register. With the whole, small fits take a quarter less time.
_VECTOR_WIDTH = "xla_cpu_prefer_vector_width"

_AXIS = "jaxlm_chunk"
# So many hard fits among the first may be chance, and say little about the rest.
_CHANCE_HARD_FITS = 4


class Staged(NamedTuple):
    """`program(shared, row)` returns one item's results."""

    program: Program
    shared: list[Any]

    def expanded(self, *, whole: bool) -> "Staged":
        """Return a program that can run. Its last result tells whether a solve was left unfinished."""
        program, constants = deferred.expanded(self.program, whole)
        return Staged(program, [*constants, *self.shared])


@dataclasses.dataclass(frozen=True)
class Chunks:
    """The columns to read and the results to write, `size` items at a time."""

    columns: Sequence[Column]
    results: Sequence[np.ndarray]
    size: int
    devices: tuple[Any, ...]

    def fill(self, staged: Staged) -> Generator[int, None, None]:
        """Write the results, and yield after each chunk how many are complete.

        What the fast stage leaves unfinished gets the whole program: on NumPy, or compiled if it is much.
        """
        count, done, hard = self.columns[0].length, 0, 0
        with self._threads() as threads:
            for end, unfinished in self._run(threads, staged.expanded(whole=False), 0):
                hard += len(unfinished)
                if hard > MAX_ON_NUMPY * end / count + _CHANCE_HARD_FITS:
                    threads.shutdown(cancel_futures=True)  # None may write after this.
                    break
                for row in unfinished:
                    self._write(row, row + 1, self._on_numpy(staged.expanded(whole=True), row))
                yield (done := end)
        if done < count:
            with self._threads() as threads:
                yield from (end for end, _ in self._run(threads, staged.expanded(whole=True), done))

    @contextlib.contextmanager
    def _threads(self) -> Iterator[Executor]:
        """Give threads whose work is abandoned when the block is left."""
        threads = ThreadPoolExecutor(_thread_count(self.devices), "jaxlm.batch")
        try:
            yield threads
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def _run(self, threads: Executor, staged: Staged, start: int) -> Iterator[tuple[int, np.ndarray]]:
        """Write chunks, working ahead. Yield for each the row after its last, and its unfinished rows."""
        x64, count = is_x64(), self.columns[0].length
        compiled = _compiled(staged.program, len(staged.shared), self.size, self.devices, x64)
        whole, split = _shardings(self.devices)
        shared = jax.device_put(staged.shared, whole)

        @unchecked
        def run(first: int) -> tuple[int, np.ndarray]:
            with jax.enable_x64(x64):  # The setting belongs to a thread.
                rows = jax.device_put([column.read(first, self.size) for column in self.columns], split)
                *outputs, unfinished = jax.device_get(compiled(shared, rows))
            end = min(first + self.size, count)
            self._write(first, end, outputs)
            return end, first + np.flatnonzero(unfinished[: end - first])

        futures = (threads.submit(run, first) for first in range(start, count, self.size))
        ahead = collections.deque(itertools.islice(futures, _QUEUED * _thread_count(self.devices)))
        while ahead:
            yield ahead.popleft().result()
            ahead.extend(itertools.islice(futures, 1))

    def _on_numpy(self, staged: Staged, row: int) -> list[np.ndarray]:
        rows = [column.read(row, 1)[0] for column in self.columns]
        with np.errstate(all="ignore"):
            run = (
                Eager(Program.__call__, (staged.program,), size=WHOLE_SOLVER).bind(staged.shared, (rows,)).run
            )
            return [np.asarray(output)[None] for output in run(*rows)[:-1]]

    def _write(self, first: int, end: int, outputs: Sequence[np.ndarray]) -> None:
        for result, output in zip(self.results, outputs, strict=True):
            result[first:end] = output[: end - first]


def _thread_count(devices: Sequence[Any]) -> int:
    """Return how many chunks to have in progress. A call uses one core on each CPU device."""
    if devices[0].platform != "cpu":
        return 3  # One on its way in, one at work, and one on its way out.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(-(-cores // len(devices)), 2)


def chunk_length(count: int, asked: int | None, item_bytes: int, devices: Sequence[Any]) -> int:
    """Return the items in a chunk. Powers of two let data sets of like size share compiled code."""
    threads, shares = _thread_count(devices), len(devices)
    if asked is not None:
        return shares * max(min(asked, 1 << (count - 1).bit_length()) // shares, 1)
    each = count // (threads * shares)
    if devices[0].platform == "cpu":
        limit = min(_CPU_BYTES // (threads * shares * item_bytes), max(each // _TURNS, min(each, _FULL_POOL)))
    else:
        limit = min(_ACCELERATOR_BYTES // (threads * item_bytes), each)
    return shares << max(limit.bit_length() - 1, 0)


def _shardings(devices: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return where a shared array goes, and where a chunk does."""
    if len(devices) == 1:
        return (make_single_device_sharding(devices[0]),) * 2
    mesh = Mesh(np.array(devices), (_AXIS,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(_AXIS))


@remembered(2 * WHOLE_SOLVER)
def _compiled(program: Program, shared: int, size: int, devices: tuple[Any, ...], x64: bool) -> Any:
    whole, split = _shardings(devices)
    mapped = jax.vmap(lambda shared, rows: jax.tree.leaves(program(shared, rows)), (None, 0))
    if len(devices) > 1:
        specs = {"in_specs": (whole.spec, split.spec), "out_specs": split.spec}
        mapped = jax.shard_map(mapped, mesh=split.mesh, check_vma=False, **specs)
    constants = [shape.update(sharding=whole) for shape in program.argument_shapes[:shared]]
    rows = [s.update(shape=(size, *s.shape), sharding=split) for s in program.argument_shapes[shared:]]
    lowered = jax.jit(mapped, out_shardings=split).lower(constants, rows)
    if devices[0].platform == "cpu" and _VECTOR_WIDTH not in os.environ.get("XLA_FLAGS", ""):
        options: dict[str, Any] = {_VECTOR_WIDTH: 512}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if _VECTOR_WIDTH not in str(error):  # A later XLA may not know the option.
                raise
    return lowered.compile()
