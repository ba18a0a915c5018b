"""Conditionally negative definite matrices: examples, a test, and free coordinates."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, as_finite
from jaxcov.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Declaration,
    Interval,
    check_value,
    known,
    parameter,
)
from jaxcov.kernels.multivariate.matrices import (
    MatrixParameter,
    as_square,
    detached,
    is_symmetric,
    largest,
    namespace,
    or_none,
    require,
    rounding,
    triangular_root,
    unless_invalid,
    unpack,
)

_EXAMPLES: dict[str, Callable[[Any, Any], Any]] = {
    "sum": lambda a, b: a + b,
    "distance": lambda a, b: abs(a - b),
    "squared_distance": lambda a, b: (a - b) ** 2,
    "negative_product": lambda a, b: -a * b,
    "maximum": lambda a, b: namespace(a).maximum(a, b),
}


def conditionally_negative_matrix(kind: str, values: Any, offset: Any = 0.0) -> AnyArray:
    """One of Ma's conditionally negative definite matrices, from a number `t` for each output.

    `kind` is `"sum"` (`t_i + t_j`), `"distance"` (`|t_i - t_j|`), `"squared_distance"`,
    `"negative_product"` (`-t_i t_j`) or `"maximum"`. `offset` is added to every entry, to bring
    them into a model's range. The paper also lists `t_i - t_j`, which is not symmetric.

    >>> conditionally_negative_matrix("distance", [0.0, 2.0], offset=1.5).tolist()
    [[1.5, 3.5], [3.5, 1.5]]
    """
    if not isinstance(kind, str) or kind not in _EXAMPLES:
        raise ValueError(f"kind must be one of {list(_EXAMPLES)}, got {kind!r}.")
    check_value("values", values, Declaration(ndim=(1,)))
    check_value("offset", offset, Declaration(ndim=(0,)))
    t = as_finite("values", values)
    return _EXAMPLES[kind](t[:, None], t) + offset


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

    def _conditions(self) -> Any:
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
