"""Reading chosen pixels of a column, a few at a time."""

import dataclasses
from typing import Any

import numpy as np

from jaxlm._curve_fit.maps.pixels import Column


@dataclasses.dataclass(frozen=True)
class Rows:
    """The pixels of a column at these flat places, in rising order, as an array that `batch` can slice.

    Attributes:
      missing: what a NaN turns into. Masked numbers become NaN.
      check: raises for the values that are not allowed, if any.
    """

    column: Column
    image: tuple[int, ...]
    places: np.ndarray
    dtype: np.dtype
    missing: float = np.nan
    check: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.places), *self.column.item_shape

    def __getitem__(self, index: Any) -> np.ndarray:
        rows = read(self.column, self.image, self.places[index]).astype(self.dtype)
        if self.check:
            self.check(rows)
        values = np.ma.getdata(rows)
        return np.where(np.ma.getmaskarray(rows), np.nan, np.where(np.isnan(values), self.missing, values))


def read(column: Column, image: tuple[int, ...], places: np.ndarray) -> Any:
    """Return a row for each of these pixels. Of a store, only the box around them is read."""
    indices = np.unravel_index(places, image)
    ranges = iter([slice(int(index.min()), int(index.max()) + 1) for index in indices])
    axes = range(len(column.source.shape))
    box = column.source[tuple(slice(None) if axis in column.inner else next(ranges) for axis in axes)]
    return column.image_first(np.asanyarray(box))[tuple(index - index.min() for index in indices)]


def has_data(column: Column, image: tuple[int, ...]) -> np.ndarray:
    """Tell for each pixel of a masked array whether any of its points is not masked."""
    mask = np.ma.getmask(column.source)
    return np.ones(image, bool) if mask is np.ma.nomask else ~mask.all(axis=column.inner)
