"""The meaning of `bounds` and `fixed` where position alone could mislead: labels, and pairs."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlm._arrays import by_label, labels_of
from jaxlm._caller import stacklevel
from jaxlm._jaxpr.values import is_traced
from jaxlm._solve.named_bounds import as_sides
from jaxlm._solve.options import suggestion


def in_order_of(x0: Any, bounds: Any, fixed: Any) -> tuple[Any, Any]:
    """Return `bounds` and `fixed` by position, if they go by the labels of a start that is a column."""
    names = labels_of(x0)
    if names is None:
        return bounds, fixed

    def listed(argument: str, given: Any, default: Any) -> Any:
        given = by_label(argument, given, names)
        if not isinstance(given, Mapping):
            return given
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{argument} names {unknown}, which x0 does not have. Its names are {names}."
                + suggestion(str(unknown[0]), names)
            )
        return [given.get(name, default) for name in names]

    bounds = as_sides(bounds)
    if isinstance(bounds, tuple | list):
        bounds = type(bounds)(listed("bounds", side, None) for side in bounds)
    return bounds, listed("fixed", as_flags(fixed), False)


def needs_labels(x0: Any, bounds: Any, fixed: Any) -> bool:
    """Tell whether `bounds` or `fixed` would mean something else without the labels of the start."""
    bounds = as_sides(bounds)
    names, sides = labels_of(x0), bounds if isinstance(bounds, tuple | list) else ()
    if names is None:
        return False
    others = [given for given in (*sides, as_flags(fixed)) if labels_of(given) != names]
    return any(isinstance(by_label("bounds or fixed", given, names), Mapping) for given in others)


def as_flags(fixed: Any) -> Any:
    """Return `fixed` as a dict of True if it is names, None if it is empty, and otherwise as it is."""
    names = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(names, list | tuple | set | frozenset) and all(isinstance(name, str) for name in names):
        return dict.fromkeys(names, True) or None
    return fixed


def warn_of_pairs(bounds: Any, start: Any) -> None:
    """Warn if two parameters' bounds look like a (min, max) for each, and the start fits only that."""
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) and bounds.size == 4 else bounds
    if np.shape(start) != (2,) or is_traced(start) or not _is_two(bounds) or not all(map(_is_two, bounds)):
        return
    if not all(isinstance(limit, numbers.Real | None) for pair in bounds for limit in pair):
        return
    limits = np.array([list(pair) for pair in bounds], float)  # None gives NaN, which excludes no start.

    def excludes_start(lower: Any, upper: Any) -> bool:
        return bool(np.any((start < lower) | (start > upper)))

    if excludes_start(*limits) and not excludes_start(*limits.T):
        lower, upper = ([pair[side] for pair in bounds] for side in (0, 1))
        warnings.warn(
            f"bounds={bounds} is read as (lower, upper), and the start lies outside that box. If these are "
            f"(min, max) pairs, one for each parameter, write bounds=({lower}, {upper}).",
            stacklevel=stacklevel(),
        )


def warn_of_fields(bounds: Any, x0: Any) -> None:
    """Warn if `bounds` is a named tuple like the start, whose two fields are read as (lower, upper)."""
    if hasattr(bounds, "_fields") and bounds._fields == getattr(x0, "_fields", None):
        warnings.warn(
            f"bounds is read as (lower, upper), not by its fields {bounds._fields}. For a pair for each "
            "name, pass a dict: bounds._asdict().",
            stacklevel=stacklevel(),
        )


def _is_two(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2
