"""How `jax.export` serialises the structure of each result. It goes by the names that pickle uses.

What is not an array is written as JSON, so that reading a program runs no Python from it.
"""

import json
from typing import Any

import jax
import numpy as np

import jaxlm
from jaxlm import _box, _curve_fit, _multistart, _solution, _uncertainty, matlab
from jaxlm._solve.parameters import Layout
from jaxlm._sparsity.groups import Grouping

_NODES: tuple[type, ...] = (
    *(jaxlm.Solution, jaxlm.History, jaxlm.Multistart, jaxlm.SolverState, jaxlm.Uncertainty, jaxlm.CurveFit),
    *(_solution.Static, matlab._arguments.Struct),
    *(jaxlm.Maps, _curve_fit.result.ExtendedFit, _uncertainty.result.GroupedUncertainty),
    _multistart.result.AssessedMultistart,
)
_NAMED_TUPLES: tuple[type, ...] = (
    *(jaxlm.OptaxLMState, _solution.Setup, _box.Box, _box.Unbounded, _uncertainty.errors.Errors),
    *(_uncertainty.result.Estimate, _uncertainty.result.Interval, matlab._lsqnonlin.LeastSquaresResult),
)


def register_results() -> None:
    """Make the results known to `jax.export`. Their stable names must be in place."""
    for kind in _NODES:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"{kind.__module__}.{kind.__qualname__}",
            serialize_auxdata=lambda static: json.dumps(_written(static)).encode(),
            deserialize_auxdata=lambda text: _read(json.loads(text)),
        )
    for kind in _NAMED_TUPLES:
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"{kind.__module__}.{kind.__qualname__}"
        )


def _written(value: Any) -> Any:
    """Return a value as JSON takes it: itself, or a list of its kind and its parts."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    kind: str = type(value).__name__
    if type(value) in (tuple, list):
        parts = value
    elif type(value) is dict:
        parts = value.items()
    elif isinstance(value, _solution.Static):
        kind, parts = "static", [value.value]
    elif isinstance(value, jax.ShapeDtypeStruct):
        kind, parts = "shape", [value.shape, value.dtype.name]
    elif isinstance(value, Layout):
        form = value.tree.unflatten([0] * len(value.leaves))
        kind, parts = "layout", [form, value.leaves, value.dtype.name]
    elif isinstance(value, Grouping):
        kind, parts = "grouping", [value.shared.tolist(), value.private.tolist()]
    else:
        raise TypeError(
            f"This result holds a {kind} from its loss or its parameters, which jax.export cannot serialise. "
            "Return the fields that you need, such as sol.x and sol.success."
        )
    return [kind, *map(_written, parts)]


_READERS: dict[str, Any] = {
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "dict": lambda *pairs: dict(pairs),
    "static": _solution.Static,
    "shape": jax.ShapeDtypeStruct,
    "grouping": Grouping,
    "layout": lambda form, leaves, dtype: Layout(jax.tree.structure(form), leaves, np.dtype(dtype)),
}


def _read(written: Any) -> Any:
    return _READERS[written[0]](*map(_read, written[1:])) if isinstance(written, list) else written
