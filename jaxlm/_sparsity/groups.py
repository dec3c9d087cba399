"""A few parameters that any row may read, and small groups of which each row reads at most one."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._jaxpr.program import CACHE_SIZE, Program
from jaxlm._jaxpr.structure import WIDEST
from jaxlm._jaxpr.values import is_array, is_key, is_traced
from jaxlm._sparsity.reads import MAX_READS, find_reads

MAX_SHARED = MAX_READS - WIDEST
# The rows of each group are padded to one length, if the longest exceeds the mean by at most this share.
_MAX_PADDING = 0.5


class Grouping:
    """Where the parameters of a flat vector belong. Equal groupings share compiled code.

    Attributes:
      shared: the places of the shared parameters, shape (s,).
      private: those of the others, shape (width, groups). A narrower group is padded with -1.
      labels: each parameter's group, or -1 if it is shared.
    """

    def __init__(self, shared: Any, private: Any) -> None:
        self.shared, self.private = np.asarray(shared, np.int32), np.asarray(private, np.int32)
        places = np.concatenate([self.shared, self.private.ravel()])
        self._order = np.argsort(places)[np.sum(places < 0) :].astype(np.int32)
        beyond = self._order - len(self.shared)
        self.labels = np.where(beyond < 0, -1, beyond % self.private.shape[1])
        self._key = self.private.shape, places.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Grouping, (self.shared, self.private)

    @property
    def colours(self) -> int:
        """The number of directions whose products give the whole Jacobian."""
        return len(self.shared) + len(self.private)

    def seeds(self, dtype: Any) -> np.ndarray:
        """Return those directions: one for each shared parameter, then one for each row of `private`."""
        seeds = np.zeros((self.colours, len(self.labels)), dtype)
        for seed, places in zip(seeds, [*self.shared[:, None], *self.private], strict=True):
            seed[places[places >= 0]] = 1
        return seeds

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return the entries at `shared` and at `private`, with zeros for padding."""
        private = picked(vector, np.maximum(self.private, 0))
        if np.any(self.private < 0):
            present = (self.private >= 0).reshape(self.private.shape + (1,) * (vector.ndim - 1))
            private = jnp.where(present, private, jnp.zeros((), vector.dtype))
        return picked(vector, self.shared), private

    def join(self, shared: Array, private: Array) -> Array:
        """Undo `split`."""
        return picked(jnp.concatenate([shared, private.reshape(-1, *shared.shape[1:])]), self._order)


def picked(array: Array, index: Any) -> Array:
    """Gather along the first axis, by indices that are known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Pieces(NamedTuple):
    """The rows of the residuals, cut into pieces of one length that each belong to one group.

    Attributes:
      rows: shape (pieces, length), padded with -1. None if they are in order, and fill every piece.
      owners: the group of each piece. None if each group has just one.
    """

    rows: Any
    owners: Any


class Structure(NamedTuple):
    """What `find_structure` found. `longest` is about the most rows that a group has, rounded up."""

    grouping: Grouping
    pieces: Pieces
    longest: int


def find_structure(program: Program, data: Sequence[Any] | None) -> Structure | None:
    """Return the groups of a program's parameters, if it has any. Indices are read from `data`, if given."""
    return _analysis(program, _structure, program.argument_shapes[-1].size)(data)


def keeps_to_groups(program: Program, data: Sequence[Any], grouping: Grouping) -> bool:
    """Tell whether each entry of a program's value reads at most one of these groups."""
    return bool(_analysis(program, _keeps_to_groups, grouping)(data))


class _Analysis:
    """A function of a program's reads, which is repeated only if an index that it used has changed."""

    def __init__(self, program: Program, analyse: Callable[[np.ndarray], Any]) -> None:
        self._program, self._analyse = program, analyse
        self._last: tuple[dict[int, bytes | None], Any] | None = None

    def __call__(self, data: Sequence[Any] | None) -> Any:
        """Return the result, or None if the reads are too many."""
        last = self._last
        if last is not None and all(_digest(_known(data, place)) == seen for place, seen in last[0].items()):
            return last[1]
        digests = {}

        def argument(place: int) -> np.ndarray | None:
            value = _known(data, place)
            digests[place] = _digest(value)
            return value

        reads = find_reads(self._program, argument)
        result = None if reads is None else self._analyse(reads)
        self._last = digests, result
        return result


@functools.lru_cache(maxsize=CACHE_SIZE)
def _analysis(program: Program, analyse: Callable[..., Any], given: Hashable) -> _Analysis:
    return _Analysis(program, lambda reads: analyse(reads, given))


def _known(data: Sequence[Any] | None, place: int) -> np.ndarray | None:
    if data is None or is_traced(data[place]) or is_array(data[place]) and is_key(data[place]):
        return None
    return np.asarray(jax.device_get(data[place]))


