"""The default method. Its constants were chosen on the NIST and Moré-Garbow-Hillstrom problems together."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm._linalg.arrow import Arrow
from jaxlm._linalg.lanes import SMALL, is_small, norm, select, totals
from jaxlm._step.direct import Cholesky
from jaxlm._step.subproblem import Ellipsoid, Step, Subproblem, Trial
from jaxlm._tolerances import MIN_GAIN_RATIO
from jaxlm.methods._method import DampingRule, Method, method
from jaxlm.methods._nielsen import Nielsen, NielsenState

# A radius needs no more than its order of magnitude, and each round of refining it is a factorisation.
_SLACK = 0.25
_ROUNDS = 2
# How much of a parameter's former scale outlives a step. Remembering it keeps a parameter whose column
# fades from running off to a plateau; forgetting it slowly lets a far start recover.
_MEMORY, _MATRIX_FREE_MEMORY = 0.9, 0.8
# A damped step changes a parameter by at most about this share of its size, however faint its column, so
# it cannot jump across zero. Of 84 runs from far starts, that took those solved from 67 to 76.
_STRIDE = 0.6
# The model's own minimum deserves more trust.
_UNDAMPED_STRIDE = 6.0
# A start at zero has no size, and counts as this power of the rounding unit. A column that is only rounding
# would otherwise throw a phase so far that it had no digits left.
_ZERO_START_POWER = -0.6
# Once a parameter has grown by this factor, its stride lengthens too: the start was just too small.
_OUTGROWN = 1000.0
# The radius is steered to where the model is this much too hopeful. Doubling it after every good step
# has every other step rejected in a curved valley.
_SHORTFALL = 0.15
_MAX_GROWTH = 3.0
# A gain ratio this close to 1 shows that the damping is far more than the model needs.
_CLOSE_PREDICTION = 0.05
# A start that is shorter than this share of the scaled gradient says nothing of how far the minimum is.
_TINY_START = 1e-3


class _State(NamedTuple):
    radius: Array
    scale: Array
    origin: Array
    damping: Array


def _crowding(scale: Array) -> Array:
    """Return how many times more parameters there are than in a small fit, or 1."""
    return jnp.maximum(scale.shape[0] / jnp.full(scale.shape[1:], SMALL, scale.dtype), 1)


def _evened(scale: Array, factor: Array) -> Array:
    """Raise the faint entries of a scale towards the mean, by at most this factor.

    Along a null space the scale alone picks the step, and would send a saturated unit's weights far off.
    """
    return jnp.clip(norm(scale) / (1.0 * scale.shape[0]) ** 0.5, scale, factor * scale)


@method
class LM(Method):
    """Levenberg-Marquardt as a trust region, scaled by the Jacobian's columns (after Moré 1978).

    It takes the Gauss-Newton step whenever that fits the region, so an easy fit needs few steps.
    It does not depend on the units of the parameters or of the residuals, except where more than 24
    parameters leave the matrix singular, as a network's do. Then they are damped more nearly alike.

    Attributes:
      radius: the first radius, as a multiple of the scaled length of the start.
    """

    radius: float = 1.0

    _ranges: ClassVar = {"radius": (0, math.inf)}
    _max_slow_steps: ClassVar = 40

    def _init(self, subproblem: Subproblem) -> _State:
        size, slope = totals(
            select(subproblem.free, subproblem.norms * subproblem.model.x, 0) ** 2,
            (subproblem.grad / subproblem.positive(subproblem.norms)) ** 2,
        )
        radius = self.radius * jnp.sqrt(select(size > _TINY_START**2 * slope, size, slope))
        x = subproblem.model.x
        origin = select(x == 0, float(jnp.finfo(x.dtype).eps) ** _ZERO_START_POWER, jnp.abs(x))
        return _State(radius, subproblem.norms, origin, jnp.zeros_like(radius))

    def _region(self, state: _State, subproblem: Subproblem) -> tuple[_State, Ellipsoid]:
        scale, size = jnp.maximum(state.scale, subproblem.norms), jnp.abs(subproblem.model.x)
        extent = jnp.maximum(state.origin, size * jnp.maximum(1, jnp.sqrt(size / state.origin / _OUTGROWN)))
        per_size = jnp.minimum(state.radius / extent, float(jnp.finfo(size.dtype).max) ** 0.4)
        # Every group may stride at once. Otherwise 5,000 curves took 317 steps.
        together, evened = subproblem.copies**0.5, scale
        if not isinstance(subproblem.model.hessian, Arrow) and not is_small(size.shape[0]):
            together = select(subproblem.is_singular(), _crowding(scale), 1)
            evened = _evened(scale, together)
        damped = subproblem.positive(jnp.maximum(evened, per_size / (_STRIDE * together)))
        undamped = jnp.maximum(scale, per_size / (_UNDAMPED_STRIDE * together)) / (1 + _SLACK)
        return state._replace(scale=scale), Ellipsoid(state.radius, damped, undamped)

    def _step(self, state: _State, subproblem: Cholesky) -> tuple[_State, Step]:
        state, region = self._region(state, subproblem)
        return state, subproblem.within(region, state.damping, slack=_SLACK, rounds=_ROUNDS)

    def _update(self, state: _State, trial: Trial) -> tuple[_State, Array]:
        accepted = trial.gain_ratio > MIN_GAIN_RATIO
        change = jnp.clip(jnp.sqrt(_SHORTFALL / jnp.maximum(1 - trial.gain_ratio, 0)), 0.5, _MAX_GROWTH)
        steered = jnp.fmax(change * trial.tried.length, select(change > 1, state.radius, 0))
        # The minimum of the parabola through both costs and the first slope.
        shrink = jnp.minimum(jnp.fmax(trial.descent / (2 * (trial.descent - trial.reduction)), 0.1), 0.5)
        radius = select(accepted, steered, shrink * jnp.fmin(state.radius, trial.tried.length))
        scale = select(accepted, _MEMORY * state.scale, state.scale)
        return state._replace(
            radius=radius, scale=scale, damping=trial.tried.damping * state.radius / radius
        ), accepted

    def _matrix_free(self) -> DampingRule:
        # Keeping to a radius would take several solves a step, so the radius only divides the first λ.
        return _MatrixFreeLM(damping=Nielsen.damping / self.radius)


@method
class _MatrixFreeLM(Nielsen):
    """Nielsen's rule, with a faster descent after a close prediction, and a scale that slowly forgets."""

    def _update(self, state: NielsenState, trial: Trial) -> tuple[NielsenState, Array]:
        accepted = trial.gain_ratio > MIN_GAIN_RATIO
        value = state.damping.value / jnp.where(
            jnp.abs(trial.gain_ratio - 1) < _CLOSE_PREDICTION, _MAX_GROWTH, 1
        )
        damping = state.damping._replace(value=value).after(select(accepted, trial.gain_ratio, 0))
        return NielsenState(damping, jnp.where(accepted, _MATRIX_FREE_MEMORY, 1) * state.scale), accepted
