"""What the search for a start asks of a term.

It sees a term as a few columns, whose coefficients are linear, and a few coordinates on which they depend.
Both are chosen to be well scaled on the data, and need not be the term's parameters.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

from jax import Array

from jaxlm.models._grid import Grid
from jaxlm.models._model import Term, Values

Coordinates = Sequence[Any] | Array


@dataclasses.dataclass(frozen=True, repr=False)
class Shape(Term):
    """A term with parameters that are not linear."""

    label: str = ""

    _coordinates: ClassVar[tuple[str, ...]]
    # The first so many coordinates tell like terms apart. The very first puts them in order.
    _anchors: ClassVar[int] = 1
    # The steps to the two terms that may hide in one; see `_moved`. Empty if there is no telling where.
    _split: ClassVar[tuple[tuple[float, ...], ...]] = ()
    # Whether a constant minus this shape is the same shape again, with its last parameter negated.
    _is_mirrored: ClassVar[bool] = False
    _column_count: ClassVar[int] = 1
    # Narrow features are sought after the broad ones on which they stand.
    _is_local: ClassVar[bool] = False
    # Whether the best candidate is too rough a start even if the term is alone.
    _needs_steps: ClassVar[bool] = False

    @property
    def _kin(self) -> type:
        """Terms of one kin are sought together, and then share out what was found."""
        return type(self)

    def _sought_with(self, others: Sequence["Shape"]) -> "Shape":
        """Return the shape that stands for all of these in the search."""
        return self

    def _pinned(self, known: Values) -> dict[str, Any]:
        """Return the coordinates that follow from known parameters."""
        return {name: known[name] for name in self._coordinates if name in known}

    def _candidates(self, grid: Grid, anchors: Coordinates | None) -> Coordinates:
        """Return a vector or a number for each coordinate. Where the anchors are given, fewer suffice."""
        raise NotImplementedError

    def _proposal(self, grid: Grid, pull: Any, mass: Any) -> Coordinates | None:
        """Return the best candidate, if there is a quicker way to it than trying each.

        A column d would lower the cost by about (d·pull)² / (d²·mass).
        """
        return None

    def _columns(self, grid: Grid, x: Any, *coordinates: Any) -> list[Any]:
        """Return the columns, which are at most about 1 on the grid."""
        return [self._formula(x, 1, *coordinates)]

    def _moved(self, grid: Grid, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        """Return the coordinates after a step. One of 1 is as far as a linear model can be trusted."""
        raise NotImplementedError

    def _limits(self, grid: Grid) -> list[tuple[Any, Any]]:
        """Return the range of each coordinate within which the data can tell its value."""
        raise NotImplementedError

    def _found(self, grid: Grid, coefficients: Sequence[Any], coordinates: Values) -> Sequence[Any]:
        """Return the parameters. The coordinates are those of the shape that stood for this one."""
        return *coefficients, *coordinates.values()

    def _preferred(self) -> dict[str, float]:
        """Return the coordinates that a more general shape must have, to be this one."""
        return {}
