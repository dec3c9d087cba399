"""The cotangents of all the residuals at once, without their zeros.

Reverse mode carries one cotangent for each row. If a row depends on one point alone, its cotangent is zero at
every other point, so those of all rows fit in a single array. A *term* is a stack of such arrays, shape
(layers, *shape), with *labels* that broadcast to it: one more than the row to which each entry belongs, or 0
where it belongs to none. A row's cotangent is the sum of the entries with its label.

Take 100 points, 3 outputs and 20 hidden units. At the outputs, one layer of shape (100, 3) has the labels 1
to 300. At the hidden units there are three layers of shape (100, 20), with labels of shape (3, 100, 1). At
a matrix of weights each of the 300 rows has a layer, and its labels have shape (300, 1, 1).
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._sparsity.groups import picked

# Each term takes its own way through the program, so more than this would be slow to trace and compile.
_MAX_TERMS = 32


class EntangledError(Exception):
    """The rows cannot be followed through this program."""


class Term(NamedTuple):
    """Labels and values, of one rank. The labels have length 1 along every axis that they do not vary on."""

    labels: np.ndarray
    values: Array

    @classmethod
    def of(cls, labels: np.ndarray, values: Array) -> "Term":
        """Return a term with the shortest labels, and one layer a row, in order, if they vary on no axis."""
        for axis in range(1, labels.ndim):
            # An entry without a label is zero, so it may take any.
            largest = labels.max(axis, keepdims=True, initial=0)
            labels = largest if np.all((labels == largest) | (labels == 0)) else labels
        if labels.size != len(labels):
            return cls(labels, values)
        rows, first, places = np.unique(labels.ravel(), return_index=True, return_inverse=True)
        used = rows > 0
        if np.count_nonzero(labels) > np.count_nonzero(used):
            values, first = jax.ops.segment_sum(values, places, len(rows)), np.arange(len(rows))
        return cls(rows[used].reshape(-1, *labels.shape[1:]), _layers(values, first[used]))

    @property
    def axes(self) -> list[int]:
        """The axes along which the labels vary, not counting that of the layers."""
        return [axis for axis, length in enumerate(self.labels.shape[1:]) if length != 1]

    def spread(self, axes: Iterable[int]) -> "Term":
        """Return an equal term whose labels do not vary along these axes. That takes more layers."""
        axes = set(axes) & set(self.axes)
        if not axes:
            return self
        rank, count = self.labels.ndim, len(self.labels)
        if axes == set(self.axes):
            span = int(self.labels.max()) + 1
            pairs = np.unique(np.arange(count)[:, None] * span + self.labels.reshape(count, -1))
            layers, rows = np.divmod(pairs[pairs % span > 0], span)
            labels = rows.astype(self.labels.dtype).reshape(-1, *[1] * (rank - 1))
            own = _layers(jnp.asarray(self.labels), layers) == labels
            return Term.of(labels, jnp.where(own, _layers(self.values, layers), 0))
        axis = 1 + axes.pop()
        length = self.labels.shape[axis]
        labels = np.expand_dims(np.moveaxis(self.labels, axis, 0), axis + 1)
        own = jnp.expand_dims(jnp.eye(length, dtype=bool), [a for a in range(1, rank + 1) if a != axis + 1])
        return Term.of(stacked(labels, 2), stacked(jnp.where(own, self.values, 0), 2)).spread(axes)


def stacked(array: Any, count: int) -> Any:
    """Join the first `count` axes into one of layers."""
    return array.reshape(np.prod(array.shape[:count], dtype=int), *array.shape[count:])


def _layers(array: Array, places: np.ndarray) -> Array:
    if len(places) and np.all(np.diff(places) == 1):
        return array[places[0] : places[-1] + 1]
    return picked(array, places.astype(np.int32))


class Cotangents(NamedTuple):
    """A sum of terms. As a pytree it has the labels in its structure, so loops and branches can carry it."""

    by_labels: dict[tuple[tuple[int, ...], bytes], Array]

    @classmethod
    def of(cls, terms: Iterable[Term]) -> "Cotangents":
        sums: dict[tuple[tuple[int, ...], bytes], Array] = {}
        for labels, values in terms:
            if labels.any() and values.size:
                key = labels.shape, labels.astype(np.int32).tobytes()
                sums[key] = sums[key] + values if key in sums else values
        if len(sums) > _MAX_TERMS:
            raise EntangledError
        return cls(sums)

    @classmethod
    def of_residuals(cls, residuals: Array) -> "Cotangents":
        """Return the identity."""
        return cls.of([Term.of(np.arange(1, residuals.size + 1)[None], jnp.ones_like(residuals)[None])])

    def terms(self) -> Iterator[Term]:
        for (shape, labels), values in self.by_labels.items():
            yield Term(np.frombuffer(labels, np.int32).reshape(shape), values)

    def matrix(self, rows: int, width: int, dtype: Any) -> Array:
        """Return the cotangents of a vector as the rows of a matrix."""
        terms = sorted((term.spread([0]) for term in self.terms()), key=lambda term: term.labels[0, 0])
        if sum(len(term.labels) for term in terms) == rows:
            labels, values = zip(*terms, strict=True)
            terms = [Term.of(np.concatenate(labels), jnp.concatenate(values))]
        if len(terms) == 1 and len(terms[0].labels) == rows:
            return terms[0].values
        return functools.reduce(
            lambda matrix, term: matrix.at[term.labels[:, 0] - 1].add(term.values, unique_indices=True),
            terms,
            jnp.zeros((rows, width), dtype),
        )
