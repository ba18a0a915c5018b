"""Factorisations of Hermitian positive definite matrices."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

# Three halvings do 0.85 n^3 operations against 2 n^3 for two triangular solves; more only lengthen
# compilation. Below this size a split costs more than it saves.
_INVERSE_DEPTH = 3
_SMALLEST_SPLIT = 256


def cholesky(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower factor of an exactly Hermitian matrix; NaN if it is not positive definite."""
    # LAPACK wants columns contiguous, and the transpose of a row-major matrix has them for free.
    return lax.linalg.cholesky(matrix.conj().T, symmetrize_input=False)


def log_determinant(factor: Inexact[Array, "n n"]) -> Float[Array, ""]:
    """The log-determinant of the matrix whose Cholesky factor is given."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor).real))


def whiten(factor: Inexact[Array, "n n"], columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """`inv(L) @ columns`."""
    dtype = jnp.result_type(factor, columns)
    return lax.linalg.triangular_solve(
        factor.astype(dtype), columns.astype(dtype), left_side=True, lower=True
    )


def solve(factor: Inexact[Array, "n n"], columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """`inv(L L') @ columns`."""
    half = whiten(factor, columns)
    return lax.linalg.triangular_solve(
        factor.astype(half.dtype),
        half,
        left_side=True,
        lower=True,
        transpose_a=True,
        conjugate_a=True,
    )


def inverse(factor: Inexact[Array, "n n"], depth: int = _INVERSE_DEPTH) -> Inexact[Array, "n n"]:
    """`inv(L L')`, by Takahashi's recurrence on halves, which skips the factor's zeros."""
    size = len(factor)
    if depth == 0 or size < _SMALLEST_SPLIT:
        half = whiten(factor, jnp.eye(size, dtype=factor.dtype))
        return matmul(half.conj().T, half)
    cut = size // 2
    head, tail = factor[:cut, :cut], factor[cut:, cut:]
    regression = lax.linalg.triangular_solve(head, factor[cut:, :cut], lower=True)
    corner = inverse(tail, depth - 1)
    side = -matmul(corner, regression)
    first = inverse(head, depth - 1) - matmul(regression.conj().T, side)
    return jnp.block([[first, side.conj().T], [side, corner]])


def square_root(matrix: Inexact[Array, "n n"], scale: Float[Array, ""]) -> Inexact[Array, "n n"]:
    """An `A` with `A A' = matrix`, which may be singular; NaN if it is indefinite.

    `scale` is the size of the terms from which the entries were computed, and so of their errors.
    """

    def by_eigenvectors(matrix: Array) -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        # Only negative values that rounding can explain are taken as zero.
        rounding = len(matrix) * jnp.finfo(values.dtype).eps ** 0.75 * scale
        roots = jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)
        return vectors * jnp.where(values < -rounding, jnp.nan, roots)

    definite = jnp.isfinite(log_determinant(cholesky(jax.lax.stop_gradient(matrix))))
    return lax.cond(definite, cholesky, by_eigenvectors, matrix)


def matmul(left: Array, right: Array) -> Array:
    """A product in full precision, which accelerators do not give float32 by default."""
    return jnp.matmul(left, right, precision="highest")
