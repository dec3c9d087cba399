"""The one way in for arrays: from the forms in which people hold data to what JAX computes with.

Pandas and its like are known by their attributes, and never imported.
"""

import collections
import contextlib
import contextvars
import datetime
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxlm._jaxpr.values import is_array

# As floats, wide integers keep their differences to five digits if they span this share of their size.
_MIN_SPAN = 0.01
_SORTED_BY_JAX = dict, collections.defaultdict

_watched: contextvars.ContextVar[Any] = contextvars.ContextVar("watched", default=None)


def refilled(tree: Any, leaves: Iterable[Any]) -> Any:
    """Return a pytree with other leaves, given in JAX's order. Unlike JAX, keep the order of its dicts."""
    return _refilled(tree, iter(leaves))


def _refilled(node: Any, supply: Iterator[Any]) -> Any:
    structure: Any
    children, structure = jax.tree.flatten(node, is_leaf=lambda n: n is not node and isinstance(n, dict))
    new = structure.unflatten(
        [_refilled(c, supply) if c is not node and isinstance(c, dict) else next(supply) for c in children]
    )
    if type(node) in _SORTED_BY_JAX:
        for key in node:
            new[key] = new.pop(key)
    return new


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Return `jax.tree.map(function, tree)`, with its dicts in the order that they had."""
    return refilled(tree, map(function, jax.tree.leaves(tree)))


def _outer_dicts(tree: Any) -> list[dict[Any, Any]]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    return [node for node in nodes if isinstance(node, dict)]


def key_order(tree: Any) -> tuple[Any, ...]:
    """Return the keys of each dict in a pytree, in the order that it has them."""
    return tuple((tuple(node), key_order(list(node.values()))) for node in _outer_dicts(tree))


def restore_key_order(tree: Any, order: tuple[Any, ...]) -> None:
    """Give the dicts of a pytree that JAX has just built the `key_order` that they once had."""
    for node, (keys, inner) in zip(_outer_dicts(tree), order, strict=False):
        if type(node) in _SORTED_BY_JAX and node.keys() == set(keys):
            for key in keys:
                node[key] = node.pop(key)
            restore_key_order(list(node.values()), inner)
        elif type(node) is collections.OrderedDict:
            restore_key_order(list(node.values()), inner)


def sort_dicts_like(tree: Any, parameters: Any) -> None:
    """Sort the dicts of a fresh pytree that have the keys of a dict of parameters, which JAX sorts."""
    own = _out_of_step(tree, parameters)
    if not own and (watched := _out_of_step(_watched.get(), parameters)):
        raise OutOfStep(list(map(dict.fromkeys, watched)))
    for node in own:
        for key in sorted(node):
            node[key] = node.pop(key)


class OutOfStep(BaseException):
    """A fit's parameters have the keys of watched dicts that are not sorted. Its argument has their like.

    It is no `Exception`, since it must pass through the user's code.
    """


@contextlib.contextmanager
def watching(tree: Any) -> Iterator[None]:
    """Make a fit raise `OutOfStep` if it would sort a dict of this pytree, but does not have it in `args`."""
    token = _watched.set(tree)
    try:
        yield
    finally:
        _watched.reset(token)


def _out_of_step(tree: Any, parameters: Any) -> list[dict[Any, Any]]:
    key_sets = [] if tree is None else [node.keys() for node in _sortable(parameters)]
    alike = [node for node in _sortable(tree) if node.keys() in key_sets] if key_sets else []
    return [node for node in alike if list(node) != sorted(node)]


def _sortable(tree: Any) -> list[dict[Any, Any]]:
    return [node for node in _all_dicts(tree) if type(node) in _SORTED_BY_JAX]


def _all_dicts(tree: Any) -> list[dict[Any, Any]]:
    """Return the dicts that are nodes of a pytree. One of an unregistered class is a leaf."""
    nodes = [node for node in _outer_dicts(tree) if not jax.tree_util.all_leaves([node])]
    return [each for node in nodes for each in (node, *_all_dicts(list(node.values())))]


def is_foreign(node: Any) -> bool:
    """Tell whether a node is another library's array, column or table."""
    return hasattr(node, "__array__") and not isinstance(node, np.ndarray | np.generic | jax.Array | type)


