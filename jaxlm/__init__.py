"""Levenberg-Marquardt optimisation in JAX."""

from jaxlm import methods, models
from jaxlm._batch import batch
from jaxlm._curve_fit import curve_fit
from jaxlm._curve_fit.maps.result import Maps
from jaxlm._curve_fit.noise import poisson_residuals
from jaxlm._curve_fit.result import CurveFit
from jaxlm._multistart import multistart
from jaxlm._multistart.result import Multistart
from jaxlm._objective.host import on_host
from jaxlm._optax import OptaxLMState, optax_lm
from jaxlm._solution import History, Solution
from jaxlm._solve import least_squares, minimize
from jaxlm._status import Status
from jaxlm._stepwise import SolverState, stepwise
from jaxlm._uncertainty import uncertainty
from jaxlm._uncertainty.result import Uncertainty

__all__ = [
    "CurveFit",
    "History",
    "Maps",
    "Multistart",
    "OptaxLMState",
    "Solution",
    "SolverState",
    "Status",
    "Uncertainty",
    "batch",
    "curve_fit",
    "least_squares",
    "methods",
    "minimize",
    "models",
    "multistart",
    "on_host",
    "optax_lm",
    "poisson_residuals",
    "stepwise",
    "uncertainty",
]

# Last, because they take the names above from this module.
from jaxlm import _exported, _stored  # noqa: E402

_stored.register_names()
_exported.register_results()
