"""JAX's optional checks are for the user's code. jaxlm's own runs without them.

It broadcasts against lanes, mixes masks with numbers, holds NaN for "none yet", and moves small fits to the
host. So `@unchecked` goes on each way in: the public functions, and the rules that JAX calls after they have
returned. `checked` goes round each call of a function of the user's.

The same ways in give matrix products their full precision, in the user's function too. By default a GPU or a
TPU keeps three digits of float32's seven, while every test for a minimum counts on all of them.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm._jaxpr.values import is_float

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Settings = dict[Any, Any]

# jaxlm's transfers are deliberate, so a guard against explicit ones stays in force.
_IMPLICIT = {"log": "allow", "disallow": "allow"}
# For each setting, the values that switch a check on, and what takes their place.
_RELAXED: Settings = {
    jax.numpy_rank_promotion: {"warn": "allow", "raise": "allow"},
    jax.numpy_dtype_promotion: {"strict": "standard"},
    jax.debug_nans: {True: False},
    jax.debug_infs: {True: False},
    jax.transfer_guard_host_to_device: _IMPLICIT,
    jax.transfer_guard_device_to_device: _IMPLICIT,
    jax.transfer_guard_device_to_host: _IMPLICIT,
}

_set_aside: contextvars.ContextVar[Settings | None] = contextvars.ContextVar("set_aside", default=None)


def unchecked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return a function of jaxlm's own that runs with the user's checks set aside."""

    @functools.wraps(function)
    def without_checks(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        users = {setting: setting.value for setting, checks in _RELAXED.items() if setting.value in checks}
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            if not users:
                return function(*args, **kwargs)
            with _applied({setting: _RELAXED[setting][value] for setting, value in users.items()}, users):
                return function(*args, **kwargs)

    return without_checks


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return a function of the user's that runs under the checks that are now set aside. Call it at once."""
    users = _set_aside.get()
    return function if users is None else _applied(users, None)(lambda *args, **kw: function(*args, **kw))


def forbids_nans() -> bool:
    """Tell whether the user has asked JAX to raise for a NaN in any result."""
    return jax.debug_nans.value or jax.debug_nans in (_set_aside.get() or ())


def forbids_infs() -> bool:
    """Tell whether the user has asked JAX to raise for an infinity in any result."""
    return jax.debug_infs.value or jax.debug_infs in (_set_aside.get() or ())


def padded_for_checks(tree: Result) -> Result:
    """Return a result whose empty places hold NaN, with zero there if `jax_debug_nans` would raise."""

    def padded(array: Any) -> Any:
        xp = jnp if isinstance(array, jax.Array) else np
        return xp.where(xp.isnan(array), xp.zeros_like(array), array)

    return (
        jax.tree.map(lambda leaf: padded(leaf) if is_float(leaf) else leaf, tree) if forbids_nans() else tree
    )


@contextlib.contextmanager
def _applied(settings: Settings, set_aside: Settings | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_set_aside.reset, _set_aside.set(set_aside))
        for setting, value in settings.items():
            stack.enter_context(setting(value))
        yield
