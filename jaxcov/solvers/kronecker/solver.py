"""The Kronecker solver."""

import copy
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxcov.core.inputs import as_count
from jaxcov.core.memory import require_memory
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.core.sites import Axes, axis_lines
from jaxcov.kernels.separable import Separable, separated
from jaxcov.numerics.kronecker import KroneckerMatrix, Rows
from jaxcov.solvers.base import Solver
from jaxcov.solvers.kronecker import gaps
from jaxcov.solvers.kronecker.prediction import KroneckerPredictor, square_roots
from jaxcov.solvers.types import Covariance, Data, Predictor, Terms, white_noise

# The default limits on gaps. At the first, their own matrix takes seconds to differentiate. For
# traced data, room for the second is reserved whether it is needed or not: 8 MB a matrix.
_MOST_GAPS, _MOST_TRACED_GAPS = 5000, 1000
# Traced data with up to this many gaps have code of their own, whose factorisation takes no time.
_FEW_GAPS = 128
# The matrices of an axis that a gradient holds: its own, its eigenvectors and their workspace.
_FACTOR_COPIES = 6


class Kronecker(Solver):
    """The eigenvectors of each axis of a product: O(n1^3 + n2^3) time, O(N + n1^2 + n2^2) memory.

    It needs a `ProductGrid` or a `Grid`, and a product of kernels on separate axes of it, such as
    `OnAxes(Matern(), (0, 1)) * OnAxes(Exponential(), 2)`. The outputs of `Coregionalized` count as
    an axis. The noise is one variance, or one per output. Each missing value adds about
    `8 N (n1 + n2)` operations to a gradient, and the result stays exact.

    Args:
        max_gaps: The most missing values in one replicate. By default it is 5000, or 1000 if the
            data are traced. More are refused, or if traced give `-inf` and NaN.

    >>> import jaxcov as jc
    >>> from jaxcov.kernels import Exponential, OnAxes
    >>> kernel = OnAxes(Exponential(), 0) * OnAxes(Exponential(), 1)
    >>> jc.GaussianProcess(kernel, jc.ProductGrid([0.0, 2.0], jc.Grid(3)), noise=0.1).solver
    Kronecker(max_gaps=None)
    """

    max_gaps: int | None = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True, repr=False)
    """The number of gaps to compile for; None if the data are not known."""

    prefers_embedding: ClassVar[bool] = True

    def __init__(self, max_gaps: int | None = None) -> None:
        self.max_gaps = None if max_gaps is None else as_count("max_gaps", max_gaps, 0)
        self.capacity = None

    @staticmethod
    def obstacle(covariance: Covariance) -> str | None:
        """Why the covariance is not a Kronecker product plus noise, or None if it is one."""
        kernel, axes = covariance.kernel, _axes(covariance)
        if len(axes) < 2 and kernel.outputs is None:
            return "sites on a ProductGrid, got points along a single axis"
        if len(covariance.noise) > 1:
            return "one noise variance, or one per output, got one per site"
        found = separated(kernel, axes)
        is_split = found is not None and (len(found.axes) > 1 or kernel.outputs is not None)
        if not is_split or kernel.intrinsic != kernel.stationary:
            return (
                "a product of kernels on separate axes, such as OnAxes(space, (0, 1)) * "
                f"OnAxes(time, 2), with any outputs Coregionalized; got {kernel!r}"
            )
        return None

    @property
    def gap_limit(self) -> float:
        return _MOST_GAPS if self.max_gaps is None else self.max_gaps

    def prepared(self, covariance: Covariance) -> Solver:
        longest = max(count for count, _ in _separable(covariance).axes)
        shape, advice = (longest, longest), "use solver=Vecchia(X)"
        require_memory("The Kronecker solver", shape, covariance.dtype, _FACTOR_COPIES, advice)
        return self

    def for_gaps(self, count: int | None) -> Solver:
        # Keeping three leading bits lets data with about as many gaps share a compilation.
        step = 2 ** max((count or 0).bit_length() - 3, 3)
        capacity = -(-count // step) * step if count else None
        if capacity == self.capacity:
            return self
        solver = copy.copy(self)
        object.__setattr__(solver, "capacity", capacity)
        return solver

    @standard_promotion
    def factorise(
        self, covariance: Covariance, observed: Bool[Array, " n"] | None = None
    ) -> gaps.KroneckerFactorisation:
        mask = None if observed is None else jnp.asarray(observed)
        return gaps.KroneckerFactorisation(_matrix(covariance), mask, self._capacities(covariance))

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        return gaps.terms(_matrix(covariance), data, self._capacities(covariance))

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        factorisation = self.factorise(covariance, data.observed)
        return KroneckerPredictor(covariance, factorisation, data, _separable(covariance).axes)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        shape, separable = (covariance.size, draws), _separable(covariance)
        if not draws:
            return jnp.zeros(shape, covariance.dtype)
        field, noise = (white_noise(each, shape, covariance) for each in jax.random.split(key))
        root = Rows(square_roots(separable, _lines(covariance, separable)))
        return root @ field + jnp.sqrt(covariance.noise_by_row)[:, None] * noise

    def _capacities(self, covariance: Covariance) -> gaps.Capacities:
        if self.capacity is not None:
            return (min(self.capacity, covariance.size),)
        most = min(_MOST_TRACED_GAPS if self.max_gaps is None else self.max_gaps, covariance.size)
        return tuple(sorted({0, min(_FEW_GAPS, most), most}))


def _axes(covariance: Covariance) -> Axes:
    if covariance.grid is not None:
        return tuple((count, 1) for count in covariance.grid.shape)
    return covariance.product or (covariance.points.shape,)  # type: ignore[return-value]


def _separable(covariance: Covariance) -> Separable:
    if obstacle := Kronecker.obstacle(covariance):
        raise ValueError(f"The Kronecker solver needs {obstacle}; use Dense() or Vecchia(X).")
    return separated(covariance.kernel, _axes(covariance))  # type: ignore[return-value]


def _lines(covariance: Covariance, separable: Separable) -> list[Array]:
    return axis_lines(covariance.points, tuple(count for count, _ in separable.axes))


@jit
def _matrix(covariance: Covariance) -> KroneckerMatrix:
    separable = _separable(covariance)
    noise = jnp.broadcast_to(covariance.noise[0], covariance.kernel.outputs or 1)
    return KroneckerMatrix(separable.matrices(_lines(covariance, separable)), noise)
