"""The routes by which a solve runs a piece at a time. All of them run the passes of the same stages.

Outside a transformation Python drives the solve: on NumPy if it is small, and otherwise compiled. It regains
control between steps, which lets Ctrl-C and a callback in, and prepares a stage only once a fit needs it.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm._fit import Fit, Lanes, Record
from jaxlm._jaxpr.cache import SMALL_PROGRAM, WHOLE_SOLVER, BoundedCache, remembered
from jaxlm._jaxpr.placement import without_placement
from jaxlm._jaxpr.values import is_x64
from jaxlm._numpy.eager import Bound, Eager
from jaxlm._numpy.translate import as_numpy
from jaxlm._objective import stand_in
from jaxlm._objective.grouped import suits_numpy_in_groups
from jaxlm._objective.objective import Objective
from jaxlm._objective.stand_in import Model, Shared
from jaxlm._solve.options import MAX_COUNT
from jaxlm._solve.task import Plan, Task, started
from jaxlm._solver.fast import FastStage
from jaxlm._solver.loops import run_alone
from jaxlm._solver.pausable import PAUSED, Pausable, Piece, is_due
from jaxlm._solver.stage import Stage
from jaxlm._status import WAITING


class Progress(NamedTuple):
    """How far a solve has come: its record, the number of its stage, and each stage's state, or None."""

    record: Record
    stage: Any
    states: tuple[Any, ...]


class Route(abc.ABC):
    """A way to run one task.

    Attributes:
      plan: the task's.
      fit: the task's, with its start inside the box.
    """

    def __init__(self, plan: Plan, fit: Fit, is_fixed: Any) -> None:
        self.plan, self.fit, self._is_fixed = plan, started(fit), is_fixed

    def begin(self) -> Progress:
        return Progress(self.plan.first_record(self.fit), np.int32(0), (None,) * len(self.plan.stages))

    @abc.abstractmethod
    def blank(self, number: int, record: Record) -> Any:
        """Return a state for this stage to begin with."""

    @abc.abstractmethod
    def run(self, progress: Progress, until: Any = MAX_COUNT) -> Progress:
        """Run until the fit has ended, or has taken this many steps in all."""

    @abc.abstractmethod
    def fields(self, record: Record) -> dict[str, Any]:
        """Return the arrays of a solution."""


class InTrace(Route):
    """Loops of `lax`, inside a function that is being traced."""

    def blank(self, number: int, record: Record) -> Any:
        return self.plan.stages[number].init(Lanes.alone(self.fit), record)

    def run(self, progress: Progress, until: Any = MAX_COUNT) -> Progress:
        (record, current, _), states = progress, []
        for number, (stage, state) in enumerate(zip(self.plan.stages, progress.states, strict=True)):
            due = (current == number) & is_due(record, until)
            piece = Piece(record, state, until, jnp.where(due, jnp.int32(WAITING), PAUSED))
            job = self.plan.job(Pausable(stage))
            record, state, _, _ = job(lax.stop_gradient(self.fit._replace(resume=piece)))
            current += due & (record.status == WAITING)
            states.append(state)
        return Progress(record, current, tuple(states))

    def fields(self, record: Record) -> dict[str, Any]:
        return self.plan.fields(self.fit, self._is_fixed, record)


class Driven(Route):
    """A route that Python drives. `max_stride` is how many steps it may take without returning."""

    max_stride: int

    def run(self, progress: Progress, until: Any = MAX_COUNT, stages: int = MAX_COUNT) -> Progress:
        """Also stop after this many stages."""
        while is_due(progress.record, until) and progress.stage < stages:
            record, number, states = progress
            state = self.blank(number, record) if states[number] is None else states[number]
            pause = np.int32(min(until, int(record.steps) + self.max_stride))
            record, state, _, _ = self._run(number, Piece(record, state, pause, np.int32(WAITING)))
            record = record._replace(steps=np.int32(record.steps), status=np.int32(record.status))
            states = (*states[:number], state, *states[number + 1 :])
            progress = Progress(record, number + (record.status == WAITING), states)
        return progress

    @abc.abstractmethod
    def _run(self, number: int, piece: Piece) -> Piece:
        """Run a stage until it pauses."""


def route_for(task: Task) -> Driven:
    """Return the route that suits a task whose arrays are concrete."""
    objective, inputs = task.plan.objective, task.fit.inputs
    kind: Any = _InGroups if suits_numpy_in_groups(objective, inputs) else _Compiled
    kind = OnNumpy if stand_in.suits_numpy(objective, inputs) else kind
    return kind(task.plan, task.fit, task.problem.is_fixed)


def _run_piece(stage: Stage, fit: Fit, piece: Piece) -> Piece:
    return run_alone(Pausable(stage), Lanes.alone(fit), piece)


class _SharedStage:
    """A stage of a stand-in, whose loop is traced only when it is first run."""

    @stand_in.without_garbage()
    def __init__(self, stage: Stage, fit: Fit, has_history: bool) -> None:
        self._stage, self._fit = stage, stand_in.symbolic(fit)
        rows = stand_in.symbolic_sizes().rows if has_history else None
        self._record = jax.eval_shape(lambda x: Record.at_start(x, np.int32(0), rows), self._fit.start)
        self.init = Shared(lambda fit, record: stage.init(Lanes.alone(fit), record), self._fit, self._record)

    @functools.cached_property
    def run(self) -> Shared:
        piece = Piece(self._record, self.init.shapes, self._record.steps, self._record.status)
        return Shared(functools.partial(_run_piece, self._stage), self._fit, piece)


