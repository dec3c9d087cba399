"""What `multistart` returns, with its table of minima and its plot."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced
from jaxlm._multistart.confidence import CLEARLY_LOWER
from jaxlm._solution import Solution
from jaxlm._status import MESSAGES, Status

_MAX_ROWS = 10
_MAX_NUMBERS = 8
# Costs that span the first ratio are plotted by logarithm. Under the second share of the largest they are 0.
_LOG_RATIO, _NEGLIGIBLE = 20, 1e-12

_REMEDY = "Use more starts, or a higher max_starts."

_COLOURS = "tab:blue", "tab:orange", "tab:green", "tab:purple", "tab:cyan"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Multistart:
    """The result of `multistart`: a pytree of arrays. Printing it lists the minima.

    `minima`, `costs` and `counts` have a row per start, since shapes cannot depend on data. The rows past
    the last minimum hold NaN, infinity and 0, so `counts > 0` selects the real ones.

    Attributes:
      best: the lowest solution that succeeded; if none did, the lowest, with `success` False.
      solutions: the solution from every start, along a leading axis.
      costs: the cost of each distinct minimum, lowest first.
      counts: how many starts ended in each.
    """

    best: Solution
    solutions: Solution
    _minima: Any
    costs: Array
    counts: Array

    @property
    def minima(self) -> Any:
        """The distinct minima, lowest first, with the structure of a start and a leading axis."""
        return dataclasses.replace(self.best, _x=self._minima).x

    @property
    def trusted(self) -> Any:
        """Whether `best` is probably the lowest minimum: enough independent starts agree on it."""
        return np.zeros(np.shape(self.costs)[:-1], bool)

    @property
    def chance_of_new(self) -> Any:
        """The estimated chance that a further start, drawn afresh, finds a minimum unlike those so far."""
        return np.ones(np.shape(self.costs)[:-1], self.costs.dtype)

    @property
    @unchecked
    def message(self) -> str:
        """The minima and how often each was found, why starts failed, and what to try."""
        if not self._has_values():
            return "The minima are not known inside a trace. Return the result, and read its message outside."
        trusted, chance = jax.device_get((self.trusted, self.chance_of_new))
        if self.counts.ndim > 1:
            return _describe_batch(self.best, np.asarray(self.counts), trusted)
        minima, costs, counts = jax.device_get((self._minima, self.costs, self.counts))
        verdict = [_verdict(trusted, chance)] if counts.any() else []
        return "\n".join(_describe(self.solutions, minima, costs, counts, trusted) + verdict)

    @unchecked
    def plot(self, ax: Any = None) -> Any:
        """Draw every start's final cost in rising order, so that each minimum is a level step.

        This needs matplotlib.

        Args:
          ax: the matplotlib axes to draw on; by default, those of a new figure.

        Returns:
          The axes.
        """
        if not self._has_values() or self.counts.ndim > 1:
            raise ValueError(
                "plot() draws one finished multistart. Call it outside jit, and pick one of a batch with "
                "jax.tree.map(lambda leaf: leaf[index], found)."
            )
        arrays = self.solutions.cost, self.solutions.status, self.costs, self.counts
        return _waterfall(ax, *map(np.asarray, arrays))

    def __repr__(self) -> str:
        return "Multistart: " + self.message

    def _has_values(self) -> bool:
        return isinstance(self.counts, jax.Array | np.ndarray) and not is_traced(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AssessedMultistart(Multistart):
    """What `multistart` returns. `Multistart` itself must keep its stored fields, and so claims nothing."""

    _chance_of_new: Array
    _trusted: Array

    @property
    def trusted(self) -> Array:
        return self._trusted

    @property
    def chance_of_new(self) -> Array:
        return self._chance_of_new


def _verdict(trusted: np.ndarray, chance: np.ndarray) -> str:
    estimate = f"The chance that a further start finds a new minimum is about {chance:.2g}."
    if trusted:
        return f"The best is probably the lowest minimum that the starts cover. {estimate}"
    return f"The best is in doubt: a lower minimum may have been missed. {estimate} {_REMEDY}"


def _describe(
    solutions: Solution, minima: Any, costs: np.ndarray, counts: np.ndarray, trusted: Any
) -> list[str]:
    """Return a table of the minima, and then the failures and the warnings."""
    success, status, final = map(np.asarray, (solutions.success, solutions.status, solutions.cost))
    dropped = status == Status.DROPPED
    failed, unused = (
        ~success & ~dropped,
        dropped & (np.asarray(solutions.steps) == 0) if dropped.any() else dropped,
    )
    found = int(np.count_nonzero(counts))
    if found:
        noun = "minimum" if found == 1 else "distinct minima"
        lines = [f"{success.sum()} of {np.sum(~unused)} starts succeeded, in {found} {noun}."]
        lines += [f"{'rank':>6} {'cost':>14} {'found':>7}  x"]
    else:
        lines = [f"Every start failed (0 of {len(success)} succeeded), so `best` is not a minimum."]
    for row in range(min(found, _MAX_ROWS)):
        lines += [f"{row + 1:>6} {costs[row]:>14.7g} {counts[row]:>7}  {_parameters(minima, row)}"]
    if found > _MAX_ROWS:
        lines += [f"   and {found - _MAX_ROWS} more, found by {counts[_MAX_ROWS:].sum()} starts."]
    if unfinished := np.sum(dropped & ~unused):
        lines += [f"Dropped: {unfinished}, as slow and not going to beat a known minimum."]
    if unused.any():
        lines += [f"Not needed: the other {unused.sum()} that max_starts allows."]
    for code, count in zip(*np.unique(status[failed], return_counts=True), strict=True):
        lines += [f"{count} failed with {Status(code).name}: {MESSAGES[Status(code)]}"]
    lower = final[failed & (final < costs[0] - CLEARLY_LOWER * abs(costs[0]))] if found else final[:0]
    if lower.size:
        lines += [
            f"{lower.size} of the failures went below the best minimum, to a cost of {lower.min():.7g}."
        ]
    if found > 1 and counts[0] == 1 and not trusted:
        lines += ["The best minimum was found only once."]
    return lines


def _describe_batch(best: Solution, counts: np.ndarray, trusted: np.ndarray) -> str:
    """Return a summary of a batch of multistarts."""
    found = np.count_nonzero(counts, axis=-1)
    spread = f", which found {found.min()} to {found.max()} minima" if found.size else ""
    summary = f"A batch of shape {found.shape}, of {counts.shape[-1]} starts each{spread}."
    verdict = f"In {trusted.sum()} of {trusted.size} the best is probably the lowest minimum."
    if doubtful := np.sum(~trusted):
        verb = "is" if doubtful == 1 else "are"
        verdict += f" {doubtful} {verb} in doubt, and may have missed a lower one: see `trusted`. {_REMEDY}"
    return f"{summary}\n{verdict}\nAs local minima, {best.message}"


def _parameters(minima: Any, row: int) -> str:
    """Return one minimum on one line, with its parameters' names if they have any."""
    parts: list[str] = []
    room = _MAX_NUMBERS
    for path, leaf in jax.tree.leaves_with_path(minima):
        if room <= 0:
            return ", ".join([*parts, "..."])
        numbers = np.ravel(leaf[row])
        text = ", ".join([f"{number:.6g}" for number in numbers[:room]] + ["..."] * (len(numbers) > room))
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        parts.append((f"{name}=" if name else "") + (f"[{text}]" if leaf.ndim > 1 else text))
        room -= len(numbers)
    return ", ".join(parts)


