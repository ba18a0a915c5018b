"""Factorisation by SciPy's LAPACK, on the host, for the programs that only fitting runs.

JAX has no `potri`, and its substitute in `linalg.folded_inverse` takes twice as long.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import get_lapack_funcs

# JAX takes over an array without a copy only if it starts at a multiple of this many bytes.
_ALIGNMENT = 64


class Inverted(NamedTuple):
    """What a likelihood and its gradient need of `K = L L'` and of columns `B`."""

    log_determinant: Float[Array, ""]
    whitened: Float[Array, "n c"]
    """`inv(L) B`."""
    weights: Float[Array, "n c"]
    """`inv(K) B`."""
    transposed_inverse: Float[Array, "n n"]
    """The transpose of a `linalg.folded_inverse`, whose rows are contiguous."""


def inverted(
    gram: Float[np.ndarray, "n n"],
    noise: Float[np.ndarray, " n"],
    observed: Bool[np.ndarray, " n"],
    columns: Float[np.ndarray, "n c"],
) -> Inverted:
    """For `K = gram + diag(noise)`, with a row of the identity wherever nothing was observed.

    All is NaN unless `K` is positive definite.
    """
    matrix, absent = _aligned_copy(gram), ~observed
    matrix[absent], matrix[:, absent] = 0, 0
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    diagonal += np.where(observed, noise, 1)
    potrf, trtrs, potri = get_lapack_funcs(("potrf", "trtrs", "potri"), (matrix,))
    # The transpose is column-major, so LAPACK works in place.
    factor, failed = potrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(diagonal).all():
        matrix.fill(np.nan)
        return jax.device_put(Inverted(matrix[0, 0], columns * np.nan, columns * np.nan, matrix))
    log_determinant = 2 * np.log(diagonal).sum()
    whitened = trtrs(factor, columns, lower=True)[0]
    weights = trtrs(factor, whitened, lower=True, trans=1)[0]
    potri(factor, lower=True, overwrite_c=True)
    matrix *= 2
    diagonal /= 2
    return jax.device_put(Inverted(log_determinant, whitened, weights, matrix))


def _aligned_copy(matrix: np.ndarray) -> Any:
    space = np.empty(matrix.nbytes + _ALIGNMENT, np.uint8)
    start = -space.ctypes.data % _ALIGNMENT
    copy = space[start : start + matrix.nbytes].view(matrix.dtype).reshape(matrix.shape)
    copy[:] = matrix
    return copy
