"""What `uncertainty` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._jaxpr.host_call import interruptible
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced, numpy_for
from jaxlm._numpy.eager import Eager, is_light
from jaxlm._objective.objective import Data
from jaxlm._objective.residuals import Residuals
from jaxlm._solution import Static
from jaxlm._solve.objective import stage_residuals
from jaxlm._solve.parameters import Layout, fixed_mask
from jaxlm._solve.precision import call_in_float64, without_jit
from jaxlm._solve.problem import Problem
from jaxlm._sparsity.groups import Grouping, keeps_to_groups
from jaxlm._uncertainty import errors as linear
from jaxlm._uncertainty import grouped
from jaxlm._uncertainty.errors import Errors
from jaxlm._uncertainty.memory import check_room

Profiler = Callable[[Errors, float, tuple[int, ...] | None], tuple[Array, Array]]


class Estimate(NamedTuple):
    """A quantity and its standard error, as pytrees of the same structure."""

    value: Any
    stderr: Any


class Interval(NamedTuple):
    """A quantity and the ends of its interval, as pytrees of the same structure."""

    value: Any
    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """The errors of a least-squares solution: a pytree of arrays. Under `vmap` each gains an axis.

    A parameter that is fixed has an error of 0, one that the data do not determine has inf, and all those
    of a failed fit have NaN.

    Attributes:
      covariance: shape (n, n), over the parameters in the order of `jax.tree.leaves(x)`, each flattened. For
        a large fit with groups, it is formed whenever it is read.
    """

    covariance: Array
    _stderr: Array
    _errors: Errors
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _others: Any

    @property
    def stderr(self) -> Any:
        """The standard errors, with the structure of `x`."""
        return self._unravel(self._stderr)

    @property
    def correlation(self) -> Array:
        """The correlations, ordered as `covariance`. NaN for a parameter that is fixed or not determined."""
        return self._compute(lambda errors: _each(Eager(Errors.correlation), errors))

    @property
    @unchecked
    def chisq(self) -> Array:
        """The sum of squared residuals; under a robust loss, twice the cost."""
        return 2 * self._errors.cost

    @property
    def dof(self) -> Array:
        """The number of residuals, less that of the parameters which are not fixed."""
        return self._errors.dof

    @property
    def noise(self) -> Array:
        """The standard deviation of a residual that the errors rest on: the covariance is noise² (J'J)⁻¹.

        That formula does not hold where the loss differs between parts of the residuals.
        """
        return self._errors.noise

    def propagate(
        self, function: Callable[..., Any], args: tuple[Any, ...] = (), *, jac: Any = "auto"
    ) -> Estimate:
        """Return `function(x, *args)` at the solution, and its standard errors to first order.

        Args:
          function: returns a real array, or a pytree of them.
          args: its further arguments.
          jac: how to differentiate it, as in `least_squares`.
        """
        return self._compute(lambda *given: self._propagated(function, jac, *given), args)

    @unchecked
    def band(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...] = (),
        *,
        level: float = 0.95,
        sigma: Any = None,
        jac: Any = "auto",
    ) -> Interval:
        """Return `function(x, *args)` with a confidence band, or with a prediction band if `sigma` is given.

        Args:
          function: returns a real array, or a pytree of them.
          args: its further arguments.
          level: the probability that the band holds at each point.
          sigma: what the residual of a new observation would be divided by: 1 if the fit had no weights.
            It is rescaled as the errors are.
          jac: how to differentiate the function, as in `least_squares`.
        """
        level = check_level(level)
        if sigma is not None:
            sigma = sigma if is_traced(sigma) else np.asarray(sigma, float)
            if not is_traced(sigma) and not np.all(sigma >= 0):
                raise ValueError("sigma holds NaN or a negative number. Pass standard deviations, or None.")

        def compute(errors: Errors, args: Any, sigma: Any) -> Interval:
            value, stderr = self._propagated(function, jac, errors, args)
            ends = Eager(_ends, (level,))
            return Interval(value, *_each(lambda *each: ends(*each, sigma), errors, value, stderr))

        return self._compute(compute, args, sigma)

    @unchecked
    def profile(self, level: float = 0.95, *, only: Any = None) -> Interval:
        """Return each parameter's profile-likelihood interval, with the structure of `x`.

        An end lies where the cost, with the other parameters refitted, has risen by as much as `level`
        allows. It is the bound, or infinite, if the cost never rises that far, and NaN if the refits fail.
        The ends have no derivatives. This needs the function, which a pytree cannot hold: call it on the
        object that `uncertainty` returned, inside `jit` or `vmap` if that is where it was made.

        Args:
          level: the probability that each interval holds.
          only: the parameters to profile, as keys of `x` or a boolean mask shaped like it. The others are
            still refitted, and their ends are NaN.
        """
        level, profiler = check_level(level), self.__dict__.get("_profiler")
        if profiler is None:
            raise ValueError(
                "profile needs the function, which is lost through jit, vmap, a tree map or pickle. "
                "Call profile inside the transformed function, or call uncertainty again for this fit."
            )
        chosen = chosen_places(self._layout, only)
        ends = self._compute(lambda errors: profiler(errors, level, chosen))
        return Interval(*map(self._unravel, (self._errors.x, *ends)))

    @unchecked
    def __repr__(self) -> str:
        return f"Uncertainty(stderr={self.stderr}, chisq={self.chisq}, dof={self.dof})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def _with_profiler(self, profiler: Profiler) -> "Uncertainty":
        """Return a copy that can profile. The function is no field, so transformations leave it behind."""
        copy = dataclasses.replace(self)
        copy.__dict__["_profiler"] = profiler
        return copy

    @unchecked
    def _unravel(self, flat: Any) -> Any:
        is_numpy = isinstance(flat, np.ndarray)
        return self._layout.unravel(flat) if is_numpy else Eager(Layout.unravel, (self._layout,))(flat)

    @interruptible()
    @unchecked
    def _compute(self, function: Callable[..., Any], *data: Any) -> Any:
        """Return `function(errors, *data)`, in float64 if that is what the fit was computed in."""
        x = self._errors.x
        if isinstance(x, np.ndarray) and x.dtype == np.float64:
            return call_in_float64(function, self._errors, *data, model=function)
        return function(self._errors, *data)

    def _propagated(self, function: Any, jac: Any, errors: Errors, args: Any) -> Estimate:
        function = without_jit(function)

        def of_one(errors: Errors) -> Estimate:
            others = [other.value if isinstance(other, Static) else other for other in self._others]
            x = self._layout.unravel(numpy_for(errors.x).asarray(errors.x), others)
            problem = Problem.within(errors.box, x, args)
            objective, data = stage_residuals(problem, function, jac=jac, name="function")
            return Estimate(*self._propagator(objective, data)(data, errors))

        return _each(of_one, errors)

    def _propagator(self, function: Residuals, data: Data) -> Eager:
        _check_jacobian(function)
        return Eager(linear.propagate, (function,), is_light(function.program, function.derivative))

    def _of_first(self, count: int) -> Errors:
        """Return errors whose root has rows for the first few parameters alone."""
        return self._errors._replace(root=self._errors.root[:count])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GroupedUncertainty(Uncertainty):
    """The errors of a fit with groups. Its root is folded, and its covariance is formed when it is read."""

    _grouping: Grouping = dataclasses.field(metadata={"static": True})

    # As a class variable it is no longer a field.
    covariance: ClassVar[Any] = property(lambda self: self._square(Errors.covariance))  # type: ignore[misc]

    @property
    def correlation(self) -> Array:
        return self._square(Errors.correlation)

    def _square(self, method: Callable[..., Array]) -> Array:
        x = self._errors.x
        remedy = "Read stderr, and use propagate for what depends on several parameters."
        check_room(f"The covariance of {x.shape[-1]} parameters", 2 * x.size * x.shape[-1], x.dtype, remedy)
        return self._compute(lambda errors: _each(Eager(_unfolded, (method, self._grouping), False), errors))

    def _propagator(self, function: Residuals, data: Data) -> Eager:
        is_plain = function.derivative == "auto" and function.has_forward
        if is_plain and keeps_to_groups(function.program, data.function, self._grouping):
            return Eager(grouped.propagate_by_colour, (function,), on_numpy=False)
        _check_jacobian(function)
        return Eager(grouped.propagate_across, (self._grouping, function), on_numpy=False)

    def _of_first(self, count: int) -> Errors:
        return Eager(grouped.of_first, (self._grouping, count))(self._errors)


def _unfolded(method: Callable[..., Array], grouping: Grouping, errors: Errors) -> Array:
    return method(errors, functools.partial(grouped.products, grouping))


def _check_jacobian(function: Residuals) -> None:
    what = f"The errors of {function.rows} values of {function.size} parameters"
    dtype = function.program.shapes[0].dtype
    check_room(what, 2 * function.rows * function.size, dtype, "Ask for fewer values at a time.")


def check_level(level: Any) -> float:
    """Return a probability as a Python number."""
    if is_traced(level) or np.ndim(level) or np.asarray(level).dtype.kind not in "fiu":
        raise TypeError(f"level must be one number, known outside any trace, but got {level!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, but got {level}. For one sigma pass 0.6827.")
    return float(level)


def chosen_places(layout: Layout, only: Any) -> tuple[int, ...] | None:
    """Return the flat indices that `only` chooses, or None for all."""
    if only is None:
        return None
    mask = fixed_mask(layout, only, "only")
    if is_traced(mask):
        raise TypeError("only is traced, but it decides how many fits there are. Pass names or a NumPy mask.")
    return () if mask is None else tuple(np.flatnonzero(mask).tolist())


def _ends(level: float, errors: Errors, value: Any, stderr: Any, sigma: Any) -> tuple[Any, Any]:
    def width(stderr: Array) -> Array:
        if sigma is None:
            return errors.multiplier(level) * stderr
        if sigma.shape not in ((), stderr.shape):
            raise ValueError(
                f"sigma has shape {sigma.shape}. Pass a scalar, or the band's shape, {stderr.shape}."
            )
        return errors.multiplier(level) * jnp.hypot(stderr, errors.noise * sigma)

    widths = jax.tree.map(width, stderr)
    return jax.tree.map(jnp.subtract, value, widths), jax.tree.map(jnp.add, value, widths)


def _each(function: Callable[..., Any], errors: Errors, *mapped: Any) -> Any:
    """Apply a function of one fit's errors, also to a batch that has left its `vmap`."""
    for _ in range(np.ndim(errors.noise)):
        function = jax.vmap(function)
    return function(errors, *mapped)
