"""The forms in which a quadratic model holds its Hessian A."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm._linalg.factor import definite_inverse, triangular_factor, triangular_inverse
from jaxlm._linalg.lanes import (
    diagonal,
    diagonal_matrix,
    dot,
    every,
    largest,
    matvec,
    on_diagonal,
    outer,
    select,
    total,
    transpose,
    vecmat,
)
from jaxlm._linalg.spectrum import spectrum

# With a larger relative error than this, the sign of an inverse is in doubt.
MAX_INVERSE_ERROR = 1 / 8


class DenseInverse(NamedTuple):
    """The inverse S M S of a matrix over its free rows and columns, and zero in the others.

    Attributes:
      scale: the diagonal of S, which scales the matrix to a unit diagonal.
      root: 1 / S.
      matrix: M.
      definite: whether the matrix is positive definite, by a margin that rounding cannot fake.
    """

    scale: Array
    root: Array
    matrix: Array
    definite: Array

    def solve(self, vector: Array) -> Array:
        # XLA would repeat this product in every kernel that reads it, but never repeats a division.
        return vecmat(self.scale * vector, self.matrix) / self.root

    def diagonal(self) -> Array:
        return self.scale**2 * diagonal(self.matrix)


class Dense(NamedTuple):
    """A as it stands, shape (n, n, *lanes). Cheap, and good while its condition number is moderate."""

    matrix: Array

    def diagonal(self) -> Array:
        return diagonal(self.matrix)

    def times(self, vector: Array) -> Array:
        return vecmat(vector, self.matrix)

    def bound(self, scale: Array) -> Array:
        """Return an upper bound on the size of the eigenvalues of SAS, for S = diag(scale)."""
        return largest(scale * vecmat(scale, jnp.abs(self.matrix)))

    def invert(self, free: Array, shift: Array, rounding: float) -> DenseInverse:
        """Invert A + diag(shift) over the free parameters. `rounding` is A's relative error."""
        squares = self.diagonal() + shift
        # A diagonal entry that is not positive turns into NaN, and so fails the test below.
        root = jnp.sqrt(select(free, select(squares > 0, squares, jnp.nan), jnp.inf))
        scale = 1 / root
        inverse = definite_inverse(select(on_diagonal(self.matrix), 1, self.matrix * outer(scale)))
        definite = every(diagonal(inverse) * rounding + 0 * scale < MAX_INVERSE_ERROR)
        return DenseInverse(scale, root, inverse, definite)


class TriangularInverse(NamedTuple):
    """The inverse WW', as `DenseInverse` is used."""

    root: Array
    definite: Array

    def solve(self, vector: Array) -> Array:
        return matvec(self.root, vecmat(vector, self.root))

    def diagonal(self) -> Array:
        return total(transpose(self.root) ** 2)


class Triangular(NamedTuple):
    """A = R'R, for R of the Jacobian's QR factorisation. It serves as `Dense` does, with twice the digits."""

    factor: Array

    def diagonal(self) -> Array:
        return dot(self.factor, self.factor)

    def times(self, vector: Array) -> Array:
        return vecmat(matvec(self.factor, vector), self.factor)

    def bound(self, scale: Array) -> Array:
        return dot(scale**2, self.diagonal())

    def invert(self, free: Array, shift: Array, rounding: float) -> TriangularInverse:
        scale = select(free, 1 / jnp.sqrt(self.diagonal() + shift), 0)
        damping = diagonal_matrix(select(free, jnp.sqrt(shift) * scale, 1))
        root = triangular_inverse(
            triangular_factor(transpose(jnp.concatenate([self.factor * scale, damping])))
        )
        definite = every(jnp.sqrt(dot(root, root)) * rounding < MAX_INVERSE_ERROR)
        return TriangularInverse(root * scale[:, None], definite)


class Eigenbasis(NamedTuple):
    """Directions W in which a Hessian is diagonal, over the free parameters.

    Attributes:
      directions: W. Its columns have unit length in the scale that was asked for, or are zero.
      values: the diagonal of W'AW; 1 for a column of zeros.
      squares: the part of it that comes from J'J.
      second_norm: the Frobenius norm of the rest.
    """

    directions: Array
    values: Array
    squares: Array
    second_norm: Array | float


class Factored(NamedTuple):
    """A = J'J + S, in units that keep its entries in range, and with the digits that J'J would lose.

    Attributes:
      norms: the root of its diagonal, or of that of J'J or of |S|, whichever is larger.
      factor: R of the Jacobian's QR factorisation, over `factor_scale`; None for a scalar objective.
      factor_scale: a number for each column.
      second: S over `second_scale` on both sides. It is zero in a Gauss-Newton model, or None if unwanted.
      second_scale: a number for each row and column.
    """

    norms: Array
    factor: Array | None
    factor_scale: Array
    second: Array | None
    second_scale: Array

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Factored":
        norms = jnp.sqrt(jnp.abs(diagonal(matrix)))
        return cls(norms, None, norms, matrix, jnp.ones_like(norms))

    def with_second(self, second: Array, scale: Array) -> "Factored":
        """Add S, over `scale` on both sides, to a Gauss-Newton model."""
        norms = jnp.maximum(self.norms, jnp.sqrt(jnp.abs(diagonal(second))) * scale)
        return self._replace(norms=norms, second=second, second_scale=scale)

    def times(self, vector: Array) -> Array:
        assert self.second is not None
        product = self.second_scale * vecmat(self.second_scale * vector, self.second)
        if self.factor is None:
            return product
        return product + self.factor_scale * vecmat(
            matvec(self.factor, self.factor_scale * vector), self.factor
        )

    def eigenbasis(self, free: Array | None, x_unit: Array) -> Eigenbasis:
        """Diagonalise A over the free parameters, or over all, with x measured in `x_unit`."""

        def finite(matrix: Array) -> Array:
            return select(jnp.isfinite(matrix), matrix, 0)

        x_unit = x_unit if free is None else select(free, x_unit, 0)
        factor, second, ratio = self.factor, self.second, self.second_scale * x_unit
        factor = None if factor is None else finite(factor * (self.factor_scale * x_unit))
        second = None if second is None else finite(second * ratio[:, None] * ratio[None])
        values, squares, vectors = spectrum(factor, second)
        if free is not None:
            # The parameters that are not free span a null space, which may be mixed with a true one.
            inside = total(select(free[:, None], vectors, 0) ** 2) > 1 / (2.0 * values.shape[0])
            values, vectors = select(inside, values, 1), select(inside, vectors, 0)
        second_norm = 0.0 if second is None else jnp.sqrt(jnp.sum(second**2, axis=(0, 1)))
        return Eigenbasis(vectors * x_unit[:, None], values, squares, second_norm)
