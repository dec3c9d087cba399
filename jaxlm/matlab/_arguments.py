"""Reading and checking arrays and the values of options. Traced values are checked for their shape alone."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._caller import stacklevel
from jaxlm._jaxpr.values import is_traced
from jaxlm._solve.options import MAX_COUNT, check_function

Array = jax.Array | np.ndarray
Shape = tuple[int, ...]


@jax.tree_util.register_pytree_node_class
class Struct(dict[str, Any]):
    """A dict whose keys ignore case and are also attributes. As a pytree, its strings are static."""

    def _spelling(self, name: Any) -> Any:
        return next((key for key in self if key.lower() == str(name).lower()), name)

    def __getitem__(self, name: str) -> Any:
        return super().__getitem__(self._spelling(name))

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(self._spelling(name), value)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(self._spelling(name))

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no field {name!r}. The fields are {', '.join(self)}.")
        return self[name]

    __setattr__ = __setitem__

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(self._spelling(name), default)

    def update(self, *others: Any, **named: Any) -> None:
        for name, value in dict(*others, **named).items():
            self[name] = value

    def copy(self) -> "Struct":
        return Struct(self)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        texts = tuple((name, value if isinstance(value, str) else None) for name, value in self.items())
        return [value for value in self.values() if not isinstance(value, str)], texts

    @classmethod
    def tree_unflatten(cls, texts: Any, children: Any) -> "Struct":
        rest = iter(children)
        return cls({name: next(rest) if text is None else text for name, text in texts})


class Range(NamedTuple):
    """The values that an option may take. NaN fails every test."""

    words: str
    holds: Callable[[Any], Any]


ANY_NUMBER = Range("a number, not NaN", lambda value: ~np.isnan(value))
FINITE = Range("finite", np.isfinite)
NON_NEGATIVE = Range("zero or more", lambda value: value >= 0)
FINITE_NON_NEGATIVE = Range("finite, and zero or more", lambda value: (value >= 0) & np.isfinite(value))
POSITIVE = Range("positive and finite", lambda value: (value > 0) & np.isfinite(value))


def is_empty(value: Any) -> bool:
    """Tell whether a value is None or MATLAB's []."""
    return (
        value is None or (len(value) if isinstance(value, list | tuple) else getattr(value, "size", 1)) == 0
    )


def real_array(name: str, value: Any) -> Array:
    """Return `value` as an array of floats: a new NumPy one, unless it is traced."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.array(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a rectangular array of numbers.") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Stack its real and imaginary parts.")
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array if array.dtype.itemsize >= 4 else array.astype(np.float32)
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    return array.astype(float)


def starting_point(fun: Any, x0: Any) -> Array:
    """Check the two arguments that every routine has, and return x0 as an array."""
    check_function("fun", fun, "x", "Pass the function itself, not its name.")
    if is_empty(x0):
        raise ValueError("x0 is missing or empty. Give a starting value for each parameter.")
    return real_array("x0", x0)


def warn(message: str) -> None:
    """Warn at the line that called the routine, which may lie beyond a trace."""
    warnings.warn(message, stacklevel=stacklevel("jax"))


def squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def check_order(name: str, array: Array, shape: Shape) -> None:
    """Warn if MATLAB, which goes by columns, would lay the array's entries over `shape` differently."""
    if array.size == 1 or squeezed(array.shape) == squeezed(shape):
        return
    if is_traced(array) or not np.array_equal(array.reshape(shape), array.reshape(shape, order="F")):
        warn(
            f"{name} has shape {array.shape}, and is read row by row into the shape {shape}, where MATLAB "
            f"goes column by column. Give it that shape: np.reshape(value, {shape}, order='F') is MATLAB's "
            "reading, and order='C' this one."
        )


def numbers(name: str, value: Any, allowed: Range, shape: Shape) -> Array:
    """Return a flat number for each entry of `shape`, from that many or from one that stands for all."""
    array, size = real_array(name, value), math.prod(shape)
    if array.size not in (1, size):
        wanted = "one number" if size == 1 else f"one number or {size}, one for each parameter"
        raise ValueError(f"{name} must be {wanted}, but has {array.size} entries.")
    if not is_traced(array) and not np.all(allowed.holds(array)):
        raise ValueError(f"{name} must be {allowed.words}, but is {value!r}.")
    check_order(name, array, shape)
    return array.ravel().repeat(size // array.size)


def numbers_or(name: str, value: Any, default: float, allowed: Range, shape: Shape) -> Array:
    """Return `numbers`, which are `default` if the value is empty."""
    return numbers(name, default if is_empty(value) else value, allowed, shape)


def number(name: str, value: Any, allowed: Range) -> Any:
    return numbers(name, value, allowed, ())[0]


def count(name: str, value: Any, minimum: int) -> Any:
    """Return a whole number that fits an int32. Infinity stands for the largest."""
    whole = Range(
        f"a whole number, {minimum} or more", lambda value: (value >= minimum) & (value == np.floor(value))
    )
    checked = number(name, value, whole)
    if is_traced(checked):
        return jnp.minimum(checked, MAX_COUNT).astype(jnp.int32)
    return int(min(float(checked), MAX_COUNT))


def entries(name: str, value: Any, meanings: tuple[str, ...]) -> list[tuple[str, Any]]:
    """Split an option that packs several numbers into pairs of a label and a value."""
    parts = value if isinstance(value, list | tuple) and is_traced(value) else real_array(name, value).ravel()
    if len(parts) != len(meanings):
        raise ValueError(
            f"{name} needs {len(meanings)} entries ({', '.join(meanings)}), but has {len(parts)}."
        )
    labels = [f"{name}[{index}] ({meaning})" for index, meaning in enumerate(meanings)]
    return list(zip(labels, parts.tolist() if isinstance(parts, np.ndarray) else parts, strict=True))


def fixed_now(name: str, value: Any) -> Any:
    """Return a value that shapes the program, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be a traced value. Give a Python number, from outside the trace.")
    return value


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value.lower()


def switch(name: str, value: Any) -> bool:
    if isinstance(value, int | np.integer | np.bool_) and value in (0, 1):
        return bool(value)
    return choice(name, value, ("on", "off")) == "on"
