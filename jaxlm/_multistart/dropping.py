"""Giving up a slow start that is not going to beat a known minimum."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm._fit import Lanes, Record
from jaxlm._jaxpr.values import numpy_for
from jaxlm._linalg.lanes import select
from jaxlm._solver.stage import Wrapper
from jaxlm._status import RUNNING, Status

# A start's pace is measured over this many steps. One that converges sooner is never dropped.
PERIOD = 8
# It may go on if this many more periods at that pace would bring it below the known minimum.
_HORIZON = 12
# A cost within this many times the effect of x's last digits may be all rounding.
_ROUNDING_MARGIN = 100
# Until this step, a start that gains nothing may be shrinking its trust region, or about to succeed.
_PATIENCE = 32


class Known(NamedTuple):
    """The lowest cost that a start's own lineage has proved a minimum, and the lowest that any has."""

    own: Any
    lowest: Any

    @classmethod
    def of(cls, own: Any) -> "Known":
        return cls(own, numpy_for(own).broadcast_to(own.min(), own.shape))

    def make_futile(self, earlier: Any, record: Record, eps: float) -> Any:
        """Tell whether a start is too slow to win, or has only come back to its lineage's minimum.

        One that has come to another lineage's goes on, since it confirms that. So does one that is exact.
        """
        cost, margin = record.cost, eps**0.5
        rounding = _ROUNDING_MARGIN * eps * abs(record.x * record.grad).sum(axis=0)
        least_gap = margin * abs(self.lowest) + rounding + _HORIZON * (earlier - cost)
        has_returned = (cost >= self.own) & (cost - self.own < margin * abs(self.own))
        is_overdue = record.steps >= _PATIENCE
        return (cost - self.lowest > least_gap) & ((cost < earlier) | is_overdue) | has_returned & is_overdue


class Rival(NamedTuple):
    """What `Fit.resume` holds for a stage that drops: the record to begin with, and the costs to beat."""

    record: Record
    known: Known


@dataclasses.dataclass(frozen=True)
class Dropping(Wrapper):
    """See `Stage`. It takes the same steps as the stage inside it, but may stop sooner."""

    eps: float

    def init(self, lanes: Lanes, record: Record) -> tuple[Any, Array]:
        return self.stage.init(lanes, record), jnp.zeros_like(record.cost)

    def step(self, lanes: Lanes, record: Record, state: Any, begin: Array) -> tuple[Record, Any]:
        record, inner = self.stage.step(lanes, record, state[0], begin)
        earlier = select(begin, jnp.inf, state[1])
        is_due = (record.status == RUNNING) & ~begin & (record.steps % PERIOD == 0)
        drops = is_due & (earlier < jnp.inf) & lanes.fit.resume.known.make_futile(earlier, record, self.eps)
        status = select(drops, jnp.int32(Status.DROPPED), record.status)
        return record._replace(status=status), (inner, select(is_due, record.cost, earlier))
