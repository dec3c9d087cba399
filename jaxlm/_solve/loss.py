"""The options `loss` and `f_scale`: one of each, or a prefix of the residuals' tree."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm._jaxpr.program import Program, stage
from jaxlm._jaxpr.settings import checked
from jaxlm._jaxpr.values import is_traced
from jaxlm._objective.losses import LOSSES, ByPart, Rho, from_zero
from jaxlm._solution import Setup
from jaxlm._solve.options import check_choice, check_number, suggestion
from jaxlm._solve.parameters import children_of
from jaxlm._solve.scipy_loss import from_three_rows


class Loss(NamedTuple):
    """ρ, the arrays that it closed over, its scale, and the option as a solution remembers it.

    With `ByPart`, each of the others has an entry for each part.
    """

    rho: Rho | ByPart | None
    data: tuple[Any, ...]
    f_scale: Any
    option: Any


# Gives the loss of residuals that have this tree of shapes.
LossOf = Callable[[Any], Loss]


@dataclasses.dataclass(frozen=True)
class _Entry:
    """One name or function in `loss`, staged. It is no pytree."""

    rho: Rho | None
    data: tuple[Any, ...]
    option: Any


class _Part(NamedTuple):
    """Neighbouring leaves of the residuals, which share an entry of each option."""

    entry: _Entry
    f_scale: Any
    leaves: int


_LINEAR = _Entry(None, (), "linear")


def no_loss(residuals: Any) -> Loss:
    """Return the loss of plain least squares."""
    return Loss(None, (), None, "linear")


def resolve_loss(loss: Any, f_scale: Any, dtype: Any) -> LossOf:
    """Check the entries of both options, and stage the user's own losses."""
    scales = _map_entries(functools.partial(check_number, dtype=dtype, positive=True), "f_scale", f_scale)
    entries = _map_entries(functools.partial(_entry, dtype=dtype), "loss", loss)
    defaults = _LINEAR, check_number("f_scale", 1, dtype)
    return lambda residuals: _joined(list(_parts(residuals, (entries, scales), defaults, "")))


def remembered_loss(setup: Setup, dtype: Any) -> LossOf:
    """Return the loss that a solution was found under."""
    option = setup.loss.value
    if type(option) is not tuple:
        return resolve_loss(option, 1.0 if setup.f_scale is None else setup.f_scale, dtype)
    parts = [
        _Part(_entry("loss", own, dtype), check_number("f_scale", f_scale, dtype), leaves)
        for (own, leaves), f_scale in zip(option, setup.f_scale, strict=True)
    ]
    return lambda _: _joined(parts)


def _map_entries(function: Callable[[str, Any], Any], name: str, option: Any) -> Any:
    return jax.tree.map_with_path(
        lambda path, entry: function(name + jax.tree_util.keystr(path), entry),
        option,
        is_leaf=lambda node: node is None or callable(node),
    )


def _parts(node: Any, options: Sequence[Any], defaults: Sequence[Any], path: str) -> Iterator[_Part]:
    """Descend a node of the residuals until both options have one entry for it."""
    if jax.tree_util.all_leaves(options):
        if leaves := len(jax.tree.leaves(node)):
            yield _Part(options[0], options[1], leaves)
        return
    children = children_of(node)
    spread = [
        _by_child(name + path, option, default, node, children)
        for name, option, default in zip(("loss", "f_scale"), options, defaults, strict=True)
    ]
    for key, child in children.items():
        yield from _parts(child, [each[key] for each in spread], defaults, f"{path}[{key!r}]")


def _by_child(where: str, option: Any, default: Any, node: Any, children: dict[Any, Any]) -> dict[Any, Any]:
    if jax.tree_util.all_leaves([option]):
        return dict.fromkeys(children, option)
    given = children_of(option)
    if not children:
        raise ValueError(
            f"{where} has entries for {list(given)}, but the residuals are one array there (as a list of "
            "scalars is). Pass one value, or return the parts as a dict or a tuple of arrays."
        )
    if isinstance(option, Mapping):
        if unknown := [key for key in given if key not in children]:
            raise ValueError(
                f"{where} names {unknown}, which the residuals do not have. Their names are {list(children)}."
                + suggestion(str(unknown[0]), map(str, children))
            )
        return dict.fromkeys(children, default) | given
    if type(option) in (tuple, list) and isinstance(node, tuple | list) and len(given) == len(children):
        return dict(zip(children, given.values(), strict=True))
    if given.keys() != children.keys():
        raise ValueError(
            f"{where} does not match the structure of the residuals. "
            f"Pass one value, or entries for {list(children)}."
        )
    return given


def _joined(parts: list[_Part]) -> Loss:
    entry, f_scale, _ = parts[0]
    if len(parts) == 1:
        return Loss(entry.rho, entry.data, f_scale if entry.rho or is_traced(f_scale) else None, entry.option)
    if not any(part.entry.rho for part in parts):
        return no_loss(None)
    return Loss(
        ByPart(tuple(part.entry.rho for part in parts), tuple(part.leaves for part in parts)),
        tuple(part.entry.data for part in parts),
        tuple(part.f_scale for part in parts),
        tuple((part.entry.option, part.leaves) for part in parts),
    )


def _entry(name: str, loss: Any, dtype: Any) -> _Entry:
    if not callable(loss):
        return _Entry(LOSSES[check_choice(name, loss, LOSSES, "a function rho(z)")], (), loss)
    try:
        program, constants = _stage_loss(name, loss, dtype)
    except Exception:
        if (rho_of_rows := from_three_rows(loss, dtype)) is None:
            raise
        program, constants = _stage_loss(name, rho_of_rows, dtype)
    return _Entry(program, constants, loss)


def _stage_loss(name: str, loss: Any, dtype: Any) -> tuple[Program, tuple[Any, ...]]:
    def one_value(z: Array) -> Array:
        value = jnp.asarray(checked(loss)(z))
        if value.shape != ():
            raise ValueError(
                f"{name} returned shape {value.shape} for one z. Return rho(z) alone; or as in SciPy, for a "
                "vector z, three rows: rho and its two derivatives."
            )
        return value.astype(dtype)

    try:
        return stage(lambda z: from_zero(one_value, z), jax.ShapeDtypeStruct((), dtype), reads=(loss,))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} could not be traced. Write rho(z) with jax.numpy, and jnp.where for `if`."
        ) from error
