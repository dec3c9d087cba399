"""Pointing a warning at the user's line, however deep in jaxlm it arises."""

import inspect


def stacklevel(*beyond: str) -> int:
    """Return the `stacklevel` of the nearest frame outside jaxlm and these packages, for the caller."""
    level, frame, passed = 0, inspect.currentframe(), ("jaxlm", "contextlib", *beyond)
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in passed:
        level, frame = level + 1, frame.f_back
    return level
