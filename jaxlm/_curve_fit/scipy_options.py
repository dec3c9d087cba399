"""SciPy's solver options, in the terms of `least_squares`."""

import warnings
from typing import Any

import numpy as np

from jaxlm._caller import stacklevel
from jaxlm._jaxpr.values import is_number, is_traced, numpy_for
from jaxlm._solve import default_options, least_squares
from jaxlm._solve.options import JACOBIANS, MAX_COUNT, METHODS, check_choice, check_count, check_number

_SCIPY_METHODS = "lm", "trf", "dogbox"
_SCIPY_DERIVATIVES = {"2-point": "finite-difference", "3-point": "finite-difference", "cs": "auto"}
# These tell SciPy how to scale, step and solve. They do not change the answer, and jaxlm chooses its own.
_HINTS = (
    "x_scale",
    "diag",
    "factor",
    "epsfcn",
    "diff_step",
    "tr_solver",
    "tr_options",
    "jac_sparsity",
    "workers",
)
_TRANSLATED = "maxfev", "max_nfev", "gtol", "col_deriv", "kwargs"
_SET_BY_CURVE_FIT = "bounds", "fixed", "method", "jac", "has_aux"


def means_minpack(method: Any, is_bounded: bool) -> bool:
    """Tell whether SciPy would run MINPACK, whose conventions differ from those of its other methods."""
    return not is_bounded and (method is None or isinstance(method, str) and method == "lm")


def solver_options(method: Any, is_bounded: bool, given: dict[str, Any]) -> dict[str, Any]:
    """Return keyword arguments for `least_squares`. `col_deriv` is the caller's to honour."""
    own = [name for name in (*default_options(least_squares), "callback") if name not in _SET_BY_CURVE_FIT]
    if unknown := [name for name in given if name not in (*own, *_TRANSLATED, *_HINTS)]:
        raise TypeError(f"curve_fit has no option {unknown[0]!r}. Choose from {[*own, *_TRANSLATED]}.")
    if given.get("kwargs"):
        raise TypeError(
            "kwargs must be empty, as in SciPy's curve_fit. Bind keywords with functools.partial."
        )
    if hints := [name for name in _HINTS if given.get(name) is not None and str(given[name]) != "jac"]:
        warnings.warn(
            f"curve_fit has no use for {', '.join(hints)}: it chooses scales, steps and solvers itself.",
            stacklevel=stacklevel(),
        )
    options = {name: value for name, value in given.items() if name in own}
    name = method if isinstance(method, str) else None
    if name is not None:
        check_choice("method", name, dict.fromkeys([*_SCIPY_METHODS, *METHODS]), "an object of jaxlm.methods")
    options["method"] = "lm" if method is None or name in _SCIPY_METHODS else method

    limits = [name for name in ("max_steps", "max_nfev", "maxfev") if given.get(name) is not None]
    if len(limits) > 1:
        raise TypeError(f"{' and '.join(limits)} set the same limit. Pass one of them.")
    if limits and limits[0] != "max_steps":
        options["max_steps"] = _step_limit(limits[0], given[limits[0]])
    if given.get("gtol") is not None:
        gtol = check_number("gtol", given["gtol"], float)
        # SciPy's other methods bound the gradient in the data's units, and the fit goes on to the minimum.
        if name not in ("trf", "dogbox") and not (method is None and is_bounded):
            # MINPACK bounds the cosine between r and a column, whose square is a relative reduction.
            ftol = check_number("ftol", 0 if given.get("ftol") is None else given["ftol"], float)
            options["ftol"] = numpy_for(gtol, ftol).maximum(gtol**2, ftol)
    return options


def _step_limit(name: str, limit: Any) -> Any:
    """Return `max_steps` for a limit on evaluations, which may be any float. Zero means the default."""
    if is_number(limit) and not is_traced(limit) and np.ndim(limit) == 0 and np.isrealobj(limit):
        if limit == 0:
            return None
        limit = np.floor(min(float(limit), MAX_COUNT))
    return check_count(name, limit)


def derivative_option(jac: Any) -> Any:
    """Return `jac` as a function, or as one of the names that `least_squares` knows."""
    if callable(jac):
        return jac
    name = check_choice(
        "jac", "auto" if jac is None else jac, [*JACOBIANS, *_SCIPY_DERIVATIVES], "a function"
    )
    return _SCIPY_DERIVATIVES.get(name, name)


def minpack_factors(jacobian: np.ndarray, residuals: np.ndarray) -> dict[str, np.ndarray]:
    """Return `fjac`, `ipvt` and `qtf`, from `J[:, ipvt] = QR`. `fjac` is R transposed, padded with zeros."""
    import scipy.linalg  # Slow to import.

    q, r, order = scipy.linalg.qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    fjac = np.zeros(jacobian.shape[::-1])
    fjac[:, : len(r)] = r.T
    return {"fjac": fjac, "ipvt": order, "qtf": q.T @ residuals}
