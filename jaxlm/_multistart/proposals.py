"""Where the starts of a wave come from. Each belongs to a lineage, and sees nothing of the others."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._box import Box
from jaxlm._fit import Inputs, Record
from jaxlm._jaxpr.values import numpy_for
from jaxlm._multistart.cube import Cube
from jaxlm._multistart.screening import Screen
from jaxlm._status import Status

# The kinds of wave. Two are fresh: a Latin hypercube, and the best of many draws. Two build on each lineage's
# best: a sweep from it, and the best of many draws near it.
_KIND_COUNT = 4
PLAIN, SCREENED, SWEPT, NEARBY = range(_KIND_COUNT)
# Each start needs a random number for every parameter, and this many more.
EXTRA_NUMBERS = 2

# A sweep scans at most this many parameters, so its cost grows more slowly than that of a solve.
_MAX_SCANNED = 12
# The least distance of a scan's draws from its centre, as a share of the range.
_NEAREST = 1e-3
# Draws near the best reach up to this many times as far as the lineage's other minimum.
_REACH = 2.0
# Multiples of this never come close to one another, modulo 1.
_GOLDEN = (5**0.5 - 1) / 2


class Effort(NamedTuple):
    """How much is screened for one start.

    Attributes:
      even: a scan has this many evenly spaced draws to either side.
      near: and before those this many, at distances that grow by a factor.
      clouds: a start that is not swept is the best of as many draws as this many scans have.
      revisits: whether a sweep ends with its first parameter again.
    """

    even: int
    near: int
    clouds: int
    revisits: bool

    @property
    def draws(self) -> int:
        return 2 * (self.even + self.near)


# Solving for linear parameters makes a draw cost nearly as much as a step. But each then tells more, and a
# term that has moved away is replaced by a like one, without a revisit.
_BY_VALUE, _WITH_LINEAR = Effort(32, 16, 2, True), Effort(14, 2, 1, False)


class Lineages(NamedTuple):
    """What each has found.

    Attributes:
      x: its lowest point.
      cost: the cost there; infinite if there is none yet.
      other: the point that was last found to be higher.
      known: the lowest cost that it has proved a minimum.
    """

    x: Any
    cost: Any
    other: Any
    known: Any

    @classmethod
    def unborn(cls, count: int, like: Any) -> "Lineages":
        x, none = np.zeros((count, like.size), like.dtype), np.full(count, np.inf, like.dtype)
        return cls(x, none, x, none)

    def after(self, records: Record) -> "Lineages":
        xp, cost = numpy_for(self, records), records.cost
        is_lower = (cost < self.cost) & xp.isfinite(cost)
        is_proved = (records.status <= Status.NOISE_FLOOR) & (cost < self.known)
        return Lineages(
            xp.where(is_lower[:, None], records.x, self.x),
            xp.where(is_lower, cost, self.cost),
            xp.where(is_lower[:, None], self.x, records.x),
            xp.where(is_proved, cost, self.known),
        )


@dataclasses.dataclass(frozen=True)
class Proposer:
    """Chooses starts for one problem.

    A sweep scans one parameter after another across its whole range, and moves to the lowest draw. From a
    minimum that would seldom move at all. So the first scan must cross a ridge, and the others then adapt to
    that. A last scan of the first parameter may undo the crossing, if that beats the lineage's best.

    Attributes:
      screen: scores the draws.
      scanned: the places of the parameters that are neither linear nor known to be held.
      has_undrawn: whether even a plain start needs its linear parameters solved for.
    """

    screen: Screen
    scanned: tuple[int, ...]
    has_undrawn: bool

    @property
    def effort(self) -> Effort:
        return _WITH_LINEAR if self.screen.linear else _BY_VALUE

    def __call__(
        self, inputs: Inputs, cube: Cube, kind: Array, random: Array, lineages: Lineages, wanted: Array
    ) -> Array:
        """Return a start for each lineage.

        Args:
          inputs: the problem's.
          cube: where to draw.
          kind: of the wave.
          random: numbers from 0 to 1, shape (lineages, n + EXTRA_NUMBERS).
          lineages: what they have found so far.
          wanted: False if the wave will not be solved.
        """
        size, count, effort = self.screen.objective.size, len(self.scanned), self.effort
        shift, pick, jitter = random[:, :size], random[:, size], random[:, size + 1]
        first, swept = (pick * count).astype(jnp.int32), min(count, _MAX_SCANNED)
        sweeps, stays = ((kind == each) & jnp.isfinite(lineages.cost) for each in (SWEPT, NEARBY))
        lattice = jnp.asarray(_lattice(effort.clouds, effort.draws, size), shift.dtype)
        region = self._neighbourhood(cube, lineages, jitter)
        low, high = (
            jnp.where(stays[:, None], side, end)[:, None] for side, end in zip(region, (0, 1), strict=True)
        )

        def draws(number: Array, x: Array) -> Array:
            cloud = low + (high - low) * _wrapped(
                shift[:, None] + lattice[number % effort.clouds] * (kind != PLAIN)
            )
            place = jnp.asarray(self.scanned or (0,))[(first + number % max(swept, 1)) % max(count, 1)]
            offsets = _offsets(effort, _wrapped(jitter + _GOLDEN * number.astype(jitter.dtype)))
            line = _wrapped(cube.share(x)[:, None] + offsets[..., None])
            is_kept = sweeps[:, None] & (place[:, None] != np.arange(size))
            return jnp.where(
                is_kept[:, None], x[:, None], cube.point(jnp.where(sweeps[:, None, None], line, cloud))
            )

        def scan(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, cost = state
            scored = self.screen(inputs, draws(number, x), wanted)
            crosses = sweeps & (number == 0)
            costs = jnp.where(crosses[:, None], _beyond_a_ridge(scored.cost, jitter), scored.cost)
            rows, lowest = np.arange(len(x)), jnp.argmin(costs, axis=1)
            found, bar = (
                scored.cost[rows, lowest],
                jnp.where(sweeps & (number == swept), lineages.cost, jnp.inf),
            )
            moves = (number == 0) | (found < jnp.minimum(cost, bar))
            return jnp.where(moves[:, None], scored.x[rows, lowest], x), jnp.where(moves, found, cost)

        by_kind = {PLAIN: self.has_undrawn, SWEPT: swept + (swept > 1 and effort.revisits)}
        scans = jnp.array([by_kind.get(each, effort.clouds) for each in range(_KIND_COUNT)], jnp.int32)[kind]
        start = jnp.where(sweeps[:, None], lineages.x, cube.point(shift))
        return lax.fori_loop(jnp.int32(0), scans, scan, (start, lineages.cost))[0]

    def _neighbourhood(self, cube: Cube, lineages: Lineages, random: Array) -> Box:
        """Return a part of the cube around each lineage's best, which reaches past the minimum next to it."""
        centre, is_scanned = cube.share(lineages.x), np.isin(np.arange(lineages.x.shape[1]), self.scanned)
        gap = jnp.max(jnp.where(is_scanned, jnp.abs(cube.share(lineages.other) - centre), 0), axis=1)
        reach = jnp.where(gap > _NEAREST, gap * _REACH**random, _NEAREST**random)[:, None]
        return Box(jnp.maximum(centre - reach, 0), jnp.minimum(centre + reach, 1))


