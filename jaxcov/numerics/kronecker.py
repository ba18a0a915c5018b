"""A Kronecker product plus noise, in the basis of its factors' eigenvectors.

Eigenvectors have no derivative where eigenvalues repeat, as they do on a symmetric network, and to
within rounding for any smooth kernel. So the basis is held constant. Each factor is diagonal in
it, but its derivatives are not, and those are all that is differentiated.
"""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxcov.numerics import linalg
from jaxcov.numerics.xla.batches import one_after
from jaxcov.numerics.xla.blocked import map_blocks

# Entries in the columns that are worked on at once: 8 MB in float64.
_PART_ENTRIES = 2**20


class Rows(eqx.Module):
    """Rows of a Kronecker product: every combination of a row from each of `matrices`.

    If `paired`, they are only the combinations of first rows, of second rows, and so on.
    """

    matrices: Sequence[Inexact[Array, "m n"]]
    paired: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        rows, columns = zip(*(matrix.shape for matrix in self.matrices), strict=True)
        return rows[0] if self.paired else math.prod(rows), math.prod(columns)

    @property
    def part(self) -> int:
        """How many columns to multiply at once."""
        rows, columns = self.shape
        held = rows * columns // self.matrices[0].shape[1] if self.paired else rows
        return max(_PART_ENTRIES // max(held, columns), 1)

    def __getitem__(self, index: Int[Array, " b"]) -> "Rows":
        counts = [len(matrix) for matrix in self.matrices]
        each = [index] * len(counts) if self.paired else jnp.unravel_index(index, counts)
        return Rows([matrix[i] for matrix, i in zip(self.matrices, each, strict=True)], True)

    def __matmul__(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "m k"]:
        first, *others = self.matrices
        if self.paired:
            values = _product(first, columns.reshape(first.shape[1], -1))
            for matrix in others:
                values = jnp.sum(matrix[..., None] * values.reshape(*matrix.shape, -1), axis=1)
            return values
        # Each step multiplies the axis at one end and moves it to the other, which is one product
        # of matrices. It begins at the end that shrinks more, to keep the intermediates small.
        growth = [matrix.shape[0] / matrix.shape[1] for matrix in self.matrices]
        if np.cumprod(growth).max() <= np.cumprod(growth[::-1]).max():
            values = columns
            for matrix in self.matrices:
                values = _product(values.reshape(matrix.shape[1], -1).T, matrix.T)
            return values.reshape(columns.shape[1], self.shape[0]).T
        values = columns.T
        for matrix in self.matrices[::-1]:
            values = _product(matrix, values.reshape(-1, matrix.shape[1]).T)
        return values.reshape(self.shape[0], columns.shape[1])

    def adjoint(self) -> Inexact[Array, "n m"]:
        """The conjugate transpose of paired rows, written out."""
        return functools.reduce(
            lambda left, right: (left[:, None] * right[None]).reshape(-1, left.shape[1]),
            [matrix.conj().T for matrix in self.matrices],
        )


class KroneckerMatrix(eqx.Module):
    """`K = kron(A, B, ..., C) + kron(I, diag(noise))`, where `C` and `noise` are by output.

    With `T` the Kronecker product of `bases`, `T' K T` is diagonal. It is the Kronecker product of
    `factors`, plus `noise` in each block of outputs.
    """

    bases: tuple[Inexact[Array, "n n"], ...]
    factors: tuple[Inexact[Array, "n n"], ...]
    noise: Float[Array, "m m"]
    log_scale: Float[Array, ""]
    """`log det K` less that of `T' K T`."""

    def __init__(self, matrices: Sequence[Array], noise: Float[Array, " m"]) -> None:
        *along_axes, outputs = matrices
        bases, factors = [], []
        one = mean = jnp.ones((), noise.dtype)
        for matrix in along_axes:
            # Under vmap, two decompositions at once could deadlock, so each waits for the last.
            vectors, values = lax.linalg.eigh(one * lax.stop_gradient(matrix))
            one, mean = one_after(values), mean * values.mean()
            bases.append(vectors)
            diagonal = jnp.diag(values).astype(matrix.dtype)
            factors.append(with_derivatives(diagonal, _congruent(vectors, matrix)))
        # The two matrices between outputs are diagonalised together. Whitening by their sum allows
        # either to be singular.
        noises = jnp.diag(noise)
        root = linalg.cholesky(lax.stop_gradient(mean * outputs + noises))
        whitener = linalg.whiten(root, jnp.eye(len(root), dtype=root.dtype)).T
        share = _congruent(whitener, lax.stop_gradient(noises))
        basis = linalg.matmul(whitener, lax.linalg.eigh(share)[0])
        self.bases, self.factors = (*bases, basis), (*factors, _congruent(basis, outputs))
        self.noise = _congruent(basis, noises)
        self.log_scale = math.prod(map(len, along_axes)) * linalg.log_determinant(root)

    @property
    def eigenvalues(self) -> Float[Array, "*shape"]:
        """The diagonal of `T' K T`, with an axis for each factor."""
        signal = _outer([jnp.diagonal(factor).real for factor in self.factors])
        return signal + jnp.broadcast_to(jnp.diagonal(self.noise), signal.shape)

    def to_basis(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        """`T' columns`."""
        return Rows([basis.conj().T for basis in self.bases]) @ columns

    def divide(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        """`inv(T' K T) columns`, so that `inv(K) b` is `T divide(T' b)`."""
        diagonal = lax.stop_gradient(self.eigenvalues).reshape(-1, 1)

        def times(x: Array) -> Array:
            blocks = x.reshape(-1, len(self.noise), x.shape[1])
            noise = jnp.sum(self.noise[None, :, :, None] * blocks[:, None], axis=2)
            return Rows(self.factors) @ x + noise.reshape(x.shape)

        def solve(_: object, b: Array) -> Array:
            return b / diagonal

        return lax.custom_linear_solve(times, columns, solve, solve) if columns.size else columns

    def quadratic_forms(self, rows: Rows) -> Float[Array, " m"]:
        """The diagonal of `rows inv(T' K T) rows'`."""

        def by_solving(index: Array) -> Array:
            columns = rows[index].adjoint()
            return jnp.sum((columns.conj() * self.divide(columns)).real, axis=0)

        count, size = rows.shape
        squares = Rows([squared(matrix) for matrix in rows.matrices], rows.paired)
        value = (squares @ (1 / self.eigenvalues.reshape(-1, 1)))[:, 0]
        part = max(_PART_ENTRIES // size, 1)
        return with_derivatives(value, map_blocks(by_solving, jnp.arange(count), part))

    def log_determinant(self) -> Float[Array, ""]:
        """`log det K`. Its first two derivatives are exact, and the third is NaN."""
        # The entries off the diagonal are zero, and change the determinant to second order.
        eigenvalues, diagonals = self.eigenvalues, [jnp.diagonal(x).real for x in self.factors]
        inverse, second = lax.stop_gradient(1 / eigenvalues), jnp.zeros_like(self.log_scale)
        diagonals = lax.stop_gradient(diagonals)
        for axis, factor in enumerate(self.factors[:-1]):
            # Measuring the factor in its largest eigenvalue keeps the squares within float32.
            largest = diagonals[axis].max()
            others = [
                jnp.full_like(x, largest) if i == axis else x for i, x in enumerate(diagonals)
            ]
            slopes = jnp.moveaxis(_outer(others) * inverse, axis, 0).reshape(len(factor), -1)
            weights = linalg.matmul(slopes, slopes.T)
            second += jnp.sum(squared(_off_diagonal(factor) / largest) * weights)
        if (outputs := len(self.noise)) > 1:
            signal, inverse = _outer(diagonals[:-1]).reshape(-1, 1, 1), inverse.reshape(-1, outputs)
            blocks = (
                signal * _off_diagonal(self.factors[-1])[None] + _off_diagonal(self.noise)[None]
            )
            second += jnp.sum(blocks * blocks * inverse[:, :, None] * inverse[:, None])
        first = jnp.sum(jnp.log(eigenvalues))
        # This is zero with its first two derivatives. Its third is not finite, so that the error
        # of the expansion is never returned as a number.
        remainder = jnp.abs(first - lax.stop_gradient(first)) ** 2.5
        return self.log_scale + first + with_derivatives(0 * first, remainder - second / 2)

    def resolution(self) -> Float[Array, ""]:
        """The least ratio of an eigenvalue to its rounding error in `eps`: 1 for the identity."""
        diagonals = [jnp.abs(jnp.diagonal(factor)) for factor in self.factors]
        errors = (
            _outer([jnp.full_like(x, x.max()) if i == axis else x for i, x in enumerate(diagonals)])
            for axis in range(len(diagonals) - 1)
        )
        return lax.stop_gradient(jnp.min(self.eigenvalues / functools.reduce(jnp.maximum, errors)))


def with_derivatives(value: Array, formula: Array) -> Array:
    """`value`, with the derivatives of `formula`, which equals it but costs more to evaluate.

    The compiler drops the formula unless it is differentiated. A `custom_jvp` would do the same,
    but JAX forgets such a rule inside a `scan`. So this is posed as the linear system
    `x - formula * s = 0, s = 1`, whose solver knows the answer.
    """
    value = lax.stop_gradient(value)
    return lax.custom_linear_solve(
        lambda x: jnp.stack([x[0] - formula * x[1], x[1]]),
        jnp.stack([jnp.zeros_like(value), jnp.ones_like(value)]),
        lambda _, b: jnp.stack([b[0] + value * b[1], b[1]]),
        lambda _, b: jnp.stack([b[0], b[1] + value * b[0]]),
    )[0]


def squared(values: Array) -> Array:
    """The squared modulus, which unlike `abs(values) ** 2` has a second derivative at zero."""
    return (values * values.conj()).real


def _product(left: Array, right: Array) -> Array:
    return left * right if left.shape[1] == 1 else linalg.matmul(left, right)


def _congruent(basis: Array, matrix: Array) -> Array:
    return linalg.matmul(basis.conj().T, linalg.matmul(matrix, basis))


def _outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: a[..., None] * b[(None,) * a.ndim], vectors)


def _off_diagonal(matrix: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