def _waterfall(ax: Any, final: np.ndarray, status: np.ndarray, costs: np.ndarray, counts: np.ndarray) -> Any:
    """Draw the starts of each minimum at its cost, and each other start at the cost where it stopped."""
    try:
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator
    except ImportError as error:
        raise ImportError("plot() needs matplotlib. Install it with: pip install 'jaxlm[plot]'") from error

    ax = plt.subplots(figsize=(7, 4), layout="constrained")[1] if ax is None else ax
    found = np.count_nonzero(counts)
    others = (status > Status.NOISE_FLOOR) & np.isfinite(final)
    heights = np.concatenate([np.repeat(costs, counts), final[others]])
    minimum = np.concatenate([np.repeat(np.arange(len(counts)), counts), -status[others]])
    order = np.argsort(heights, kind="stable")
    heights, minimum, place = heights[order], minimum[order], np.arange(1, len(order) + 1)

    def mark(chosen: np.ndarray, label: str, marker: str, colour: str) -> None:
        if chosen.any():
            ax.plot(place[chosen], heights[chosen], marker, color=colour, markersize=4, label=label)

    for row, colour in enumerate(_COLOURS[:found]):
        mark(minimum == row, f"cost {costs[row]:.5g}, found {counts[row]}×", "o", colour)
    mark(minimum >= len(_COLOURS), f"{found - len(_COLOURS)} more minima", "o", "0.6")
    dropped = minimum == -Status.DROPPED
    failed = (minimum < 0) & ~dropped
    mark(dropped, f"{dropped.sum()} dropped", "+", "0.6")
    mark(failed, f"{failed.sum()} failed", "x", "tab:red")
    if len(heights):
        ax.legend(fontsize="small")
        _choose_scale(ax, heights)
    hidden = len(final) - len(heights)
    title = f"{found} {'minimum' if found == 1 else 'minima'} from {len(final)} starts"
    ax.set_title(title + (f" ({hidden} with no finite cost are not shown)" if hidden else ""))
    ax.set(xlabel="starts, in order of final cost", ylabel="cost")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.grid(alpha=0.3)
    return ax


def _choose_scale(ax: Any, heights: np.ndarray) -> None:
    """Use logarithms for costs that span decades, with a linear stretch around those that are about 0."""
    sizes = np.abs(heights[heights != 0])
    if not sizes.size or sizes.max() < _LOG_RATIO * sizes.min():
        return
    floor = max(sizes.min(), sizes.max() * _NEGLIGIBLE)
    if heights[0] >= floor:
        ax.set_yscale("log")
    else:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes[sizes >= floor].min())))
