"""What every kernel offers."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import (
    AnyArray,
    as_count,
    as_points,
    far_centre,
    is_traced,
    rank,
    working_dtype,
)
from jaxcov.core.memory import require_memory
from jaxcov.core.parameters import Parametrised, is_valid, with_dtype
from jaxcov.numerics.tiles import PairFunction, cross_matrix, hermitian_matrix


class Kernel(Parametrised):
    """A covariance function `k(x1, x2) = E[Z(x1) conj(Z(x2))]`.

    A subclass declares its fields with `parameter` and defines `evaluate`. For a function of
    distance alone, subclass `Radial` instead.

    >>> from jaxcov.kernels import parameter
    >>> class Brownian(Kernel):
    ...     variance: float = parameter(default=1.0, unit="variance")
    ...     def evaluate(self, x1, x2):
    ...         return self.variance * jnp.minimum(x1[0], x2[0])
    >>> Brownian()([1.0, 2.0]).tolist()
    [[1.0, 1.0], [1.0, 2.0]]
    """

    def evaluate(self, x1: Float[Array, " d"], x2: Float[Array, " d"]) -> Inexact[Array, "..."]:
        """The covariance of one pair of points: a number, or `(m, m)` for `m` outputs."""
        if type(self)._pairwise is Kernel._pairwise:
            raise NotImplementedError(f"{type(self).__name__} must define evaluate(x1, x2).")
        return self(jnp.reshape(x1, (1, -1)), jnp.reshape(x2, (1, -1))).reshape(self._block_shape)

    @property
    def stationary(self) -> bool:
        """Whether the covariance depends on `x1 - x2` alone."""
        return False

    @property
    def intrinsic(self) -> bool:
        """Whether the variogram depends on `x1 - x2` alone."""
        return self.stationary

    @property
    def isotropic(self) -> bool:
        """Whether the variogram depends on the distance alone."""
        return False

    @property
    def complex_valued(self) -> bool:
        """Whether the covariance is complex."""
        return False

    @property
    def outputs(self) -> int | None:
        """The number of outputs of a vector kernel; None for a scalar one."""
        return None

    def __call__(self, X1: Any, X2: Any = None) -> Inexact[Array, "rows columns"]:
        """The Gram matrix of `X1`, or its cross-covariance with `X2`, site by site."""
        sets = cast_points(self, X=X1) if X2 is None else cast_points(self, X1=X1, X2=X2)
        if not is_traced(sets):  # Solvers pass traced points, and have limits of their own.
            rows, columns = (len(points) * (self.outputs or 1) for points in (sets[0], sets[-1]))
            advice = "evaluate it in parts, or give the kernel to a process with solver=Vecchia(X)"
            copies = 2 if self.complex_valued else 1
            require_memory("kernel(X)", (rows, columns), sets[0].dtype, copies, advice)
        return _gram(self, *sets) if X2 is None else _cross(self, *sets)

    def diag(self, X: Any) -> Float[Array, " rows"]:
        """The diagonal of `self(X)`."""
        return _diagonal(self, *cast_points(self, X=X))

    def covariance(self, lag: Any) -> Inexact[Array, "..."]:
        """`C(h) = k(x + h, x)` at signed lags or distances `(M,)`, or at vectors `(M, d)`."""
        require(self, self.stationary, "covariance(lag)", "stationary", "call it on points")
        return self._at_vectors(_covariance, "lag", lag)

    def variogram(self, lag: Any) -> Float[Array, "..."]:
        """The semivariogram `C(0) - Re C(h)`."""
        require(self, self.intrinsic, "variogram(lag)", "intrinsic", "call it on points")
        return self._at_vectors(_variogram, "lag", lag)

    def spectral_density(self, omega: Any, dim: int | None = None) -> Inexact[Array, "..."]:
        """`S(omega)`, the integral of `C(h) exp(-i omega . h)` over all lags.

        `omega` holds angular frequencies: vectors `(M, d)`, or wavenumbers `(M,)` in `dim`
        dimensions, by default the kernel's own or else one.
        """
        return self._at_frequencies(_spectrum, omega, dim)

    def log_spectral_density(self, omega: Any, dim: int | None = None) -> Float[Array, "..."]:
        """The logarithm of `spectral_density`, finite where a closed form of that underflows."""
        return self._at_frequencies(_log_spectrum, omega, dim)

    def __add__(self, other: Any) -> "Kernel":
        from jaxcov.kernels.algebra import add  # Its classes derive from this one.

        return add(self, other)

    def __mul__(self, other: Any) -> "Kernel":
        from jaxcov.kernels.algebra import multiply

        return multiply(self, other)

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # Makes a NumPy number on the left defer to `__rmul__`.

    # The interface to solvers.

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        """The covariance as a function of broadcastable points `(..., d)`.

        Set-up such as a table is done here, once, if it pays over about `size` pairs in all.
        The function gives NaN if a parameter is out of range.
        """
        return _guarded(self, with_dtype(self, dtype)._pairwise(size))

    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        """Like `pairwise`, for half the variance of `Z(x1) - Z(x2)`."""
        return _guarded(self, with_dtype(self, dtype)._pairwise_variogram(size))

    def check_points(self, points: AnyArray) -> None:
        """Refuse points `(N, d)` where the kernel is not defined; traced ones by shape alone."""

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n e"]:
        """Coordinates in which the nearest points are the most strongly correlated."""
        return points

    def additive_terms(self) -> "list[tuple[Any, Kernel]]":
        from jaxcov.kernels.on_grid import weighted_terms

        return weighted_terms(self)

    def unwrap(self, points: Any) -> "tuple[Kernel, Any]":
        """The kernel inside a transform of the points, and the points as it sees them."""
        return self, points

    # What built-in families override. Parameters already have the dtype of the points.

    def _pairwise(self, size: int) -> PairFunction:
        signature = "(d),(d)->()" if self.outputs is None else "(d),(d)->(m,m)"
        return jnp.vectorize(self.evaluate, signature=signature)

    def _pairwise_variogram(self, size: int) -> PairFunction:
        k = self._pairwise(3 * size)
        return lambda x1, x2: jnp.real(k(x1, x1) + k(x2, x2) - k(x1, x2) - k(x2, x1)) / 2

    def _spectrum(self, omega: Float[Array, "m d"]) -> Array:
        raise ValueError(f"{type(self).__name__} has no spectral density.")

    def _log_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        return jnp.log(self._spectrum(omega))

    @property
    def default_dim(self) -> int | None:
        return getattr(self, "dim", None)

    @property
    def _block_shape(self) -> tuple[int, ...]:
        return () if self.outputs is None else (self.outputs, self.outputs)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the field's value at one point: `()`, or `(outputs,)`."""
        return () if self.outputs is None else (self.outputs,)

    def _at_vectors(self, function: Callable[..., Array], name: str, value: Any) -> Array:
        vectors = as_points(name, value)
        self.check_points(vectors)
        result = function(self, vectors.astype(working_dtype(vectors)))
        return result[0] if rank(value) == 0 else result

    def _at_frequencies(self, function: Callable[..., Array], omega: Any, dim: int | None) -> Array:
        require(self, self.intrinsic, "A spectrum", "stationary", "call it on points")
        vectors = as_points("omega", omega)
        dim = None if dim is None else as_count("dim", dim)
        if rank(omega) < 2:
            dim = dim or self.default_dim or 1
            if dim > 1:
                fix = f"give omega as vectors of shape (M, {dim})"
                require(self, self.isotropic, "A spectrum at wavenumbers", "isotropic", fix)
                vectors = vectors * np.eye(1, dim, dtype=vectors.dtype)
        elif dim not in (None, vectors.shape[1]):
            raise ValueError(f"dim is {dim} but omega has shape {vectors.shape}; omit dim.")
        result = self._at_vectors(function, "omega", vectors)
        return result[0] if rank(omega) == 0 else result


