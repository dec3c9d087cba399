"""The result of a fit."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlm._fit import is_inert
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_array, is_float, is_traced
from jaxlm._status import MESSAGES, Status

# The most parameters that a message names.
_MAX_NAMES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The course of a fit: row 0 is the start, and row k the state after trial k.

    There are `max_steps + 1` rows. Those past `steps` hold NaN, False or 0; under `debug_nans`, no NaN.

    Attributes:
      x: the best point so far, shaped like `x0` with a leading axis.
      cost: its cost, which never rises.
      damping: the λ of the step that was tried; NaN if the pass tried none.
      accepted: whether the trial moved `x`.
      mode: 1 for the method's damped step, 2 for the hybrid's quasi-Newton step, 3 for a trial of the
        safeguarded stage that closes a hard fit, 0 for none.
    """

    x: Any
    cost: Array
    damping: Array
    accepted: Array
    mode: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Carries what is not an array, such as an activation function, through `jit` and `vmap`."""

    value: Any


def with_static(leaves: list[Any]) -> list[Any]:
    """Return these leaves with a `Static` around each that is neither an array nor None."""
    return [leaf if leaf is None or is_array(leaf) else Static(leaf) for leaf in leaves]


def without_static(tree: Any) -> Any:
    """Return a tree with what each `Static` in it carries."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )


class Setup(NamedTuple):
    """What a solution remembers of its problem, for `uncertainty`.

    Attributes:
      loss: the `loss` option; None for a scalar objective. Where parts of the residuals have their own, a
        tuple with a pair for each: its loss, and its number of leaves.
      f_scale: its scale, or a tuple of those of the parts; None for the linear loss.
      fixed: the flat mask of `fixed`, if any.
      lower: the flat lower bounds, if there are any, closed on the fixed parameters.
      upper: the upper ones.
    """

    loss: Static
    f_scale: Any
    fixed: Array | None
    lower: Array | None
    upper: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `least_squares` or `minimize`: a pytree of arrays. Under `vmap` each gains an axis.

    Attributes:
      cost: half the sum of squared residuals (under a loss, of ρ); for `minimize`, the value.
      fun: the residuals, or the value, at `x`.
      grad: the gradient of the cost, shaped like `x`. It has no derivative of its own. It is -0.0 for a
        parameter that has no effect at `x`, which `message` names.
      active: -1 for a parameter on its lower bound, +1 on its upper, else 0. One that is `fixed` has 0.
      steps: how many trial points were evaluated after the start. Probes at the end are extra.
      status: why the fit stopped; see `Status`.
      success: whether `x` is a solution.
      aux: the function's second result at `x`, with `has_aux=True`.
      history: a `History`, with `history=True`.
    """

    _x: Any
    cost: Array
    fun: Any
    grad: Any
    active: Any
    steps: Array
    status: Array
    success: Array
    aux: Any
    history: History | None
    _setup: Setup

    @property
    def x(self) -> Any:
        """The solution, or after a failure the best point found, with the structure of `x0`."""
        return without_static(self._x)

    @property
    @unchecked
    def message(self) -> str:
        """What happened and what to try. For a batch, the count of each status."""
        if not _has_value(self.status):
            return (
                "The status is not known inside a trace. Return the solution, and read its message outside."
            )
        if np.ndim(self.status) == 0:
            return self._explained(_entry_names(self.grad))
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        lines = [f"{int(np.sum(self.success))} of {counts[codes != Status.MASKED].sum()} fits succeeded."]
        lines += [
            f"{n} {Status(code).name}: {MESSAGES[Status(code)]}"
            for code, n in zip(codes, counts, strict=True)
        ]
        return "\n".join(lines)

    def _explained(self, names: Iterable[str]) -> str:
        """Return the message of one fit, with these names for the entries of x."""
        message = MESSAGES[Status(int(self.status))]
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.grad)])
        if not (count := np.count_nonzero(inert := is_inert(flat))):
            return message
        listed = ", ".join(itertools.islice(itertools.compress(names, inert), _MAX_NAMES))
        more = f" and {count - _MAX_NAMES} more" * int(count > _MAX_NAMES)
        return f"{message} Small changes of {listed}{more} have no effect here."

    @unchecked
    def __repr__(self) -> str:
        if not _has_value(self.status):
            return f"Solution(status={self.status!r})"
        if np.ndim(self.status):
            return f"Solution, batch of shape {np.shape(self.status)}: " + self.message.replace("\n", "\n  ")
        x = jax.tree.map(
            lambda leaf: _Plain(np.asarray(leaf)) if is_float(leaf) and _has_value(leaf) else leaf, self.x
        )
        rows = {
            "success": f"{bool(self.success)} ({Status(int(self.status)).name})",
            "message": self.message,
            "x": x,
            "cost": f"{float(self.cost):.10g}",
            "steps": int(self.steps),
        }
        return "Solution" + "".join(f"\n  {name:>7}: {value}" for name, value in rows.items())


class _Plain(NamedTuple):
    """Prints an array's numbers alone, inside a dict or a list too."""

    array: np.ndarray

    def __repr__(self) -> str:
        return np.array2string(self.array, separator=", ", threshold=24)


def _entry_names(tree: Any) -> Iterator[str]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        for index in np.ndindex(np.shape(leaf)):
            yield f"x{jax.tree_util.keystr(path)}{list(index) or ''}"


def _has_value(leaf: Any) -> bool:
    return is_array(leaf) and not is_traced(leaf)
