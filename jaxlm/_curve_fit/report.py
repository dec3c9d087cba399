"""A fit as people see it: as text, as a table in Jupyter, and as a plot."""

import html
import itertools
import math
import sys
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlm._curve_fit.model import Curve
from jaxlm._jaxpr.values import is_traced
from jaxlm._status import Status

_STRONG_CORRELATION = 0.8
_MAX_CORRELATIONS = 6
_WIDTH = 100
# Beyond this many digits a value is printed on its own, since its error is near the rounding of float64.
_MAX_ALIGNED_DIGITS = 10
# A smaller relative error is rounding alone, and earns the value no more digits.
_ROUNDING = 1e-13

_ADVICE = {
    Status.NONFINITE_RESIDUAL: (
        "Under a trace, these end the same way: NaN without nan_policy='omit', a sigma that is not positive, "
        "negative counts, and too few points. With Poisson noise the model must be positive at p0."
    ),
}

_CURVE_POINTS = 400
# Two curves that differ by less than this share of their height look the same.
_SAME_CURVE = 1e-4
_DATA_COLOUR, _FIT_COLOUR = "#33414f", "#d1452b"


class _Report(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    notes: list[str]


def as_text(fit: Any) -> str:
    """Return the report as lines of plain text."""
    title, header, rows, notes = _report(fit)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(row: tuple[str, ...]) -> str:
        name, value, error, remark = row
        joint = " ± " if error and row is not header else "   "
        return f"  {name:<{widths[0]}}  {value:>{widths[1]}}{joint}{error:<{widths[2]}}  {remark}".rstrip()

    wrapped = [textwrap.fill(note, _WIDTH, initial_indent="  ", subsequent_indent="    ") for note in notes]
    return "\n".join([title, *map(line, [header, *rows] if rows else []), *wrapped])


def as_html(fit: Any) -> str:
    """Return the report as an HTML table."""
    title, header, rows, notes = _report(fit)

    def line(tag: str, row: tuple[str, ...]) -> str:
        sides = zip(row, ("left", "right", "right", "left"), strict=True)
        cells = (f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>' for text, side in sides)
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>" if rows else ""
    return (
        f"<div><p><b>{html.escape(title)}</b></p>{table}<p>{'<br>'.join(map(html.escape, notes))}</p></div>"
    )


def advice(fit: Any) -> str:
    """Return what to try after a failure."""
    solution, names = fit.solution, fit._entry_names()
    return " ".join(filter(None, [solution._explained(names), _ADVICE.get(Status(int(solution.status)))]))


def rounded(value: float, error: float) -> tuple[str, str]:
    """Return a value and its error, to the decimal place of the error's second digit."""
    if not 0 < error < math.inf:
        return f"{value:.6g}", f"{error:g}"
    place = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if power - place > _MAX_ALIGNED_DIGITS:
        digits = power - place + 1 if error > _ROUNDING * abs(value) else _MAX_ALIGNED_DIGITS
        return f"{value:.{min(digits, sys.float_info.dig)}g}", f"{error:.2g}"
    if -4 <= power < 6 or place <= 0 < power:
        return tuple(f"{round(number, -place):.{max(-place, 0)}f}" for number in (value, error))  # type: ignore[return-value]
    return tuple(f"{number / 10.0**power:.{power - place}f}e{power:+03d}" for number in (value, error))  # type: ignore[return-value]


def _report(fit: Any) -> _Report:
    try:
        status = np.asarray(fit.solution.status, int)
    except (TypeError, ValueError):  # A tracer, or a placeholder that a tree map has put there.
        return _Report(
            f"CurveFit of {', '.join(fit._names)}, whose values are not known here", ("",) * 4, [], []
        )
    if status.ndim:
        return _of_batch(fit)
    return _of_success(fit) if fit.success else _of_failure(fit)


def _of_success(fit: Any) -> _Report:
    errors = fit._uncertainty._errors
    fixed = np.zeros(errors.x.shape, bool) if not errors.box else np.equal(*errors.box)
    stderr, active = np.asarray(fit._uncertainty.stderr), np.asarray(fit.solution.active)
    rows: list[tuple[str, ...]] = []
    for name, value, error, side, is_fixed in _by_name(fit, fit.popt, stderr, active, fixed):
        if value.ndim:
            rows.append(_medians(name, value, error, side * ~is_fixed, f"median of {value.size}"))
        elif is_fixed:
            rows.append((name, f"{value:.6g}", "", "fixed"))
        else:
            remarks = [f"at its {'lower' if side < 0 else 'upper'} bound"] if side else []
            remarks += ["not determined by the data"] if np.isinf(error) else []
            rows.append((name, *rounded(float(value), float(error)), ", ".join(remarks)))

    notes = [_goodness(fit), *fit._units, *_correlations(fit)]
    if np.any(active[~fixed]):
        notes.append("At a bound, errors are those of a fit without it. fit.profile() respects the bounds.")
    if np.isinf(stderr).any():
        notes.append("To determine the rest, hold a parameter with fixed, simplify the model, or add data.")
    title = f"Fit converged in {int(fit.solution.steps)} steps"
    return _Report(title, ("parameter", "value", "std. error", ""), rows, notes)


def _by_name(fit: Any, *vectors: Any) -> Iterator[Any]:
    """Yield each name, with its part of each vector."""
    return zip(fit._names, *(fit._by_name(np.asarray(vector)).values() for vector in vectors), strict=True)


def _medians(name: str, value: Any, error: Any, side: Any, *remarks: str) -> tuple[str, ...]:
    tallies = (np.count_nonzero(side), "at a bound"), (np.isinf(error).sum(), "not determined")
    remark = ", ".join([*remarks, *(f"{count} {what}" for count, what in tallies if count)])
    return (name, *rounded(float(np.median(value)), float(np.median(error))), remark)


def last_tried(fit: Any) -> dict[str, str]:
    """Return each parameter of a fit that has failed, as text."""
    return {
        name: f"{np.median(x):.6g}{' (median)' * bool(x.ndim)}" for name, x in _by_name(fit, fit.solution.x)
    }


def _goodness(fit: Any) -> str:
    chisq, dof, loss = float(fit.chisq), int(fit.dof), fit.solution._setup.loss.value
    name, basis = "χ²", "Errors are scaled to the scatter of the residuals."
    if fit._noise == "poisson":
        name, basis = "deviance", "Errors come from the Fisher information."
    elif fit._uncertainty._errors.absolute:
        basis = "Errors take sigma as absolute."
    if loss != "linear":
        name = f"χ² under the {loss if isinstance(loss, str) else 'robust'} loss"
    each = f" ({chisq / dof:.3g} each)" if dof > 0 else ""
    return f"{name} = {chisq:.5g} on {dof} degree{'s' * (dof != 1)} of freedom{each}. {basis}"


def _correlations(fit: Any) -> list[str]:
    if fit.popt.size > len(fit._names):  # Those of a global fit are too many.
        return []
    matrix = np.asarray(fit.correlation)
    pairs = [
        pair
        for pair in itertools.combinations(range(len(matrix)), 2)
        if abs(matrix[pair]) >= _STRONG_CORRELATION
    ]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    listed = [
        f"{fit._names[i]} and {fit._names[j]} {matrix[i, j]:+.3f}" for i, j in pairs[:_MAX_CORRELATIONS]
    ]
    if len(pairs) > _MAX_CORRELATIONS:
        listed.append(f"{len(pairs) - _MAX_CORRELATIONS} more in fit.correlation")
    return [f"Strong correlations: {', '.join(listed)}."] if listed else []


def _of_failure(fit: Any) -> _Report:
    rows = [(name, x, "", "") for name, x in last_tried(fit).items()]
    title = f"Fit FAILED after {int(fit.solution.steps)} steps: {Status(int(fit.solution.status)).name}"
    return _Report(title, ("parameter", "last tried", "", ""), rows, [advice(fit)])  # type: ignore[arg-type]


def _of_batch(fit: Any) -> _Report:
    good = np.asarray(fit.success)
    summary, *counts = fit.solution.message.splitlines()
    rows: list[tuple[str, ...]] = []
    if good.any():
        vectors = fit.popt, fit._uncertainty.stderr, fit.solution.active
        rows = [_medians(*each) for each in _by_name(fit, *(np.asarray(vector)[good] for vector in vectors))]
    failures = [line for line in counts if Status[line.split()[1].rstrip(":")] > Status.NOISE_FLOOR]
    failures += [
        text for status, text in _ADVICE.items() if np.any(np.asarray(fit.solution.status) == status)
    ]
    title = f"Batch of shape {good.shape}: {summary}"
    return _Report(title, ("parameter", "median", "median error", ""), rows, failures)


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
    upper.legend(frameon=False)

    for panel in lower:
        panel.axhline(0, color=_FIT_COLOUR, linewidth=1)
        panel.plot(x[kept], -residuals[kept], "o", **dots)
        limit = 1.2 * np.abs(residuals[kept]).max() or 1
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
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot needs matplotlib. Install it with: pip install 'jaxlm[plot]'") from error
    return list(
        plt.subplots(2, sharex=True, height_ratios=(3, 1), figsize=(6.4, 4.8), layout="constrained")[1]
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
