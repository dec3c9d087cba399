"""Errors in x: orthogonal distance regression, with a parameter for the shift of each predictor.

A shift is counted in its own standard deviations, and is its own residual (Boggs, Byrd and Schnabel 1987).
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlm._box import Box
from jaxlm._curve_fit.model import Curve, Parameters, Transform
from jaxlm._curve_fit.observations import Observations, as_floats
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_float, is_traced, numpy_for
from jaxlm._numpy.eager import Eager
from jaxlm._solution import Solution
from jaxlm._solve.parameters import flatten_start
from jaxlm._uncertainty.errors import Errors
from jaxlm._uncertainty.result import Uncertainty


def deviations_of_x(sigma_x: Any, observations: Observations) -> Any:
    """Check `sigma_x`, and return it in the shape of x, with zeros at the points that are left out."""
    x, points = observations.x, observations.y.shape
    if not is_float(x) or points not in (x.shape, x.shape[1:]) or not points:
        raise ValueError(
            f"sigma_x needs xdata to be an array shaped like ydata, {points}, or one such for each predictor."
        )
    given = as_floats("sigma_x", sigma_x, x.dtype)
    given = given.filled(np.nan) if np.ma.isMaskedArray(given) else given
    several = x.shape != points
    by_predictor = several and given.shape in (x.shape[:1], x.shape[:1] + (1,) * len(points))
    if given.shape not in ((), x.shape) and not by_predictor:
        also = f", one for each of its {len(x)} predictors" * several
        raise ValueError(
            f"sigma_x has shape {given.shape}. Pass a scalar{also}, or xdata's shape, {x.shape}."
        )
    given = given.reshape(-1, *[1] * len(points)) if by_predictor else given
    xp = numpy_for(given, observations.usable)
    spread = xp.where(observations.usable, xp.broadcast_to(given, x.shape), 0).astype(x.dtype)
    valid = (spread >= 0) & (spread < np.inf)
    if not is_traced(valid) and not valid.all():
        raise ValueError(
            "sigma_x holds a negative number, NaN or infinity. Pass standard deviations, with 0 for an exact "
            "x; to leave a point out, mask it in ydata."
        )
    return xp.where(valid, spread, np.nan)


def with_shifts(parameters: Parameters, spread: Any) -> Parameters:
    """Return the parameters, followed by the shifts. That of an exact x is held."""
    names, start, lower, upper, fixed, unstarted, spans = parameters
    zeros, exact = np.zeros(spread.size, start.dtype), (spread == 0).reshape(-1)

    def joined(*parts: Any) -> Any:
        return numpy_for(parts).concatenate(parts)

    if fixed is not None or is_traced(exact) or exact.any():
        fixed = joined(np.zeros(len(names), bool) if fixed is None else fixed, exact)
    vectors = joined(start, zeros), joined(lower, zeros - np.inf), joined(upper, zeros + np.inf)
    return Parameters(names, *vectors, fixed, joined(unstarted, zeros != 0), spans)


@dataclasses.dataclass(frozen=True)
class ShiftedCurve(Curve):
    """A curve whose parameters end with the shifts of x. `spread` is from `deviations_of_x`."""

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
        vectors = (
            solution.x,
            solution.grad,
            solution.active,
            setup[2:],
            solution.history and solution.history.x,
        )
        x, grad, active, limits, path = jax.tree.map(lambda vector: vector[..., :count], vectors)
        return dataclasses.replace(
            solution,
            **{"_x": x, "fun": residuals, "grad": grad, "active": active, "aux": shifts * self.spread},
            history=solution.history and dataclasses.replace(solution.history, x=path),
            _setup=type(setup)(*setup[:2], *limits),
        )

    def errors_of_model(self, whole: Uncertainty) -> Uncertainty:
        """Return the errors of the model's own parameters, whatever the shifts."""
        count = whole._errors.x.size - self.spread.size
        errors = whole._of_first(count)
        box = Box(*(side[:count] for side in errors.box)) if errors.box else errors.box
        errors = errors._replace(x=errors.x[:count], box=box)
        layout = flatten_start(np.zeros(count, errors.x.dtype))[0]
        return Uncertainty(Eager(Errors.covariance)(errors), whole._stderr[:count], errors, layout, [None])
