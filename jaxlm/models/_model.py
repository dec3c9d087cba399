"""What every model is: a function with named parameters, which may be a sum or a product of others."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._arrays import as_array, for_jax, is_foreign, is_table
from jaxlm._jaxpr.settings import unchecked
from jaxlm._jaxpr.values import is_traced

Values = Mapping[str, Any]
Bounds = dict[str, tuple[float | None, float | None]]

POSITIVE = 0.0, None


class _Signature:
    """That of an instance. A property would hide the signature of the class."""

    def __get__(self, model: "Model | None", owner: type) -> inspect.Signature | None:
        if model is None:
            return None
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in ("x", *model.names)])


class Model:
    """A function `model(x, *parameters)` that knows its parameters. The base of all ready models.

    `+` and `*` combine it with another model, or with a function `f(x, a, b)`. It is not meant to be
    subclassed: wrap a function in `Function` instead.

    Examples:
      >>> import numpy as np
      >>> from jaxlm import curve_fit, models
      >>> model = models.Gaussian("peak") + models.Constant()
      >>> model.names
      ('peak_height', 'peak_center', 'peak_width', 'offset')
      >>> x = np.linspace(400, 700, 61)
      >>> y = 5 - 2 * np.exp(-0.5 * ((x - 589) / 12) ** 2)
      >>> print(f"{curve_fit(model, x, y).params['peak_center']:.1f}")
      589.0
    """

    __signature__ = _Signature()
    # Makes NumPy leave `array * model` to this class, which explains the mistake.
    __array_ufunc__ = None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the arguments."""
        return tuple(term._prefix + name for term in self._terms for name in term._parameters)

    @property
    def bounds(self) -> Bounds:
        """`(lower, upper)` for each parameter that has a natural bound, with None for no limit."""
        return {name: pair for term in self._terms for name, pair in term._labelled(term._bounds).items()}

    @unchecked
    def __call__(self, x: Any, *parameters: Any, **named: Any) -> Array:
        """Return the model's values at x."""
        if named or len(parameters) != len(self.names):
            try:
                parameters = inspect.signature(self).bind(x, *parameters, **named).args[1:]
            except TypeError as error:
                raise TypeError(f"{self!r} takes x and {list(self.names)}: {error}.") from None
        return self._spread(x, self._at(x, dict(zip(self.names, parameters, strict=True))))

    @unchecked
    def guess(
        self,
        x: Any,
        y: Any,
        *,
        weights: Any = None,
        known: Values | None = None,
        bounds: Values | None = None,
    ) -> dict[str, Any]:
        """Return a start for the parameters, from the data. It works under `jit` and `vmap`.

        Args:
          x: the predictors, in any order.
          y: the data. NaN marks a missing point.
          weights: 1/sigma, shaped like y. Zero marks a missing point.
          known: starts that you have, by name. They come back unchanged, and steer the others.
          bounds: `(lower, upper)` by name, in place of the natural ones. They say where to look.

        Returns:
          A finite number within bounds for each name, except for those parameters of a `Function` that are
          not linear and have no default.
        """
        from jaxlm.models._guess import guess  # It needs the classes below.

        return guess(self, x, y, weights, {} if known is None else known, {} if bounds is None else bounds)

    @unchecked
    def derived(self, params: Values) -> dict[str, Any]:
        """Return the usual figures that follow from the parameters, such as a peak's area, by name."""
        figures = self._derived(self._complete(params))
        return {name: value for name, value in figures.items() if name not in self.names}

    @unchecked
    def components(self, x: Any, params: Values) -> dict[str, Array]:
        """Return the values at x of each term of a sum, by its label or else its kind."""
        values, found = self._complete(params), dict[str, Any]()
        for part in self.parts if isinstance(self, Sum) else (self,):
            title = part._title
            found[f"{title} {len(found) + 1}" if title in found else title] = part._at(x, values)
        whole = (self._spread(x, value) for value in found.values())
        is_shaped = any(map(jnp.ndim, found.values()))
        return dict(zip(found, jnp.broadcast_arrays(*(found.values() if is_shaped else whole)), strict=True))

    def __add__(self, other: Any) -> "Model":
        return Sum.of(self, other)

    def __radd__(self, other: Any) -> "Model":
        # The built-in `sum` starts from 0.
        return self if type(other) is int and other == 0 else Sum.of(other, self)

    def __sub__(self, other: Any) -> "Model":
        raise TypeError("Models cannot be subtracted. Add them: a dip is a peak with a negative height.")

    __rsub__ = __sub__

    def __mul__(self, other: Any) -> "Model":
        return Product.of(self, other)

    def __rmul__(self, other: Any) -> "Model":
        return Product.of(other, self)

    @property
    def _terms(self) -> tuple["Term", ...]:
        raise NotImplementedError

    @property
    def _title(self) -> str:
        raise NotImplementedError

    def _at(self, x: Any, values: Values) -> Any:
        """Return the model's values, or one number if they do not depend on x."""
        raise NotImplementedError

    def _derived(self, values: Values) -> dict[str, Any]:
        raise NotImplementedError

    def _complete(self, params: Values) -> Values:
        if missing := [name for name in self.names if name not in params]:
            raise ValueError(f"params lacks {missing}. Pass a dict with each of {list(self.names)}.")
        return params

    def _spread(self, x: Any, value: Any) -> Array:
        if jnp.ndim(value) or any(term._dimensions for term in self._terms):
            return jnp.asarray(value)
        return jnp.broadcast_to(value, numbers(x).shape)


