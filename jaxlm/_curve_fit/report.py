"""A fit as people see it: as text, and as a table in Jupyter."""

import html
import itertools
import math
import sys
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlm._arrays import is_lazy
from jaxlm._status import Status

_STRONG_CORRELATION = 0.8
_MAX_CORRELATIONS = 6
_WIDTH = 100
# A longer array is summed up in one row.
_MAX_ENTRIES = 8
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
    if is_lazy(fit.popt):
        title = f"Maps of shape {fit.popt.shape[:-1]}, for {', '.join(fit._names)}"
        return _Report(
            title, ("",) * 4, [], ["Not fitted yet. Call compute(), or write to_dataset() to a store."]
        )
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
    errors, tied = fit._uncertainty._errors, getattr(fit, "_tied", ())
    fixed = np.zeros(errors.x.shape, bool) if not errors.box else np.equal(*errors.box)
    stderr, active = np.asarray(fit._uncertainty.stderr), np.asarray(fit.solution.active)
    rows: list[tuple[str, ...]] = []
    for name, value, error, side, is_fixed in _by_name(fit, fit.popt, stderr, active, fixed):
        rows += _rows(name, value, error, side * ~is_fixed, is_fixed, *["tied"] * (name in tied))
    for name, estimate in fit.derived.items():
        value, error = map(np.asarray, estimate)
        rows += _rows(name, value, error, np.zeros(value.shape), np.zeros(value.shape, bool), "derived")

    notes = [_goodness(fit), *fit._units, *_correlations(fit)]
    if np.any(active[~fixed]):
        notes.append("At a bound, errors are those of a fit without it. fit.profile() respects the bounds.")
    if np.isinf(stderr).any():
        notes.append("To determine the rest, hold a parameter with fixed, simplify the model, or add data.")
    title = f"Fit converged in {int(fit.solution.steps)} steps"
    return _Report(title, ("parameter", "value", "std. error", ""), rows, notes)


def _rows(name: str, value: Any, error: Any, side: Any, is_fixed: Any, *kind: str) -> list[tuple[str, ...]]:
    """Return a row for each entry of a parameter, or one for all if they are many."""
    if value.size > _MAX_ENTRIES:
        return [_medians(name, value, error, side, *kind, f"median of {value.size}")]
    rows: list[tuple[str, ...]] = []
    for at in np.ndindex(value.shape):
        remarks = [*kind, *[f"at its {'lower' if side[at] < 0 else 'upper'} bound"] * bool(side[at])]
        remarks += ["not determined by the data"] if np.isinf(error[at]) else []
        cells = *rounded(float(value[at]), float(error[at])), ", ".join(remarks)
        rows.append(
            (f"{name}{list(at) or ''}", *((f"{value[at]:.6g}", "", "fixed") if is_fixed[at] else cells))
        )
    return rows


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
    if any(value.size > _MAX_ENTRIES for value in fit.params.values()):
        return []
    matrix, names, setup = np.asarray(fit.correlation), list(fit._entry_names()), fit.solution._setup
    free: Any = range(len(names)) if setup.lower is None else np.flatnonzero(setup.lower != setup.upper)
    pairs = [pair for pair in itertools.combinations(free, 2) if abs(matrix[pair]) >= _STRONG_CORRELATION]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    listed = [f"{names[i]} and {names[j]} {matrix[i, j]:+.3f}" for i, j in pairs[:_MAX_CORRELATIONS]]
    if len(pairs) > _MAX_CORRELATIONS:
        listed.append(f"{len(pairs) - _MAX_CORRELATIONS} more in fit.correlation")
    return [f"Strong correlations: {', '.join(listed)}."] if listed else []


def _of_failure(fit: Any) -> _Report:
    rows = [(name, x, "", "") for name, x in last_tried(fit).items()]
    title = f"Fit FAILED after {int(fit.solution.steps)} steps: {Status(int(fit.solution.status)).name}"
    return _Report(title, ("parameter", "last tried", "", ""), rows, [advice(fit)])  # type: ignore[arg-type]


def _rows_of_batch(name: str, value: Any, error: Any, side: Any, *kind: str) -> list[tuple[str, ...]]:
    places: Any = np.ndindex(value.shape[1:]) if value[0].size <= _MAX_ENTRIES else [()]
    return [
        _medians(f"{name}{list(at) or ''}", value[:, *at], error[:, *at], side[:, *at], *kind)
        for at in places
    ]


def _of_batch(fit: Any) -> _Report:
    good = np.asarray(fit.success)
    summary, *counts = fit.solution.message.splitlines()
    rows: list[tuple[str, ...]] = []
    if good.any():
        vectors = fit.popt, fit._uncertainty.stderr, fit.solution.active
        for name, *parts in _by_name(fit, *(np.asarray(vector)[good] for vector in vectors)):
            rows += _rows_of_batch(name, *parts, *["tied"] * (name in getattr(fit, "_tied", ())))
        for name, estimate in fit.derived.items():
            value, error = (np.asarray(part)[good] for part in estimate)
            rows += _rows_of_batch(name, value, error, np.zeros(value.shape), "derived")
    tallies = [line.partition(":")[0] for line in counts]
    failures = [f"Statuses: {', '.join(tallies)}.", *fit._units]
    failures += [
        line for line in counts if Status.NOISE_FLOOR < Status[line.split()[1].rstrip(":")] < Status.MASKED
    ]
    failures += [
        text for status, text in _ADVICE.items() if np.any(np.asarray(fit.solution.status) == status)
    ]
    title = f"{fit._kind} of shape {good.shape}: {summary}"
    return _Report(title, ("parameter", "median", "median error", ""), rows, failures)
