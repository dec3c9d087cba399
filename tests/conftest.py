"""Tests run in 64-bit mode; float32 cases use float32 arrays or `jax.enable_x64(False)`."""

import gc
from pathlib import Path

import hypothesis
import jax
import pytest

from tests import quick_compilation

quick_compilation.switch_on()
jax.config.update("jax_enable_x64", True)

# Tracing makes millions of objects that live on. By default, collecting takes a tenth of the time.
gc.set_threshold(100_000, 20, 20)

hypothesis.settings.register_profile(
    "seeded", deadline=None, derandomize=True, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _room_for_more_code():
    """Drop compiled programs before their memory maps reach Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


_last = {"was_64_bit": True}


@pytest.fixture(autouse=True)
def _no_garbage_from_the_other_mode(request):
    """While a 64-bit trace of a NumPy array lives, JAX takes it for float64 in either mode.

    Late in a run a collection takes seconds, so it is made only where the mode changes.
    """
    is_64_bit = "default_mode" not in request.fixturenames
    if _last["was_64_bit"] and not is_64_bit:
        gc.collect()
    _last["was_64_bit"] = is_64_bit


@pytest.fixture
def default_mode():
    """Run as a program does that has not switched on 64-bit mode."""
    with jax.enable_x64(False):
        yield
