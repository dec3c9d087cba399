"""The start that a ready model guesses for the parameters which the user gave none."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._curve_fit.model import Curve, at_once
from jaxlm._curve_fit.noise import Gaussian
from jaxlm._curve_fit.observations import Observations
from jaxlm._curve_fit.parameters import Parameters
from jaxlm._curve_fit.shared import EachCurve
from jaxlm._curve_fit.spikes import despiked, explains_more
from jaxlm._flat import unflattened
from jaxlm._jaxpr.values import is_traced, is_tracing, numpy_for
from jaxlm.models import Model
from jaxlm.models._structure import offsets, reorderings

Starts = dict[str, Any]

# Another order must explain this much more of the scatter of the data, and ease the ties by this much, where
# 1 is the most that any order strains one. Else noise would swap the labels of a map.
_CLEAR_GAIN, _CLEAR_RELIEF = 0.01, 0.5
# The least that a start may expect, as a share of one count or of a lower mean.
_LEAST_COUNTS = 0.2


def with_guess(parameters: Parameters, curve: Curve, is_robust: bool) -> Parameters:
    """Return the parameters with whatever starts the model can guess."""
    model, form = curve.model.function, parameters.form
    if not isinstance(model, Model) or not np.any(parameters.unstarted & ~form.marks(form.tied)):
        return parameters
    # The solution does not depend on its start.
    observations, flat, limits = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf,
        (curve.observations, parameters.start, parameters.limits),
    )
    start, unstarted = (
        dict(zip(form.names, unflattened(form.shapes, vector), strict=True))
        for vector in (flat, parameters.unstarted)
    )
    wanted = [name for name in form.names if unstarted[name].all()]
    known = form.with_known_ties(
        {name: start[name] for name in form.names if name not in wanted}, parameters.start.dtype
    )
    bounds = {name: limits[name] for name in wanted if name in limits}
    curve = dataclasses.replace(curve, observations=observations)

    def guess(only_few: Any, x: Any, y: Any, weights: Any, known: Starts, bounds: Starts) -> Starts:
        y = despiked(x, y, weights, only_few) if is_robust else y
        return model.guess(x, y, weights=weights, known=known, bounds=bounds)

    if isinstance(curve.model, EachCurve):
        guess_all = _of_curves(guess, curve.model, observations, known, bounds)
    else:
        data = {"x": observations.x, "y": observations.y, "weights": _weights(observations)}
        guess_all = functools.partial(guess, **data, known=known, bounds=bounds)

    def start_from(only_few: Any) -> tuple[Any, Starts]:
        """Return the flat start, and what was guessed of it. See `despiked` for the argument."""
        found = guess_all(only_few)
        xp, found = numpy_for(found, flat), {name: found[name] for name in wanted if name in found}
        parts = [xp.broadcast_to(found.get(name, given), given.shape) for name, given in start.items()]
        whole = xp.concatenate([part.reshape(-1) for part in parts]).astype(flat.dtype)
        # Bad data are reported as such, and not as a bad start.
        return xp.where(xp.isfinite(whole), whole, flat), found

    flat, found = _clear_of_spikes(curve, start_from) if is_robust else start_from(False)
    guessed = [name for name in wanted if name in found]
    if form.ties and not any(form.shapes):
        orders = reorderings(model, [name for name in guessed if name not in known])
        flat = _in_order_of_ties(curve, flat, np.array(orders)) if len(orders) > 1 else flat
    if curve.noise.is_known and (
        free := [name for name in offsets(model) if name in guessed and name not in form.tied]
    ):
        flat = _positive(curve, flat, form.marks(free[:1]))
    return parameters._replace(start=flat, unstarted=parameters.unstarted & ~form.marks(guessed))


def _clear_of_spikes(curve: Curve, start_from: Callable[[Any], Any]) -> tuple[Any, Starts]:
    """Guess with many spikes allowed for and with only a few, and keep the better start."""

    def chosen(starts: Array, observations: Observations) -> Array:
        harsh, mild = (_residuals(curve, p, observations) for p in starts)
        return jnp.where(explains_more(mild, harsh, observations.usable), starts[1], starts[0])

    if is_tracing():  # One copy of the search is compiled.
        starts, found = jax.vmap(start_from)(np.array([False, True]))
    else:
        (first, found), (second, _) = start_from(False), start_from(True)
        starts = np.stack([first, second])
    return _adapted(chosen, curve, starts, starts[0]), found


def _in_order_of_ties(curve: Curve, start: Any, orders: np.ndarray) -> Any:
    """Let like terms change places, if the ties clearly ask for that. A tie such as equal widths does not."""

    def chosen(start: Array, observations: Observations) -> Array:
        def misfit(p: Array) -> Array:
            return jnp.sum(_residuals(curve, p, observations) ** 2, where=observations.usable)

        starts = start[orders]
        moves = jnp.abs(jax.vmap(curve.model.form.completed)(starts) - starts)
        strains = jnp.sum(moves / jnp.maximum(moves.max(axis=0), jnp.finfo(start.dtype).tiny), axis=1)
        costs = jax.vmap(misfit)(starts)
        is_better = (costs < costs[0] - _CLEAR_GAIN * Gaussian().null_chisq(observations)) & (
            strains < strains[0] - _CLEAR_RELIEF
        )
        return starts[jnp.argmin(jnp.where(is_better, costs, jnp.inf))]

    return _adapted(chosen, curve, start, start)


def _positive(curve: Curve, start: Any, is_offset: np.ndarray) -> Any:
    """Raise the background until counts are possible everywhere."""

    def raised(start: Array, observations: Observations) -> Array:
        values, usable = curve.values(start, observations, ()), observations.usable
        floor = _LEAST_COUNTS * jnp.minimum(jnp.mean(observations.y, where=usable), 1)
        lack = floor - jnp.min(values, where=usable, initial=jnp.inf)
        return start + jnp.where(is_offset & (lack > 0), lack, 0).astype(start.dtype)

    return _adapted(raised, curve, start, start)


def _residuals(curve: Curve, p: Array, observations: Observations) -> Array:
    return Gaussian().residuals(curve.values(p, observations, ()), observations)


def _adapted(adapt: Callable[[Array, Observations], Array], curve: Curve, given: Any, otherwise: Any) -> Any:
    try:
        return at_once(adapt, given, curve.observations)
    except jax.errors.JAXTypeError:  # A NumPy term. The solve runs it on the host, or says what to do.
        return otherwise


def _weights(observations: Observations) -> Any:
    if observations.kept is None and observations.weights is None and observations.whitener is None:
        return None
    with np.errstate(divide="ignore"):
        return (observations.usable / observations.deviations()).astype(observations.y.dtype)


def _of_curves(
    guess: Callable[..., Starts], call: EachCurve, observations: Observations, known: Starts, bounds: Starts
) -> Callable[[Any], Starts]:
    """Return the guess for all curves of a global fit, compiled once. A shared parameter takes the median."""
    curves, shapes = call.curves, dict(zip(call.form.names, call.form.shapes, strict=True))

    def rows(array: Any) -> Any:
        return numpy_for(array).moveaxis(array, curves.axis, -1).reshape(-1, array.shape[curves.axis])

    def of_one(only_few: Any, own_x: Any, y: Any, weights: Any, known: Starts, bounds: Starts) -> Starts:
        return guess(only_few, observations.x if own_x is None else own_x, y, weights, known, common | bounds)

    data = observations.x if curves.has_own(observations.x) else None, observations.y, _weights(observations)
    # Bounds that are the same for all curves stay concrete.
    common = {
        name: tuple(np.ravel(side)[0] for side in pair) for name, pair in bounds.items() if _is_uniform(pair)
    }
    given = known, {name: pair for name, pair in bounds.items() if name not in common}
    given = jax.tree.map(lambda v: numpy_for(v).broadcast_to(v, curves.shape).reshape(-1), given)
    arrays, mapped = (*jax.tree.map(rows, data), *given), jax.vmap(of_one, (None, 0, 0, 0, 0, 0))
    mapped = mapped if is_tracing() else jax.jit(mapped)

    def of_all(only_few: Any) -> Starts:
        found = mapped(only_few, *arrays)
        xp = numpy_for(found)
        return {name: v.reshape(shapes[name]) if shapes[name] else xp.median(v) for name, v in found.items()}

    return of_all


def _is_uniform(sides: Any) -> bool:
    return not is_traced(sides) and all(np.all(side == np.ravel(side)[0]) for side in sides)