class Term(Model):
    """A model that is no sum or product. Its own methods know its parameters without the label."""

    label: str

    _bounds: ClassVar[Bounds] = {}
    # The number of coordinates in a point of x; 0 if it takes any x.
    _dimensions: ClassVar[int] = 1

    def __post_init__(self) -> None:
        label = self.label
        if not isinstance(label, str) or label and not f"{label}_".isidentifier():
            raise (ValueError if isinstance(label, str) else TypeError)(
                f"The label of a {type(self).__name__} must be a name such as 'main', but got {label!r}. "
                "It prefixes the parameters, whose values go to the call or in p0."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.label!r})" if self.label else f"{type(self).__name__}()"

    @property
    def _parameters(self) -> tuple[str, ...]:
        return tuple(inspect.signature(self._formula).parameters)[1:]

    @property
    def _prefix(self) -> str:
        return f"{self.label}_" if self.label else ""

    @property
    def _terms(self) -> tuple["Term", ...]:
        return (self,)

    @property
    def _title(self) -> str:
        return self.label or type(self).__name__

    def _formula(self, x: Any, *parameters: Any, **named: Any) -> Any:
        raise NotImplementedError

    def _figures(self, *parameters: Any, **named: Any) -> dict[str, Any]:
        return {}

    def _labelled(self, values: Values) -> dict[str, Any]:
        return {self._prefix + name: value for name, value in values.items()}

    def _own(self, values: Values) -> dict[str, Any]:
        """Return those of the values that are this term's, without the label."""
        return {
            name: values[self._prefix + name] for name in self._parameters if self._prefix + name in values
        }

    def _at(self, x: Any, values: Values) -> Any:
        return self._formula(predictors(x, self._dimensions), *self._own(values).values())

    def _derived(self, values: Values) -> dict[str, Any]:
        return self._labelled(self._figures(*self._own(values).values()))


@dataclasses.dataclass(frozen=True, repr=False)
class Combination(Model):
    """Models that an operator joins."""

    parts: tuple[Model, ...]

    _symbol: ClassVar[str]

    @classmethod
    def of(cls, *operands: Any) -> Model:
        """Join models and functions."""
        from jaxlm.models._function import Function  # It needs the classes above.

        parts: list[Model] = []
        for each in operands:
            if isinstance(each, type) and issubclass(each, Model):
                raise TypeError(f"{each.__name__} is a class. Write {each.__name__}() to make a model of it.")
            if not callable(each):
                raise TypeError(
                    f"{cls._symbol} joins a model with another, or with a function f(x, a, b), but got "
                    f"{type(each).__name__}. For a number use Constant(), and hold it with fixed=."
                )
            model = each if isinstance(each, Model) else Function(each)
            parts += model.parts if isinstance(model, cls) else [model]
        return cls(tuple(parts))

    def __post_init__(self) -> None:
        names = self.names
        if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise ValueError(
                f"{self!r} has the parameters {twice} twice. Give each part a label of its own, as in "
                "Gaussian('left') + Gaussian('right') or Function(f, 'tail')."
            )
        if {1, 2} <= {term._dimensions for term in self._terms}:
            raise ValueError(
                f"{self!r} mixes models of one coordinate and of two. For a background in two, use "
                "Constant() or a function such as `lambda xy, a, b: a * xy[0] + b * xy[1]`."
            )

    def __repr__(self) -> str:
        return self._joined(repr)

    @property
    def _title(self) -> str:
        return self._joined(lambda part: part._title)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return tuple(term for part in self.parts for term in part._terms)

    def _joined(self, text: Any) -> str:
        return f" {self._symbol} ".join(f"({text(p)})" if isinstance(p, Sum) else text(p) for p in self.parts)


class Sum(Combination):
    """What `+` makes."""

    _symbol = "+"

    def _at(self, x: Any, values: Values) -> Any:
        return functools.reduce(operator.add, (part._at(x, values) for part in self.parts))

    def _derived(self, values: Values) -> dict[str, Any]:
        return {name: value for part in self.parts for name, value in part._derived(values).items()}


class Product(Combination):
    """What `*` makes."""

    _symbol = "*"

    def _at(self, x: Any, values: Values) -> Any:
        return functools.reduce(operator.mul, (part._at(x, values) for part in self.parts))

    def _derived(self, values: Values) -> dict[str, Any]:
        # Another factor changes heights, areas, widths and half-lives alike.
        return {}


def numbers(given: Any) -> Any:
    """Return a list, a column or an array as an array, which stays in NumPy if it is concrete."""
    if is_traced(given) or isinstance(given, Array):
        return jnp.asarray(given)
    return for_jax(as_array(given))


def predictors(x: Any, dimensions: int) -> Any:
    """Return x as an array, as a pair of them, or for no dimensions as it is unless it is a column."""
    if dimensions < 2:
        is_column = is_foreign(x) and not is_table(x) or isinstance(x, list) and all(map(np.isscalar, x))
        return _floats(x) if dimensions else numbers(x) if is_column else x
    x = numbers(x) if is_foreign(x) else x
    if (len(x) if isinstance(x, list | tuple) else (*jnp.shape(x), 0)[0]) != 2:
        raise ValueError(
            "A model of two coordinates takes x as a pair (x, y), or an array of shape (2, ...)."
        )
    return _floats(x[0]), _floats(x[1])


def _floats(given: Any) -> Any:
    # Integers would wrap round, if the parameters were integers too.
    array = numbers(given)
    return array * 1.0 if array.dtype.kind in "iub" else array


def nonzero(width: Any) -> tuple[Any, Any]:
    """Return a width that is safe to divide by, and whether it is the width itself."""
    return jnp.where(width == 0, 1, width), width != 0
