"""What a loop needs of a stage, and the parts of a pass that the stages share."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._box import Unbounded
from jaxlm._fit import Lanes, Record
from jaxlm._linalg.lanes import select, totals
from jaxlm._objective.objective import QuadraticModel
from jaxlm._step.subproblem import Step, Subproblem, Trial
from jaxlm._tolerances import NEAR_MINIMUM, POOR_PREDICTION

# What a pool's working arrays may fill on an accelerator: for all the fits of a batch, for the few that
# are hard, and for the last few that are slow.
ALL_FITS, HARD_FITS, LAST_FITS = 2**28, 2**26, 2**25


class Stage(Protocol):
    """One pass of a loop over a record, which has a `status`.

    A stage begins a record that is `WAITING`, works on it while it is `RUNNING`, and leaves any other
    alone. It hands a record on to the next stage by setting it `WAITING` again. What else it needs lives
    in a state, which it must not read for a record that it is beginning: a pool refills a lane by
    replacing the record alone.
    """

    @property
    def max_lanes(self) -> int:
        """The widest pool that suits it on a CPU."""

    @property
    def budgets(self) -> tuple[int, ...]:
        """The bytes that its pool may fill on an accelerator, as it narrows. Each width is compiled."""

    def __hash__(self) -> int:
        """Equal stages share compiled code."""

    def init(self, lanes: Lanes, record: Any) -> Any:
        """Return a state of the right shapes."""

    def step(self, lanes: Lanes, record: Any, state: Any, begin: Array) -> tuple[Any, Any]:
        """Make one pass, beginning the lanes marked `begin`."""


@dataclasses.dataclass(frozen=True)
class Wrapper:
    """The base of a stage that runs another, and so suits the same pools."""

    stage: Stage

    @property
    def max_lanes(self) -> int:
        return self.stage.max_lanes

    @property
    def budgets(self) -> tuple[int, ...]:
        return self.stage.budgets


def blank_state(init: Any, model: QuadraticModel) -> Any:
    """Return zeros in the shape of `init(subproblem)`."""
    shapes = jax.eval_shape(lambda: init(Subproblem(model, Unbounded(), model.grad)))
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def judge(
    before: QuadraticModel,
    after: QuadraticModel,
    tried: Step,
    reduction: Array,
    unresolved: Array,
    finite: Array,
) -> Trial:
    """Compare a step's actual reduction with the predicted one.

    In the lanes marked `unresolved` the reduction is lost in the cost's rounding, and the mean of the two
    gradients measures it instead. That is what takes a fit from half the digits to nearly all.
    """
    step = after.x - before.x
    descent, final_descent = totals(-before.grad * step, -after.grad * step)
    reduction = select(unresolved, (descent + final_descent) / 2, reduction)
    reduction = select(finite & ~jnp.isnan(reduction), reduction, -jnp.inf)
    gain_ratio = select(tried.predicted > 0, reduction / tried.predicted, -jnp.inf)
    return Trial(tried, reduction, gain_ratio, descent, before.cost, step, after.grad - before.grad)


def is_near(model: QuadraticModel, tried: Step) -> Array:
    """Tell whether a step is part of the last approach to a minimum."""
    return tried.predicted <= NEAR_MINIMUM * jnp.abs(model.cost)


def is_poor(trial: Trial) -> Array:
    """Tell whether the model predicted a step badly. Near a minimum that is the mark of large residuals."""
    return ~(jnp.abs(trial.gain_ratio - 1) <= POOR_PREDICTION)


def report(
    lanes: Lanes,
    record: Record,
    live: Array,
    step: Step,
    tried: Array,
    accepted: Array,
    verbose: bool,
) -> Record:
    """Enter a pass in the history, and print it if asked. `tried` marks the lanes that tried `step`."""
    damping = select(tried, step.damping, jnp.nan)
    if verbose:
        jax.debug.callback(_print, lanes.number, live, record.steps, record.cost, damping, tried, accepted)
    return record.logged(live, damping, accepted, select(tried, step.mode, 0))


def _print(number: Any, live: Any, *columns: Any) -> None:
    for lane in np.flatnonzero(live):
        steps, cost, damping, tried, accepted = (np.ravel(column)[lane] for column in columns)
        fit = "" if number is None else f"fit {np.ravel(number)[lane]}  "
        outcome = f"  damping {damping:9.3e}  {'accepted' if accepted else 'rejected'}" if tried else ""
        print(f"{fit}step {steps:4d}  cost {cost:.10e}{outcome}")
