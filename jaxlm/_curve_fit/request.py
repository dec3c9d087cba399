"""A call of `curve_fit`, and the curve that its arguments describe."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._curve_fit import scipy_options
from jaxlm._curve_fit.model import Call, Curve
from jaxlm._curve_fit.noise import Noise
from jaxlm._curve_fit.observations import observe, requiring
from jaxlm._curve_fit.parameters import Parameters
from jaxlm._curve_fit.shared import Curves, EachCurve, as_rows, shapes_of
from jaxlm._curve_fit.shifts import ShiftedCurve, with_deviations
from jaxlm._curve_fit.units import Units, in_unit, spread_in
from jaxlm._jaxpr.values import is_float, is_tracing
from jaxlm._solve.parameters import float_dtype


class Checked(NamedTuple):
    """What a fit works on. `raw_x` is for a model on the host, which may use the methods of a column."""

    curve: Curve
    parameters: Parameters
    units: Units
    raw_x: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `curve_fit`. Without a `dtype`, that follows from the data."""

    f: Callable[..., Any]
    xdata: Any
    ydata: Any
    p0: Any
    sigma: Any
    absolute_sigma: bool
    check_finite: Any
    bounds: Any
    method: Any
    jac: Any
    full_output: bool
    nan_policy: Any
    args: tuple[Any, ...]
    fixed: Any
    tied: Any
    noise: Noise
    sigma_x: Any
    shared: Any
    axis: Any
    options: dict[str, Any]
    dtype: Any = None

    @property
    def is_for_maps(self) -> bool:
        return self.axis is not None and self.shared is None

    @property
    def is_robust(self) -> bool:
        return self.options.get("loss", "linear") != "linear"

    def checked(self) -> Checked:
        """Return the curve and its parameters, or raise for what is wrong with them."""
        dtype, omits = (
            self.dtype or _working_dtype(self.xdata, self.ydata, self.p0),
            self.nan_policy == "omit",
        )
        units = Units.of(self.xdata, self.ydata)
        x, y = units.count_x(self.xdata), in_unit("ydata", self.ydata, units.y)
        sigma, shapes = spread_in(self.sigma, units.y), None
        call: Callable[..., Call] = Call
        if self.shared is not None:
            y = as_rows(y, dtype)
            each = Curves.of(y.shape, self.axis)
            x, y, sigma = each.data(x, y, sigma, dtype, omits)
            call = functools.partial(EachCurve, curves=each)
            shapes = functools.partial(shapes_of, shared=self.shared, curves=each)
        parameters = Parameters.of(
            self.f, self.p0, self.bounds, self.fixed, self.tied, len(self.args), shapes
        )
        parameters = parameters._replace(start=parameters.start.astype(dtype))

        observations = observe(x, y, sigma, dtype, check_finite=self.check_finite, nan_policy=self.nan_policy)
        kind: Callable[..., Curve] = Curve
        if self.sigma_x is not None:
            observations, spread = with_deviations(self.sigma_x, units, observations, omits)
            kind = functools.partial(ShiftedCurve, spread=spread)
        # As in SciPy, more parameters than points are a mistake unless a method or bounds say otherwise.
        needs_enough = scipy_options.means_minpack(self.method, parameters.is_bounded)
        observations = requiring(observations, parameters.free_count if needs_enough else 1)

        jac = self.jac if isinstance(self.jac, str) else Call(self.jac, parameters.form)
        transposed = bool(self.options.get("col_deriv"))
        curve = kind(call(self.f, parameters.form), jac, transposed, self.noise, observations, self.args)
        raw_x = self.xdata if hasattr(self.xdata, "iloc") and not observations.has_gaps else observations.x
        return Checked(curve, parameters, units, raw_x)


def _working_dtype(*given: Any) -> np.dtype:
    if not is_tracing():
        return np.dtype(np.float64)
    return float_dtype(list(filter(is_float, jax.tree.leaves(given))), np.float32) or jnp.result_type(float)
