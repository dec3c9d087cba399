"""The names under which jaxlm's classes and functions are pickled.

A pickle refers to each by module and name. Format 2 uses the stable names below, all in public modules, so
the source can move freely. Format 1 used the module that defined each at the time; those paths are aliases.

Pickles hold a named tuple's fields by position and a dataclass's by name, so those must stay as they are.
"""

import importlib
import sys
import types
from typing import Any

import jaxlm
from jaxlm import (
    _batch,
    _box,
    _curve_fit,
    _multistart,
    _optax,
    _solution,
    _solve,
    _stepwise,
    _uncertainty,
    matlab,
    methods,
    models,
)
from jaxlm._sparsity.groups import Grouping

# Below `jaxlm`, the stable name: what it stands for, and its name in format 1, if any. No row may be removed.
_NAMES: dict[str, tuple[Any, str | None]] = {
    # Results.
    "CurveFit": (jaxlm.CurveFit, "_curve.result.CurveFit"),
    "History": (jaxlm.History, "_solution.History"),
    "Maps": (jaxlm.Maps, None),
    "Multistart": (jaxlm.Multistart, "_multistart.result.Multistart"),
    "OptaxLMState": (jaxlm.OptaxLMState, "OptaxLMState"),
    "Solution": (jaxlm.Solution, "_solution.Solution"),
    "SolverState": (jaxlm.SolverState, None),
    "Status": (jaxlm.Status, "_status.Status"),
    "Uncertainty": (jaxlm.Uncertainty, "_statistics.result.Uncertainty"),
    "_AssessedMultistart": (_multistart.result.AssessedMultistart, None),
    "_Estimate": (_uncertainty.result.Estimate, "_statistics.result.Estimate"),
    "_ExtendedFit": (_curve_fit.result.ExtendedFit, None),
    "_GroupedUncertainty": (_uncertainty.result.GroupedUncertainty, None),
    "_Interval": (_uncertainty.result.Interval, "_statistics.result.Interval"),
    "_UntraceableError": (_solve.problem.UntraceableError, "_problem.problem.UntraceableError"),
    "matlab._LeastSquaresResult": (
        matlab._lsqnonlin.LeastSquaresResult,
        "matlab._lsqnonlin.LeastSquaresResult",
    ),
    "matlab._Struct": (matlab._arguments.Struct, "matlab._struct.Struct"),
    # Their parts.
    "_Box": (_box.Box, "_box.Box"),
    "_Errors": (_uncertainty.errors.Errors, "_statistics.errors.Errors"),
    "_Grouping": (Grouping, None),
    "_Labels": (_curve_fit.maps.labels.Labels, None),
    "_Layout": (_solve.parameters.Layout, "_problem.parameters.Layout"),
    "_Setup": (_solution.Setup, "_solution.Setup"),
    "_Static": (_solution.Static, "_solution.Static"),
    "_Unbounded": (_box.Unbounded, "_box.Unbounded"),
    # Methods.
    "methods.Fletcher": (methods.Fletcher, "methods._fletcher.Fletcher"),
    "methods.Hybrid": (methods.Hybrid, "methods._hybrid.Hybrid"),
    "methods.LM": (methods.LM, "methods._lm.LM"),
    "methods.Marquardt": (methods.Marquardt, "methods._marquardt.Marquardt"),
    "methods.Nielsen": (methods.Nielsen, "methods._nielsen.Nielsen"),
    "methods.TrustRegion": (methods.TrustRegion, "methods._trust_region.TrustRegion"),
    # Models.
    **{f"models.{name}": (getattr(models, name), None) for name in models.__all__},
    "models._Product": (models._model.Product, None),
    "models._Sum": (models._model.Sum, None),
    # What `batch`, `stepwise` and `optax_lm` return.
    "_Batched": (_batch.Batched, "_doors.batch.Batched"),
    "_Stepwise": (_stepwise.Stepwise, None),
    "_OptaxSolver": (_optax.Chosen, "_minibatch.conjugate.Chosen"),
    "_optax_init": (_optax._init, "_doors.optax_lm._init"),
    "_optax_update": (_optax._update, "_doors.optax_lm._update"),
    # Functions, which a pickled `functools.partial` or a table of settings may hold.
    "batch": (jaxlm.batch, "_doors.batch.batch"),
    "curve_fit": (jaxlm.curve_fit, "_curve.curve_fit.curve_fit"),
    "least_squares": (jaxlm.least_squares, "_doors.least_squares.least_squares"),
    "minimize": (jaxlm.minimize, "_doors.minimize.minimize"),
    "multistart": (jaxlm.multistart, "_doors.multistart.multistart"),
    "on_host": (jaxlm.on_host, "_doors.on_host.on_host"),
    "optax_lm": (jaxlm.optax_lm, "_doors.optax_lm.optax_lm"),
    "poisson_residuals": (jaxlm.poisson_residuals, "_doors.poisson.poisson_residuals"),
    "stepwise": (jaxlm.stepwise, None),
    "uncertainty": (jaxlm.uncertainty, "_doors.uncertainty.uncertainty"),
    "matlab.kmhybrid": (matlab.kmhybrid, "matlab._kmhybrid.kmhybrid"),
    "matlab.lmfsolve": (matlab.lmfsolve, "matlab._lmfsolve.lmfsolve"),
    "matlab.lmoptimize": (matlab.lmoptimize, "matlab._lmoptimize.lmoptimize"),
    "matlab.lmoptimizebnd": (matlab.lmoptimizebnd, "matlab._lmoptimizebnd.lmoptimizebnd"),
    "matlab.lsqcurvefit": (matlab.lsqcurvefit, "matlab._lsqcurvefit.lsqcurvefit"),
    "matlab.lsqnonlin": (matlab.lsqnonlin, "matlab._lsqnonlin.lsqnonlin"),
    "matlab.optimoptions": (matlab.optimoptions, None),
    "matlab.optimset": (matlab.optimset, None),
}


def register_names() -> None:
    """Make each object reachable under both of its names, and have pickle write the stable one.

    Importing any path below `jaxlm` first imports the package, so this is in time for a fresh process too.
    """
    for stable, (value, former) in _NAMES.items():
        value.__module__, _, value.__qualname__ = f"jaxlm.{stable}".rpartition(".")
        for name in stable, former or stable:
            path, _, attribute = f"jaxlm.{name}".rpartition(".")
            vars(_module(path)).setdefault(attribute, value)


def _module(path: str) -> types.ModuleType:
    """Return the module at this path. One that no longer exists gets an empty stand-in, as do its parents."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        _module(path.rpartition(".")[0])
        return sys.modules.setdefault(path, types.ModuleType(path))
