"""What a fit keeps of its model, so that its band stays the same when the user's objects change."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxlm._curve_fit.model import Curve
from jaxlm._curve_fit.units import Units
from jaxlm._fit import Inputs
from jaxlm._jaxpr.captured import Captured
from jaxlm._jaxpr.values import is_tracing
from jaxlm._numpy.eager import Eager, is_light
from jaxlm._objective.residuals import Residuals
from jaxlm._solution import Solution
from jaxlm._solve.objective import stage_residuals
from jaxlm._solve.precision import call_in_float64
from jaxlm._solve.problem import Problem
from jaxlm._solve.task import into
from jaxlm._uncertainty.errors import as_box

# Two evaluations of a noisy model show only roughly how far a third may lie from them.
_SCATTER = 10


class Source(NamedTuple):
    """A fit's model and data, the units of their times, and what the model held when the fit ended."""

    curve: Curve
    units: Units
    captured: Captured

    @classmethod
    def of(cls, curve: Curve, units: Units) -> "Source":
        # The shifts of x belong to the data alone, and so have no part in a band.
        curve = Curve(*(getattr(curve, field.name) for field in dataclasses.fields(Curve)))
        roots = curve.model, curve.jac, curve.args, curve.observations.x
        return cls(curve, units, Captured(*roots).keep_arrays())

    def as_fitted(self, method: str, solution: Solution) -> Curve:
        """Return the curve as it was. Raise if the model has changed in a way that was not recorded."""
        model, jac, args, x = self.captured.as_it_was()
        observations = self.curve.observations._replace(x=x)
        curve = dataclasses.replace(self.curve, model=model, jac=jac, args=args, observations=observations)
        if not is_tracing() and solution.success and not _gives(curve, solution):
            raise ValueError(
                f"{method} needs the model as it was fitted, but something that it reads has changed since. "
                "Change that back, or fit again; and pass such values in args."
            )
        return curve


def _gives(curve: Curve, solution: Solution) -> bool:
    """Tell whether a curve has the residuals of this solution, to a third of their digits."""
    box, fun = (
        as_box(solution._setup.lower, solution._setup.upper),
        curve.arguments(curve.noise.residuals)["fun"],
    )

    def agrees(x: Any, args: Any) -> bool:
        objective, data = stage_residuals(Problem.within(box, x, args), fun, jac="finite-difference")
        value = Eager(Residuals.value, (objective,), is_light(objective.program))
        share, then = objective.eps ** (1 / 3), np.ravel(solution.fun)
        # Rounding acts on the terms of the model, whose size shows when the parameters are moved.
        moved = into(box, x * (1 + share * np.cos(np.arange(x.size))))
        # A model on the host may also depend a little on its last call, as an inner solver does.
        now, near, again = (np.asarray(value(Inputs(data, box), point)) for point in (x, moved, x))
        size = np.fmax.reduce(np.abs([near - now, share * now, _SCATTER * (again - now)]), axis=None)
        return now.shape == then.shape and bool(np.all(np.abs(now - then) <= size))

    observations, args = curve.data
    if solution.aux is not None:  # The shifts of a fit with sigma_x.
        observations = observations._replace(x=observations.x + np.asarray(solution.aux))
    return call_in_float64(agrees, solution.x, (observations, args), model=lambda x, args: fun(x, *args))
