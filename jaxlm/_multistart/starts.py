"""The starts: given by the user, or drawn within the bounds."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm._arrays import as_array, is_foreign
from jaxlm._box import Box
from jaxlm._jaxpr.placement import without_placement
from jaxlm._jaxpr.values import has_own_dtype, is_array, is_key, is_traced
from jaxlm._multistart.cube import Cube, latin_hypercube
from jaxlm._numpy.eager import Eager
from jaxlm._solve.key_order import with_keys_as_in
from jaxlm._solve.named_bounds import map_pairs
from jaxlm._solve.parameters import Layout, flatten_start, make_box, plain_start

_REMEDY = (
    "Pass bounds=(lower, upper) with finite limits for every parameter, or pass the starts themselves. Only "
    "those in which the residuals of least_squares are jointly linear, such as amplitudes, need none, "
    "except under row_chunk or conjugate gradients."
)


class Starts(NamedTuple):
    """Starts as the leaves of one tree: `numbers` have a leading axis, and `others` are shared.

    Each list holds None where the other has the leaf. `given` is the user's tree, if there is one.
    `undrawn` marks the flat parameters that could not be drawn, for lack of a bound; None if there are none.
    """

    tree: Any
    numbers: list[Any]
    others: list[Any]
    given: Any = None
    undrawn: Any = None

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.numbers)[0])

    def one(self, numbers: list[Any]) -> Any:
        """Return the start that has these numbers."""
        pairs = zip(numbers, self.others, strict=True)
        start = self.tree.unflatten([other if number is None else number for number, other in pairs])
        return with_keys_as_in(self.given, start)

    def at(self, row: int) -> Any:
        """Return the start in this row."""
        return self.one(jax.tree.map(lambda leaf: leaf[row], self.numbers))


def given(starts: Any, args: tuple[Any, ...]) -> Starts:
    """Check an array or pytree of starts."""
    if type(starts) is list and all(map(is_array, starts)) and len({s.shape for s in starts} - {()}) == 1:
        raise TypeError(
            "starts is a list of arrays, which could be one start each or one parameter each. "
            "For the first pass numpy.stack(starts); for the second, a tuple or a dict."
        )
    layout, _, others = flatten_start(starts, args, "starts")
    shapes = [leaf.shape for leaf in layout.leaves if leaf is not None]
    if () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"starts holds arrays of shapes {shapes}, which do not share a leading axis. Make all starts "
            "equally long, and give every parameter one row per start, as in {'a': [1, 2], 'b': [4, 5]}. "
            "To draw starts, pass their count as a Python integer (static, under jit)."
        )
    pairs = zip(layout.tree.flatten_up_to(starts), layout.leaves, strict=True)
    return Starts(
        layout.tree, [None if leaf is None else _as_jax(v, leaf.dtype) for v, leaf in pairs], others, starts
    )


def _as_jax(values: Any, dtype: Any) -> Array:
    is_host = is_foreign(values) or isinstance(values, np.ndarray)
    return jnp.asarray(as_array(values).astype(dtype) if is_host else values, dtype)


class Drawing(NamedTuple):
    """A request to draw starts, checked. Along `undrawn` the box is closed on a point inside the user's."""

    layout: Layout
    box: Box
    undrawn: Any
    length: int
    key: Array
    sampling: str

    def starts(self) -> Starts:
        """Return a Latin hypercube."""
        layout, rows = self.layout, _draw(self.key, self.box, self.length, self.sampling)
        numbers = layout.tree.flatten_up_to(Eager(Layout.unravel, (layout,))(rows))
        return Starts(layout.tree, numbers, [None] * len(layout.leaves), undrawn=self.undrawn)

    def example(self) -> Any:
        """Return one start, without drawing."""
        middle = plain_start(*self.box).astype(self.layout.dtype)
        return self.layout.unravel(lax.stop_gradient(middle) if is_traced(middle) else middle)


