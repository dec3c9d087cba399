"""A Hessian with a dense corner for the shared parameters, a block for each group, and their edges.

It serves as `Dense` does. The groups are eliminated first, which leaves the corner's Schur complement.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm._linalg.factor import definite_root
from jaxlm._linalg.hessians import MAX_INVERSE_ERROR
from jaxlm._linalg.lanes import (
    diagonal,
    dot,
    every,
    inner,
    largest,
    matvec,
    on_diagonal,
    outer,
    transpose,
    vecmat,
)
from jaxlm._sparsity.groups import Grouping


class ArrowInverse(NamedTuple):
    """The inverse S R R' S, for S = diag(scale) and the triangular R = [[V, 0], [-W F V, W]].

    Attributes:
      grouping: where the parameters lie.
      scale: see `DenseInverse`.
      corner: V, the root of the inverse of the Schur complement.
      edges: F, which is W' times the edges.
      blocks: W, the roots of the inverses of the blocks.
      definite: see `DenseInverse`.
    """

    grouping: Grouping
    scale: Array
    corner: Array
    edges: Array
    blocks: Array
    definite: Array

    def solve(self, vector: Array) -> Array:
        shared, private = self.grouping.split(self.scale * vector)
        private = vecmat(private, self.blocks)
        shared = matvec(self.corner, vecmat(shared - _over_groups(private, self.edges), self.corner))
        private = matvec(self.blocks, private - matvec(self.edges, shared[:, None]))
        return self.scale * self.grouping.join(shared, private)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arrow:
    """A, for s shared parameters and groups of width w. The groups come just before the lanes.

    Attributes:
      corner: shape (s, s, *lanes).
      edges: shape (w, s, groups, *lanes).
      blocks: shape (w, w, groups, *lanes).
      grouping: where the parameters lie.
    """

    corner: Array
    edges: Array
    blocks: Array
    grouping: Grouping = dataclasses.field(metadata={"static": True})

    def diagonal(self) -> Array:
        return self.grouping.join(diagonal(self.corner), diagonal(self.blocks))

    def copies(self) -> np.ndarray:
        """Return how many parameters play the part that each does: 1, or one in every group."""
        counts = np.where(self.grouping.labels < 0, 1, self.grouping.private.shape[1])
        return counts.reshape(-1, *[1] * (self.corner.ndim - 2)).astype(self.corner.dtype)

    def times(self, vector: Array) -> Array:
        shared, private = self.grouping.split(vector)
        return self.grouping.join(
            vecmat(shared, self.corner) + _over_groups(private, self.edges),
            vecmat(private, self.blocks) + matvec(self.edges, shared[:, None]),
        )

    def bound(self, scale: Array) -> Array:
        return largest(scale * jax.tree.map(jnp.abs, self).times(scale))

    def scaled(self, scale: Array) -> "Arrow":
        """Return SAS, for S = diag(scale). A scale of zero leaves a zero, even of NaN."""
        shared, private = self.grouping.split(scale)
        factors = Arrow(
            outer(shared), private[:, None] * shared[None, :, None], outer(private), self.grouping
        )
        return jax.tree.map(lambda part, factor: jnp.where(factor == 0, 0, part * factor), self, factors)

    def invert(self, free: Array, shift: Array, rounding: float) -> ArrowInverse:
        squares = self.diagonal() + shift
        scale = jnp.where(free, 1 / jnp.sqrt(jnp.where(squares > 0, squares, jnp.nan)), 0)
        unit = self.scaled(scale)
        blocks = definite_root(jnp.where(on_diagonal(unit.blocks), 1, unit.blocks))
        edges = inner(blocks, unit.edges)
        complement = jnp.where(on_diagonal(unit.corner), 1, unit.corner) - jnp.sum(
            inner(edges, edges), axis=2
        )
        corner = definite_root(complement)
        # The diagonal of the inverse tells how far rounding is magnified.
        rows = transpose(inner(transpose(edges), corner[:, :, None]))
        rows = jnp.concatenate([inner(transpose(rows), transpose(blocks)), transpose(blocks)])
        magnified = self.grouping.join(dot(transpose(corner), transpose(corner)), dot(rows, rows))
        definite = every(magnified * rounding + 0 * scale < MAX_INVERSE_ERROR)
        return ArrowInverse(self.grouping, scale, corner, edges, blocks, definite)


def _over_groups(private: Array, edges: Array) -> Array:
    return jnp.sum(vecmat(private, edges), axis=1)
