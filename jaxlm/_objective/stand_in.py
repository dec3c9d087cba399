"""One objective that stands in for all small ones, so that the solver is traced once for NumPy.

Its sizes are symbolic, and whatever touches the user's function is a model call. `Model` answers those for a
real objective, and prepares each method when it is first called.
"""

import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._fit import Inputs
from jaxlm._jaxpr.model_call import call_model
from jaxlm._jaxpr.program import CACHE_SIZE, Program
from jaxlm._linalg.lanes import is_small
from jaxlm._numpy import eager
from jaxlm._numpy.jacobian import value_and_columns
from jaxlm._numpy.source import UntranslatableError
from jaxlm._numpy.translate import Translation, as_numpy, translate
from jaxlm._objective.derivatives import Columns, Differences, Mode, SparseForward
from jaxlm._objective.losses import ByPart, Weights
from jaxlm._objective.objective import Data, Objective
from jaxlm._objective.residuals import Residuals
from jaxlm._objective.scalar import Scalar

# Up to these sizes NumPy solves about as fast as compiled code. See the benchmark "cold".
MAX_PARAMETERS, _MAX_JACOBIAN_ENTRIES = 200, 2**19

# What a translation is given first: the number of parameters, of residuals and of a history's rows.
_NAMES = "n", "m", "rows", "model"


class Sizes(NamedTuple):
    parameters: Any
    residuals: Any
    rows: Any


@functools.cache
def symbolic_sizes() -> Sizes:
    """Return the sizes with which every stand-in is traced."""
    return Sizes(*jax.export.symbolic_shape(",".join(_NAMES[:3])))


def is_modest(objective: Objective) -> bool:
    """Tell whether a problem has a size for NumPy."""
    size, entries = objective.size, objective.size * objective.rows
    return objective.is_dense and is_small(size, MAX_PARAMETERS) and is_small(entries, _MAX_JACOBIAN_ENTRIES)


def suits_numpy(objective: Objective, inputs: Inputs) -> bool:
    """Tell whether to solve a problem on NumPy now."""
    return is_modest(objective) and eager.is_local(inputs)


@dataclasses.dataclass(frozen=True)
class _Shapes:
    """What an objective reads of its program."""

    dtype: np.dtype
    is_scalar: bool

    @property
    def shapes(self) -> tuple[Any]:
        return (jax.ShapeDtypeStruct(() if self.is_scalar else (symbolic_sizes().residuals,), self.dtype),)

    @property
    def argument_shapes(self) -> list[Any]:
        return [jax.ShapeDtypeStruct((symbolic_sizes().parameters,), self.dtype)]


class _StandIn(Objective):
    def value(self, inputs: Inputs, x: Array) -> Array:
        return call_model("value", (x,), (self.terms_shape, x.dtype))[0]

    def gradient(self, inputs: Inputs, x: Array, unit: Array | float = 1.0) -> Array:
        return call_model("gradient", (x, jnp.asarray(unit, x.dtype)), (x.shape, x.dtype))[0]

    def ignores(self, inputs: Inputs, x: Array, chosen: Array) -> Array:
        return call_model("ignores", (x, chosen), ((), np.dtype(bool)))[0]

    @property
    def differences_twice(self) -> Any:
        return call_model("differences_twice", (), ((), np.dtype(bool)))[0]

    @property
    def has_powers(self) -> Any:
        return call_model("has_powers", (), ((), np.dtype(bool)))[0]


@dataclasses.dataclass(frozen=True)
class _AnyResiduals(_StandIn, Residuals):
    @functools.cached_property
    def first_mode(self) -> Mode | None:
        return Differences(self.eps) if self.derivative == "finite-difference" else None

    def linearise(self, inputs: Inputs, x: Array) -> tuple[Array, Columns]:
        if self.first_mode is not None:
            return super().linearise(inputs, x)
        value, columns = call_model(
            "linearise", (x,), (self.terms_shape, x.dtype), (x.shape + self.terms_shape, x.dtype)
        )
        return value, columns

    @property
    def is_mendable(self) -> bool:
        return self.first_mode is None

    def mended(self, inputs: Inputs, x: Array, residuals: Array, columns: Array) -> Array:
        return call_model("mended", (x, residuals, columns), (columns.shape, x.dtype))[0]

    def weights(self, inputs: Inputs, residuals: Array) -> Weights:
        if self.loss is not _own_loss:
            return super().weights(inputs, residuals)
        return Weights(*call_model("weights", (residuals,), *[(residuals.shape, residuals.dtype)] * 3))

    def second_order(self, inputs: Inputs, x: Array, x_unit: Array, unit: Array) -> Array:
        return call_model("second_order", (x, x_unit, unit), (x.shape * 2, x.dtype))[0]


@dataclasses.dataclass(frozen=True)
class _AnyScalar(_StandIn, Scalar):
    def derivatives(self, inputs: Inputs, x: Array) -> tuple[Array, Array, Array]:
        value, grad, hessian = call_model("derivatives", (x,), *((x.shape * n, x.dtype) for n in range(3)))
        return value, grad, hessian

    def mended(
        self, inputs: Inputs, x: Array, value: Array, grad: Array, matrix: Array
    ) -> tuple[Array, Array]:
        grad, matrix = call_model(
            "mended", (x, value, grad, matrix), (x.shape, x.dtype), (matrix.shape, x.dtype)
        )
        return grad, matrix


