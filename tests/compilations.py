"""Counting what XLA compiles, and keeping a solve off NumPy."""

from unittest import mock

import jax
import pytest

from jaxlm._objective import stand_in

on_cpu_only = pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator has other budgets")

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: _events.append(name))


def compilations(function):
    """Return `function()`, and how many programs it compiled."""
    _events.clear()
    return function(), sum(name.endswith("backend_compile_duration") for name in _events)


def as_if_large():
    """Return a context in which a fit outside `jit` takes the compiled route, as a large one does."""
    return mock.patch.object(stand_in, "MAX_PARAMETERS", 0)
