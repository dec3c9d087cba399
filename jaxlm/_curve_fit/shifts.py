"""Errors in x: orthogonal distance regression, with a parameter for the shift of each predictor.

A shift is counted in its own standard deviations, and is its own residual (Boggs, Byrd and Schnabel 1987).
"""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jax import Array

from jaxlm._box import Box
from jaxlm._curve_fit.model import Curve, Transform
from jaxlm._curve_fit.observations import Observations, as_floats
from jaxlm._curve_fit.parameters import Parameters
from jaxlm._curve_fit.units import Units, spread_in, unit_of
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_float, is_traced, numpy_for
from jaxlm._numpy.eager import Eager
from jaxlm._solution import Solution
from jaxlm._solve.parameters import flatten_start
from jaxlm._uncertainty.errors import Errors
from jaxlm._uncertainty.result import Uncertainty


def with_deviations(sigma_x: Any, units: Units, observations: Observations, omits: bool) -> tuple[Any, Any]:
    """Return the observations less the points that lack a `sigma_x`, and that in the shape of x.

    It is zero at every point that is left out.
    """
    x, points = observations.x, observations.y.shape
    if not is_float(x) or points not in (x.shape, x.shape[1:]) or not points:
        raise ValueError(
            f"sigma_x needs xdata to be an array shaped like ydata, {points}, or one such for each predictor."
        )
    rows, is_masked = x.reshape(-1, *points), False
    by_predictor = x.shape != points and (isinstance(sigma_x, list | tuple) or np.ndim(sigma_x) > 0)
    entries = list(sigma_x) if by_predictor else [sigma_x] * len(rows)
    parts = []
    for entry, unit in zip(entries, itertools.cycle(units.x), strict=False):
        if unit is None and unit_of(entry):
            raise TypeError(
                "sigma_x holds durations, but xdata holds numbers. Pass it in the units of xdata."
            )
        part = as_floats("sigma_x", spread_in(entry, unit), x.dtype)
        if len(entries) != len(rows) or part.shape not in ((), points) and part.size != 1:
            raise ValueError(
                f"sigma_x does not match xdata, whose shape is {x.shape}. Pass a scalar or shape {points}"
                f"{', for each predictor' * (x.shape != points)}."
            )
        is_masked |= np.ma.isMaskedArray(part)
        part = part.filled(np.nan) if np.ma.isMaskedArray(part) else part
        parts.append(part if part.shape == points else part.reshape(()) + np.zeros(points, x.dtype))
    xp = numpy_for(parts, observations.usable)
    spread = xp.stack(parts)
    if (omits or is_masked) and observations.whitener is None:
        known, kept = ~xp.isnan(spread).any(axis=0), observations.kept
        observations = observations._replace(kept=known if kept is None else known & kept)
    spread = xp.where(observations.usable, spread, 0).reshape(x.shape)
    valid = (spread >= 0) & (spread < np.inf)
    if not is_traced(valid) and not valid.all():
        raise ValueError(
            "sigma_x holds a negative number, NaN or infinity. Pass standard deviations, with 0 for an exact "
            "x, or NaN with nan_policy='omit' to leave a point out."
        )
    return observations, xp.where(valid, spread, np.nan)


def with_shifts(parameters: Parameters, spread: Any) -> Parameters:
    """Return the parameters, followed by the shifts. That of an exact x is held."""
    form, start, lower, upper, fixed, unstarted, limits = parameters
    zeros, exact = np.zeros(spread.size, start.dtype), (spread == 0).reshape(-1)

    def joined(*parts: Any) -> Any:
        return numpy_for(parts).concatenate(parts)

    if fixed is not None or is_traced(exact) or exact.any():
        fixed = joined(np.zeros(start.size, bool) if fixed is None else fixed, exact)
    vectors = joined(start, zeros), joined(lower, zeros - np.inf), joined(upper, zeros + np.inf)
    return Parameters(form, *vectors, fixed, joined(unstarted, zeros != 0), limits)


@dataclasses.dataclass(frozen=True)
class ShiftedCurve(Curve):
    """A curve whose parameters end with the shifts of x. `spread` is from `with_deviations`."""

    spread: Any

    @property
    def data(self) -> tuple[Any, ...]:
        return self.observations, (self.args, self.spread)

    @property
    def omitted(self) -> Any:
        return self.observations.omitted + (self.spread == 0).sum(dtype=np.int32)

    @unchecked
    def _residuals(self, transform: Transform, p: Array, observations: Observations, args: Any) -> Any:
        (args, spread), count = args, p.size - self.spread.size
        shifts = p[count:].reshape(spread.shape)
        moved = observations._replace(x=observations.x + spread * shifts)
        return super()._residuals(transform, p[:count], moved, args), shifts

    def solution_of_model(self, solution: Solution) -> Solution:
        """Return a solution of the model's own parameters, with the shifts in the units of x as `aux`."""
        count, (residuals, shifts), setup = solution.x.size - self.spread.size, solution.fun, solution._setup

        def own(vector: Any) -> Any:
            return None if vector is None else vector[..., :count]

        return dataclasses.replace(
            solution,
            _x=own(solution.x),
            fun=residuals,
            grad=own(solution.grad),
            active=own(solution.active),
            aux=shifts * self.spread,
            history=solution.history and dataclasses.replace(solution.history, x=own(solution.history.x)),
            _setup=setup._replace(fixed=own(setup.fixed), lower=own(setup.lower), upper=own(setup.upper)),
        )

    def errors_of_model(self, whole: Uncertainty) -> Uncertainty:
        """Return the errors of the model's own parameters, whatever the shifts."""
        count = whole._errors.x.size - self.spread.size
        errors = whole._of_first(count)
        box = Box(*(side[:count] for side in errors.box)) if errors.box else errors.box
        errors = errors._replace(x=errors.x[:count], box=box)
        layout = flatten_start(np.zeros(count, errors.x.dtype))[0]
        return Uncertainty(Eager(Errors.covariance)(errors), whole._stderr[:count], errors, layout, [None])
