"""The picture of maps."""

import math
from typing import Any

import numpy as np

from jaxlm._curve_fit.plot import as_written, pyplot
from jaxlm._jaxpr.values import is_traced
from jaxlm._status import Status

_COLUMNS = 4
_PANEL_INCHES = 3.4, 2.8
# The colours span these percentiles, so that a few wild pixels do not flatten the rest.
_RANGE = 1, 99
_SUCCESS, _MASKED = "#cfe3d4", "#ffffff"
_FAILURES = "#d1452b", "#e8a020", "#8a5cb8", "#2a78b5", "#33414f", "#d977b0", "#8c6239"


def draw(maps: Any, axes: Any) -> Any:
    """Draw each parameter and the statuses on these axes, or on a new figure, and return the figure."""
    if is_traced(maps):
        raise ValueError("plot needs values, so it cannot run under jit or vmap. Return the maps first.")
    status, names = np.asarray(maps.solution.status), list(maps._entry_names())
    if status.ndim > 2:
        raise ValueError(
            f"plot draws maps of one or two dimensions, but these have shape {status.shape}. Plot a slice of "
            "to_dataset(), or pass pixel."
        )
    *panels, last = _panels(axes, len(names) + 1)
    for panel, name, values in zip(panels, names, np.moveaxis(np.asarray(maps.popt), -1, 0), strict=True):
        _draw_values(panel, values)
        as_written(panel.set_title(name))
    _draw_statuses(last, status)
    for panel in (*panels, last):
        setters = [panel.set_ylabel, panel.set_xlabel][-status.ndim :]
        for set_label, dim in zip(setters, maps._labels.dims if maps._labels else (), strict=False):
            as_written(set_label(f"{dim} (index)"))
    return last.figure


def _panels(axes: Any, count: int) -> list[Any]:
    if axes is not None:
        panels = list(np.ravel(axes))
        if len(panels) != count or not all(hasattr(panel, "imshow") for panel in panels):
            raise TypeError(
                f"axes must be {count} matplotlib Axes: one for each parameter, and one for the statuses."
            )
        return panels
    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    figure = pyplot().figure(figsize=np.multiply((columns, rows), _PANEL_INCHES), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _draw_values(panel: Any, values: np.ndarray) -> None:
    if values.ndim == 1:
        panel.plot(values, ".", color="#33414f", markersize=3)
        return
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, _RANGE) if known.size else (0, 1)
    panel.figure.colorbar(panel.imshow(values, vmin=low, vmax=high, interpolation="nearest"), ax=panel)


def _draw_statuses(panel: Any, status: np.ndarray) -> None:
    from matplotlib.colors import ListedColormap

    codes, places = np.unique(
        np.where(status <= Status.NOISE_FLOOR, Status.CONVERGED, status), return_inverse=True
    )
    special = {Status.CONVERGED: _SUCCESS, Status.MASKED: _MASKED}
    colours = [special.get(code, _FAILURES[(code - Status.MAX_STEPS) % len(_FAILURES)]) for code in codes]
    image = panel.imshow(
        np.atleast_2d(places.reshape(status.shape)),
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(codes) - 0.5,
        interpolation="nearest",
        aspect="auto" if status.ndim == 1 else None,
    )
    names = ["success" if code == Status.CONVERGED else Status(code).name for code in codes]
    panel.figure.colorbar(image, ax=panel).set_ticks(range(len(codes)), labels=names, fontsize="x-small")
    panel.set_title("status")
