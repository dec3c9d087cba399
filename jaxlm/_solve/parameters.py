"""From the user's pytree of parameters, `bounds` and `fixed` to a flat vector and a box around it."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm._arrays import as_array, by_label, is_foreign, native
from jaxlm._box import Box, Region, Unbounded
from jaxlm._jaxpr.placement import gathered
from jaxlm._jaxpr.values import has_own_dtype, is_inexact, is_number, is_traced, numpy_for
from jaxlm._linalg.lanes import is_small
from jaxlm._solve.labels import as_flags
from jaxlm._solve.named_bounds import as_sides
from jaxlm._solve.options import suggestion


def _is_vector(node: Any) -> bool:
    """Tell whether a node is a plain list or tuple of numbers, or a rectangular nest of them."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(is_number(entry) and np.ndim(entry) == 0 for entry in node):
        return True
    return all(map(_is_vector, node)) and len({str(jax.tree.structure(entry)) for entry in node}) == 1


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each parameter lies in the flat vector.

    Attributes:
      tree: the structure of `x0`, in which a list of numbers is one leaf.
      leaves: the shape and dtype of each leaf; None for one that is not a number.
      dtype: that of the flat vector.
    """

    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct | None, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves if leaf is not None)

    def ravel(self, leaves: Sequence[Any], dtype: Any = None) -> Any:
        """Join one value per leaf, each a scalar or of its leaf's shape. Concrete values give NumPy."""
        pairs = [(value, leaf) for value, leaf in zip(leaves, self.leaves, strict=True) if leaf is not None]
        xp = numpy_for(*(value for value, _ in pairs))
        with np.errstate(over="ignore"):
            parts = [
                xp.asarray(value, dtype or leaf.dtype).astype(dtype or self.dtype) for value, leaf in pairs
            ]
        parts = list(map(gathered, parts)) if xp is jnp else parts
        flat = [
            xp.broadcast_to(part, leaf.shape).reshape(-1)
            for part, (_, leaf) in zip(parts, pairs, strict=True)
        ]
        return flat[0] if len(flat) == 1 else xp.concatenate(flat)

    def unravel(self, flat: Any, others: Sequence[Any] | None = None) -> Any:
        """Split the last axis into the tree. Leaves that are not numbers come from `others`, or are None."""
        sizes = [0 if leaf is None else leaf.size for leaf in self.leaves]
        # In reverse mode a split is one concatenation, where each slice would be padded to the whole length.
        splits = is_traced(flat) and not is_small(self.size) and self.size not in sizes
        pieces, parts = lax.split(flat, sizes, flat.ndim - 1) if splits else None, []
        for place, (leaf, end) in enumerate(zip(self.leaves, itertools.accumulate(sizes), strict=True)):
            if leaf is None:
                parts.append(None if others is None else others[place])
                continue
            if pieces is not None:
                part = pieces[place]
            else:
                part = flat if leaf.size == flat.shape[-1] else flat[..., end - leaf.size : end]
            part = part.reshape(flat.shape[:-1] + leaf.shape)
            parts.append(part.astype(leaf.dtype) if flat.dtype == self.dtype else part)
        return self.tree.unflatten(parts)

    def with_others(self, numbers: Any, others: Sequence[Any]) -> Any:
        """Return a tree that `unravel` gave, with `others` in place of its None."""
        pairs = zip(self.tree.flatten_up_to(numbers), others, strict=True)
        return self.tree.unflatten([other if number is None else number for number, other in pairs])