def require(kernel: Kernel, holds: bool, what: str, kind: str, fix: str) -> None:
    if not holds:
        raise ValueError(f"{what} needs a kernel that is {kind}, and {kernel!r} is not; {fix}.")


def cast_points(kernel: Kernel, **named: Any) -> list[AnyArray]:
    sets = [as_points(name, value) for name, value in named.items()]
    if sets[0].shape[1] != sets[-1].shape[1]:
        raise ValueError(
            f"X1 and X2 must have the same number of coordinates, got shapes "
            f"{sets[0].shape} and {sets[1].shape}; one point in d dimensions is (1, d)."
        )
    for points in sets:
        kernel.check_points(points)
    dtype = working_dtype(*sets)
    if kernel.stationary and not is_traced(sets):
        centre = far_centre(np.concatenate(sets))
        sets = [points - centre for points in sets]
    return [points.astype(dtype) for points in sets]


def check_kernel(value: Any, name: str = "kernel", *, scalar: bool = False) -> Kernel:
    """`value`, refused unless it is a kernel, with a single output if `scalar`."""
    if not isinstance(value, Kernel) or (scalar and value.outputs is not None):
        kind = "scalar jaxcov kernel" if scalar else "jaxcov kernel"
        raise TypeError(f"{name} must be a {kind} such as Matern(nu=1.5), got {value!r}.")
    return value


def total(values: Iterable[Any]) -> Any:
    """The sum, without the leading zero that the built-in adds."""
    return functools.reduce(operator.add, values)


def pair_shape(x1: Array, x2: Array) -> tuple[int, ...]:
    """The shape of one number per pair of broadcastable points."""
    return jnp.broadcast_shapes(x1.shape[:-1], x2.shape[:-1])


def _guarded(kernel: Kernel, function: Callable[..., Array]) -> Callable[..., Array]:
    valid = is_valid(kernel)
    return lambda *points: function(*points) * jnp.where(valid, 1.0, math.nan)


@jax.jit
def _gram(kernel: Kernel, points: Array) -> Array:
    return hermitian_matrix(kernel.pairwise(len(points) ** 2, points.dtype), points)


@jax.jit
def _cross(kernel: Kernel, left: Array, right: Array) -> Array:
    return cross_matrix(kernel.pairwise(len(left) * len(right), left.dtype), left, right)


@jax.jit
def _diagonal(kernel: Kernel, points: Array) -> Array:
    distinct = points[:1] if kernel.stationary else points
    blocks = kernel.pairwise(len(distinct), points.dtype)(distinct, distinct).real
    variances = blocks if kernel.outputs is None else jnp.diagonal(blocks, axis1=1, axis2=2)
    return jnp.broadcast_to(variances, (len(points), *variances.shape[1:])).ravel()


@jax.jit
def _covariance(kernel: Kernel, lag: Array) -> Array:
    return kernel.pairwise(len(lag), lag.dtype)(lag, jnp.zeros_like(lag[:1]))


@jax.jit
def _variogram(kernel: Kernel, lag: Array) -> Array:
    return kernel.pairwise_variogram(len(lag), lag.dtype)(lag, jnp.zeros_like(lag[:1]))


@jax.jit
def _spectrum(kernel: Kernel, omega: Array) -> Array:
    return _guarded(kernel, with_dtype(kernel, omega.dtype)._spectrum)(omega)


@jax.jit
def _log_spectrum(kernel: Kernel, omega: Array) -> Array:
    return _guarded(kernel, with_dtype(kernel, omega.dtype)._log_spectrum)(omega)