def _digest(value: np.ndarray | None) -> bytes | None:
    return None if value is None else hashlib.sha256(value.tobytes()).digest()


def _keeps_to_groups(reads: np.ndarray, grouping: Grouping) -> bool:
    labels = np.concatenate([[-1], grouping.labels])[reads]
    return bool(np.all((labels < 0) | (labels == labels.max(axis=0))))


def _structure(reads: np.ndarray, size: int) -> Structure | None:
    """Share the parameters that the most kinds of row read, and as many as leave the fewest colours."""
    changes = np.append(True, np.any(reads[:, 1:] != reads[:, :-1], axis=0))
    runs = reads[:, changes]
    # Rows that are alike count once. A collision could only make this choice a worse one.
    codes = functools.reduce(
        lambda code, slot: code * np.uint64(0x9E3779B97F4A7C15) + slot, runs.astype(np.uint64)
    )
    counts = np.bincount(runs[:, np.unique(codes, return_index=True)[1]].ravel(), minlength=size + 1)[1:]
    ranking = np.argsort(-counts, kind="stable")
    drops = 1 + np.flatnonzero(np.diff(counts[ranking[: MAX_SHARED + 1]]))
    best: Any = None
    for count in sorted({1, *drops.tolist()}, reverse=True):
        labels = _components(runs, size, ranking[:count])
        if labels is None or (width := np.bincount(labels[labels >= 0]).max()) > WIDEST:
            break
        best = (count + width, labels) if best is None or count + width <= best[0] else best
    if best is None:
        return None
    labels = best[1]
    # A row that reads no group may go with any.
    of_runs = np.maximum(np.concatenate([[-1], labels])[runs].max(axis=0), 0)
    owners, groups = of_runs[np.cumsum(changes) - 1], labels.max() + 1
    private = np.flatnonzero(labels >= 0)
    places = _in_pieces(labels[private], groups, np.bincount(labels[private]).max())[0].T
    grouping = Grouping(np.flatnonzero(labels < 0), np.where(places < 0, -1, private[places]))
    longest = int(np.bincount(owners).max())
    return Structure(grouping, _pieces(owners, groups, longest), 1 << (longest - 1).bit_length())


def _pieces(owners: np.ndarray, groups: int, longest: int) -> Pieces:
    """Cut the rows into pieces. Their sizes are coarse, so that most new indices compile nothing."""
    if np.array_equal(owners, np.arange(len(owners)) // longest) and len(owners) == groups * longest:
        return Pieces(None, None)
    mean = len(owners) / groups
    if longest <= (1 + _MAX_PADDING) * mean:
        return Pieces(_in_pieces(owners, groups, _coarse(longest))[0], None)
    rows, of_pieces = _in_pieces(owners, groups, max(int(_MAX_PADDING * mean), 1))
    more = 0, _coarse(len(rows)) - len(rows)
    return Pieces(np.pad(rows, (more, (0, 0)), constant_values=-1), np.pad(of_pieces, more, "edge"))


def _coarse(count: int) -> int:
    """Round up to a power of two, or to three quarters of one."""
    unit = 1 << max(count.bit_length() - 2, 0)
    return -(-count // unit) * unit


def _components(reads: np.ndarray, size: int, shared: np.ndarray) -> np.ndarray | None:
    """Number the sets of parameters that rows connect, but for the shared ones. None if one is long."""
    is_private = np.ones(size + 1, bool)
    is_private[0] = is_private[shared + 1] = False
    reads = np.array([slot for slot in np.where(is_private[reads], reads, 0) if slot.any()] or reads[:1] * 0)
    labels = np.arange(size + 1, dtype=np.int32)
    for _ in range(WIDEST):
        labels[0] = size + 1
        former, least = labels[1:].copy(), labels[reads].min(axis=0)
        for slot in reads:
            np.minimum.at(labels, slot, least)
        if np.array_equal(former, labels[1:]):
            labels[is_private] = np.unique(labels[is_private], return_inverse=True)[1]
            return np.where(is_private, labels, -1)[1:]
    return None


def _in_pieces(owners: np.ndarray, groups: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Lay out the places of `owners` in rows of this length, at least one for each group, in order."""
    counts, order = np.bincount(owners, minlength=groups), np.argsort(owners, kind="stable")
    pieces = np.maximum(-(-counts // length), 1)
    gaps = (np.cumsum(pieces) - pieces) * length - (np.cumsum(counts) - counts)
    places = np.full(pieces.sum() * length, -1, np.int32)
    places[np.arange(len(owners)) + gaps[owners[order]]] = order
    return places.reshape(-1, length), np.repeat(np.arange(groups, dtype=np.int32), pieces)
