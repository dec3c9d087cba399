"""`curve_fit`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlm._curve_fit import scipy_options
from jaxlm._curve_fit.fit import fit_one
from jaxlm._curve_fit.maps import fit_maps
from jaxlm._curve_fit.maps.labels import coordinates, for_global_fit, position
from jaxlm._curve_fit.noise import NOISES
from jaxlm._curve_fit.request import Request
from jaxlm._curve_fit.result import CurveFit
from jaxlm._jaxpr.settings import unchecked
from jaxlm._solve.options import check_args, check_choice, check_flag, check_function
from jaxlm._solve.precision import without_jit
from jaxlm.models import Model

_REFUSED = {
    "sigma_x": ("a function for jac", "full_output", "row_chunk", "shared", "noise='poisson'", "loss"),
    "shared": ("a function for jac", "full_output", "row_chunk"),
    "axis": ("full_output", "callback"),
}


@unchecked
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool | None = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    args: tuple[Any, ...] = (),
    fixed: Any = None,
    noise: str = "gaussian",
    sigma_x: Any = None,
    shared: Any = None,
    axis: Any = None,
    tied: Any = None,
    mask: Any = None,
    **options: Any,
) -> CurveFit:
    """Fit `f(xdata, *params, *args)` to `ydata`, with error bars. This stands in for SciPy's `curve_fit`.

    On concrete arrays it computes in float64, returns NumPy arrays and raises if the fit fails. It can also
    be jitted, mapped and differentiated. It then follows JAX's dtypes, and a failed fit has NaN for its
    parameters and False for `success`.

    Args:
      f: the model: a function, or one from `jaxlm.models`, which brings its own start and bounds. If JAX
        cannot trace it and the arrays are concrete, it runs through `on_host`.
      xdata: the predictor: an array, several along the first axis, or any pytree. Dates and
        durations are counted in their own unit.
      ydata: the observations, shaped like the model's values. Masked points are left out.
      p0: the start: a list, or a dict or a labelled column by name. By default each parameter starts at 1,
        or inside its bounds. One that a dict leaves out starts at its default in the signature, if any.
        Amplitudes, offsets and other linear parameters need no start, whatever their size. A parameter
        whose start is an array is an array of that shape.
      sigma: standard deviations, as a scalar or shaped like `ydata`; or their covariance matrix. A point
        whose sigma is infinite is left out.
      absolute_sigma: whether `sigma` is the true noise. By default the errors are scaled by sqrt(χ² / dof).
      check_finite: whether NaN or infinity in the data raises. By default it does without a `nan_policy`.
      bounds: `(lower, upper)`, each a scalar, None, a list or a dict by name; `{name: (lower, upper)}`; or
        SciPy's `Bounds`. A start outside them is moved inside.
      method: any of `least_squares`. SciPy's "lm", "trf" and "dogbox" all give the default.
      jac: a function with the arguments of `f` that returns its Jacobian, shape (m, n); a name that
        `least_squares` knows; or SciPy's "2-point", "3-point" or "cs".
      full_output: whether the result unpacks as `(popt, pcov, infodict, mesg, ier)`.
      nan_policy: "raise", or "omit" to leave out the points with NaN or NaT in `xdata`, `ydata` or `sigma`.
      args: a tuple of further arguments, which `f` takes after its parameters.
      fixed: parameters to hold at their start: names, or a mask of True and False.
      noise: "gaussian", or "poisson" to maximise the likelihood of counts. Its errors are never rescaled.
      sigma_x: the standard deviations of `xdata`, for orthogonal distance regression: a scalar, one for each
        predictor, or shaped like `xdata`. Zero marks an exact x. Without `sigma`, that is 1.
      shared: the names of parameters that are common to many curves, for a global fit. `f` describes one
        curve, and each has its own other parameters, whose starts may be arrays over the curves.
      axis: the axis of `ydata` along each curve, or a `DataArray`'s name for it. Without `shared` it may be
        several, and every slice is its own fit: the result is `Maps`, and `p0`, `sigma` and `bounds` may
        hold maps too. With `shared` it is by default the last.
      tied: parameters that follow from the others, as `{name: function}`. Each function takes a dict of
        the parameters.
      mask: with `axis`, an array that is True for the pixels to fit.
      **options: those of `least_squares`, such as `loss`, `ftol` and `callback`; or SciPy's `maxfev`,
        `max_nfev`, `gtol` and `col_deriv`. For maps also those of `batch`: `dtype`, `progress`,
        `chunk_size` and `devices`.

    Returns:
      A `CurveFit`, which unpacks as `popt, pcov`.

    Raises:
      RuntimeError: if a fit to concrete arrays fails. One that its callback stops is returned, and so
        are maps with pixels that failed.

    Example:
      >>> import jax.numpy as jnp
      >>> import jaxlm
      >>> def decay(t, amplitude, rate):
      ...     return amplitude * jnp.exp(-rate * t)
      >>> fit = jaxlm.curve_fit(decay, [0, 1, 2, 3, 4], [5.1, 2.9, 1.9, 1.1, 0.7])
      >>> popt, pcov = fit
      >>> print(f"{fit.params['rate']:.2f} ± {fit.stderr['rate']:.2f}")
      0.51 ± 0.02
    """
    if isinstance(f, type) and issubclass(f, Model):
        raise TypeError(f"f is the class {f.__name__}. Pass a model of it: {f.__name__}().")
    check_function("f", f, "(x, *parameters)")
    check_args(args)
    distribution = NOISES[check_choice("noise", noise, NOISES)]
    absolute_sigma = absolute_sigma is not None and check_flag("absolute_sigma", absolute_sigma)
    request = Request(
        f=without_jit(f),
        xdata=coordinates(xdata, ydata),
        ydata=ydata,
        p0=p0,
        sigma=sigma,
        absolute_sigma=absolute_sigma or distribution.is_known,
        check_finite=check_finite,
        bounds=bounds,
        method=method,
        jac=without_jit(scipy_options.derivative_option(jac)),
        full_output=check_flag("full_output", full_output),
        nan_policy=nan_policy,
        args=args,
        fixed=fixed,
        tied=tied,
        noise=distribution,
        sigma_x=sigma_x,
        shared=shared,
        axis=position(axis, ydata),
        options=options,
    )
    _check_variant(request, mask)
    if request.is_for_maps:
        return fit_maps(request, mask)
    return fit_one(request if shared is None else for_global_fit(request))


def _check_variant(request: Request, mask: Any) -> None:
    """Raise for the arguments that cannot go with maps, with errors in x, or with a global fit."""
    if mask is not None and not request.is_for_maps:
        raise ValueError(
            "mask chooses the pixels of a map, and so needs axis and no shared. To leave points out, pass a "
            "masked array, or NaN with nan_policy='omit'."
        )
    uses = {
        "axis": request.is_for_maps,
        "sigma_x": request.sigma_x is not None,
        "shared": request.shared is not None,
        "a function for jac": callable(request.jac),
        "full_output": request.full_output,
        "noise='poisson'": request.noise.is_known,
        "loss": request.is_robust,
        **{name: request.options.get(name) is not None for name in ("row_chunk", "callback")},
    }
    for name, others in _REFUSED.items():
        if uses[name] and (other := next(filter(uses.get, others), None)):
            raise ValueError(f"{name} cannot go with {other}. Drop one, or use least_squares.")
