"""The user's model, as the functions that `least_squares` and `uncertainty` take."""

import dataclasses
import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._arrays import has_foreign
from jaxlm._caller import stacklevel
from jaxlm._curve_fit.form import Form
from jaxlm._curve_fit.noise import Noise
from jaxlm._curve_fit.observations import Observations
from jaxlm._curve_fit.parameters import Parameters
from jaxlm._curve_fit.units import unit_of
from jaxlm._jaxpr.captured import Captured
from jaxlm._jaxpr.program import Program, stage_with_args
from jaxlm._jaxpr.settings import checked, unchecked
from jaxlm._jaxpr.values import is_tracing
from jaxlm._numpy.eager import Eager, is_light
from jaxlm._objective.host import HostFunction
from jaxlm._solution import Solution
from jaxlm._solve.problem import Problem
from jaxlm._uncertainty.errors import product
from jaxlm._uncertainty.result import Uncertainty

Transform = Callable[[Array, Observations], Array]

_warned: weakref.WeakSet[Any] = weakref.WeakSet()


@dataclasses.dataclass(frozen=True)
class Call:
    """A function of `(x, *parameters, *args)`, called as `(p, x, args)`.

    Attributes:
      function: the model or its Jacobian.
      form: how `p` holds its parameters.
      hosted: `(x, args)` as the user gave them, if the function runs on the host. It then ignores the
        traced ones, so that it can take a table or any other object.
      result: the shape and dtype that it then returns, if those are known.
    """

    function: Callable[..., Any]
    form: Form
    hosted: tuple[Any, tuple[Any, ...]] | None = None
    result: jax.ShapeDtypeStruct | None = None

    def __call__(self, p: Array, x: Any, args: tuple[Any, ...]) -> Array:
        if self.hosted is not None:
            return HostFunction(self.on_numbers, self.result)(p)
        return jnp.asarray(checked(self.function)(x, *self.form.values(p), *args))

    def on_numbers(self, p: np.ndarray) -> np.ndarray:
        assert self.hosted is not None
        x, args = self.hosted
        # SciPy lets a model change x in place, but here it is called more often and in another order.
        x = x.copy() if isinstance(x, np.ndarray) else x
        return np.asarray(checked(self.function)(x, *self.form.values(np.asarray(p)), *args))

    def at(self, x: Any) -> "Call":
        """Return this function for other predictors."""
        return self if self.hosted is None else Call(self.function, self.form, (x, self.hosted[1]))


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
    form, start, lower, upper, *_ = parameters
    call = Call(function, form)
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
        values = Call(function, form, (raw_x, args)).on_numbers(np.clip(start, lower, upper))
    except TypeError:
        if unit_of(raw_x):  # It wants counts, and not a column of times.
            return _prepared(name, function, parameters, x, x, args, before)
        if not has_foreign(args):
            raise  # The model is simply wrong.
        trace(problem.stage)
        return call
    result = jax.ShapeDtypeStruct(values.shape, values.dtype) if values.dtype.kind in "biufc" else None
    return Call(function, form, (raw_x, args), result)


def at_once(function: Callable[..., Any], first: Any, *args: Any) -> Any:
    """Return `function(first, *args)`, without the compiling that JAX would do for each operation."""
    if is_tracing():
        return function(first, *args)
    try:
        program, data = stage_with_args(function, first, args)
    except jax.errors.JAXTypeError:  # A NumPy function among ready models.
        return function(first, *args)
    return Eager(Program.__call__, (program,), is_light(program))(data, first)


def warn_of_host(name: str, call: Call) -> None:
    """Warn, once for each model, if it runs on the host."""
    function = getattr(call.function, "func", call.function)
    key = getattr(function, "__code__", type(function))
    if call.hosted is not None and key not in _warned:
        _warned.add(key)
        warnings.warn(
            f"JAX cannot trace {name}, so curve_fit calls it from Python. Written with jax.numpy it would be "
            "much faster, and have exact derivatives. To keep it as it is, wrap it in jaxlm.on_host.",
            stacklevel=stacklevel(),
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
        values = self.values(p, observations, args)
        # A model that works in float32 limits the accuracy, and the solver learns that from the dtype.
        return _transformed(transform, observations, values).astype(values.dtype)

    @unchecked
    def _jacobian(self, transform: Transform, p: Array, observations: Observations, args: Any) -> Array:
        assert isinstance(self.jac, Call)
        values, matrix = self.values(p, observations, args), self.jac(p, observations.x, args)
        matrix, shape = matrix.T if self.transposed else matrix, (values.size, p.size)
        if matrix.shape not in (shape, (*values.shape, p.size)) and (
            p.size > 1 or matrix.shape != values.shape
        ):
            raise ValueError(
                f"jac returned shape {matrix.shape}, but must return {shape}: a row for each point."
            )

        matrix = matrix.reshape(shape)
        if self.model.form.ties:
            matrix = product(matrix, jax.jacfwd(self.model.form.completed)(p).astype(matrix.dtype))

        def chain(column: Array) -> Array:
            tangent = column.reshape(values.shape).astype(values.dtype)
            return jax.jvp(functools.partial(_transformed, transform, observations), (values,), (tangent,))[1]

        return jax.vmap(chain, 1, -1)(matrix).reshape(shape)

    def values(self, p: Array, observations: Observations, args: Any) -> Array:
        """Return the model's values, shaped like the data."""
        values, shape = self.model(p, observations.x, args), observations.y.shape
        if jnp.iscomplexobj(values):
            raise TypeError(
                "f returned complex numbers. Stack real and imaginary parts, or use least_squares."
            )
        if values.shape not in ((), shape) and shape != ():
            raise ValueError(
                f"ydata has shape {shape}, but f returns shape {values.shape}. Make them match: check the "
                "lengths of xdata and ydata, and ravel a column. For many curves, pass the axis along each."
            )
        values = values if values.dtype in (np.float32, np.float64) else values.astype(p.dtype)
        return jnp.broadcast_to(values, shape or values.shape)


def _transformed(transform: Transform, observations: Observations, values: Array) -> Array:
    if observations.kept is not None:
        values = jnp.where(observations.kept, values, observations.y)
    return transform(values, observations)
