"""Pointing a warning at the user's line, however deep in jaxlm it arises."""

import inspect


def stacklevel() -> int:
    """Return the `stacklevel` of the nearest frame outside jaxlm, for the function that calls this."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxlm", "contextlib"):
        level, frame = level + 1, frame.f_back
    return level
