"""How a fit ended, and what to tell the person who ran it."""

import enum
from typing import Any

import numpy as np

# Codes that never leave the loops: in progress, and waiting for the next stage to begin.
RUNNING = 0
WAITING = -1


class Status(enum.IntEnum):
    """Why a fit stopped. The first three are successes.

    `Solution.status` holds these values as an integer array, so `sol.status == Status.STALLED` works
    for one fit and for a batch.
    """

    CONVERGED = 1
    """The undamped model predicts a relative reduction in cost under `ftol`."""
    SMALL_STEP = 2
    """The undamped step is under `xtol` times each parameter."""
    NOISE_FLOOR = 3
    """The reduction that is left is under the rounding error, or the noise, of the function."""
    MAX_STEPS = 4
    """The step limit came first."""
    STALLED = 5
    """The derivatives predict a lower cost, but no step delivers it."""
    NONFINITE_RESIDUAL = 6
    """The function is NaN or infinite at the start."""
    NONFINITE_JACOBIAN = 7
    """The function is finite at the start, but its derivatives are not, there or next to it."""
    NO_RESPONSE = 8
    """The function does not respond to a parameter here."""
    NOT_A_MINIMUM = 9
    """The gradient vanishes, but the cost curves downward."""
    INVALID_INPUT = 10
    """A traced start, bound or option has a value that would have raised if it were concrete."""
    STOPPED = 11
    """The callback raised `StopIteration`."""
    UNFINISHED = 12
    """The fit is still in progress, as a callback or `stepwise` sees it."""
    MASKED = 13
    """The pixel of a map was masked, and no fit was run."""
    DROPPED = 14
    """`multistart` had no more use for this start, and did not finish it."""

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        # Some versions of Python do not look up a value that cannot be hashed, such as a JAX array.
        return next((status for status in cls if np.shape(value) == () and value == status.value), None)


MESSAGES = {
    Status.CONVERGED: "Converged: the cost cannot fall by more than ftol of itself.",
    Status.SMALL_STEP: "Converged: the undamped step is under xtol.",
    Status.NOISE_FLOOR: "Converged as far as the precision of the function can tell.",
    Status.MAX_STEPS: (
        "Ran out of steps. Raise max_steps or start closer. If the parameters keep growing, the cost has no "
        "minimum in that direction: add bounds."
    ),
    Status.STALLED: (
        "Stalled: the derivatives predict a lower cost, but no step delivers it. If parameters have run off, "
        "add bounds. If the fit is ill-conditioned, or one weight dwarfs the rest, use float64 and a dense "
        "linear_solver. Else look for a kink, a jump or NaN near x, or for a wrong jac."
    ),
    Status.NONFINITE_RESIDUAL: (
        "The residuals (or the value) are NaN or infinite at the start. Look for NaN in the data, or start "
        "where the function is defined."
    ),
    Status.NONFINITE_JACOBIAN: (
        "The Jacobian (or the gradient or Hessian) is NaN or infinite at the start and next to it, although "
        "the function is finite. A root, norm or power at zero does that, as does overflow. Leave jac and "
        'hess at "auto" with linear_solver="dense", which then uses differences, or keep zero out of that '
        "operation with jnp.where."
    ),
    Status.NO_RESPONSE: (
        "The function does not respond to one or more parameters here, so this may be a plateau and no "
        "minimum. Start closer, add bounds, or hold such a parameter with fixed."
    ),
    Status.NOT_A_MINIMUM: (
        "Not a minimum: the gradient vanishes, but the cost curves downward and no step along that direction "
        "lowered it. Move the start a little, and check the second derivatives."
    ),
    Status.INVALID_INPUT: (
        "Invalid input under a trace: x0 is not finite, a bound is NaN, lower is above upper, or an option "
        "is out of range. Run this fit outside jit and vmap to be told which."
    ),
    Status.STOPPED: "Stopped by the callback. x is the best point so far.",
    Status.UNFINISHED: "Not finished yet. x is the best point so far.",
    Status.MASKED: "Masked, and so not fitted.",
    Status.DROPPED: "Dropped by multistart, which did not need it, or had a minimum that it would not beat.",
}