# One for each method, loss and dtype in use, with bounds and without.
_shared_stages = BoundedCache(64)


class OnNumpy(Driven):
    """The passes of a stand-in, translated once for all models and sizes. Python can interrupt its loop."""

    max_stride = MAX_COUNT

    def __init__(self, plan: Plan, fit: Fit, is_fixed: Any) -> None:
        super().__init__(plan, fit, is_fixed)
        self._model = Model(plan.objective, fit.inputs)
        self._shared_plan = plan._replace(objective=stand_in.stand_in_for(plan.objective))
        self._stages: dict[int, tuple[_SharedStage, Fit]] = {}

    def _stage(self, number: int) -> tuple[_SharedStage, Fit]:
        if number not in self._stages:
            stage, has_history = self._shared_plan.stages[number], self.plan.rows is not None
            fit = self.plan.given_to(stage, self.fit._replace(inputs=stand_in.without_data(self.fit.inputs)))
            key = stage, jax.tree.structure(fit), has_history, is_x64()
            self._stages[number] = _shared_stages.get(key, lambda: _SharedStage(stage, fit, has_history)), fit
        return self._stages[number]

    @np.errstate(all="ignore")
    def blank(self, number: int, record: Record) -> Any:
        stage, fit = self._stage(number)
        return stage.init.bind(self._model, fit, self.plan.rows)(record)

    @np.errstate(all="ignore")
    def fields(self, record: Record) -> dict[str, Any]:
        return self.plan.fields(self.fit, self._is_fixed, record, self._model.outputs(record.x))

    @np.errstate(all="ignore")
    def _run(self, number: int, piece: Piece) -> Piece:
        stage, fit = self._stage(number)
        return stage.run.bind(self._model, fit, self.plan.rows)(piece)


class _Compiled(Driven):
    """Each stage compiled for this problem, and called a step at a time."""

    max_stride = 1

    def __init__(self, plan: Plan, fit: Fit, is_fixed: Any) -> None:
        super().__init__(plan, fit, is_fixed)
        self._on_device = jax.tree.map(_on_device, self.fit)

    def blank(self, number: int, record: Record) -> Any:
        stage = self.plan.stages[number]
        shapes = _compiled_pieces(stage)[0].eval_shape(self.plan.given_to(stage, self._on_device), record)
        # A stage reads no state of a record that it begins, so none need be compiled.
        return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)

    def fields(self, record: Record) -> dict[str, Any]:
        return compiled_fields(self.plan)(self._on_device._replace(method=None), self._is_fixed, record)

    def _run(self, number: int, piece: Piece) -> Piece:
        stage = self.plan.stages[number]
        return _compiled_pieces(stage)[1](self.plan.given_to(stage, self._on_device), piece)


class _InGroups(_Compiled):
    """The first stage of a fit with groups, traced for this problem and run on NumPy."""

    _first: Bound | None = None

    @np.errstate(all="ignore")
    def _run(self, number: int, piece: Piece) -> Piece:
        if number:
            return super()._run(number, piece)
        self._first = self._first or Eager(_run_piece, self.plan.stages[:1]).bind(self.fit, (piece,))
        return self._first.tree.unflatten(self._first.run(*map(as_numpy, jax.tree.leaves(piece))))

    def fields(self, record: Record) -> dict[str, Any]:
        return Eager(Plan.fields, (self.plan,))(self.fit._replace(method=None), self._is_fixed, record)


def _on_device(leaf: Any) -> Any:
    # Or every step would copy it there.
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def jitted(objective: Objective, function: Callable[..., Any]) -> Any:
    """Return a function of the solver's, jitted, for arrays that may be placed on a mesh."""

    def jaxlm_solve(*arguments: Any) -> Any:
        return without_placement(function, *arguments, summed=objective.program.summed)

    return jax.jit(jaxlm_solve)


@remembered(lambda stage: SMALL_PROGRAM if isinstance(stage, FastStage) else WHOLE_SOLVER)
def _compiled_pieces(stage: Any) -> tuple[Any, Any]:
    init = jitted(stage.objective, lambda fit, record: stage.init(Lanes.alone(fit), record))
    return init, jitted(stage.objective, functools.partial(_run_piece, stage))


@remembered(SMALL_PROGRAM)
def compiled_fields(plan: Plan) -> Any:
    """Return `plan.fields`, jitted."""
    return jitted(plan.objective, plan.fields)


@remembered(WHOLE_SOLVER)
def compiled_solve(plan: Plan, stages: int) -> Any:
    """Return one program of this many stages, from a fit and its mask to the arrays of its solution."""
    job = plan.job(*plan.stages[:stages])

    def fields(fit: Fit, is_fixed: Any) -> dict[str, Any]:
        return plan.fields(fit, is_fixed, job(lax.stop_gradient(started(fit))))

    return jitted(plan.objective, fields)


@remembered(lambda plan, number: WHOLE_SOLVER if number else SMALL_PROGRAM)
def compiled_stage(plan: Plan, number: int) -> Callable[[Fit], Record]:
    """Return one stage as a program, from a fit to its record."""
    job = plan.job(plan.stages[number])
    return jitted(plan.objective, lambda fit: job(lax.stop_gradient(started(fit))))