def is_table(node: Any) -> bool:
    return is_foreign(node) and hasattr(node, "columns")


def is_times(array: Any) -> bool:
    """Tell whether an array holds dates or durations."""
    return isinstance(array, np.ndarray | np.generic) and array.dtype.kind in "Mm"


def native(dtype: Any) -> Any:
    """Return a dtype in this machine's byte order."""
    return dtype if getattr(dtype, "isnative", True) else dtype.newbyteorder()


def as_array(given: Any) -> Any:
    """Return a concrete value as a NumPy array, which is masked if any part of it is.

    A missing number becomes NaN, and a missing time NaT. Dates with a time zone are taken in UTC.
    """
    dtype = getattr(given, "dtype", None)
    parts = given if isinstance(given, list | tuple) else [given]
    array: Any
    if any(map(np.ma.isMaskedArray, parts)):
        array = np.ma.array(given)
    elif getattr(dtype, "tz", None) is not None:
        array = given.to_numpy(dtype.base)  # type: ignore[union-attr]
    elif hasattr(dtype, "na_value") and dtype.kind in "biuf" and np.any(given.isna()):  # type: ignore[union-attr]
        array = given.to_numpy(float, na_value=np.nan)
    else:
        array = np.asarray(given)
    if array.dtype == object and array.size and all(map(is_moment, array.flat)):
        array = _from_moments(array)
    return array.astype(native(array.dtype), copy=False)


def is_lazy(array: Any) -> bool:
    """Tell whether this is a Dask array, or wraps one, without importing Dask."""
    return hasattr(array, "__dask_graph__") and array.__dask_graph__() is not None


def is_moment(entry: Any) -> bool:
    return isinstance(entry, datetime.date | datetime.timedelta)


def _from_moments(objects: np.ndarray) -> np.ndarray:
    """Return an array of Python's or pandas' dates or durations as NumPy's."""

    def converted(entry: Any) -> Any:
        if hasattr(entry, "to_numpy"):
            return entry.to_numpy()
        if isinstance(entry, datetime.timedelta):
            return np.timedelta64(entry)
        is_zoned = getattr(entry, "tzinfo", None) is not None
        return np.datetime64(entry.astimezone(datetime.UTC).replace(tzinfo=None) if is_zoned else entry)

    known = np.asarray(objects == objects)  # NaT equals nothing, and is neither a date nor a duration.
    times = np.array([converted(entry) for entry in objects[known]] or [np.datetime64("NaT", "s")])
    whole = np.full(objects.shape, "NaT", times.dtype)
    whole[known] = times
    return whole


def counted(times: Any, unit: Any = None) -> Any:
    """Return dates or durations as floats, with NaN for NaT. Dates count from 1970.

    `unit` is a dtype of the same kind, by default their own.
    """
    if np.ma.isMaskedArray(times):
        return np.ma.array(counted(times.data, unit), mask=times.mask)
    unit = times.dtype if unit is None else np.dtype(unit)
    whole = times.astype(unit, casting="same_kind")
    counts = whole.astype(np.float64)
    if unit != times.dtype:
        start = whole.astype(times.dtype)
        if np.can_cast(times.dtype, unit):
            if np.any((start != times) & ~np.isnat(times)):
                raise ValueError(f"Times of {times.dtype} lie beyond the range of {unit}.")
        else:
            # Months differ in length, so the rest is measured against the very unit that it lies in.
            end = (whole.astype(np.int64) + 1).astype(unit)
            with np.errstate(invalid="ignore", divide="ignore"):
                counts = counts + (times - start) / (end - start)
    return np.where(np.isnat(times), np.nan, counts)


def would_wrap(array: Any) -> bool:
    """Tell whether a NumPy array holds integers that JAX, in its present mode, would wrap round."""
    if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in "iu" or not array.size:
        return False
    narrow = jax.dtypes.canonicalize_dtype(native(array.dtype))
    if narrow.itemsize == array.dtype.itemsize:
        return False
    return bool(array.min() < np.iinfo(narrow).min or array.max() > np.iinfo(narrow).max)


def is_traceable(leaf: Any) -> bool:
    """Tell whether a leaf is an array that keeps its values in a trace."""
    return is_array(leaf) and not would_wrap(leaf)