def _wrapped(share: Array) -> Array:
    return share - jnp.floor(share)


@functools.cache
def _lattice(scans: int, draws: int, size: int) -> np.ndarray:
    """Return points that fill the unit cube evenly however they are shifted: a Kronecker sequence."""
    root = 2.0
    for _ in range(50):  # The root of x^(n+1) = x + 1, whose powers are far from all fractions.
        root = (1 + root) ** (1 / (size + 1))
    steps = root ** -np.arange(1.0, size + 1)
    return (np.arange(scans * draws)[:, None] * steps % 1).reshape(scans, draws, size)


def _offsets(effort: Effort, jitter: Array) -> Array:
    """Return for each lineage the distances of a scan's draws: upward from near to far, and then downward."""
    even = np.linspace(0, 0.5, effort.even + 3)[2:]
    edges = np.concatenate([np.geomspace(_NEAREST, even[0], effort.near, endpoint=False), even])
    edges = edges.astype(jitter.dtype)
    within = jitter[:, None] * np.diff(edges)
    return jnp.concatenate([edges[:-1] + within, within - edges[1:]], axis=1)


def _beyond_a_ridge(costs: Array, random: Array) -> Array:
    """Leave only the draws that have a higher one between them and the centre, or else one at random."""
    count = costs.shape[1]
    sides = costs.reshape(len(costs), 2, count // 2)
    beyond = (sides < lax.cummax(sides, axis=2)).reshape(costs.shape)
    is_spare = np.arange(count) == (random * count).astype(jnp.int32)[:, None]
    return jnp.where(beyond, costs, jnp.where(is_spare, jnp.finfo(costs.dtype).max, jnp.inf))
