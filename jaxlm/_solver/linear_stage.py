"""A stage for residuals that are linear in every parameter that may move. It finds a start, no more."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlm._box import Region
from jaxlm._fit import Lanes, Record
from jaxlm._linalg.lanes import CPU_LANES, first_of, select
from jaxlm._objective.objective import Objective, QuadraticModel
from jaxlm._solver.stage import ALL_FITS
from jaxlm._status import RUNNING, Status
from jaxlm._step.direct import Cholesky
from jaxlm._step.subproblem import Step

# One pass solves it, unless bounds come into play. Each further one may hold or release several.
_MAX_PASSES = 8
# A pass that gains less than this share of the first cost is the last.
_SETTLED = 1e-6
# This many times the rounding of J'J, as damping, shares an amplitude between terms that are alike.
_DAMPING = 100


def linear_step(model: QuadraticModel, box: Region, live: Array, rounding: float) -> Step:
    """Return the step to the minimum of a model that is exact, as far as one pass finds it in the box."""
    subproblem = Cholesky(model, box, live, rounding)
    # A term that is zero everywhere stays where it is.
    return subproblem.damped(
        jnp.full_like(model.cost, _DAMPING * rounding), subproblem.positive(subproblem.norms)
    )


@dataclasses.dataclass(frozen=True)
class LinearStage:
    """See `Stage`. It leaves the cost of its start in the record, and a status that claims nothing."""

    objective: Objective

    max_lanes: ClassVar[int] = CPU_LANES
    budgets: ClassVar[tuple[int, ...]] = (ALL_FITS,)

    def init(self, lanes: Lanes, record: Record) -> None:
        return None

    def step(self, lanes: Lanes, record: Record, state: None, begin: Array) -> tuple[Record, None]:
        live, rounding = begin | (record.status == RUNNING), self.objective.model_rounding
        model = self.objective.model(lanes, record.x, jnp.zeros_like(live))
        step = linear_step(model, lanes.fit.inputs.box, live, rounding)
        cost, steps = select(begin, model.cost, record.cost), record.steps + 1
        goes_on = (jnp.abs(step.predicted) > _SETTLED * cost) & (steps < _MAX_PASSES)
        status = first_of((goes_on, RUNNING), otherwise=Status.MAX_STEPS)
        return select(live, record._replace(x=step.x, cost=cost, steps=steps, status=status), record), None