def drawing(count: int, bounds: Any, key: Any, sampling: str, args: tuple[Any, ...]) -> Drawing:
    """Check a request for starts within the bounds, whose structure they take."""
    if count < 1:
        raise ValueError(f"starts must be at least 1, but got {count}.")
    layout, box = _box_to_draw_in(bounds, args)
    undrawn = None
    if not is_traced(*box) and not np.isfinite(box).all():
        if layout.tree.num_nodes == 1 and not layout.leaves[0].shape:  # type: ignore[union-attr]
            refuse_undrawn(np.ones(1, bool))  # Two scalars do not tell how many parameters there are.
        undrawn, inside = ~np.isfinite(box).all(axis=0), plain_start(*box).astype(layout.dtype)
        box = jax.tree.map(lambda side: np.where(undrawn, inside, side), box)
    if not is_array(key) or not (key.shape == () if is_key(key) else key.ndim == 1):
        raise (ValueError if key is None else TypeError)(
            f"Drawing {count} starts needs one random key, but got key={key!r}. Pass key=jax.random.key(0)."
        )
    if sampling == "log" and not is_traced(*box):
        spans_zero = (np.sign(box.lower) * np.sign(box.upper) <= 0) & (box.lower < box.upper)
        if spans_zero.any():
            raise ValueError(
                f'sampling="log", but the range of parameter {np.argmax(spans_zero)} includes 0. '
                'Move that bound off 0, or pass sampling="auto".'
            )
    return Drawing(layout, box, undrawn, count, key, sampling)


def refuse_undrawn(undrawn: np.ndarray) -> None:
    """Raise if any parameter is marked as one that can neither be drawn nor solved for."""
    if undrawn.any():
        place = np.argmax(undrawn)
        raise ValueError(
            f"Starts cannot be drawn in an open box, and parameter {place} lacks a bound. {_REMEDY}"
        )


def _fullness(side: Any) -> tuple[int, int, int]:
    """Order the two sides of one name. Either may be a scalar for all its entries."""
    tree: Any
    leaves, tree = jax.tree.flatten(side, is_leaf=lambda limit: limit is None)
    return sum(map(np.size, leaves)), tree.num_nodes, sum(map(np.ndim, leaves))


def _box_to_draw_in(bounds: Any, args: tuple[Any, ...]) -> tuple[Layout, Box]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if isinstance(bounds, Mapping) and bounds:
        sides = [map_pairs(lambda *pair, n=n: sorted(pair, key=_fullness)[n], bounds) for n in range(2)]
    if not isinstance(sides, tuple | list | np.ndarray | jax.Array) or len(sides) != 2:
        raise ValueError(f"A count of starts is drawn within bounds, but got bounds={bounds!r}. {_REMEDY}")

    def placeholder(limit: Any) -> Any:
        """Keep the shape, and the dtype if it has one of its own."""
        return np.zeros(np.shape(limit), limit.dtype if has_own_dtype(limit) else int)

    shaped = [jax.tree.map(placeholder, side, is_leaf=lambda limit: limit is None) for side in sides]
    layouts = [flatten_start(side, (shaped, args), "bounds")[0] for side in shaped]
    # Either side may be one scalar for all, so the fuller one tells the structure.
    layout = max(layouts, key=lambda each: (each.size, each.tree.num_nodes, len(each.leaves[0].shape)))  # type: ignore[union-attr]
    box = make_box(layout, None, bounds, None)
    ends: Any = (np.full(layout.size, end, layout.dtype) for end in (-np.inf, np.inf))
    return layout, box if isinstance(box, Box) else Box(*ends)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _draw(key: Array, box: Box, count: int, sampling: str) -> Array:
    def draw(key: Array, box: Box) -> Array:
        cube = Cube.of(lax.stop_gradient(box), sampling)
        return cube.point(latin_hypercube(key, count, cube.box.lower))

    return without_placement(draw, key, box)
