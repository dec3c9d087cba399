"""The search outside a transformation, where Python drives the waves and compiles only what it must."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlm._box import Box
from jaxlm._fit import Fit, Record
from jaxlm._jaxpr.cache import SMALL_PROGRAM, WHOLE_SOLVER, remembered
from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.values import is_array, is_key
from jaxlm._multistart.dropping import PERIOD, Known, Rival
from jaxlm._multistart.proposals import Lineages
from jaxlm._multistart.search import Search
from jaxlm._numpy.eager import Eager, is_light
from jaxlm._objective.stand_in import is_modest
from jaxlm._solve import hard_fits
from jaxlm._solve.routes import Progress, jitted, route_for
from jaxlm._solve.task import Task
from jaxlm._solver.pausable import is_due
from jaxlm._status import RUNNING, WAITING, Status

# Outside a trace, this many starts are solved one by one sooner than a pool is compiled for them.
MAX_IN_TURN = 128
# NumPy screens all the draws of a scan at once, if their Jacobians would have no more entries than this.
_MAX_ENTRIES = 2**23


def stacked(rows: list[Any]) -> Any:
    """Join trees of concrete arrays along a new first axis."""

    def stack(*leaves: Any) -> Any:
        return jax.numpy.stack(leaves) if is_array(leaves[0]) and is_key(leaves[0]) else np.stack(leaves)

    return jax.tree.map(stack, *rows)


@interruptible()
def driven_search(search: Search, task: Task, box: Box, random: Array) -> tuple[Any, dict[str, Any]]:
    """Do as `compiled_search` does."""
    fit, width, random = task.fit, search.width, jax.device_get(random)
    propose, in_turn = _proposing(search), search.first <= MAX_IN_TURN
    solve, lineages = _in_turn if in_turn else _in_a_pool, Lineages.unborn(width, fit.start)
    unused = search.plan.first_record(fit)._replace(status=np.int32(Status.DROPPED))
    starts, records = stacked([(fit.start, unused)] * search.rows)
    imprints = None
    for wave, kind in enumerate(search.kinds):
        wanted = wave * width + np.arange(width) < search.rows
        points = np.asarray(propose(fit, box, kind, random[wave], lineages, np.True_))
        solved = solve(search, task, points, Known.of(lineages.known), wanted)
        new = _imprinting(search)(fit, solved.x) if search.has_rounds else None
        if new is not None and imprints is None:
            imprints = np.zeros(search.rows, new.dtype)
        part = jax.tree.map(lambda leaf, wanted=wanted: np.asarray(leaf)[wanted], (points, solved, new))
        _put((starts, records, imprints), slice(wave * width, (wave + 1) * width), part)
        lineages = lineages.after(solved)
        may_end = wave + 1 < len(search.kinds) and search.may_end_after(wave)
        if may_end and Eager(Search.is_sure, (search,), in_turn)(fit, starts, records, imprints):
            break
    if not in_turn:
        return starts, Eager(Search.fields, (search,), on_numpy=False)(fit, task.problem.is_fixed, records)
    route, used = route_for(task), min((wave + 1) * width, search.rows)
    fields = [route.fields(_row(records, row)) for row in range(min(used + 1, search.rows))]
    return starts, stacked(fields + fields[-1:] * (search.rows - len(fields)))


def _proposing(search: Search) -> Eager:
    objective, proposer = search.plan.objective, search.proposer
    entries = search.width * proposer.effort.draws * objective.rows * objective.size
    on_numpy = is_modest(objective) and is_light(*objective.programs) and entries <= _MAX_ENTRIES
    screen = dataclasses.replace(proposer.screen, at_once=on_numpy)
    search = dataclasses.replace(search, proposer=dataclasses.replace(proposer, screen=screen))
    return Eager(Search.propose, (search,), on_numpy)


def _imprinting(search: Search) -> Eager:
    return Eager(Search.imprints, (search,), is_light(search.plan.objective.program))


def _in_turn(search: Search, task: Task, starts: np.ndarray, known: Known, wanted: np.ndarray) -> Record:
    def solved(row: int) -> Record:
        moved = task.moved_to(starts[row])
        record = search.plan.first_record(moved.fit)
        if not wanted[row]:
            return record._replace(status=np.int32(Status.DROPPED))
        return _finished(moved, record, 0, _row(known, row))

    return stacked(list(map(solved, range(len(starts)))))


def _in_a_pool(search: Search, task: Task, starts: np.ndarray, known: Known, wanted: np.ndarray) -> Record:
    """Compile the fast stage alone, and leave the fits that it hands on to NumPy, unless those are many."""
    records = jax.device_get(_compiled_stage(search, 0)(task.fit, starts, known, wanted))
    waiting = np.flatnonzero(records.status == WAITING)
    if len(waiting) > hard_fits.MAX_ON_NUMPY or not hard_fits.can_wait(search.plan.objective, task.fit):
        return jax.device_get(_compiled_stage(search, 1)(task.fit, starts, known, records))
    records = jax.tree.map(np.array, records)
    for row in waiting:
        record = _finished(task.moved_to(starts[row]), _row(records, row), 1, _row(known, row))
        _put(records, row, record)
    return records


@remembered(lambda search, number: WHOLE_SOLVER if number else SMALL_PROGRAM)
def _compiled_stage(search: Search, number: int) -> Any:
    def run(fit: Fit, starts: Array, known: Known, before: Any) -> Record:
        records = before if number else search.unsolved(fit, starts, before)
        return search.solve(slice(number, number + 1), fit, starts, Rival(records, known))

    return jitted(search.plan.objective, run)


@np.errstate(all="ignore")
def _finished(task: Task, record: Record, stage: int, known: Known) -> Record:
    """Run one fit on from the beginning of this stage, and drop it where `Dropping` would."""
    route = route_for(task)
    earlier: Any = np.inf
    progress = Progress(record, np.int32(stage), (None,) * len(task.plan.stages))
    while is_due(progress.record, np.inf):
        before, progress = progress.stage, route.run(progress, (progress.record.steps // PERIOD + 1) * PERIOD)
        record, earlier = jax.device_get(progress.record), earlier if progress.stage == before else np.inf
        has_pace = record.status == RUNNING and earlier < np.inf
        if has_pace and known.make_futile(earlier, record, task.plan.objective.eps):
            return record._replace(status=np.int32(Status.DROPPED))
        earlier = record.cost
    return record


def _put(tree: Any, rows: Any, part: Any) -> None:
    for whole, leaf in zip(*map(jax.tree.leaves, (tree, part)), strict=True):
        whole[rows] = leaf


def _row(tree: Any, row: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[row], tree)
