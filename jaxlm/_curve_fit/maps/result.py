"""What `curve_fit` returns for maps."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar

import jax
import numpy as np

from jaxlm._arrays import is_lazy
from jaxlm._curve_fit.maps import plot, routes
from jaxlm._curve_fit.maps.labels import Labels, as_dataset
from jaxlm._curve_fit.model import Curve, at_once
from jaxlm._curve_fit.result import CurveFit, ExtendedFit
from jaxlm._curve_fit.source import Source
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced
from jaxlm._solve.precision import call_in_float64
from jaxlm._status import Status
from jaxlm._uncertainty.result import Estimate

_STATISTICS = "chisq", "dof", "r_squared", "aic", "bic", "success"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Maps(ExtendedFit):
    """The result of `curve_fit` with `axis`: a `CurveFit` whose arrays begin with the axes of the image.

    A pixel that failed or was masked has NaN for its values, and `solution.status` says which. The
    residuals are not kept. For them, and for `band`, `components` and `profile`, take a `pixel`.
    """

    _kind: ClassVar[str] = "Maps"
    _labels: ClassVar[Labels | None] = None

    @unchecked
    def pixel(self, *index: int) -> CurveFit:
        """Return the fit of one pixel, with its data. Of lazy maps, this fits the block around it.

        Args:
          *index: its position along each axis of the image.
        """
        if "_pixels" not in vars(self) or is_traced(self):
            raise ValueError(
                "pixel needs the model and the data, which are lost through jit, vmap, a tree map or pickle. "
                "Fit that pixel's data again on their own, starting from its parameters."
            )
        pixels = vars(self)["_pixels"]
        index = tuple(index[0]) if len(index) == 1 and isinstance(index[0], tuple) else index
        try:
            at = tuple(range(size)[operator.index(i)] for i, size in zip(index, pixels.image, strict=True))
        except (TypeError, ValueError, IndexError):
            raise IndexError(
                f"pixel needs a position in maps of shape {pixels.image}, but got {index}."
            ) from None
        one = _computed(jax.tree.map(lambda leaf: leaf[at], self))
        if one.solution.status == Status.MASKED:
            raise ValueError(f"The pixel {index} is masked, and has no fit. Choose one that is not.")
        fit = ExtendedFit(*(getattr(one, field.name) for field in dataclasses.fields(one)))
        pixels = dataclasses.replace(pixels, template=vars(self)["_snapshot"].request())
        curve, _, units, _ = routes.for_pixel(pixels, int(np.ravel_multi_index(at, pixels.image))).checked()
        source = Source.of(curve, units)
        solution = dataclasses.replace(fit.solution, fun=_residuals(source.curve, fit))
        return dataclasses.replace(fit, solution=solution)._with_source(source, {})

    @unchecked
    def plot(self, axes: Any = None, *, level: float = 0.95, pixel: Any = None) -> Any:
        """Draw a map of each parameter and of the statuses, or one pixel's fit. This needs matplotlib.

        Args:
          axes: an `Axes` for each map, or those that `CurveFit.plot` takes. By default a new figure.
          level: that of a pixel's band.
          pixel: the position of the pixel to draw.

        Returns:
          The `Figure`.
        """
        if pixel is not None:
            return self.pixel(*np.atleast_1d(pixel)).plot(axes, level=level)
        return plot.draw(self.compute(), axes)

    def propagate(self, function: Any, args: tuple[Any, ...] = ()) -> Estimate:
        """Return maps of `function(params, *args)`, written for one pixel, and of its standard errors."""
        self._check_computed("propagate")
        value, stderr = super().propagate(function, args)
        return Estimate(jax.tree.map(self._where_solved, value), stderr)

    @property
    def correlation(self) -> Any:
        """The correlations of each pixel, ordered as `pcov`."""
        self._check_computed("correlation")
        return super().correlation

    def compute(self, **options: Any) -> "Maps":
        """Return maps of NumPy arrays for those of Dask's. `options` go to `dask.compute`."""
        maps = _computed(self, **options)
        vars(maps).update({name: value for name, value in vars(self).items() if name not in vars(maps)})
        return maps

    @unchecked
    def to_dataset(self) -> Any:
        """Return an xarray `Dataset`, with the coordinates of `ydata`. It is lazy if the maps are.

        It holds each parameter and derived figure, with its error as `<name>_stderr`, and `chisq`, `dof`,
        `r_squared`, `aic`, `bic`, `success` and `status`. A name that is taken gains an underscore.
        """
        estimates = {name: (value, self.stderr[name]) for name, value in self.params.items()} | self.derived
        variables = [(name, name, value) for name, (value, _) in estimates.items()]
        variables += [(f"{name}_stderr", name, stderr) for name, (_, stderr) in estimates.items()]
        variables += [(name, name, getattr(self, name)) for name in _STATISTICS]
        dataset = as_dataset(
            [*variables, ("status", "", self.solution.status)], self._labels, self.success.ndim
        )
        # As the CF conventions spell it.
        meanings = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(Status.__members__)}
        dataset[list(dataset.data_vars)[-1]].attrs.update(meanings)
        return dataset

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            raise TypeError(f"Maps index as (popt, pcov). For the fit of one pixel write maps.pixel{index}.")
        return super().__getitem__(index)

    def _curve(self, method: str) -> Curve:
        raise ValueError(f"{method} is for one fit. Take a pixel first, as in maps.pixel(i, j).{method}().")

    def _check_computed(self, what: str) -> None:
        if is_lazy(self.popt):
            raise ValueError(f"{what} needs values, but these maps are lazy. Call compute() first.")

    def _where_solved(self, values: Any) -> Any:
        solved = self.success.reshape(self.success.shape + (1,) * (values.ndim - self.success.ndim))
        return values.__array_namespace__().where(solved, values, np.nan)


def _computed(maps: Maps, **options: Any) -> Maps:
    leaves, tree = jax.tree.flatten(maps)
    if is_lazy(maps.popt):
        import dask

        leaves = [np.asarray(leaf)[()] for leaf in dask.compute(*leaves, **options)]
    return jax.tree.unflatten(tree, leaves)


def _residuals(curve: Curve, fit: CurveFit) -> Any:
    fun, (observations, args) = curve.arguments(curve.noise.residuals)["fun"], curve.data
    if fit.x_shift is not None:
        observations = observations._replace(x=observations.x + fit.x_shift)
    residuals = call_in_float64(
        functools.partial(at_once, fun), fit.solution.x, observations, args, model=fun
    )
    if fit.success and fit.x_shift is None and fit.solution._setup.f_scale is None:
        then, size = np.sqrt(fit.chisq), np.linalg.norm(observations.y / observations.deviations())
        if not abs(np.linalg.norm(residuals) - then) <= np.finfo(fit.popt.dtype).eps ** 0.5 * (size + then):
            raise ValueError(
                "pixel needs the data and the model as they were fitted, but one has changed since. Change "
                "it back, or fit again."
            )
    return residuals
