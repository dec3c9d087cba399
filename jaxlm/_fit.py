"""What a solve is given, what it keeps, and how a stage sees its lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._box import Region
from jaxlm._jaxpr.values import numpy_for
from jaxlm._linalg.lanes import positions, select


class Inputs(NamedTuple):
    """All that the solution depends on, and so all that it has derivatives with respect to."""

    data: Any
    box: Region


class Fit(NamedTuple):
    """One problem. Any leaf may be mapped by `vmap`. `resume` is the record to go on from."""

    inputs: Inputs
    start: Array
    ftol: Array
    xtol: Array
    max_steps: Array
    method: Any
    resume: Any = None


class Lanes(NamedTuple):
    """The fits that a stage is working on: one, or a pool's width of them.

    Attributes:
      fit: its leaves broadcast against arrays whose lanes come last.
      each: `each(function, *arrays)` returns `function(inputs, *arrays)` for every lane, where `function`
        is written for one fit.
      number: where each lane's fit stands in its batch; None for one fit.
      mapped: which leaves of the inputs differ between the lanes; None for one fit.
    """

    fit: Any
    each: Callable[..., Any]
    number: Array | None
    mapped: Any = None

    @classmethod
    def alone(cls, fit: Any, number: Array | None = None) -> "Lanes":
        return cls(fit, lambda function, *arrays: function(fit.inputs, *arrays), number)


class Rows(NamedTuple):
    """The history of a flat parameter vector. See `History`."""

    x: Array
    cost: Array
    damping: Array
    accepted: Array
    mode: Array


def marked(grad: Array, inert: Array | bool) -> Array:
    """Return a gradient whose zeros are negative just where the parameter has no effect.

    The message reads that mark. A field for it would change the pytree structure of stored solutions.
    """
    zero = jnp.zeros((), grad.dtype)
    return jnp.where(grad == 0, jnp.where(inert, -zero, zero), grad)


def is_inert(grad: np.ndarray) -> np.ndarray:
    """Read what `marked` wrote."""
    return (grad == 0) & np.signbit(grad)


class Record(NamedTuple):
    """The best point so far: what a stage starts from, and what it leaves. Its arrays may be NumPy's."""

    x: Array
    cost: Array
    grad: Array
    steps: Any
    status: Any
    history: Rows | None

    @classmethod
    def at_start(cls, x: Array, status: Any, rows: int | None) -> "Record":
        """Return the record of one fit that has not been evaluated, with `rows` of history."""
        xp, history = numpy_for(x), None
        nan = xp.full((), np.nan, x.dtype)
        if rows is not None:
            empty, modes = xp.full(rows, nan), xp.zeros(rows, np.int32)
            history = Rows(xp.full((rows, *x.shape), nan), empty, empty, xp.zeros(rows, bool), modes)
        return cls(x, nan, xp.full_like(x, nan), xp.int32(0), status, history)

    def logged(self, live: Array, damping: Array, accepted: Array, mode: Array) -> "Record":
        """Write the present point into row `steps` of the history."""
        if self.history is None:
            return self
        now = live & (positions(self.history.cost) == self.steps)
        x = jnp.where(now[:, None], self.x, self.history.x)
        # A step that is judged by the gradient may raise the cost by its rounding error. That is not shown.
        cost = jnp.fmin(self.cost, jnp.nanmin(self.history.cost, axis=0))
        rest = select(now, (cost, damping, accepted, mode), self.history[1:])
        return self._replace(history=Rows(x, *rest))
