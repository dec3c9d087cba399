"""Refusing errors whose matrices would not fit in memory, before any is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

# No machine is too small for this, so none need be asked.
_ALWAYS_FITS = 2**28
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_room(what: str, entries: Any, dtype: Any, remedy: str) -> None:
    """Raise if arrays of this many entries in all exceed the device's memory."""
    needed = entries * np.dtype(dtype).itemsize
    if not jax.export.is_symbolic_dim(needed) and needed > _ALWAYS_FITS and needed > (room := device_bytes()):
        raise ValueError(
            f"{what} would take about {needed / 2**30:,.1f} GiB, but the device has {room / 2**30:,.1f}. "
            + remedy
        )


@functools.cache
def device_bytes() -> float:
    """Return the memory of this process's devices, or infinity if the system does not tell."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    if all(limits):
        return sum(limits)  # type: ignore[arg-type]
    room = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        room = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        room = min(room, int(_CONTAINER_LIMIT.read_text()))
    return room
