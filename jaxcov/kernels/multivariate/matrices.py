"""Correlation and conditionally negative definite matrices, in always valid coordinates."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, as_finite, is_traced
from jaxcov.core.messages import brief
from jaxcov.core.moved import renaming
from jaxcov.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Declaration,
    Interval,
    Parametrised,
    check_value,
    known,
    parameter,
)
from jaxcov.core.promotion import standard_promotion

# Forming a matrix and then its eigenvalues each leave a few roundings per row.
_ROUNDINGS_PER_ROW = 64


class MatrixParameter(Parametrised):
    """A symmetric matrix whose fields are its learnable coordinates. `matrix` reads it back."""

    perturbation: Float[Array, "m m"] | None = known(repr=False, kw_only=True)

    __setstate__ = renaming(carrier="perturbation")

    @property
    @standard_promotion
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


_EXAMPLES: dict[str, Callable[[Any, Any], Any]] = {
    "sum": lambda a, b: a + b,
    "distance": lambda a, b: abs(a - b),
    "squared_distance": lambda a, b: (a - b) ** 2,
    "negative_product": lambda a, b: -a * b,
    "maximum": lambda a, b: namespace(a).maximum(a, b),
}


@standard_promotion
def conditionally_negative_matrix(kind: str, values: Any, offset: Any = 0.0) -> AnyArray:
    """One of Ma's conditionally negative definite matrices, from a number `t` for each output.

    `kind` is `"sum"` (`t_i + t_j`), `"distance"` (`|t_i - t_j|`), `"squared_distance"`,
    `"negative_product"` (`-t_i t_j`) or `"maximum"`. `offset` is added to every entry, to bring
    them into a model's range. The paper also lists `t_i - t_j`, which is not symmetric.

    >>> conditionally_negative_matrix("distance", [0.0, 2.0], offset=1.5).tolist()
    [[1.5, 3.5], [3.5, 1.5]]
    """
    if not isinstance(kind, str) or kind not in _EXAMPLES:
        raise ValueError(f"kind must be one of {list(_EXAMPLES)}, got {brief(kind)}.")
    check_value("values", values, Declaration(ndim=(1,)))
    check_value("offset", offset, Declaration(ndim=(0,)))
    t = as_finite("values", values)
    return _EXAMPLES[kind](t[:, None], t) + offset


@standard_promotion
def conditionally_negative_from_factor(diagonal: Any, factor: Any) -> AnyArray:
    """`(diagonal_i + diagonal_j) / 2 + |p_i - p_j|^2`, for any real arguments.

    `p_0` is zero, and the `m (m - 1) / 2` numbers in `factor` fill the lower triangle whose rows
    are the other points. Every conditionally negative definite matrix has this form (Schoenberg
    1935), and no entry lies below the least of `diagonal`. The models are fitted in these terms.

    >>> conditionally_negative_from_factor([1.0, 3.0], [2.0]).tolist()
    [[1.0, 6.0], [6.0, 3.0]]
    """
    check_value("diagonal", diagonal, Declaration(ndim=(1,)))
    diagonal, factor = as_finite("diagonal", diagonal), as_finite("factor", factor)
    pairs = len(diagonal) * (len(diagonal) - 1) // 2
    if factor.shape != (pairs,):
        raise ValueError(
            f"factor must have shape ({pairs},) for {len(diagonal)} outputs, got {factor.shape}."
        )
    return _assemble(diagonal, or_none(factor))


@standard_promotion
def is_conditionally_negative_definite(matrix: Any) -> Any:
    """Whether `matrix` is symmetric, with `a' matrix a <= 0` whenever `a` sums to zero.

    Rounding errors are forgiven. The answer is a `bool`, or a traced one for a traced matrix.

    >>> is_conditionally_negative_definite([[0, 1, 9], [1, 0, 1], [9, 1, 0]])
    False
    """
    values = detached(as_square("matrix", matrix))[0]
    holds = is_symmetric(values, _tolerance(values)) & _factor(values)[1]
    return bool(holds) if isinstance(values, np.ndarray) else holds


class ConditionallyNegative(MatrixParameter):
    """A matrix with no negative entry, as the arguments of `conditionally_negative_from_factor`."""

    diagonal: Float[Array, " m"] = parameter(NON_NEGATIVE, ndim=1)
    factor: Float[Array, " pairs"] | None = parameter(REAL, None, ndim=1)

    _range: ClassVar[Interval] = NON_NEGATIVE

    @classmethod
    def of(cls, matrix: Any, name: str) -> Self:
        """From the matrix, which is refused with the condition that it breaks."""
        values, perturbation = detached(as_square(name, matrix))
        symmetric = is_symmetric(values, _tolerance(values))
        valid = require(symmetric, f"{name} must be symmetric", values)
        in_range = cls._range.contains(values.diagonal()).all()
        valid &= require(in_range, f"The entries of {name} must lie in {cls._range}", values)
        factor, definite = _factor(values)
        rule = (
            f"{name} must be conditionally negative definite (a' {name} a <= 0 whenever a sums to "
            f"0, so at least 2 {name}[i, j] >= {name}[i, i] + {name}[j, j])"
        )
        valid &= require(definite, rule, values)
        diagonal = unless_invalid(valid, values.diagonal())
        return cls(
            **cls._diagonal_fields(diagonal), factor=or_none(factor), perturbation=perturbation
        )

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self._whole_diagonal())

    @staticmethod
    def _diagonal_fields(diagonal: AnyArray) -> dict[str, Any]:
        return {"diagonal": diagonal}

    def _whole_diagonal(self) -> AnyArray:
        return self.diagonal

    def _from_coordinates(self) -> Any:
        return _assemble(self._whole_diagonal(), self.factor)


class AboveOne(ConditionallyNegative):
    """A conditionally negative definite matrix whose entries exceed 1."""

    diagonal: Float[Array, " m"] = parameter(Interval(1.0), ndim=1)

    _range: ClassVar[Interval] = Interval(1.0)


class Anchored(ConditionallyNegative):
    """One with positive entries, whose `first` is held because a lengthscale has its effect."""

    diagonal: Float[Array, " m-1"] = parameter(POSITIVE, None, ndim=1)
    first: Float[Array, " 1"] = known(kw_only=True)

    _range: ClassVar[Interval] = POSITIVE

    def joint_conditions(self) -> Any:
        yield POSITIVE.contains(self.first), "The first entry must be positive"

    @staticmethod
    def _diagonal_fields(diagonal: AnyArray) -> dict[str, Any]:
        return {"first": diagonal[:1], "diagonal": or_none(diagonal[1:])}

    def _whole_diagonal(self) -> AnyArray:
        if self.diagonal is None:
            return self.first
        return namespace(self.diagonal).concatenate([self.first, self.diagonal])


def _assemble(diagonal: AnyArray, factor: AnyArray | None) -> AnyArray:
    means = (diagonal[:, None] + diagonal) / 2
    if factor is None:
        return means
    points = unpack(factor, -1)
    return means + ((points[:, None] - points) ** 2).sum(axis=-1)


def _factor(matrix: AnyArray) -> tuple[AnyArray, Any]:
    """The packed points, and whether there are any with these distances."""
    if len(matrix) == 1:
        return matrix[0, :0], True
    products = (matrix[1:, :1] + matrix[:1, 1:] - matrix[1:, 1:] - matrix[0, 0]) / 2
    root, lowest = triangular_root(products)
    return root[np.tril_indices(len(root))], lowest >= -_tolerance(matrix)


def _tolerance(matrix: AnyArray) -> Any:
    return rounding(matrix) * largest(matrix)
