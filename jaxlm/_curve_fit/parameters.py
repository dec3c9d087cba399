"""The arguments of `curve_fit` that go by parameter, checked and turned into flat vectors."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlm._arrays import as_array, by_label, is_table, labels_of, map_leaves
from jaxlm._curve_fit.form import Form, as_ties, check_known
from jaxlm._flat import Shapes, spans_of, unflattened
from jaxlm._jaxpr.values import is_array, is_number, is_traced, numpy_for
from jaxlm._solve.labels import as_flags, warn_of_pairs
from jaxlm._solve.named_bounds import as_sides
from jaxlm._solve.parameters import plain_start
from jaxlm.models import Model


class Parameters(NamedTuple):
    """Flat vectors, in the order of the model's arguments. `fixed` is None if nothing is fixed or tied.

    `unstarted` marks the parameters that have no start yet, from the user or from a guess. `limits` are the
    bounds by name that differ from a ready model's own, concrete wherever the user's were.
    """

    form: Form
    start: Any
    lower: Any
    upper: Any
    fixed: Any
    unstarted: np.ndarray
    limits: dict[str, tuple[Any, Any]]

    @classmethod
    def of(
        cls,
        f: Callable[..., Any],
        p0: Any,
        bounds: Any,
        fixed: Any,
        tied: Any,
        extra: int,
        shapes_of: Callable[[tuple[str, ...]], Shapes] | None = None,
    ) -> "Parameters":
        """Check the arguments of `curve_fit`, whose model takes `extra` more after its parameters.

        Without `shapes_of` the names, each parameter has the shape of its start.
        """
        names, given = _starts(f, p0, extra, by_entry=shapes_of is not None)
        shapes = shapes_of(names) if shapes_of else tuple(np.shape(given.get(name, 0)) for name in names)
        form = Form(names, shapes, as_ties(tied, names))
        lower, upper = _bounds(form, bounds, f.bounds if isinstance(f, Model) else {})
        start = _vector("p0", form, given, plain_start(lower, upper))
        if not is_traced(start) and not np.isfinite(start).all():
            name = _first_name(form, ~np.isfinite(start))
            raise ValueError(f"p0 holds NaN or infinity for {name!r}. Pass a finite start.")
        # A default start is inside the box as read. For a list of tuples, try the one without bounds.
        as_in_minimize = p0 is None and type(bounds) is list and type(bounds[0]) is tuple
        warn_of_pairs(bounds, np.ones(len(names)) if as_in_minimize else start)
        held, unstarted = _held(form, fixed), ~form.marks(given)
        if isinstance(f, Model) and held is not None and not is_traced(held):
            _check_started(form, held & unstarted & ~form.marks(form.tied))
        limits = _limits(form, bounds, f.bounds, lower, upper) if isinstance(f, Model) else {}
        return cls(form, start, lower, upper, held, unstarted, limits)

    @property
    def spans(self) -> tuple[range, ...]:
        return spans_of(self.form.shapes)

    @property
    def free_count(self) -> Any:
        return (~((self.lower == self.upper) | (False if self.fixed is None else self.fixed))).sum()

    @property
    def is_bounded(self) -> bool:
        return is_traced(self.lower, self.upper) or bool(np.isfinite([self.lower, self.upper]).any())


def _starts(f: Any, p0: Any, extra: int, by_entry: bool) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the names of the parameters, and the starts that they have."""
    if hasattr(p0, "valuesdict"):
        raise TypeError("p0 is an lmfit Parameters. Pass p0.valuesdict(), with bounds= and fixed= by name.")
    p0 = _by_labels(f, p0, extra)
    if p0 is None or isinstance(p0, Mapping):
        names, defaults = _names(f, None, extra)
        check_known("p0", names, p0 or {})
        given = {name: _numbers("p0", value) for name, value in (p0 or {}).items() if value is not None}
        return names, {} if p0 is None else defaults | given
    entries = [_numbers("p0", each) for each in p0] if isinstance(p0, list | tuple) else []
    # As in SciPy, nested numbers are flattened if the model takes so many.
    if any(map(np.ndim, entries)) and (by_entry or not _takes(f, entries, extra)):
        names = _names(f, len(entries), extra)[0]
        return names, dict(zip(names, entries, strict=True))
    listed = _numbers("p0", p0).reshape(-1)
    names = _names(f, listed.size, extra)[0]
    return names, dict(zip(names, jnp.unstack(listed) if is_traced(listed) else listed, strict=True))


