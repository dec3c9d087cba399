"""A user's function as a term of a model."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._flat import unflattened
from jaxlm._jaxpr.linear import linear_parameters
from jaxlm._jaxpr.program import Program, stage_with_args
from jaxlm._jaxpr.settings import checked
from jaxlm._jaxpr.values import is_number, is_traced, numpy_for
from jaxlm._numpy.eager import Eager, is_light
from jaxlm.models._model import Term, Values, predictors


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Function(Term):
    """A function `f(x, a, b)` of your own as a model, with a label that prefixes its parameters.

    `model + f` makes one without a label. Numbers that are defaults in its signature are starts. `guess`
    solves for its linear parameters, and leaves out the others that have no default.
    """

    function: Callable[..., Any]
    label: str = ""

    _dimensions = 0

    def __post_init__(self) -> None:
        try:
            arguments = list(inspect.signature(self.function).parameters.values())
        except (TypeError, ValueError):
            arguments = []
        if not arguments or any(each.kind is each.VAR_POSITIONAL for each in arguments):
            raise TypeError(
                f"Cannot tell the parameters of {self._name}. Write it as f(x, a, b), with a name for each."
            )
        super().__post_init__()
        if "x" in self.names:
            raise ValueError(
                f"{self._title} has a parameter named x. Rename it, or use Function(f, 'label')."
            )

    # By identity, since a callable object need not be hashable.
    def __hash__(self) -> int:
        return hash((id(self.function), self.label))

    def __eq__(self, other: Any) -> bool:
        return type(other) is Function and other.function is self.function and other.label == self.label

    def __repr__(self) -> str:
        return f"Function({self._name}, {self.label!r})" if self.label else f"Function({self._name})"

    @property
    def _name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__).strip("<>")

    @property
    def _title(self) -> str:
        return self.label or self._name

    @property
    def _arguments(self) -> list[inspect.Parameter]:
        """Those that are parameters. One with a default that is no number is a setting, as are any after."""
        found = []
        for each in list(inspect.signature(self.function).parameters.values())[1:]:
            is_setting = each.default is not each.empty and not is_number(each.default)
            if is_setting or each.kind not in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
                break
            found.append(each)
        return found

    @property
    def _parameters(self) -> tuple[str, ...]:
        return tuple(each.name for each in self._arguments)

    @property
    def _defaults(self) -> dict[str, Any]:
        return self._labelled(
            {each.name: each.default for each in self._arguments if is_number(each.default)}
        )

    def _formula(self, x: Any, *parameters: Any) -> Any:
        return checked(self.function)(x, *parameters)

    def _table(self, x: Any, known: Values, dtype: Any) -> tuple[tuple[str, ...], Any]:
        """Return the linear parameters, and the function's values with all of them 0 and then each 1.

        The function is traced afresh, outside the search, so that what it closes over is never stale.
        """
        x = predictors(x, 0)
        given = {name: known.get(name, 1) for name in self.names}  # 1 is the usual start.
        flat, shapes = entries(given, dtype), tuple(map(np.shape, given.values()))
        start = numpy_for(flat).array(list(flat.values()), dtype)

        def call(vector: Any, x: Any) -> Any:
            return jnp.asarray(self._formula(x, *unflattened(shapes, vector)))

        try:
            program, data = stage_with_args(call, start, (x,), self.function)
        except Exception:  # NumPy code fails on a tracer in too many ways to list.
            if is_traced(x, start):
                raise
            return (), np.asarray(self._formula(x, *given.values()))[None]
        places = linear_parameters(program, tuple(range(len(start))))
        table = Eager(_tabulated, (program, places), is_light(program))(data, start)
        return tuple(name for place, name in enumerate(flat) if place in places), table


def entries(values: Values, dtype: Any) -> dict[str, Any]:
    """Return scalars by name, with `name[0]`, `name[1]`, ... for the entries of an array."""
    found: dict[str, Any] = {}
    for name, value in values.items():
        array = numpy_for(value).asarray(value, dtype)
        found |= (
            {f"{name}[{n}]": each for n, each in enumerate(array.ravel())} if array.ndim else {name: array}
        )
    return found


def _tabulated(program: Program, places: tuple[int, ...], data: Any, start: Any) -> Any:
    units = np.eye(len(start), dtype=start.dtype)[list(places)]
    settings = jnp.where(units.any(axis=0), np.vstack([np.zeros_like(units, shape=len(start)), units]), start)
    return jax.lax.map(lambda vector: program(data, vector), settings)
