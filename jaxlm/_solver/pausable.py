"""A stage that can be left after any step, and taken up again."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm._fit import Lanes, Record
from jaxlm._linalg.lanes import select
from jaxlm._solver.stage import Wrapper
from jaxlm._status import RUNNING, WAITING

PAUSED = 1


class Piece(NamedTuple):
    """The record of a pausable stage.

    Attributes:
      record: that of the stage itself.
      state: its state. Zeros will do while the record is waiting.
      until: the number of steps at which to pause.
      status: `WAITING` to go on, and `PAUSED` afterwards.
    """

    record: Record
    state: Any
    until: Any
    status: Any


def is_due(record: Record, until: Any) -> Any:
    """Tell whether a fit needs another pass. One that begins a stage is no step."""
    return (record.status == WAITING) | (record.status == RUNNING) & (record.steps < until)


@dataclasses.dataclass(frozen=True)
class Pausable(Wrapper):
    """See `Stage`. It keeps the state in the record, so a pool writes that out too."""

    def init(self, lanes: Lanes, piece: Piece) -> None:
        return None

    def step(self, lanes: Lanes, piece: Piece, _: None, begin: Array) -> tuple[Piece, None]:
        # A loop over one fit makes no idle pass.
        live: Any = begin | (piece.status == RUNNING) if begin.ndim else True
        record = piece.record._replace(status=jnp.where(live, piece.record.status, PAUSED))
        record, state = self.stage.step(lanes, record, piece.state, record.status == WAITING)
        goes_on = (record.status == RUNNING) & (record.steps < piece.until)
        after = Piece(record, state, piece.until, jnp.where(goes_on, jnp.int32(RUNNING), PAUSED))
        return select(live, after, piece) if begin.ndim else after, None
