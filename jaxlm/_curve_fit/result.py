"""What `curve_fit` returns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._curve_fit import plot, report
from jaxlm._curve_fit.derived import figures, r_squared
from jaxlm._curve_fit.model import Curve, at_once
from jaxlm._curve_fit.observations import as_floats, as_predictors
from jaxlm._curve_fit.parameters import mask_of
from jaxlm._curve_fit.source import Source
from jaxlm._curve_fit.ties import without_ties
from jaxlm._curve_fit.units import at_resolution_of, spread_in
from jaxlm._flat import Shapes, unflattened
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced, numpy_for
from jaxlm._solution import Solution
from jaxlm._solve.options import check_function
from jaxlm._solve.precision import call_in_float64
from jaxlm._status import Status
from jaxlm._uncertainty import stage_solved
from jaxlm._uncertainty.errors import Errors
from jaxlm._uncertainty.profile import find_profile
from jaxlm._uncertainty.result import Estimate, Interval, Uncertainty, check_level
from jaxlm.models import Model

_STATIC = {"static": True}
_PICKLED = "_units", "_factors", "_labels"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveFit:
    """The result of `curve_fit`: a pytree that unpacks and indexes as SciPy's `(popt, pcov)`.

    Printing it gives a report. Under `vmap` each array gains an axis. `band`, `components`, `profile` and
    `plot` need the model and the data, which stay behind when the result passes through `jit`, `vmap` or
    pickle: call them inside the transformed function.

    Attributes:
      popt: the parameters, in the order of the model's arguments; NaN if a traced fit failed. An array
        takes a place for each entry, and with `shared`, one that is not shared a place for each curve.
      solution: the solver's `Solution`, with the weighted residuals, the status and a message.
    """

    popt: Array
    solution: Solution
    _uncertainty: Uncertainty
    _names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _noise: str = dataclasses.field(metadata=_STATIC)
    _full_output: bool = dataclasses.field(metadata=_STATIC)

    # No fields, since a stored tree structure must stay valid. Pickle keeps them, and a tree map does not.
    _units: ClassVar[tuple[str, ...]] = ()
    _factors: ClassVar[Mapping[str, Any]] = MappingProxyType({})
    # What a report calls many fits.
    _kind: ClassVar[str] = "Batch"

    @property
    def pcov(self) -> Array:
        """The covariance: 0 for a parameter that is fixed, inf for one that the data do not determine."""
        return self._uncertainty.covariance

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name. With `shared`, the others are arrays over the curves."""
        return self._by_name(self.popt)

    @property
    def stderr(self) -> dict[str, Array]:
        """Their standard errors by name."""
        return self._by_name(self._uncertainty._stderr)

    @property
    def correlation(self) -> Array:
        """Their correlations, ordered as `pcov`."""
        return self._uncertainty.correlation

    @property
    @unchecked
    def chisq(self) -> Array:
        """The sum of squared weighted residuals: for counts the deviance, under a loss twice the cost."""
        chisq = self._uncertainty.chisq
        return numpy_for(self.success, chisq).where(self.success, chisq, np.nan)[()]

    @property
    def dof(self) -> Array:
        """The number of points that were used, less that of the parameters which are not fixed."""
        return self._uncertainty.dof

    @property
    def aic(self) -> Array:
        """Akaike's criterion for k free parameters: N log(χ² / N) + 2k, or χ² + 2k if the noise is known."""
        return self._criterion(lambda xp, points: 2)

    @property
    def bic(self) -> Array:
        """The Bayesian criterion: as `aic`, with k log N for 2k."""
        return self._criterion(lambda xp, points: xp.log(points))

    @property
    def r_squared(self) -> Array:
        """One less χ² over that of the best constant; under a robust loss, of the plain squares.

        For a function of scalars without ties, it is lost through `jit` and `vmap`: read it inside them.
        """
        if "_explained" in vars(self):
            return vars(self)["_explained"]
        if "_source" not in vars(self):
            raise ValueError(
                "r_squared needs the data, which are lost through jit, vmap or a tree map. Read it inside "
                "the transformed function, or fit the curves with axis."
            )
        return r_squared(vars(self)["_source"].curve, self.solution)

    @property
    def derived(self) -> dict[str, Estimate]:
        """A ready model's further figures, such as areas and full widths, each as `(value, stderr)`."""
        return {}

    @property
    def success(self) -> Array:
        """Whether the fit reached a minimum."""
        return self.solution.success

    @property
    def x_shift(self) -> Array | None:
        """With `sigma_x`, the estimate of each true x less that given, shaped like `xdata`; or None."""
        return self.solution.aux

    def propagate(self, function: Callable[..., Any], args: tuple[Any, ...] = ()) -> Estimate:
        """Return `function(params, *args)` and its standard errors, to first order.

        Args:
          function: takes a dict like `params`, and returns an array or a pytree of them.
          args: its further arguments.
        """
        check_function("function", function, "a dict of parameters")
        return self._uncertainty.propagate(lambda p, *args: function(self._by_name(p), *args), args)

    @unchecked
    def band(
        self, xdata: Any = None, *, level: float = 0.95, prediction: bool = False, sigma: Any = None
    ) -> Interval:
        """Return the fitted curve with its confidence band, or with its prediction band.

        Args:
          xdata: where to evaluate it; by default at the data. Times are counted in the fit's unit.
          level: the probability that the band holds at each point.
          prediction: whether the band is for a new observation, and so includes the noise. For counts
            it rests on the normal approximation.
          sigma: that of the new observations, in the sense of `curve_fit`'s. It is needed only for new
            `xdata` after a fit whose `sigma` differed between points.
        """
        curve, units = self._curve("band"), self.__dict__["_source"].units
        x = self._predictors(curve, xdata)
        model = curve.model if xdata is None else curve.model.at(x)
        jac = curve.jac if isinstance(curve.jac, str) else "auto"
        if sigma is not None and (not prediction or curve.noise.is_known):
            raise ValueError(
                "sigma is the Gaussian noise of new observations. Pass prediction=True, or no sigma."
            )
        if prediction and curve.noise.is_known:
            counts = self._uncertainty.propagate(model, (x, curve.args), jac=jac).value
            xp = numpy_for(counts)
            band = self._uncertainty.band(
                model, (x, curve.args), level=level, sigma=xp.sqrt(abs(counts)), jac=jac
            )
            return band._replace(lower=xp.maximum(band.lower, 0))
        if prediction and sigma is None:
            sigma = curve.observations.deviations()
            if np.ndim(sigma) and xdata is not None:
                raise ValueError("The fit's sigma differs between points. Pass sigma for the new xdata.")
        sigma = None if sigma is None else as_floats("sigma", spread_in(sigma, units.y), self.popt.dtype)
        return self._uncertainty.band(model, (x, curve.args), level=level, sigma=sigma, jac=jac)

    @unchecked
    def components(self, xdata: Any = None) -> dict[str, Array]:
        """Return the values of each term of a sum of ready models, by its label.

        Args:
          xdata: where to evaluate them; by default at the data.
        """
        curve = self._curve("components")
        if not isinstance(model := curve.model.function, Model):
            raise TypeError("components needs a sum of models from jaxlm.models, but f is a plain function.")

        labels: dict[str, None] = {}

        @unchecked
        def terms(place: int, x: Any, *values: Any) -> Array:
            found = model.components(x, dict(zip(self._names, values, strict=True)))
            labels.update(dict.fromkeys(found))
            return list(found.values())[place]

        def of_all(p: Array, x: Any) -> list[Array]:
            def of_one(place: int) -> Array:
                return dataclasses.replace(call, function=functools.partial(terms, place))(p, x, ())

            return [of_one(0), *map(of_one, range(1, len(labels)))]

        x = self._predictors(curve, xdata)
        call = curve.model if xdata is None else curve.model.at(x)
        values = call_in_float64(functools.partial(at_once, of_all), self.popt, x, model=of_all)
        return dict(zip(labels, values, strict=True))

    @unchecked
    def profile(self, level: float = 0.95, *, only: Any = None) -> Interval:
        """Return the profile-likelihood intervals, as dicts by name. See `Uncertainty.profile`.

        Args:
          level: the probability that each interval holds.
          only: the names of the parameters to profile; by default all that are not tied.
        """
        curve, level = self._curve("profile"), check_level(level)
        form = curve.model.form
        is_tied = form.marks(form.tied)
        chosen = ~is_tied if only is None else mask_of("only", form, only)
        if is_traced(chosen) or not chosen.any() or np.any(chosen & is_tied):
            raise ValueError("only must name parameters that are not tied. Profile those that a tie follows.")
        places = None if chosen.all() else tuple(np.flatnonzero(chosen).tolist())
        if self.x_shift is not None:
            raise ValueError("profile cannot serve a fit with sigma_x. Read stderr, or refit with fixed.")

        def ends(errors: Errors, solution: Solution, data: Any) -> tuple[Array, Array]:
            arguments = curve.arguments(curve.noise.residuals) | {"args": data}
            _, objective, data = stage_solved(sol=solution, **arguments)
            return find_profile(objective, data, without_ties(form, errors, solution), level, places)

        lower, upper = self._uncertainty._compute(ends, self.solution, curve.data)
        names = [name for name, marks in self._by_name(chosen).items() if marks.any()]
        parts = self.params, self._by_name(lower), self._by_name(upper)
        return Interval(*({name: part[name] for name in names} for part in parts))

    @unchecked
    def plot(self, axes: Any = None, *, level: float = 0.95) -> Any:
        """Draw the data, the curve with its band and components, and the residuals. This needs matplotlib.

        Args:
          axes: one `Axes` for the curve, or two for the curve and the residuals. By default a new figure.
          level: that of the band.

        Returns:
          The `Figure`.
        """
        return plot.draw(self, self._curve("plot"), axes, check_level(level))

    def __len__(self) -> int:
        return 5 if self._full_output else 2

    def __iter__(self) -> Iterator[Any]:
        return iter((self.popt, self.pcov, *(self._details() if self._full_output else ())))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            raise TypeError(f"A fit indexes as (popt, pcov). For a parameter write fit.params[{index!r}].")
        return tuple(self)[index]

    @unchecked
    def __repr__(self) -> str:
        return report.as_text(self)

    @unchecked
    def _repr_html_(self) -> str:
        return report.as_html(self)

    def __reduce__(self) -> tuple[Any, ...]:
        extras = {name: value for name, value in vars(self).items() if name in _PICKLED and value}
        if type(self) is CurveFit and not {"_source", "_explained"}.isdisjoint(vars(self)):
            extras["_explained"] = self.r_squared
        return (
            type(self),
            tuple(getattr(self, field.name) for field in dataclasses.fields(self)),
            extras or None,
        )

    def _with_source(self, source: Source, factors: dict[str, Any]) -> "CurveFit":
        """Return a copy that knows its model and data. They are no fields, or `vmap` would copy them."""
        copy = dataclasses.replace(self)
        vars(copy).update(_source=source, _units=source.units.sentences(), _factors=factors)
        return copy

    def _curve(self, method: str) -> Curve:
        if "_source" not in self.__dict__:
            raise ValueError(
                f"{method} needs the model and the data, which are lost through jit, vmap, a tree map "
                "or pickle. Call band and profile inside the transformed function, or fit these data again "
                "on their own, with p0=fit.popt."
            )
        return self.__dict__["_source"].as_fitted(method, self.solution)

    def _predictors(self, curve: Curve, xdata: Any) -> Any:
        if xdata is None:
            return curve.observations.x
        counts = self.__dict__["_source"].units.count_x(xdata)
        return at_resolution_of(curve.observations.x, as_predictors(counts, self.popt.dtype))

    @unchecked
    @np.errstate(all="ignore")
    def _criterion(self, penalty: Callable[[Any, Any], Any]) -> Array:
        setup, chisq = self.solution._setup, self.chisq
        xp = numpy_for(setup, chisq)
        held = 0 if setup.lower is None else xp.sum(setup.lower == setup.upper, axis=-1)
        free = (self.popt.shape[-1] - held + 0 * self.dof).astype(chisq.dtype)
        points = self.dof.astype(chisq.dtype) + free
        misfit = xp.where(self._uncertainty._errors.absolute, chisq, points * xp.log(chisq / points))
        return (misfit + free * penalty(xp, points))[()]

    @unchecked
    def _by_name(self, vector: Any) -> dict[str, Array]:
        entries = (
            np.moveaxis(vector, -1, 0) if isinstance(vector, np.ndarray) else jnp.unstack(vector, axis=-1)
        )
        return dict(zip(self._names, entries, strict=True))

    def _entry_names(self) -> Iterator[str]:
        return iter(self._names)

    @unchecked
    def _details(self) -> tuple[dict[str, Any], str, Any]:
        """Return SciPy's `infodict`, `mesg` and `ier`, whose codes 1 to 4 are successes."""
        solution, source = self.solution, self.__dict__.get("_source")
        residuals, status = solution.fun, solution.status
        if source and isinstance(residuals, np.ndarray) and source.curve.observations.kept is not None:
            residuals = residuals[source.curve.observations.kept]
        code = numpy_for(status).where(solution.success, status, 5 * (status == Status.MAX_STEPS))[()]
        return (
            {"nfev": solution.steps + 1, "fvec": residuals, **self._factors},
            solution.message,
            code,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ExtendedFit(CurveFit):
    """A fit of a ready model, or with arrays or ties. `CurveFit` itself must keep its stored fields."""

    _derived: dict[str, Estimate]
    _explained: Array
    _shapes: Shapes = dataclasses.field(metadata=_STATIC)
    _tied: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    # JAX sorts the keys of a dict.
    _derived_names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)

    @classmethod
    def _of(cls, fit: CurveFit, curve: Curve) -> "ExtendedFit":
        form, found = curve.model.form, figures(curve, fit._uncertainty, fit.success)
        fields = [getattr(fit, field.name) for field in dataclasses.fields(CurveFit)]
        fields += [found, r_squared(curve, fit.solution), form.shapes, form.tied, tuple(found)]
        return cls(*fields)

    @property
    def derived(self) -> dict[str, Estimate]:
        return {name: self._derived[name] for name in self._derived_names}

    @property
    def r_squared(self) -> Array:
        return self._explained

    @unchecked
    def _by_name(self, vector: Any) -> dict[str, Array]:
        return dict(zip(self._names, unflattened(self._shapes, vector), strict=True))

    def _entry_names(self) -> Iterator[str]:
        pairs = zip(self._names, self._shapes, strict=True)
        return (f"{name}{list(index) or ''}" for name, shape in pairs for index in np.ndindex(shape))
