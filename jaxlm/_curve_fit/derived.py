"""What follows from a fit: a ready model's further figures, and the share of the scatter that it explains."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._curve_fit.form import Form
from jaxlm._curve_fit.model import Curve
from jaxlm._flat import unflattened
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced, numpy_for
from jaxlm._numpy.eager import Eager
from jaxlm._solution import Solution
from jaxlm._uncertainty.errors import Errors, exact_rows
from jaxlm._uncertainty.result import Estimate, Uncertainty
from jaxlm.models import Model


def figures(curve: Curve, errors: Uncertainty, success: Any) -> dict[str, Estimate]:
    """Return the model's derived figures in its own order, or none if it is a plain function."""
    model, form = curve.model.function, Form(curve.model.form.names, curve.model.form.shapes)
    names = _names(model) if isinstance(model, Model) else ()
    if not names:
        return {}
    if any(form.shapes):
        values, stderr = errors.propagate(functools.partial(_values, model, form))
    else:  # The same with less to trace and to compile, since these formulas need no fallback.
        values, stderr = Eager(_with_errors, (model, form))(errors._errors)
    xp = numpy_for(success, values)
    return {name: Estimate(xp.where(success, values[name], np.nan)[()], stderr[name]) for name in names}


@functools.lru_cache
def _names(model: Model) -> tuple[str, ...]:
    names: list[str] = []
    jax.eval_shape(lambda one: names.extend(model.derived(dict.fromkeys(model.names, one))), 1.0)
    return tuple(names)


def _values(model: Any, form: Form, p: Array) -> dict[str, Array]:
    return model.derived(dict(zip(form.names, unflattened(form.shapes, p), strict=True)))


def _with_errors(model: Model, form: Form, errors: Errors) -> tuple[dict[str, Array], dict[str, Array]]:
    values = _values(model, form, errors.x)
    rows = exact_rows(lambda p: jnp.stack(list(_values(model, form, p).values())), errors)
    return values, dict(zip(values, jnp.unstack(errors.of_rows(rows)), strict=True))


@unchecked
@np.errstate(all="ignore")
def r_squared(curve: Curve, solution: Solution) -> Any:
    """See `CurveFit.r_squared`. It is NaN for a failed fit, and for constant data."""

    def of_success(leaf: Any) -> Any:
        # The NaN of a fit that has failed must not reach a gradient.
        return jnp.where(solution.success, leaf, jax.lax.stop_gradient(leaf)) if is_traced(leaf) else leaf

    observations, residuals = jax.tree.map(of_success, (curve.observations._replace(x=None), solution.fun))
    null = curve.noise.null_chisq(observations)
    xp = numpy_for(solution, null)
    misfit = 2 * solution.cost if solution._setup.f_scale is None else xp.sum(residuals**2)
    is_defined = solution.success & (null > 0)
    share = xp.where(is_defined, misfit, 0) / xp.where(is_defined, null, 1)
    return xp.where(is_defined, 1 - share, np.nan).astype(solution.cost.dtype)[()]