def flatten_start(x0: Any, args: Any = (), name: str = "x0") -> tuple[Layout, Any, list[Any]]:
    """Return the layout of a start, its flat vector, and its leaves with None in place of the numbers.

    Python numbers and integers take the dtype of the other floats in `x0`, or else of those in `args`.
    """
    nodes, tree = jax.tree.flatten(x0, is_leaf=_is_vector)
    nodes = [as_array(node) if is_foreign(node) else node for node in nodes]
    if any(map(np.ma.is_masked, nodes)):
        raise ValueError(f"{name} is masked. Give every parameter a start, and hold some with fixed.")
    entries = [entry for entry in jax.tree.leaves(nodes) if is_number(entry)]
    if any(map(np.iscomplexobj, entries)):
        raise TypeError(
            f"{name} is complex, but parameters must be real. Fit real and imaginary parts separately."
        )
    dtype = (
        float_dtype(entries)
        or float_dtype(jax.tree.leaves(args), min_dtype=np.float32)
        or jnp.result_type(float)
    )
    values = [numpy_for(n).asarray(n, dtype) if _is_vector(n) else n for n in nodes]
    leaves = tuple(
        jax.ShapeDtypeStruct(np.shape(value), float_dtype([value]) or dtype) if is_number(value) else None
        for value in values
    )
    layout = Layout(tree, leaves, np.dtype(dtype))
    if layout.size == 0:
        raise ValueError(f"{name} holds no numbers. Pass a start with at least one parameter, such as [1.0].")
    if any(leaf is not None and leaf.dtype.itemsize < 4 for leaf in leaves):
        raise TypeError(f"{name} has half precision, which is too coarse for a fit. Convert it to float32.")
    flat = layout.ravel(values)
    if not is_traced(flat) and not np.isfinite(flat).all():
        raise ValueError(f"{name} holds NaN or infinity (as {layout.dtype}). Pass a finite start.")
    return layout, flat, [None if is_number(value) else value for value in values]


def float_dtype(leaves: Sequence[Any], min_dtype: Any = None) -> Any:
    """Return the dtype that JAX gives the arrays of floats among these together; None if there are none."""
    dtypes = [
        jax.dtypes.canonicalize_dtype(jnp.finfo(native(leaf.dtype)).dtype)
        for leaf in leaves
        if has_own_dtype(leaf) and is_inexact(leaf)
    ]
    return jnp.result_type(*dtypes, *([min_dtype] if min_dtype else [])) if dtypes else None


def make_box(layout: Layout, start: Any, bounds: Any, fixed: Any) -> Region:
    """Return the box, in which each fixed parameter has both bounds at its start."""
    if bounds is None and fixed is None:
        return Unbounded()
    lower, upper = _limits(layout, bounds)
    if fixed is not None:
        xp = numpy_for(start, lower, upper, fixed)
        # A start outside the bounds is moved inside them, fixed or not.
        value = xp.where(start < lower, lower, xp.where(start > upper, upper, start))
        valid = fixed & (lower <= upper)
        lower, upper = xp.where(valid, value, lower), xp.where(valid, value, upper)
    if not is_traced(lower, upper) and np.all(lower == -np.inf) and np.all(upper == np.inf):
        return Unbounded()
    return Box(lower, upper)


def plain_start(lower: Any, upper: Any) -> Any:
    """Return a point for one who has no better: 1, or 1 inside a single bound, or midway between two."""
    xp = numpy_for(lower, upper)
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    lower, upper = xp.where(below, lower, 0.0), xp.where(above, upper, 0.0)
    return xp.where(above, xp.where(below, (lower + upper) / 2, upper - 1), lower + 1)


def fixed_mask(layout: Layout, fixed: Any, name: str = "fixed") -> Any:
    """Return `fixed`, or another option that is spelled like it, as a flat mask; None if it holds nothing."""
    fixed = as_flags(fixed)
    if fixed is None:
        return None

    def as_mask(value: Any, shape: tuple[int, ...], where: str) -> Any:
        mask = _as_array(value, False, shape, where)
        if mask.dtype != bool:
            raise TypeError(
                f"{where} has dtype {mask.dtype}. Pass names, or a mask of True and False shaped like x0."
            )
        return mask

    return layout.ravel(_per_leaf(layout, fixed, False, name, as_mask), bool)


