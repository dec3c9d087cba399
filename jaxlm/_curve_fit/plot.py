"""The picture of one fit."""

import itertools
from typing import Any

import numpy as np

from jaxlm._curve_fit.model import Curve
from jaxlm._jaxpr.values import is_traced
from jaxlm.models import Model

_CURVE_POINTS = 400
# Two curves that differ by less than this share of their height look the same.
_SAME_CURVE = 1e-4
_DATA_COLOUR, _FIT_COLOUR = "#33414f", "#d1452b"
_COMPONENT_COLOURS = "#2a78b5", "#2f9a6a", "#8a5cb8", "#c78a1b", "#1d9aa8"


def draw(fit: Any, curve: Curve, axes: Any, level: float) -> Any:
    """Draw the fit on these axes, or on a new figure, and return the figure."""
    if is_traced(fit):
        raise ValueError(
            "plot needs values, so it cannot run under jit or vmap. Fit these data on their own."
        )
    upper, *lower = _axes(axes)
    observations, residuals = curve.observations, np.ravel(fit.solution.fun)
    y = np.broadcast_to(np.ravel(observations.y), residuals.shape)
    kept = np.broadcast_to(np.ravel(observations.usable), y.shape)
    has_axis = isinstance(observations.x, np.ndarray) and observations.x.shape == y.shape
    x = observations.x if has_axis else np.arange(y.size)
    weighted = observations.weights is not None or observations.whitener is not None
    bars = np.broadcast_to(np.ravel(observations.deviations()), y.shape)[kept] if weighted else None

    dots = {"color": _DATA_COLOUR, "markersize": 4 if y.size <= 200 else 2, "zorder": 2}
    upper.errorbar(x[kept], y[kept], bars, fmt="o", elinewidth=0.8, ecolor="#8d99a5", label="data", **dots)
    grid, (values, low, high) = _band_on_grid(fit, x, has_axis, level)
    upper.plot(grid, values, color=_FIT_COLOUR, linewidth=1.5, label="fit", zorder=3)
    if np.isfinite(low).any():
        label = f"{100 * level:.3g}% confidence band"
        upper.fill_between(grid, low, high, color=_FIT_COLOUR, alpha=0.25, linewidth=0, label=label, zorder=1)
    upper.set_ylabel("counts" if curve.noise.is_known else "y")
    handles, labels = upper.get_legend_handles_labels()
    terms = {}
    if isinstance(curve.model.function, Model):
        is_fine = grid.size > x.size
        order = slice(None) if is_fine else np.argsort(x, kind="stable")
        terms = {
            label: np.ravel(term)[order] for label, term in fit.components(grid if is_fine else None).items()
        }
    if len(terms) > 1:
        for term, colour in zip(terms.values(), itertools.cycle(_COMPONENT_COLOURS), strict=False):
            handles += upper.plot(grid, term, "--", color=colour, linewidth=1, zorder=2.5)
        labels += terms
    for text in upper.legend(handles, labels, frameon=False).get_texts():
        as_written(text)

    for panel in lower:
        panel.axhline(0, color=_FIT_COLOUR, linewidth=1)
        panel.plot(x[kept], -residuals[kept], "o", **dots)
        limit = 1.2 * np.abs(residuals[kept & np.isfinite(residuals)]).max(initial=0) or 1
        panel.set_ylim(-limit, limit)
        panel.set_ylabel("residual / σ" if weighted or curve.noise.is_known else "data − fit")
    (lower[0] if lower else upper).set_xlabel("x" if has_axis else "point")
    return upper.figure


def _axes(axes: Any) -> list[Any]:
    if axes is not None:
        panels = list(np.ravel(axes))
        if len(panels) not in (1, 2) or not all(hasattr(panel, "errorbar") for panel in panels):
            raise TypeError("axes must be one matplotlib Axes, or two: for the curve and for the residuals.")
        return panels
    return list(
        pyplot().subplots(2, sharex=True, height_ratios=(3, 1), figsize=(6.4, 4.8), layout="constrained")[1]
    )


def _band_on_grid(
    fit: Any, x: np.ndarray, has_axis: bool, level: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the band on a fine grid, or at the data if the model is tied to them."""
    order = np.argsort(x, kind="stable")
    at_data = [np.broadcast_to(np.ravel(part), x.shape)[order] for part in fit.band(level=level)]
    if not has_axis or x.size >= _CURVE_POINTS:
        return x[order], at_data
    # Points go between the data, and so are dense where those are, as on a logarithmic axis.
    between = -(-_CURVE_POINTS // x.size)
    grid = np.interp(np.arange((x.size - 1) * between + 1) / between, np.arange(x.size), x[order])
    try:
        fine = [np.broadcast_to(part, grid.shape) for part in fit.band(grid, level=level)]
    except (TypeError, ValueError, IndexError):
        return x[order], at_data
    # A convolution or a running sum gives another curve on another grid.
    spread = np.nanmax(np.abs(at_data[0]))
    agrees = np.allclose(fine[0][::between], at_data[0], rtol=0, atol=_SAME_CURVE * spread, equal_nan=True)
    return (grid, fine) if agrees else (x[order], at_data)


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot needs matplotlib. Install it with: pip install 'jaxlm[plot]'") from error
    return plt


def as_written(text: Any) -> None:
    """Keep matplotlib from reading a user's name as mathematics or as TeX."""
    text.set(parse_math=False, usetex=False)
