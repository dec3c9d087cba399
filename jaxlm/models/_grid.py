"""The predictors as the search sees them: their range, their spacing, and the places worth trying."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._jaxpr.values import numpy_for

# Trying every candidate takes the square of the number of points. Beyond this many, neighbours are pooled
# into cells, just enough that the work grows in proportion to the data.
_UNPOOLED = 128
# More cells would make the table of candidates too large to hold.
_MAX_CELLS = 1024
# The half widths of the widest windows, as shares of all nodes. They lie twice as densely as the others in
# size and in place, since on a free background a broad peak is hard to tell from a dip beside it.
_WIDE = 1 / 8, 1 / 5.7, 1 / 4, 1 / 2.8, 1 / 2


class Axis(NamedTuple):
    """One coordinate of the points.

    Attributes:
      nodes: ascending places, which are as dense as the points are.
      low: the least value.
      high: the greatest.
      span: their difference, or a positive number if they are equal.
      spacing: the finest detail that the points resolve.
    """

    nodes: Any
    low: Any
    high: Any
    span: Any
    spacing: Any

    def windows(self, center: Any = None) -> tuple[Any, Any]:
        """Return the centres and half widths of overlapping windows of 2, 4, 8, ... gaps between nodes.

        With a centre given, return windows of all sizes about it.
        """
        last, xp = len(self.nodes) - 1, numpy_for(self)
        if center is not None:
            return center, geometric(self.spacing, self.span / 2, 2 * last.bit_length() + 2)
        narrow = [(2**power, 2**power) for power in range((last // 8).bit_length())]
        wide = [(math.ceil(share * last), share * last / 2) for share in _WIDE]
        ends = np.hstack(
            [
                np.linspace(0, last, math.ceil(last / max(stride, 1)) + 1).round() + [[-half], [half]]
                for half, stride in dict(narrow + wide).items()
            ]
        )
        # Mirrored at both ends, so that a window at an edge has its full width.
        mirrored = 2 * self.nodes[0] - self.nodes[:0:-1], self.nodes, 2 * self.nodes[-1] - self.nodes[-2::-1]
        left, right = xp.concatenate(mirrored)[ends.astype(np.int32) + last]
        return left + (right - left) / 2, xp.maximum((right - left) / 2, self.spacing)


class Grid(NamedTuple):
    """The points of a fit.

    Attributes:
      x: a vector, or a pair of them, with a harmless value for each missing point.
      axes: one for each coordinate.
      cells: like x, for the cells into which the points are pooled.
      cell_of: the cell of each point; None if each is its own.
      only_rising: whether to leave out the candidates that mirror others.
    """

    x: Any
    axes: tuple[Axis, ...]
    cells: Any
    cell_of: Any
    only_rising: bool = False

    @classmethod
    def of(cls, *coordinates: Any) -> "Grid":
        """Lay out one vector or two, in which NaN marks the missing points. Concrete ones stay in NumPy."""
        xp, size = numpy_for(coordinates), len(coordinates[0])
        pool = max(math.ceil(math.sqrt(size / _UNPOOLED)), math.ceil(size / _MAX_CELLS))
        if len(coordinates) == 1:
            axis = _by_rank(coordinates[0], math.ceil(size / pool), pool)
            x = xp.where(xp.isfinite(coordinates[0]), coordinates[0], axis.low)
            if pool == 1:
                return cls(x, (axis,), x, None)
            return cls(x, (axis,), axis.nodes, _cells_by_rank(coordinates[0], len(axis.nodes)))
        axes = _evenly(coordinates, size / pool)
        pair = tuple(xp.where(xp.isfinite(c), c, a.low) for c, a in zip(coordinates, axes, strict=True))
        if pool == 1:
            return cls(pair, axes, pair, None)
        side = len(axes[0].nodes)
        shares = ((each - axis.low) / axis.span for each, axis in zip(pair, axes, strict=True))
        row, column = (xp.floor(share * (side - 1) + 0.5) for share in shares)
        cells = xp.repeat(axes[0].nodes, side), xp.tile(axes[1].nodes, side)
        return cls(pair, axes, cells, (row * side + column).astype(np.int32))

    @property
    def axis(self) -> Axis:
        return self.axes[0]

    def pooled(self, rows: Any) -> Any:
        """Sum over the points of each cell, along the last axis."""
        if self.cell_of is None:
            return rows
        count = len(jax.tree.leaves(self.cells)[0])
        return jnp.zeros((*rows.shape[:-1], count), rows.dtype).at[..., self.cell_of].add(rows)


def geometric(first: Any, last: Any, count: int) -> Any:
    """Return positive numbers in equal ratios."""
    return first * (last / first) ** np.linspace(0, 1, count, dtype=first.dtype)


def _extent(low: Any, high: Any) -> tuple[Any, Any, Any]:
    xp = numpy_for(low, high)
    low, high = (xp.where(xp.isfinite(end), end, xp.zeros_like(end)) for end in (low, high))
    return low, high, xp.where(high > low, high - low, xp.where(low == 0, xp.ones_like(low), abs(low)))


def _by_rank(x: Any, count: int, pool: int) -> Axis:
    xp = numpy_for(x)
    ordered, present = xp.sort(xp.where(xp.isfinite(x), x, np.inf)), xp.isfinite(x).sum()
    middles = ((np.arange(count) + 0.5) / count).astype(np.float32)
    low, high, span = _extent(ordered[0], ordered[xp.maximum(present - 1, 0)])
    nodes = xp.clip(ordered[(middles * present.astype(np.float32)).astype(np.int32)], low, high)
    # Over two gaps, since two scattered points may lie arbitrarily close.
    gaps = (nodes[2:] - nodes[:-2]) / (2 * pool)
    return Axis(nodes, low, high, span, xp.min(xp.append(xp.where(gaps > 0, gaps, span), span)))


def _cells_by_rank(x: Any, count: int) -> Any:
    """Return for each point which of so many equal shares of the ordered points it lies in."""
    xp = numpy_for(x)
    ranks = xp.argsort(xp.argsort(xp.where(xp.isfinite(x), x, np.inf))).astype(np.float32)
    present = xp.maximum(xp.isfinite(x).sum(), 1).astype(np.float32)
    return xp.minimum((ranks + 0.5) / present * count, count - 1).astype(np.int32)


def _evenly(coordinates: Any, cells: float) -> tuple[Axis, ...]:
    """Return the axes of a square array of about so many cells."""
    xp, side, axes = numpy_for(coordinates), max(round(math.sqrt(cells)), 2), []
    for x in coordinates:
        ends = xp.where(xp.isfinite(x), x, np.inf).min(), xp.where(xp.isfinite(x), x, -np.inf).max()
        low, high, span = _extent(*ends)
        nodes = low + span * np.linspace(0, 1, side, dtype=x.dtype)
        axes.append(Axis(nodes, low, high, span, span / max(math.sqrt(len(x)) - 1, 1)))
    return tuple(axes)