def _limits(layout: Layout, bounds: Any) -> tuple[Any, Any]:
    bounds = as_sides(bounds)
    if bounds is None:
        bounds = None, None
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy's Bounds stores a scalar with shape (1,).
        bounds = [np.reshape(side, ()) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)]
    if (
        isinstance(bounds, str)
        or not hasattr(bounds, "__len__")
        or np.shape(bounds[:0]) == ()
        or len(bounds) != 2
    ):
        raise ValueError(
            "bounds must be a pair (lower, upper), such as (0, None) or ([0, 0], [1, 5]), or a dict with a "
            "pair for some names, such as {'k': (0, None)}."
        )
    lower, upper = (
        _side(layout, side, default, name)
        for side, default, name in zip(bounds, (-np.inf, np.inf), ("lower", "upper"), strict=True)
    )
    if not is_traced(lower, upper) and np.any(lower > upper):
        raise ValueError(
            f"bounds has lower above upper for parameter {np.argmax(lower > upper)} of the flattened x0. "
            "Pass bounds=(lower, upper) with lower <= upper."
        )
    return lower, upper


def _side(layout: Layout, side: Any, default: float, name: str) -> Any:
    def as_limit(value: Any, shape: tuple[int, ...], where: str) -> Any:
        limit = _as_array(value, default, shape, where)
        if limit.dtype.kind not in "fiu":
            raise TypeError(f"{where} has dtype {limit.dtype}. Pass real numbers, or None for no bound.")
        return limit

    flat = layout.ravel(_per_leaf(layout, side, default, f"bounds ({name})", as_limit))
    if not is_traced(flat) and np.any(np.isnan(flat) | (flat == -default)):
        raise ValueError(
            f"bounds ({name}) holds NaN or {-default}. Write {default} or None for no {name} bound."
        )
    return flat


def _as_array(value: Any, default: Any, shape: tuple[int, ...], where: str) -> Any:
    value = jax.tree.map(
        lambda entry: default if entry is None else entry, value, is_leaf=lambda e: e is None
    )
    try:
        array = jnp.asarray(value) if is_traced(value) else as_array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} is not an array. Pass a scalar, or an array of shape {shape}.") from error
    if array.shape not in ((), shape) and not (array.size == 1 and shape == ()):
        raise ValueError(f"{where} has shape {array.shape}, but x0 has {shape}. Pass a scalar or that shape.")
    return array.reshape(()) if shape == () else array


def _per_leaf(layout: Layout, given: Any, default: Any, name: str, convert: Callable[..., Any]) -> list[Any]:
    """Spread a prefix of x0's tree, in which a dict may leave keys out, into one array per leaf."""

    def spread(node: Any, value: Any, where: str) -> list[Any]:
        if isinstance(node, int):
            leaf = layout.leaves[node]
            if isinstance(value, Mapping):
                raise ValueError(
                    f"{where} has names {list(value)}, but x0 has none there. Make x0 a dict, or use arrays."
                )
            return [None if leaf is None else convert(value, leaf.shape, where)]
        children = children_of(node)
        value = by_label(where, value, children)
        if value is None or jax.tree_util.all_leaves([value]) and np.ndim(value) == 0:
            values = dict.fromkeys(children, value)
        else:
            values = dict(value) if isinstance(value, Mapping) else children_of(value)
            if not isinstance(value, Mapping) and isinstance(node, tuple) and len(values) == len(children):
                values = dict(zip(children, values.values(), strict=True))
            if not isinstance(value, Mapping) and values.keys() != children.keys():
                raise ValueError(
                    f"{where} does not match the structure of x0. "
                    f"Pass a scalar, or entries for {list(children)}."
                )
            if unknown := [key for key in values if key not in children]:
                raise ValueError(
                    f"{where} names {unknown}, which x0 does not have. Its names are {list(children)}."
                    + suggestion(str(unknown[0]), map(str, children))
                )
        return [
            array
            for key, child in children.items()
            for array in spread(child, values.get(key, default), f"{where}[{key!r}]")
        ]

    return spread(layout.tree.unflatten(range(len(layout.leaves))), given, name)


def children_of(node: Any) -> dict[Any, Any]:
    """Return the children of a pytree node by key, attribute name or position; none for a leaf."""
    pairs = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    return {_key(path[0]): child for path, child in pairs if path}


def _key(entry: Any) -> Any:
    return next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))
