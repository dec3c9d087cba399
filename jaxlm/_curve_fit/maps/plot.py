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
_MAX_OBLONG = 3
# Steps that differ by less than this share of one are drawn as equal.
_EVEN = 0.01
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
    labels, ends = zip(
        *(_axis(maps._labels, axis, size) for axis, size in enumerate(status.shape)), strict=True
    )
    # As `imshow` has it, the first row is at the top.
    extent = (*ends[-1], *ends[0][::-1])
    for panel, name, values in zip(panels, names, np.moveaxis(np.asarray(maps.popt), -1, 0), strict=True):
        _draw_values(panel, values, extent)
        as_written(panel.set_title(name))
    _draw_statuses(last, status, extent)
    for panel in (*panels, last):
        for set_label, label in zip([panel.set_xlabel, panel.set_ylabel], labels[::-1], strict=False):
            as_written(set_label(label))
    return last.figure


def _axis(labels: Any, axis: int, size: int) -> tuple[str, tuple[float, float]]:
    """Return the title of an axis and its outer edges: in its coordinate if that is evenly spaced."""
    dim = labels.dims[axis] if labels else ""
    coords: dict[Any, Any] = labels.coords if labels else {}
    _, values, attributes = coords.get(dim, (None, [], {}))
    values = np.asarray(values)
    steps = np.diff(values.astype(float)) if values.dtype.kind in "fiu" and values.size > 1 else np.zeros(1)
    if steps[0] == 0 or np.ptp(steps) > _EVEN * abs(steps[0]):
        return f"{dim} (index)" if labels else "", (-0.5, size - 0.5)
    unit = f", {attributes['units']}" if "units" in attributes else ""
    return f"{dim}{unit}", (values[0] - steps[0] / 2, values[-1] + steps[0] / 2)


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
    figure.get_layout_engine().set(w_pad=0.12)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _draw_values(panel: Any, values: np.ndarray, extent: tuple[float, ...]) -> None:
    if values.ndim == 1:
        panel.plot(
            np.linspace(extent[0], extent[1], 2 * len(values) + 1)[1::2],
            values,
            ".",
            color="#33414f",
            markersize=3,
        )
        return
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, _RANGE) if known.size else (0, 1)
    _with_bar(panel, values, extent, vmin=low, vmax=high)


def _with_bar(panel: Any, values: np.ndarray, extent: tuple[float, ...], **style: Any) -> Any:
    """Draw an image with square pixels, unless it is a thin strip, and return its colour bar."""
    image = panel.imshow(
        np.atleast_2d(values), extent=extent, aspect="auto", interpolation="nearest", **style
    )
    if values.ndim == 1:
        panel.set_yticks([])
    else:
        panel.set_box_aspect(np.clip(len(values) / values.shape[1], 1 / _MAX_OBLONG, _MAX_OBLONG))
    return panel.figure.colorbar(image, cax=panel.inset_axes((1.04, 0, 0.05, 1)))


def _draw_statuses(panel: Any, status: np.ndarray, extent: tuple[float, ...]) -> None:
    from matplotlib.colors import ListedColormap

    codes, places = np.unique(
        np.where(status <= Status.NOISE_FLOOR, Status.CONVERGED, status), return_inverse=True
    )
    special = {Status.CONVERGED: _SUCCESS, Status.MASKED: _MASKED}
    colours = [special.get(code, _FAILURES[(code - Status.MAX_STEPS) % len(_FAILURES)]) for code in codes]
    style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(codes) - 0.5}
    names = ["success" if code == Status.CONVERGED else Status(code).name for code in codes]
    _with_bar(panel, places.reshape(status.shape), extent, **style).set_ticks(
        range(len(codes)), labels=names, fontsize="x-small"
    )
    panel.set_title("status")
