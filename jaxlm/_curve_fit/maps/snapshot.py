"""The arguments of a call as they were, for maps that use them later: lazily, or for one pixel."""

import dataclasses
from typing import Any

from jaxlm._curve_fit.request import Request
from jaxlm._jaxpr.captured import Captured


class Snapshot:
    """A request whose functions keep the variables and the small arrays that they read when this was made."""

    def __init__(self, request: Request) -> None:
        self._names = [field.name for field in dataclasses.fields(request)]
        self._captured = Captured(*(getattr(request, name) for name in self._names)).keep_arrays()

    def request(self) -> Request:
        return Request(**dict(zip(self._names, self._captured.as_it_was(), strict=True)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.request(),)
