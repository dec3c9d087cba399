"""The second-order correction (Nocedal and Wright, section 15.6), which lets steps follow a curved valley.

A straight step climbs the valley's wall, and is rejected although it made good headway. Where one residual
weighs a million times the others, only steps of a thousandth of x would stay near enough to the floor.
"""

import jax.numpy as jnp
from jax import Array

from jaxlm._box import Region
from jaxlm._linalg.hessians import Dense
from jaxlm._linalg.lanes import inner, largest, select, totals
from jaxlm._objective.objective import QuadraticModel

# The wall is made of the directions whose curvature is over this share of the greatest.
_WALL_CURVATURE = 1e-4


def down_the_wall(model: QuadraticModel, box: Region, size: Array) -> tuple[Array, Array]:
    """Return where a step in the steep directions alone leads from a trial point, and what it should gain.

    Lengths are relative to each `size`. The columns' norms would move a parameter the further, the less the
    wall depends on it.
    """
    hessian, free = model.hessian, ~box.touches(model.x)
    unit = size / largest(select(free, hessian.norms * size, 0))
    factor, grad = hessian.factor * (hessian.factor_scale * unit), model.grad * unit
    step = -Dense(inner(factor, factor)).invert(free, jnp.full_like(grad, _WALL_CURVATURE), 0).solve(grad)
    return box.clip(model.x + step * unit), totals(-grad * step / 2)[0]