def _takes(f: Any, entries: list[Any], extra: int) -> bool:
    try:
        _names(f, sum(entry.size for entry in entries), extra)
    except ValueError:
        return False
    return len({entry.shape for entry in entries}) == 1


def _by_labels(f: Callable[..., Any], p0: Any, extra: int) -> Any:
    """Return a start whose labels are the model's names as a dict, or as a list in the model's order."""
    if (labels := labels_of(p0)) is None:
        return p0
    # As for a list, the parameters after these keep their defaults.
    with contextlib.suppress(ValueError):
        first = _names(f, len(labels), extra)[0]
        if set(first) == set(labels):
            return [p0[name] for name in first]
    try:
        names = _names(f, None, extra)[0]
    except ValueError:  # It has none.
        return p0
    return by_label("p0", p0, names)


def _names(f: Callable[..., Any], count: int | None, extra: int) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the names of `count` parameters, or of all if that is None, and their default values."""
    try:
        signature = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        signature = [inspect.Parameter("p", inspect.Parameter.VAR_POSITIONAL)]
    named = [p for p in signature if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    open_ended = any(p.kind is p.VAR_POSITIONAL for p in signature)
    max_count, min_count = len(named) - extra, sum(p.default is p.empty for p in named) - extra
    if count is None and max_count < 1 or max_count < 1 and not open_ended:
        raise ValueError(
            "Unable to determine the number of parameters from the signature of f. Write it as f(x, a, b), "
            "with any args last; or for f(x, *p), pass p0 as a list."
        )
    count = max_count if count is None else count
    if count < max(min_count, 1) or count > max_count and not open_ended:
        takes = [p.name for p in named[: max(max_count, 0)]]
        raise ValueError(
            f"p0 has {count} values, but f takes the parameters {takes}. Pass one value for each; for a "
            "parameter that is an array, pass p0 by name."
        )
    names = [p.name for p in named[:count]]
    for place in range(len(names), count):
        names.append(f"p{place}_" if f"p{place}" in names else f"p{place}")
    return tuple(names), {p.name: p.default for p in named if is_number(p.default)}


def _bounds(form: Form, bounds: Any, natural: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the user's bounds, and where those say nothing, the model's own."""
    bounds = by_label("bounds", bounds, form.names)
    if bounds is None:
        bounds = None, None
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    elif isinstance(bounds, Mapping) and all(pair is None or _is_pair(pair) for pair in bounds.values()):
        pairs = {
            name: pair if is_array(pair) or pair is None or type(pair) is list else tuple(pair)
            for name, pair in bounds.items()
        }
        bounds = as_sides(pairs) or (None, None)
    if not _is_pair(bounds) or is_table(bounds):
        raise ValueError(
            "bounds must be a pair (lower, upper), such as (0, None) or ([0, 0], [1, 5]), or a pair for each "
            "name, such as {'rate': (0, None)}."
        )
    sides, is_tied = [], form.marks(form.tied)
    for place, (label, none) in enumerate([("bounds (lower)", -np.inf), ("bounds (upper)", np.inf)]):
        side, own = bounds[place], np.full(is_tied.shape, none)
        if isinstance(side, Mapping) and (named := [n for n in form.tied if side.get(n) is not None]):
            raise ValueError(
                f"bounds names {named[0]!r}, which is tied. Bound the parameters that it follows."
            )
        if natural:
            own = _vector(label, form, {name: pair[place] for name, pair in natural.items()}, own)
        side = _vector(label, form, None if isinstance(side, float) and side == none else side, own)
        sides.append(numpy_for(side).where(is_tied, none, side) if form.ties else side)
    lower, upper = sides
    if not is_traced(lower, upper) and np.any(lower > upper):
        name = _first_name(form, lower > upper)
        own_bounds = f" The model's own are {natural[name]}." if name in natural else ""
        raise ValueError(
            f"bounds has lower above upper for {name!r}. Pass (lower, upper) with lower <= upper, not a "
            f"(min, max) for each parameter in turn.{own_bounds}"
        )
    return lower, upper


