"""`bounds` as a dict that gives some of the names a pair (lower, upper)."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlm._jaxpr.values import is_array


def as_sides(bounds: Any) -> Any:
    """Return such a dict as (lower, upper), and any other spelling as it is."""
    if not isinstance(bounds, Mapping):
        return bounds
    if not bounds:
        return None
    return map_pairs(lambda lower, _: lower, bounds), map_pairs(lambda _, upper: upper, bounds)


def map_pairs(function: Callable[[Any, Any], Any], bounds: Mapping[Any, Any]) -> Any:
    """Return the dict with `function(lower, upper)` in place of each pair."""
    return jax.tree.map_with_path(
        lambda path, entry: function(*_pair(f"bounds{jax.tree_util.keystr(path)}", entry)),
        bounds if isinstance(bounds, dict) else dict(bounds),
        is_leaf=_ends_the_names,
    )


def _ends_the_names(node: Any) -> bool:
    """Tell whether a node is meant as a pair. A named tuple is not, nor a list that holds further names."""
    if type(node) is list:
        return not any(isinstance(entry, Mapping) or hasattr(entry, "_fields") for entry in node)
    return node is None or type(node) is tuple


def _pair(where: str, entry: Any) -> tuple[Any, Any]:
    if entry is None:
        return None, None
    if not _is_two(entry):
        raise ValueError(
            f"{where} must be a pair (lower, upper), such as (0, None), but got {entry!r}. For an array, "
            "each side is a scalar or has its shape."
        )
    lower, upper = entry
    # Only a tuple of lists or arrays cannot be taken for SciPy's pairs.
    doubtful = [side for side in (lower, upper) if type(entry) is not tuple or type(side) is tuple]
    if any(_is_two(side) and not any(map(_has_entries, side)) for side in doubtful):
        raise ValueError(
            f"{where} could be (lower, upper), or a (min, max) for each of two entries. Write a tuple of "
            "lists: ([lower0, lower1], [upper0, upper1])."
        )
    return lower, upper


def _is_two(value: Any) -> bool:
    return (type(value) in (tuple, list) or is_array(value) and value.ndim > 0) and len(value) == 2


def _has_entries(value: Any) -> bool:
    return isinstance(value, tuple | list | Mapping) or np.ndim(value) > 0
