"""Factorisations of Hermitian positive definite matrices."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxcov.numerics.elementary import safe_sqrt
from jaxcov.numerics.xla.batches import devices_share_threads, in_small_batches, one_after

# Inverting in six panels of columns takes about n^3 operations, against 2 n^3 in one. With more
# panels the extra copies cancel the saving, and narrow panels are slow.
_PANELS = 6
_NARROWEST_PANEL = 128
# Below this size the products would save less time than they take to compile.
_FEWEST_FOR_PRODUCTS = 768


def cholesky(matrix: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """The lower factor of a Hermitian matrix, from one triangle; NaN unless positive definite."""
    factorise = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    # LAPACK wants columns contiguous, and the transpose of a row-major matrix has them for free.
    matrix = matrix.conj().mT
    if devices_share_threads():  # The derivative's triangular solves take n^3 operations.
        return in_small_batches(factorise, matrix.shape[-1] ** 3, matrix)
    return factorise(matrix)


def log_determinant(factor: Inexact[Array, "n n"]) -> Float[Array, ""]:
    """The log-determinant of the matrix whose Cholesky factor is given."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor).real))


def whiten(factor: Inexact[Array, "n n"], columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """`inv(L) @ columns`."""
    return _triangular_solve(factor, columns, False)


def solve_adjoint(
    factor: Inexact[Array, "n n"], columns: Inexact[Array, "n k"]
) -> Inexact[Array, "n k"]:
    """`inv(L') @ columns`."""
    return _triangular_solve(factor, columns, True)


def solve(factor: Inexact[Array, "n n"], columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """`inv(L L') @ columns`."""
    return solve_adjoint(factor, whiten(factor, columns))


def _triangular_solve(factor: Array, columns: Array, adjoint: bool) -> Array:
    dtype = jnp.result_type(factor, columns)
    substitute = functools.partial(
        lax.linalg.triangular_solve,
        left_side=True,
        lower=True,
        transpose_a=adjoint,
        conjugate_a=adjoint,
    )
    cost = factor.shape[-1] ** 2 * columns.shape[-1]
    return in_small_batches(substitute, cost, factor.astype(dtype), columns.astype(dtype))


def folded_inverse(
    factor: Inexact[Array, "n n"], after: Array | None = None
) -> Inexact[Array, "n n"]:
    """A block lower-triangular matrix whose Hermitian part is `inv(L L')`.

    It has the inverse's diagonal, and gives the same `Re tr(. @ A)` for any Hermitian `A`. If
    `after` is given, XLA does not start the work until that array has been computed.
    """
    size = len(factor)
    width = math.ceil(size / min(max(size // _NARROWEST_PANEL, 1), _PANELS))
    one = one_after(factor if after is None else after)
    # XLA's own product of real matrices is twice as fast as the triangular solves of LAPACK.
    by_products = size >= _FEWEST_FOR_PRODUCTS and not jnp.iscomplexobj(factor)
    return (_inverse_by_products if by_products else _inverse_by_solves)(factor, width, one)


def _inverse_by_solves(factor: Array, width: int, one: Array) -> Array:
    """Each panel of columns needs only the trailing part of the factor."""
    size = len(factor)
    starts, panels = range(0, size, width), []
    for start in starts:
        rows = size - start
        trailing = one * factor[start:, start:] if start else factor
        panel = solve(trailing, one * jnp.eye(rows, min(width, rows), dtype=factor.dtype))
        panels.append(np.where(np.arange(rows) < width, 1, 2).astype(factor.dtype) * panel.T)
        # Running the panels in sequence keeps one slice in memory, and one BLAS call active.
        one = one_after(panel)
    # LAPACK's results are column-major, so XLA assembles the transpose without reordering them.
    transpose = jnp.full_like(factor, one - 1)
    for start, panel in zip(starts, panels, strict=True):
        transpose = lax.dynamic_update_slice(transpose, panel, (start, start))
    return transpose.T


def _inverse_by_products(factor: Array, width: int, one: Array) -> Array:
    """The steps of LAPACK's `potri`: invert the factor, then multiply by the transpose.

    Both work in place on `L'`, whose rows are contiguous, a panel at a time.
    """
    size, upper = len(factor), factor.T
    panels = [(start, min(start + width, size)) for start in range(0, size, width)]
    blocks = []
    for start, end in panels:  # In sequence, which keeps one BLAS call active.
        identity = one * jnp.eye(end - start, dtype=factor.dtype)
        blocks.append(whiten(factor[start:end, start:end], identity).T)
        one = one_after(blocks[-1])
    for (start, end), block in zip(panels[::-1], blocks[::-1], strict=True):
        if end < size:
            beside = matmul(-block, matmul(upper[start:end, end:], upper[end:, end:]))
            upper = lax.dynamic_update_slice(upper, beside, (start, end))
        upper = lax.dynamic_update_slice(upper, one * block, (start, start))
    for start, end in panels:
        columns = matmul(upper[:end, start:], upper[start:end, start:].T)
        folds = np.where(np.arange(end) < start, 2, 1).astype(factor.dtype)[:, None]
        upper = lax.dynamic_update_slice(upper, folds * columns, (0, start))
    return upper.T


def square_root(matrix: Inexact[Array, "n n"], scale: Float[Array, ""]) -> Inexact[Array, "n n"]:
    """An `A` with `A A' = matrix`, which may be singular; NaN if it is indefinite.

    `scale` is the size of the terms from which the entries were computed, and so of their errors.
    """

    def by_eigenvectors(matrix: Array) -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        # Only negative values that rounding can explain are taken as zero.
        rounding = len(matrix) * jnp.finfo(values.dtype).eps ** 0.75 * scale
        return vectors * jnp.where(values < -rounding, jnp.nan, safe_sqrt(values))

    definite = jnp.isfinite(log_determinant(cholesky(jax.lax.stop_gradient(matrix))))
    return lax.cond(definite, cholesky, by_eigenvectors, matrix)


def matmul(left: Array, right: Array | np.ndarray) -> Array:
    """A product in full precision, which accelerators do not give float32 by default."""
    return jnp.matmul(left, right, precision="highest")