def _limits(form: Form, bounds: Any, natural: Mapping[str, Any], *sides: Any) -> dict[str, tuple[Any, Any]]:
    # One traced bound makes a whole side traced. With NaN in its place, the others show their values.
    known = sides
    if is_traced(bounds):
        known = _bounds(
            form, map_leaves(lambda b: np.full(b.shape, np.nan) if is_traced(b) else b, bounds), natural
        )
    own, limits = _bounds(form, None, natural), {}
    for name, at, shape in zip(form.names, spans_of(form.shapes), form.shapes, strict=True):
        part = slice(at.start, at.stop)
        if any(np.any(side[part] != plain[part]) for side, plain in zip(known, own, strict=True)):
            lower, upper = (
                (side if np.isnan(value[part]).any() else value)[part].reshape(shape)
                for side, value in zip(sides, known, strict=True)
            )
            limits[name] = lower, upper
    return limits


def _held(form: Form, fixed: Any) -> Any:
    """Return the mask of what is fixed or tied; None if nothing is."""
    mask, is_tied = mask_of("fixed", form, fixed), form.marks(form.tied)
    if not is_traced(mask) and np.any(mask & is_tied):
        raise ValueError(f"{_first_name(form, mask & is_tied)!r} is in both fixed and tied. Drop one.")
    return mask | is_tied if is_traced(mask) or np.any(mask | is_tied) else None


def _check_started(form: Form, unstarted: np.ndarray) -> None:
    if unstarted.any():
        name = _first_name(form, unstarted)
        raise ValueError(f"fixed names {name!r}, which would be held at a rough guess. Pass its value in p0.")


def mask_of(label: str, form: Form, given: Any) -> Any:
    given = by_label(label, as_flags(given), form.names)
    if given is None:
        return form.marks([])
    entries = given.values() if isinstance(given, Mapping) else given if type(given) is list else [given]
    if any(numpy_for(entry).asarray(entry).dtype != bool for entry in entries):
        raise TypeError(f"{label} takes names, or a mask of True and False. Put the values to hold in p0.")
    counts = (len(form.names),), form.marks([]).shape
    if not isinstance(given, Mapping) and (shape := _outer_shape(given)) not in counts:
        raise ValueError(
            f"{label} has shape {shape}. Pass names, or a True or False for each of {form.names}."
        )
    return _vector(label, form, given, form.marks([])).astype(bool)


def _outer_shape(given: Any) -> tuple[int, ...]:
    return (len(given),) if isinstance(given, list | tuple) else np.shape(given)


def _vector(label: str, form: Form, given: Any, defaults: Any) -> Any:
    """Return a flat vector from one number, an entry for each name, or such a vector; None is default."""
    names, given = form.names, by_label(label, given, form.names)
    if given is None:
        return defaults
    if isinstance(given, Mapping):
        check_known(label, names, given)
        given = [given.get(name) for name in names]
    if not (isinstance(given, list | tuple) and len(given) == len(names)):
        vector = _numbers(label, given)
        if vector.shape in ((), (1,), defaults.shape):
            return numpy_for(vector).broadcast_to(vector, defaults.shape)
        if vector.shape != (len(names),):
            raise ValueError(f"{label} has shape {vector.shape}. Pass one number for each of {list(names)}.")
        given = list(vector)
    parts = []
    for name, entry, default in zip(names, given, unflattened(form.shapes, defaults), strict=True):
        part = default if entry is None else _numbers(label, entry)
        if part.shape not in ((), default.shape):
            # Only in a global fit does a start not decide the shape.
            reason = ", since it is shared" if label == "p0" else ""
            wanted = f", or shape {default.shape}" if default.shape else reason
            raise ValueError(f"{label} has shape {part.shape} for {name!r}. Pass one number{wanted}.")
        parts.append(numpy_for(part).broadcast_to(part, default.shape).reshape(-1))
    return numpy_for(parts).concatenate(parts)


def _first_name(form: Form, marks: np.ndarray) -> str:
    pairs = zip(form.names, unflattened(form.shapes, marks), strict=True)
    return next(name for name, part in pairs if part.any())


def _numbers(label: str, given: Any) -> Any:
    try:
        array = jnp.asarray(given) if is_traced(given) else as_array(given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} is ragged. Pass one number for each parameter.") from error
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{label} must hold real numbers, one for each parameter, but got {given!r}.")
    return np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else array


def _is_pair(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == 2
    return getattr(value, "shape", ())[:1] == (2,)
