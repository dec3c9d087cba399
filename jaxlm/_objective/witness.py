"""What shows whether an objective is still the one that a stored solve was working on.

Its programs and its arrays are compared exactly, by a checksum. What a callback computes is in neither, so a
function that has one is also compared by its values.
"""

import functools
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._fit import Inputs
from jaxlm._jaxpr import wide
from jaxlm._jaxpr.fingerprint import portable_key
from jaxlm._jaxpr.host_call import may_be_ticket
from jaxlm._jaxpr.names import OPAQUE
from jaxlm._jaxpr.placement import without_placement
from jaxlm._jaxpr.program import CACHE_SIZE, Program
from jaxlm._jaxpr.values import is_key, is_tracing, numpy_for
from jaxlm._numpy.eager import Eager, is_light
from jaxlm._objective.objective import Objective

# A value has changed if it differs by this many times what moving x by as many rounding units does.
_ROUNDING_UNITS = 4
# An odd multiplier loses no bit, and this one, 2³² over the golden ratio, spreads them well.
_SPREAD = np.uint32(0x9E3779B1)


class Witness(NamedTuple):
    """The checksum; and if there is a callback, the values at x and how far rounding may move them."""

    checksum: Any
    values: list[Any]
    errors: list[Any]

    @classmethod
    def of(cls, objective: Objective, inputs: Inputs, x: Any) -> "Witness":
        witness = Eager(_witness, (objective,), is_light(*objective.programs))(inputs, x)
        return witness if is_tracing() else jax.device_get(witness)

    @np.errstate(all="ignore")
    def confirms(self, other: "Witness") -> Any:
        """Tell whether another, taken at the same x, is of the same objective."""
        same, xp = self.checksum == other.checksum, numpy_for(self, other)
        for old, new, error in zip(self.values, other.values, self.errors, strict=True):
            same &= xp.all((new == old) | (abs(new - old) <= error) | xp.isnan(new) & xp.isnan(old))
        return same


@functools.lru_cache(maxsize=CACHE_SIZE)
def _digest(programs: tuple[Program, ...]) -> np.uint32:
    return np.uint32(zlib.crc32(repr([portable_key(each.jaxpr) for each in programs]).encode()))


def _witness(objective: Objective, inputs: Inputs, x: Array) -> Witness:
    programs, summed = objective.programs, objective.program.summed

    def plainly(inputs: Inputs, x: Array) -> Witness:
        checksum = jnp.asarray(_digest(programs))
        for array in jax.tree.leaves(inputs.data):
            if not (objective.on_host and may_be_ticket(array)):
                checksum = _mixed(checksum) + _checksum(array)
        if summed:  # The devices that share a fit must agree.
            checksum = lax.psum(checksum, tuple(sorted(summed)))
        is_opaque = any(program.primitives & OPAQUE for program in programs)
        values = _values(objective, inputs, x) if is_opaque else ([], [])
        return Witness(checksum.view(np.int32), *values)

    return without_placement(plainly, *lax.stop_gradient((inputs, x)), summed=summed)


def _checksum(array: Array) -> Array:
    array = jnp.ravel(jax.random.key_data(array) if is_key(array) else array)
    array = jnp.concatenate([array.real, array.imag]) if jnp.iscomplexobj(array) else array
    if array.dtype.itemsize < 4:
        array = array.astype(np.float32)

    def summed(on_tpu: bool) -> Array:
        return _sum_of_words(jnp.ravel(lax.bitcast_convert_type(wide.split(array, on_tpu), np.uint32)))

    if array.dtype != np.float64:
        return summed(False)
    return lax.platform_dependent(tpu=lambda: summed(True), default=lambda: summed(False))


def _sum_of_words(words: Array) -> Array:
    places = jnp.arange(words.size, dtype=np.uint32)
    return jnp.sum(_mixed(_mixed(words) + places), dtype=np.uint32)


def _mixed(words: Array) -> Array:
    """Scramble each word, reversibly. Changes would cancel in a sum that was linear in them."""
    for _ in range(2):
        words = (words ^ lax.div(words, np.uint32(2**16))) * _SPREAD
    return words


def _values(objective: Objective, inputs: Inputs, x: Array) -> tuple[list[Array], list[Array]]:
    def parts(x: Array) -> list[Array]:
        # Near its minimum a scalar hardly changes when the minimum moves.
        return [objective.value(inputs, x), *([objective.gradient(inputs, x)] if objective.is_newton else [])]

    unit = _ROUNDING_UNITS * objective.eps
    moved = inputs.box.clip(x + x * jnp.where(jnp.arange(x.size) % 2 == 0, unit, -unit).astype(x.dtype))
    pairs = lax.map(parts, jnp.stack([x, moved]))
    errors = [_ROUNDING_UNITS * abs(pair[1] - pair[0]) + unit * abs(pair[0]) for pair in pairs]
    return [pair[0] for pair in pairs], [jnp.where(jnp.isfinite(error), error, 0) for error in errors]