def for_jax(leaf: Any) -> Any:
    """Return a NumPy array of numbers as JAX needs it, and anything else as it is.

    Masked values become NaN, and integers that are too wide floats. Those that floats would blur, such as
    timestamps, are left as they are: see `is_traceable`.
    """
    if not isinstance(leaf, np.ndarray | np.generic) or not is_array(leaf):
        return leaf
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = np.where(leaf.mask, np.nan, leaf.data) if np.ma.is_masked(leaf) else leaf.data
    dtype = native(leaf.dtype)
    if would_wrap(leaf):
        low, high = float(leaf.min()), float(leaf.max())
        if leaf.min() != leaf.max() and high - low < _MIN_SPAN * max(-low, high):
            return leaf.astype(dtype, copy=False)
        dtype = np.dtype(np.float64)
    # If JAX narrowed it, it would keep that copy, and miss a later change to the array.
    return leaf.astype(jax.dtypes.canonicalize_dtype(dtype), copy=False)


def all_for_jax(tree: Any) -> Any:
    """Apply `for_jax` to a pytree, but keep wide integers that lie close to others, as two times may."""
    wide = [leaf for leaf in jax.tree.leaves(tree) if would_wrap(leaf) and not np.ma.isMaskedArray(leaf)]
    kept = {id(leaf) for leaf in wide if any(_are_close(leaf, other) for other in wide)}
    return map_leaves(
        lambda leaf: leaf.astype(native(leaf.dtype), copy=False) if id(leaf) in kept else for_jax(leaf), tree
    )


def _are_close(one: Any, other: Any) -> bool:
    """Tell whether floats would blur the difference of two arrays of integers."""
    if one.ndim and other.ndim and one.shape != other.shape or np.all(one == other):
        return False
    floats = one.astype(np.float64)
    return bool(np.abs(floats - other).max() < _MIN_SPAN * np.abs(floats).max())


def without_foreign(tree: Any) -> Any:
    """Return a pytree with an array for each column of numbers, and a dict of those for each table."""

    def converted(leaf: Any) -> Any:
        if is_table(leaf):
            return {name: converted(leaf[name]) for name in leaf.columns}
        array = as_array(leaf) if is_foreign(leaf) else None
        return for_jax(array) if is_array(array) else leaf

    return map_leaves(converted, tree)


def has_foreign(tree: Any) -> bool:
    return any(map(is_foreign, jax.tree.leaves(tree)))


def labels_of(given: Any) -> list[str] | None:
    """Return the names along the last axis of a labelled column or table, or None if it has none."""
    if not is_foreign(given):
        return None
    labels = given.columns if is_table(given) else getattr(given, "index", None)
    if labels is None or not hasattr(labels, "__len__"):
        return None
    return list(labels) if len(labels) and all(isinstance(label, str) for label in labels) else None


def by_label(argument: str, given: Any, names: Iterable[Any]) -> Any:
    """Return a column as a dict if its labels are among these names, and anything else as it is."""
    labels, names = None if is_table(given) else labels_of(given), list(names)
    if labels is None or not any(label in names for label in labels):
        return given
    if len(set(labels)) == len(labels) and all(label in names for label in labels):
        return dict(zip(labels, given.tolist(), strict=True))
    if any(label in names and names.index(label) != place for place, label in enumerate(labels)):
        raise ValueError(
            f"{argument} has the labels {labels}, but the parameters are {names}. Use each of those names at "
            "most once, or pass a list in their order."
        )
    return given


def obstacle(value: Any) -> str | None:
    """Say what keeps JAX from taking an array, and how to remove it; None if nothing does."""
    if is_foreign(value):
        library = type(value).__module__.partition(".")[0]
        return f"is a {type(value).__name__} of {library}. Pass it in args, or convert it with numpy.asarray"
    if is_times(value):
        return "holds times. Count them in a unit, as in (t - t[0]) / numpy.timedelta64(1, 's')"
    if isinstance(value, np.ndarray) and not value.dtype.isnative:
        return (
            f"has another machine's byte order ({value.dtype.str}), as data from a FITS file do. Pass it in "
            "args, or convert it with .astype(float)"
        )
    return None
