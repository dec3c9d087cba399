"""The start that a ready model guesses for the parameters which the user gave none."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._curve_fit.form import unflattened
from jaxlm._curve_fit.model import Curve
from jaxlm._curve_fit.observations import Observations
from jaxlm._curve_fit.parameters import Parameters
from jaxlm._curve_fit.shared import EachCurve
from jaxlm._jaxpr.values import is_traced, is_tracing, numpy_for
from jaxlm.models import Model

Starts = dict[str, Any]


def with_guess(parameters: Parameters, curve: Curve) -> Parameters:
    """Return the parameters with whatever starts the model can guess."""
    model, form = curve.model.function, parameters.form
    if not isinstance(model, Model) or not parameters.unstarted.any():
        return parameters
    # The solution does not depend on its start.
    observations, *vectors = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf,
        (curve.observations, parameters.start, parameters.lower, parameters.upper, parameters.unstarted),
    )
    start, lower, upper, unstarted = (
        dict(zip(form.names, unflattened(form.shapes, vector), strict=True)) for vector in vectors
    )
    wanted = [name for name in form.names if unstarted[name].all()]
    known = {name: start[name] for name in form.names if name not in (*wanted, *form.tied)}
    guess = functools.partial(_of_curve, model, observations.x, observations.y, _weights(observations))
    if isinstance(curve.model, EachCurve):
        guess = functools.partial(_of_curves, model, curve.model, observations)

    found = guess(known)
    # Two bounds say where to look, as for one peak of several. The plain start lies midway between them.
    enclosed = [name for name in wanted if name in found and _encloses(model, name, lower[name], upper[name])]
    if enclosed:
        xp = numpy_for(found, lower, upper)
        strays = {name: (found[name] < lower[name]) | (found[name] > upper[name]) for name in enclosed}
        if xp is jnp or any(map(np.any, strays.values())):
            found = guess(
                known | {name: xp.where(strays[name], start[name], found[name]) for name in enclosed}
            )

    xp, guessed = numpy_for(found, parameters.start), [name for name in wanted if name in found]
    parts = [
        xp.broadcast_to(found[name], start[name].shape) if name in guessed else start[name]
        for name in form.names
    ]
    flat = xp.concatenate([part.reshape(-1) for part in parts]).astype(parameters.start.dtype)
    # Bad data are reported as such, and not as a bad start.
    flat = xp.where(xp.isfinite(flat), flat, parameters.start)
    return parameters._replace(start=flat, unstarted=parameters.unstarted & ~form.marks(guessed))


def _encloses(model: Model, name: str, lower: Any, upper: Any) -> bool:
    """Tell whether the user has bounded a parameter on both sides."""
    if None not in model.bounds.get(name, (None, None)):
        return False
    return is_traced(lower, upper) or bool(np.isfinite([lower, upper]).all())


def _weights(observations: Observations) -> Any:
    if observations.kept is None and observations.weights is None and observations.whitener is None:
        return None
    with np.errstate(divide="ignore"):
        return (observations.usable / observations.deviations()).astype(observations.y.dtype)


def _of_curve(model: Model, x: Any, y: Any, weights: Any, known: Starts) -> Starts:
    return model.guess(x, y, weights=weights, known=known)


def _of_curves(model: Model, call: EachCurve, observations: Observations, known: Starts) -> Starts:
    """Guess for each curve of a global fit. A shared parameter takes the median."""
    curves, shapes = call.curves, dict(zip(call.form.names, call.form.shapes, strict=True))

    def rows(array: Any) -> Any:
        return numpy_for(array).moveaxis(array, curves.axis, -1).reshape(-1, array.shape[curves.axis])

    def of_one(own_x: Any, *others: Any) -> Starts:
        return _of_curve(model, observations.x if own_x is None else own_x, *others)

    data = observations.x if curves.has_own(observations.x) else None, observations.y, _weights(observations)
    known = {name: numpy_for(v).broadcast_to(v, curves.shape).reshape(-1) for name, v in known.items()}
    mapped = jax.vmap(of_one) if is_tracing() else jax.jit(jax.vmap(of_one))
    found = mapped(*jax.tree.map(rows, data), known)
    xp = numpy_for(found)
    return {name: v.reshape(shapes[name]) if shapes[name] else xp.median(v) for name, v in found.items()}
