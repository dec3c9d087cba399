"""Arrays of given shapes that lie end to end in one vector."""

import math
from typing import Any

import numpy as np

Shapes = tuple[tuple[int, ...], ...]


def spans_of(shapes: Shapes) -> tuple[range, ...]:
    """Return where each array lies in the flat vector."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return tuple(map(range, ends[:-1], ends[1:]))


def unflattened(shapes: Shapes, flat: Any) -> list[Any]:
    """Split the last axis into the arrays."""
    pairs = zip(spans_of(shapes), shapes, strict=True)
    return [flat[..., span.start : span.stop].reshape(flat.shape[:-1] + shape)[()] for span, shape in pairs]
