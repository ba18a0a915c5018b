"""Matrices held in coordinates of which every value gives a valid matrix."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, as_finite, is_traced
from jaxcov.core.moved import renaming
from jaxcov.core.parameters import REAL, Parametrised, known, parameter

# Forming a matrix and then its eigenvalues each leave a few roundings per row.
_ROUNDINGS_PER_ROW = 64


class MatrixParameter(Parametrised):
    """A symmetric matrix whose fields are its learnable coordinates. `matrix` reads it back."""

    perturbation: Float[Array, "m m"] | None = known(repr=False, kw_only=True)

    __setstate__ = renaming(carrier="perturbation")

    @property
    def matrix(self) -> Float[Array, "m m"]:
        """The matrix itself."""
        return perturbed(self._from_coordinates(), self.perturbation)

    def _from_coordinates(self) -> Any:
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.matrix, dtype)


class Correlation(MatrixParameter):
    """A correlation matrix, singular or not, as `m (m - 1) / 2` real `coordinates`.

    Row `i` of its triangular factor is the unit vector `(2 t, 1 - |t|^2) / (1 + |t|^2)`, with `t`
    the next `i` coordinates. Zeros give the identity. Unlike angles, these coordinates have no
    pole at the matrices of low rank, where fits often end.
    """

    coordinates: Float[Array, " pairs"] | None = parameter(REAL, None, ndim=1)

    @classmethod
    def of(cls, matrix: Any, name: str = "correlation") -> Self:
        """From a positive semi-definite matrix with ones on its diagonal."""
        if isinstance(matrix, cls):
            return matrix
        values, perturbation = detached(as_square(name, matrix))
        unit = largest(values.diagonal() - 1) <= rounding(values)
        valid = require(unit, f"{name} must have ones on its diagonal", values)
        coordinates = unless_invalid(valid, split_covariance(name, values)[1])
        return cls(coordinates=or_none(coordinates), perturbation=perturbation)

    def _from_coordinates(self) -> Any:
        if self.coordinates is None:
            return np.ones((1, 1), np.float32)
        xp, t = namespace(self.coordinates), unpack(self.coordinates, -1)
        square = xp.sum(t * t, axis=1)
        return gram((2 * t + xp.diag(1 - square)) / (1 + square[:, None]))


def split_covariance(name: str, matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The standard deviations and `Correlation` coordinates of a positive semi-definite matrix."""
    xp, variances = namespace(matrix), matrix.diagonal()
    scales = xp.sqrt(abs(variances))
    # Scaling first makes the test independent of each output's unit.
    units = xp.where(scales > 0, scales, 1)
    absent = xp.diag(variances == 0)
    scaled = matrix / units / units[:, None] + absent
    valid = require(is_symmetric(scaled, rounding(matrix)), f"{name} must be symmetric", matrix)
    factor, lowest = triangular_root(scaled)
    definite = (lowest >= -rounding(matrix)) & xp.all((variances != 0) | (matrix == 0))
    valid &= require(definite, f"{name} must be positive semi-definite", matrix)
    coordinates = (factor / (1 + factor.diagonal()[:, None]))[np.tril_indices(len(matrix), -1)]
    return unless_invalid(valid, scales), unless_invalid(valid, coordinates)


def triangular_root(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A lower `L` with `L L' = matrix`, which may be singular, and the lowest eigenvalue."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    factor = xp.linalg.qr((vectors * xp.sqrt(xp.maximum(values, 0))).T, mode="r").T
    return xp.where(factor.diagonal() < 0, -factor, factor), values[0]


def detached(matrix: AnyArray) -> tuple[AnyArray, Any]:
    """Split a traced matrix into its value and a perturbation: a zero with the same derivatives.

    The coordinates are not differentiable at a singular matrix, although the kernel is. So they are
    computed from the value alone, and `perturbed` adds the derivatives back to the matrix.
    """
    if not is_traced(matrix):
        return matrix, None
    value = jax.lax.stop_gradient(matrix)
    return value, matrix - value


def perturbed(matrix: Any, perturbation: Array | None) -> Any:
    """`matrix` with the derivatives that `detached` took from it."""
    return matrix if perturbation is None else matrix + (perturbation + perturbation.T) / 2


def as_square(name: str, matrix: Any) -> AnyArray:
    """A finite square matrix."""
    array = as_finite(name, matrix.matrix if isinstance(matrix, MatrixParameter) else matrix)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(f"{name} must be a square matrix, a row an output; got {array.shape}.")
    return array


def is_symmetric(matrix: AnyArray, tolerance: Any) -> Any:
    """Whether a matrix is within `tolerance` of its transpose."""
    return largest(matrix - matrix.T) <= tolerance


def largest(values: Any) -> Any:
    """The largest absolute value."""
    return abs(values).max()


def rounding(matrix: AnyArray) -> float:
    """The relative error that a test on `matrix` forgives."""
    return _ROUNDINGS_PER_ROW * len(matrix) * float(np.finfo(matrix.dtype).eps)


def require(holds: Any, rule: str, matrix: AnyArray) -> Any:
    """`holds`, after refusing a concrete matrix for which it is false."""
    if not is_traced(holds) and not holds:
        raise ValueError(f"{rule}, got {np.asarray(matrix).tolist()}.")
    return holds


def unless_invalid(valid: Any, values: AnyArray) -> AnyArray:
    """NaN in place of the coordinates of a traced matrix that is not valid."""
    return jnp.where(valid, values, jnp.nan) if is_traced(valid) else values


def or_none(values: AnyArray) -> Any:
    """None in place of the empty coordinates of a single output."""
    return values if values.size else None


def unpack(entries: AnyArray, diagonal: int = 0) -> AnyArray:
    """The matrix with these entries, row by row, on and below the given diagonal."""
    size = int(np.sqrt(2 * len(entries))) - diagonal
    index = np.zeros((size, size), np.int32)
    index[np.tril_indices(size, diagonal)] = np.arange(len(entries))
    return entries[index] * np.tri(size, k=diagonal, dtype=entries.dtype)


def gram(rows: AnyArray) -> AnyArray:
    """`rows @ rows.T`, exactly symmetric and in full precision on any device."""
    return (rows[:, None] * rows).sum(axis=-1)


def namespace(array: Any) -> Any:
    """NumPy for a concrete array, which keeps its float64 whatever JAX's precision."""
    return np if isinstance(array, np.ndarray) else jnp
