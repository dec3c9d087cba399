"""How a flat vector holds a model's parameters: their names, their shapes, and the ties among them."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._flat import Shapes, unflattened
from jaxlm._jaxpr.settings import checked
from jaxlm._jaxpr.values import is_traced
from jaxlm._solve.options import suggestion

Ties = tuple[tuple[str, Callable[..., Any]], ...]


@dataclasses.dataclass(frozen=True)
class Form:
    """The parameters of a model. One that is tied keeps a place in the vector, which is never read."""

    names: tuple[str, ...]
    shapes: Shapes
    ties: Ties = ()

    @property
    def tied(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.ties)

    @property
    def is_plain(self) -> bool:
        """Whether each parameter is one number of its own."""
        return not self.ties and not any(self.shapes)

    def marks(self, names: Iterable[str]) -> np.ndarray:
        """Return which entries of the vector belong to these parameters."""
        chosen = set(names)
        return np.repeat([name in chosen for name in self.names], list(map(math.prod, self.shapes)))

    def values(self, p: Any) -> list[Any]:
        """Return the arguments of the model."""
        if self.is_plain:
            return list(p if isinstance(p, np.ndarray) else jnp.unstack(p))
        return list(
            _Resolved(dict(zip(self.names, unflattened(self.shapes, p), strict=True)), self.ties).values()
        )

    def with_known_ties(self, known: dict[str, Any], dtype: Any) -> dict[str, Any]:
        """Return these values of some parameters, and those of the ties that read no others."""
        known, shapes = dict(known), dict(zip(self.names, self.shapes, strict=True))
        for name, tie in self.ties * len(self.ties):
            # One that fails for another reason is reported when the model is traced.
            with contextlib.suppress(Exception):
                known[name] = _like(name, tie(known), np.zeros(shapes[name], dtype))
        return known

    def completed(self, p: Array) -> Array:
        """Return the vector with the tied parameters at their values."""
        return jnp.concatenate([jnp.ravel(value) for value in self.values(p)])


class _Resolved(Mapping[str, Any]):
    """What a tie reads. Each is computed when it is first read, so that ties may come in any order."""

    def __init__(self, places: dict[str, Any], ties: Ties) -> None:
        self._values, self._pending, self._open = places, dict(ties), list[str]()

    def __getitem__(self, name: str) -> Any:
        if self._open:
            check_known(f"tied[{self._open[-1]!r}]", tuple(self._values), [name])
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise ValueError(f"tied goes round in a circle: {circle}. Leave one of these parameters free.")
        if name in self._pending:
            self._open.append(name)
            try:
                self._values[name] = _like(name, checked(self._pending.pop(name))(self), self._values[name])
            except jax.errors.JAXTypeError as error:
                raise TypeError(f"JAX cannot trace tied[{name!r}]. Write it with jax.numpy.") from error
            self._open.pop()
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def _like(name: str, value: Any, place: Any) -> Any:
    if value is None or np.iscomplexobj(value) or np.shape(value) not in ((), place.shape):
        wanted = f", or shape {place.shape}" if place.shape else ""
        raise ValueError(f"tied[{name!r}] returned {value!r}. It must return one real number{wanted}.")
    xp = jnp if isinstance(place, Array) or is_traced(value) else np
    return xp.broadcast_to(xp.asarray(value, place.dtype), place.shape)[()]


def as_ties(tied: Any, names: tuple[str, ...]) -> Ties:
    """Check the argument `tied`."""
    if tied is None:
        return ()
    if not isinstance(tied, Mapping) or not all(map(callable, tied.values())):
        raise TypeError(
            "tied must be a dict of functions of the other parameters, such as {'b': lambda p: 2 * p['a']}. "
            "To hold a parameter at a value, use p0 and fixed."
        )
    check_known("tied", names, tied)
    if len(tied) == len(names):
        raise ValueError("tied names every parameter. Leave at least one free.")
    return tuple(tied.items())


def check_known(label: str, names: tuple[str, ...], given: Iterable[Any]) -> None:
    for name in given:
        if name not in names:
            hint = suggestion(str(name), names)
            raise ValueError(f"{label} names {name!r}, but the parameters of f are {list(names)}.{hint}")
