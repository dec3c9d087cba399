"""The user's model: its parameters, and the functions that `least_squares` and `uncertainty` take."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._arrays import as_array, by_label, has_foreign, labels_of
from jaxlm._curve_fit.noise import Noise
from jaxlm._curve_fit.observations import Observations
from jaxlm._curve_fit.units import unit_of
from jaxlm._jaxpr.captured import Captured
from jaxlm._jaxpr.settings import checked, unchecked
from jaxlm._jaxpr.values import is_number, is_traced, is_tracing, numpy_for
from jaxlm._objective.host import HostFunction
from jaxlm._solution import Solution
from jaxlm._solve.labels import as_flags, warn_of_pairs
from jaxlm._solve.options import suggestion
from jaxlm._solve.parameters import plain_start
from jaxlm._solve.problem import Problem
from jaxlm._uncertainty.result import Uncertainty

Transform = Callable[[Array, Observations], Array]

_warned: weakref.WeakSet[Any] = weakref.WeakSet()


class Parameters(NamedTuple):
    """Vectors in the order of the model's arguments. `fixed` is None if nothing is.

    `unstarted` marks the parameters that got no start from the user. `spans` are where each name lies.
    """

    names: tuple[str, ...]
    start: Any
    lower: Any
    upper: Any
    fixed: Any
    unstarted: np.ndarray
    spans: tuple[range, ...]

    @classmethod
    def of(cls, f: Callable[..., Any], p0: Any, bounds: Any, fixed: Any, extra: int) -> "Parameters":
        """Check the arguments of `curve_fit`, whose model takes `extra` more after its parameters."""
        if hasattr(p0, "valuesdict"):
            raise TypeError(
                "p0 is an lmfit Parameters. Pass p0.valuesdict(), with bounds= and fixed= by name."
            )
        p0 = _by_labels(f, p0, extra)
        listed = None if p0 is None or isinstance(p0, Mapping) else _numbers("p0", p0).reshape(-1)
        names, defaults = _names(f, None if listed is None else listed.size, extra)
        lower, upper = _bounds(names, bounds)
        start, unstarted = listed, np.zeros(len(names), bool)
        if start is None:
            plain = dict(zip(names, plain_start(lower, upper), strict=True))
            given, defaults = ({}, {}) if p0 is None else (p0, defaults)
            start = _vector("p0", names, given, plain | defaults)
            unstarted = np.array([given.get(name) is None and name not in defaults for name in names])
        if not is_traced(start) and not np.isfinite(start).all():
            raise ValueError("p0 holds NaN or infinity. Pass a finite start.")
        # A default start is inside the box as read. For a list of tuples, try the one without bounds.
        as_in_minimize = p0 is None and type(bounds) is list and type(bounds[0]) is tuple
        warn_of_pairs(bounds, np.ones(len(names)) if as_in_minimize else start)
        spans = tuple(range(place, place + 1) for place in range(len(names)))
        return cls(names, start, lower, upper, _fixed_mask(names, fixed), unstarted, spans)

    @property
    def free_count(self) -> Any:
        return (~((self.lower == self.upper) | (False if self.fixed is None else self.fixed))).sum()

    @property
    def is_bounded(self) -> bool:
        return is_traced(self.lower, self.upper) or bool(np.isfinite([self.lower, self.upper]).any())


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
            "vector of parameters write f(x, *p)."
        )
    names = [p.name for p in named[:count]]
    for place in range(len(names), count):
        names.append(f"p{place}_" if f"p{place}" in names else f"p{place}")
    return tuple(names), {p.name: p.default for p in named if is_number(p.default)}


def _bounds(names: tuple[str, ...], bounds: Any) -> tuple[Any, Any]:
    bounds = by_label("bounds", bounds, names)
    if bounds is None:
        bounds = None, None
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    elif isinstance(bounds, Mapping) and all(map(_is_pair, bounds.values())):
        bounds = [{name: pair[side] for name, pair in bounds.items()} for side in (0, 1)]
    if not _is_pair(bounds):
        raise ValueError(
            "bounds must be a pair (lower, upper), such as (0, None) or ([0, 0], [1, 5]), or a pair for each "
            "name, such as {'rate': (0, None)}."
        )
    sides = []
    for side, label, none in zip(bounds, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        sides.append(_vector(f"bounds ({label})", names, side, dict.fromkeys(names, none)))
    lower, upper = sides
    if not is_traced(lower, upper) and np.any(lower > upper):
        raise ValueError(
            f"bounds has lower above upper for {names[np.argmax(lower > upper)]!r}. Pass (lower, upper) with "
            "lower <= upper, not a (min, max) for each parameter in turn."
        )
    return lower, upper


def _fixed_mask(names: tuple[str, ...], fixed: Any) -> Any:
    fixed = by_label("fixed", as_flags(fixed), names)
    if fixed is None:
        return None
    if isinstance(fixed, Mapping):
        check_known("fixed", names, fixed)
        fixed = [fixed.get(name, False) for name in names]
    mask = numpy_for(fixed).asarray(fixed)
    if mask.dtype != bool:
        raise TypeError("fixed takes names, or a mask of True and False. Put the values to hold in p0.")
    if mask.shape != (len(names),):
        raise ValueError(f"fixed has shape {mask.shape}. Pass names, or a True or False for each of {names}.")
    return mask if is_traced(mask) or mask.any() else None


def _vector(label: str, names: tuple[str, ...], given: Any, defaults: Mapping[str, Any]) -> Any:
    """Return one number for each name, from a scalar, a sequence or a dict. None means the default."""
    given = by_label(label, given, names)
    if given is None or isinstance(given, Mapping):
        check_known(label, names, given or {})
        given = [(given or {}).get(name) for name in names]
    if isinstance(given, list | tuple) and len(given) == len(names):
        given = [defaults[name] if value is None else value for name, value in zip(names, given, strict=True)]
    vector = _numbers(label, given)
    if vector.shape not in ((), (1,), (len(names),)):
        raise ValueError(f"{label} has shape {vector.shape}. Pass one number for each of {list(names)}.")
    return numpy_for(vector).broadcast_to(vector, (len(names),))


def _numbers(label: str, given: Any) -> Any:
    try:
        array = jnp.asarray(given) if is_traced(given) else as_array(given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} is ragged. Pass one number for each parameter.") from error
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{label} must hold real numbers, one for each parameter, but got {given!r}.")
    return np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else array


def check_known(label: str, names: tuple[str, ...], given: Iterable[Any]) -> None:
    for name in given:
        if name not in names:
            hint = suggestion(str(name), names)
            raise ValueError(f"{label} names {name!r}, but the parameters of f are {list(names)}.{hint}")


def _is_pair(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == 2
    return getattr(value, "shape", ())[:1] == (2,)


@dataclasses.dataclass(frozen=True)
class Call:
    """A function of `(x, *parameters, *args)`, called as `(p, x, args)`.

    Attributes:
      function: the model or its Jacobian.
      hosted: `(x, args)` as the user gave them, if the function runs on the host. It then ignores the
        traced ones, so that it can take a table or any other object.
      result: the shape and dtype that it then returns, if those are known.
    """

    function: Callable[..., Any]
    hosted: tuple[Any, tuple[Any, ...]] | None = None
    result: jax.ShapeDtypeStruct | None = None

    def __call__(self, p: Array, x: Any, args: tuple[Any, ...]) -> Array:
        if self.hosted is not None:
            return HostFunction(self.on_numbers, self.result)(p)
        return jnp.asarray(checked(self.function)(x, *jnp.unstack(p), *args))

    def on_numbers(self, p: np.ndarray) -> np.ndarray:
        assert self.hosted is not None
        x, args = self.hosted
        # SciPy lets a model change x in place, but here it is called more often and in another order.
        return np.asarray(checked(self.function)(x.copy() if isinstance(x, np.ndarray) else x, *p, *args))

    def at(self, x: Any) -> "Call":
        """Return this function for other predictors."""
        return self if self.hosted is None else Call(self.function, (x, self.hosted[1]))


def _prepared(
    name: str,
    function: Any,
    parameters: Parameters,
    x: Any,
    raw_x: Any,
    args: tuple[Any, ...],
    before: Captured,
) -> Call:
    """Return the function for JAX to trace. If it cannot, and all is concrete, return it for the host."""
    call, (_, start, lower, upper, *_) = Call(function), parameters
    problem = Problem.of(start, (x, args), (lower, upper), None)

    def trace(stage: Callable[..., Any]) -> None:
        before.drop_tracers()
        try:
            stage(name, call, lambda value: value)
            if before.finds_tracer():  # It keeps its arguments, and fails now if it reads them again.
                stage(name, call, lambda value: value)
        finally:
            before.drop_tracers()

    try:
        trace(problem.stage if is_tracing() else problem.stage_as_given)
    except Exception as error:  # NumPy code fails on a tracer in too many ways to list.
        if is_tracing():
            error.add_note(
                f"Under jit, vmap or grad, write {name} with jax.numpy or wrap it in jaxlm.on_host."
            )
            raise
    else:
        return call
    try:
        values = Call(function, (raw_x, args)).on_numbers(np.clip(start, lower, upper))
    except TypeError:
        if unit_of(raw_x):  # It wants counts, and not a column of times.
            return _prepared(name, function, parameters, x, x, args, before)
        if not has_foreign(args):
            raise  # The model is simply wrong.
        trace(problem.stage)
        return call
    result = jax.ShapeDtypeStruct(values.shape, values.dtype) if values.dtype.kind in "biufc" else None
    return Call(function, (raw_x, args), result)


def warn_of_host(name: str, call: Call) -> None:
    """Warn, once for each model, if it runs on the host."""
    function = getattr(call.function, "func", call.function)
    key = getattr(function, "__code__", type(function))
    if call.hosted is not None and key not in _warned:
        _warned.add(key)
        warnings.warn(
            f"JAX cannot trace {name}, so curve_fit calls it from Python. Written with jax.numpy it would be "
            "much faster, and have exact derivatives. To keep it as it is, wrap it in jaxlm.on_host.",
            stacklevel=4,
        )


@dataclasses.dataclass(frozen=True)
class Curve:
    """A model with its data.

    Attributes:
      model: the user's.
      jac: the user's Jacobian, or the name of a way to get it.
      transposed: whether that Jacobian has a row for each parameter.
      noise: what the residuals are.
      observations: the data.
      args: the model's further arguments.
    """

    model: Call
    jac: Call | str
    transposed: bool
    noise: Noise
    observations: Observations
    args: tuple[Any, ...]

    def prepared(self, parameters: Parameters, raw_x: Any, before: Captured) -> "Curve":
        """Return the curve with those of its functions on the host that JAX cannot trace."""
        given = parameters, self.observations.x, raw_x, self.args, before
        model = _prepared("f", self.model.function, *given)
        jac = self.jac if isinstance(self.jac, str) else _prepared("jac", self.jac.function, *given)
        return dataclasses.replace(self, model=model, jac=jac)

    def arguments(self, transform: Transform) -> dict[str, Any]:
        """Return `fun`, `args` and `jac` for the residuals that `transform` makes of the model's values."""
        jac = self.jac if isinstance(self.jac, str) else functools.partial(self._jacobian, transform)
        return {"fun": functools.partial(self._residuals, transform), "args": self.data, "jac": jac}

    @property
    def data(self) -> tuple[Any, ...]:
        return self.observations, self.args

    @property
    def omitted(self) -> Any:
        """How many residuals are zero, and stand for nothing."""
        return self.observations.omitted

    @property
    def is_plain(self) -> bool:
        """Whether it has only the model's own parameters, and so few that differences can serve."""
        return type(self) is Curve and type(self.model) is Call

    def solution_of_model(self, solution: Solution) -> Solution:
        """Return the part of a solution that the user sees."""
        return solution

    def errors_of_model(self, whole: Uncertainty) -> Uncertainty:
        """Return the same of its errors."""
        return whole

    @unchecked
    def _residuals(self, transform: Transform, p: Array, observations: Observations, args: Any) -> Array:
        values = self._values(p, observations, args)
        # A model that works in float32 limits the accuracy, and the solver learns that from the dtype.
        return _transformed(transform, observations, values).astype(values.dtype)

    @unchecked
    def _jacobian(self, transform: Transform, p: Array, observations: Observations, args: Any) -> Array:
        assert isinstance(self.jac, Call)
        values, matrix = self._values(p, observations, args), self.jac(p, observations.x, args)
        matrix, shape = matrix.T if self.transposed else matrix, (values.size, p.size)
        if matrix.shape not in (shape, (*values.shape, p.size)) and (
            p.size > 1 or matrix.shape != values.shape
        ):
            raise ValueError(
                f"jac returned shape {matrix.shape}, but must return {shape}: a row for each point."
            )

        def chain(column: Array) -> Array:
            tangent = column.reshape(values.shape).astype(values.dtype)
            return jax.jvp(functools.partial(_transformed, transform, observations), (values,), (tangent,))[1]

        return jax.vmap(chain, 1, -1)(matrix.reshape(shape)).reshape(shape)

    def _values(self, p: Array, observations: Observations, args: Any) -> Array:
        values, shape = self.model(p, observations.x, args), observations.y.shape
        if jnp.iscomplexobj(values):
            raise TypeError(
                "f returned complex numbers. Stack real and imaginary parts, or use least_squares."
            )
        if values.shape not in ((), shape) and shape != ():
            raise ValueError(
                f"ydata has shape {shape}, but f returns shape {values.shape}. Make them match: check the "
                f"lengths of xdata and ydata, and {'ravel a column' if self.is_plain else 'the axis'}."
            )
        values = values if values.dtype in (np.float32, np.float64) else values.astype(p.dtype)
        return jnp.broadcast_to(values, shape or values.shape)


def _transformed(transform: Transform, observations: Observations, values: Array) -> Array:
    if observations.kept is not None:
        values = jnp.where(observations.kept, values, observations.y)
    return transform(values, observations)