def _own_loss(constants: Any, z: Array) -> Array:
    raise AssertionError("This only marks a loss that is the user's own, or differs by part.")


def stand_in_for(objective: Objective) -> Objective:
    """Return the objective that stands in for this one."""
    program: Any = _Shapes(objective.program.shapes[0].dtype, objective.is_newton)
    if not isinstance(objective, Residuals):
        return _AnyScalar(program, "auto", objective.eps)
    derivative = "finite-difference" if isinstance(objective.first_mode, Differences) else "auto"
    loss = _own_loss if isinstance(objective.loss, Program | ByPart) else objective.loss
    return _AnyResiduals(program, derivative, objective.eps, loss, objective.orthogonal)


def without_data(inputs: Inputs) -> Inputs:
    """Return what a stand-in is given. The rest is the model's."""
    return Inputs(Data((), f_scale=inputs.data.f_scale), inputs.box)


def symbolic(tree: Any) -> Any:
    """Return the shapes of a tree of scalars and of vectors over the parameters."""
    size = symbolic_sizes().parameters
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size,) * np.ndim(leaf), leaf.dtype), tree)


@contextlib.contextmanager
def without_garbage() -> Iterator[None]:
    """Free the reference cycles that JAX leaves when it traces with symbolic sizes.

    They hold the callers' frames, and so JAX's view of the user's NumPy arrays. While such a view lives, JAX
    takes the array for that dtype in either mode. Pausing the collector keeps them young, and cheap to find.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.collect(0)
        if was_enabled:
            gc.enable()


class Shared:
    """A function of a stand-in's arrays, as Python that serves every model. Its first argument is bound.

    Attributes:
      shapes: those of its results.
    """

    @without_garbage()
    def __init__(self, function: Callable[..., Any], *shapes: Any) -> None:
        jaxpr, self.shapes = eager.traced(function, *shapes)
        self._tree: Any = jax.tree.structure(self.shapes)
        self._translation = translate(jaxpr, len(jax.tree.leaves(shapes[0])), _NAMES)

    def bind(self, model: "Model", first: Any, rows: int | None = None) -> Callable[..., Any]:
        """Return the function of the other arguments. Call both under `numpy.errstate`."""
        sizes = model.objective.size, model.objective.rows, rows or 0
        run = self._translation(*sizes, model, *(leaf[()] for leaf in jax.tree.leaves(first)))
        return lambda *arguments: self._tree.unflatten(run(*jax.tree.leaves(arguments)))


class Model(dict[str, Callable[..., Sequence[Any]]]):
    """The methods of a real objective, by name, as functions from NumPy arrays to a sequence of them."""

    def __init__(self, objective: Objective, inputs: Inputs) -> None:
        self.objective, self._inputs = objective, inputs

    def __missing__(self, method: str) -> Callable[..., Sequence[Any]]:
        return functools.partial(self._first_call, method)

    def outputs(self, x: Any) -> tuple[Any, Any]:
        """Return the value as the user gave it, and aux."""
        return jax.tree.unflatten(jax.tree.structure(self.objective.program.shapes), self["_evaluate"](x))[1:]

    def _first_call(self, method: str, *arrays: Any) -> Sequence[Any]:
        run = self[method] = self._prepared(method, arrays)
        return run(*arrays)

    def _prepared(self, method: str, arrays: tuple[Any, ...]) -> Callable[..., Sequence[Any]]:
        if method in ("differences_twice", "has_powers"):
            return lambda: [np.bool_(getattr(self.objective, method))]
        if method == "value":
            return lambda x: self["_evaluate"](x)
        if method == "ignores":
            # It is asked after every hard fit, mostly about no parameter at all.
            ask = functools.cache(lambda: self._traced(method, arrays))
            return lambda x, chosen: ask()(x, chosen) if chosen.any() else [np.True_]
        return self._untraced(method) or self._traced(method, arrays)

    @property
    def _is_light(self) -> bool:
        return eager.is_light(self.objective.program, self.objective.derivative)

    def _traced(self, method: str, arrays: tuple[Any, ...]) -> Callable[..., Sequence[Any]]:
        return eager.Eager(_method, (self.objective, method), self._is_light).bind(self._inputs, arrays).run

    def _untraced(self, method: str) -> Callable[..., Sequence[Any]] | None:
        """Return one of the two methods that every fit needs straight from the program, if it can."""
        objective: Any = self.objective
        with_columns = method == "linearise" and isinstance(objective.first_mode, SparseForward)
        if not (self._is_light and (with_columns or method == "_evaluate")):
            return None
        translation = _direct(objective.program, with_columns)
        return translation(*map(as_numpy, self._inputs.data.function)) if translation else None


def _method(objective: Objective, name: str, inputs: Inputs, *arrays: Array) -> Any:
    results = getattr(objective, name)(inputs, *arrays)
    return (results[0], jnp.asarray(results[1])) if name == "linearise" else results


@functools.lru_cache(maxsize=2 * CACHE_SIZE)
def _direct(program: Program, with_columns: bool) -> Translation | None:
    """Translate a program as it stands, with no further tracing, if that can be done."""
    try:
        bound = len(program.argument_shapes) - 1
        return value_and_columns(program.jaxpr) if with_columns else translate(program.jaxpr, bound)
    except UntranslatableError:
        return None
