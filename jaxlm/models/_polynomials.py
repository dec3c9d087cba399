"""Backgrounds that are linear in all their parameters."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

from jaxlm.models._grid import Grid
from jaxlm.models._model import Term


class Powers(Term):
    """A sum of powers of x. The search takes them about the middle of the data, where they differ most."""

    @property
    def _offset(self) -> str:
        """The name of the constant term."""
        return self.names[0]

    def _columns(self, grid: Grid) -> list[Any]:
        middle, half = _frame(grid)
        return [((grid.x - middle) / half) ** power for power in range(len(self._parameters))]

    def _found(self, grid: Grid, coefficients: Sequence[Any]) -> Sequence[Any]:
        middle, half = _frame(grid)
        shift, found = -middle / half, []
        for power in range(len(coefficients)):
            higher = enumerate(coefficients[power:])
            found.append(sum(math.comb(power + k, k) * c * shift**k for k, c in higher) * (1 / half) ** power)
        return found


def _frame(grid: Grid) -> tuple[Any, Any]:
    return grid.axis.low + grid.axis.span / 2, grid.axis.span / 2


@dataclasses.dataclass(frozen=True, repr=False)
class Constant(Powers):
    """`offset`, whatever x is. It serves models of two coordinates too."""

    label: str = ""

    _dimensions = 0

    def _formula(self, x: Any, offset: Any) -> Any:
        return offset

    def _columns(self, grid: Grid) -> list[Any]:
        return [1]

    def _found(self, grid: Grid, coefficients: Sequence[Any]) -> Sequence[Any]:
        return coefficients


@dataclasses.dataclass(frozen=True, repr=False)
class Linear(Powers):
    """`slope * x + intercept`."""

    label: str = ""

    @property
    def _offset(self) -> str:
        return self.names[1]

    def _formula(self, x: Any, slope: Any, intercept: Any) -> Any:
        return slope * x + intercept

    def _found(self, grid: Grid, coefficients: Sequence[Any]) -> Sequence[Any]:
        return super()._found(grid, coefficients)[::-1]


@dataclasses.dataclass(frozen=True, repr=False)
class Polynomial(Powers):
    """`c0 + c1 * x + c2 * x**2 + ...`, up to the power `degree`."""

    degree: int
    label: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.degree, numbers.Integral) or self.degree < 0:
            raise ValueError(
                f"degree must be 0, 1, 2, ..., but got {self.degree!r}. Write Polynomial(2), or "
                "Polynomial(2, 'base')."
            )
        super().__post_init__()

    def __repr__(self) -> str:
        return f"Polynomial({self.degree}, {self.label!r})" if self.label else f"Polynomial({self.degree})"

    @property
    def _parameters(self) -> tuple[str, ...]:
        return tuple(f"c{power}" for power in range(self.degree + 1))

    def _formula(self, x: Any, *ascending: Any) -> Any:
        value = ascending[-1] if self.degree else ascending[0] + 0 * x
        for coefficient in ascending[-2::-1]:
            value = value * x + coefficient
        return value
