"""Models built on cosh and sinh, the Mittag-Leffler functions with `alpha = 2`.

They are Theorem 8 and Example 1 of Ma (2013), and take `scales` and `correlation` like the other
models of that paper.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import scipy.special
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_count
from jaxcov.core.parameters import Interval, parameter
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.base import Kernel, guarded
from jaxcov.kernels.function import PointFunction, point_function
from jaxcov.kernels.multivariate.base import (
    OnVariogram,
    VectorKernel,
    as_parameter,
    as_structure,
    lower_triangle,
)
from jaxcov.kernels.multivariate.matrices import ConditionallyNegative
from jaxcov.kernels.radial import Profile
from jaxcov.numerics.elementary import fast_log, power_series
from jaxcov.numerics.tiles import PairFunction

_FRACTION_RANGE = Interval(0.0, 1.0)

# The logarithms of the product formulas, DLMF 4.36.1 and 4.36.2. Inside this radius their terms
# fall by 25 or more each, so twelve reach rounding error.
_SERIES_RADIUS = 0.1
_LOG_SINHC_SERIES = tuple(
    (-1) ** (k + 1) * float(scipy.special.zeta(2 * k)) / (k * math.pi ** (2 * k))
    for k in range(1, 13)
)
_LOG_COSH_SERIES = tuple(c * (4**k - 1) for k, c in enumerate(_LOG_SINHC_SERIES, 1))


class _Hyperbolic(OnVariogram):
    """A function of `y = gamma(x1, x2) + theta[i, j]`, given by its logarithm."""

    theta: ConditionallyNegative = eqx.field(kw_only=True)

    @standard_promotion
    def __init__(
        self, structure: Kernel, theta: Any, *, scales: Any = None, correlation: Any = None
    ) -> None:
        self.structure = as_structure(structure)
        self.theta = ConditionallyNegative.of(theta, "theta")
        self._set_published_outputs(self.theta.size, scales, correlation)

    def _log_shape(self, y: Array) -> Array:
        """The logarithm of the function over its value at zero."""
        raise NotImplementedError

    def _log_weights(self) -> Array:
        return self._log_shape(self.theta.matrix)

    def _profiles(self, size: int) -> Profile:
        shifts = lower_triangle(self.theta.matrix)
        starts = self._log_shape(shifts)

        def profiles(gamma: Array) -> tuple[Array, Array]:
            spread = (-1, *[1] * gamma.ndim)
            change = self._log_shape(gamma + shifts.reshape(spread)) - starts.reshape(spread)
            return jnp.exp(change), -jnp.expm1(change)

        return profiles


class _Ratio(_Hyperbolic):
    fraction: Float[Array, ""] = parameter(_FRACTION_RANGE)

    @standard_promotion
    def __init__(
        self,
        structure: Kernel,
        theta: Any,
        fraction: Any = 0.5,
        *,
        scales: Any = None,
        correlation: Any = None,
    ) -> None:
        self.fraction = as_parameter("fraction", fraction, _FRACTION_RANGE)
        super().__init__(structure, theta, scales=scales, correlation=correlation)


class CoshRatio(_Ratio):
    """`cosh(fraction z) / cosh(z)` with `z^2 = gamma(x1, x2) + theta[i, j]`.

    Equation 10 of Ma (2013). `gamma` is the variogram of the scalar kernel `structure`,
    `0 < fraction < 1`, and `theta` is conditionally negative definite with no negative entry.

    >>> from jaxcov.kernels.multivariate import PowerVariogram
    >>> round(CoshRatio(PowerVariogram(), [[0.5]], 0.5).covariance(2.0).item(), 10)
    0.5246975784
    """

    __init__ = _Ratio.__init__

    def _log_shape(self, y: Array) -> Array:
        return _log_cosh_root(self.fraction**2 * y) - _log_cosh_root(y)


class SinhRatio(_Ratio):
    """`sinh(fraction z) / sinh(z)`, with the terms of `CoshRatio`. Equation 11 of Ma (2013).

    >>> from jaxcov.kernels.multivariate import PowerVariogram
    >>> round(SinhRatio(PowerVariogram(), [[0.5]], 0.5).covariance(2.0).item(), 10)
    0.3761890574
    """

    __init__ = _Ratio.__init__

    def _log_shape(self, y: Array) -> Array:
        return _log_sinhc_root(self.fraction**2 * y) - _log_sinhc_root(y)

    def _log_weights(self) -> Array:
        return jnp.log(self.fraction) + super()._log_weights()


class ReciprocalSinhc(_Hyperbolic):
    """`z / sinh(z)`, with the terms of `CoshRatio`. Equation 12 of Ma (2013).

    >>> from jaxcov.kernels.multivariate import PowerVariogram
    >>> round(ReciprocalSinhc(PowerVariogram(), [[0.5]]).covariance(2.0).item(), 10)
    0.6793661347
    """

    __init__ = _Hyperbolic.__init__

    def _log_shape(self, y: Array) -> Array:
        return -_log_sinhc_root(y)


class ReciprocalCosh(_Hyperbolic):
    """`1 / cosh(z)`: the limit of `CoshRatio` as its fraction goes to zero.

    >>> from jaxcov.kernels.multivariate import PowerVariogram
    >>> round(ReciprocalCosh(PowerVariogram(), [[0.0]]).covariance(1.0).item(), 10)
    0.6480542737
    """

    __init__ = _Hyperbolic.__init__

    def _log_shape(self, y: Array) -> Array:
        return -_log_cosh_root(y)


class CoshOfSum(VectorKernel):
    """`scales[i] scales[j] cosh(g_i(x1) + g_j(x2))`. Example 1 of Ma (2013).

    `function` is a list of the functions `g_i` of one point `(d,)`, or one function that returns
    all `outputs` values. The arrays of an Equinox module are fitted. Without a `correlation` the
    Gram matrix has rank 2, so a likelihood needs noise.

    >>> kernel = CoshOfSum([lambda x: x[0], lambda x: 2 * x[0]])
    >>> round(float(kernel([0.5])[0, 1]), 10)
    2.3524096152
    """

    function: PointFunction = point_function("function")

    @standard_promotion
    def __init__(
        self,
        function: Callable[..., Any] | Sequence[Callable[..., Any]],
        outputs: int | None = None,
        *,
        scales: Any = None,
        correlation: Any = None,
    ) -> None:
        if isinstance(function, Sequence) and function and all(map(callable, function)):
            outputs = len(function) if outputs is None else outputs
            function = _SideBySide(tuple(function))
        self.function = function  # type: ignore[assignment]
        self._set_outputs(as_count("outputs", outputs), scales, correlation)

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        matrix = self._coregionalisation()

        def covariance(x1: Array, x2: Array) -> Array:
            left, right = self.function(x1), self.function(x2)
            if left.shape[-1] != self.outputs:
                raise ValueError(
                    f"function must return {self.outputs} values for a point, one an output; got "
                    f"{left.shape[-1]}."
                )
            return matrix * jnp.cosh(left[..., :, None] + right[..., None, :])

        return covariance


class _SideBySide(eqx.Module):
    functions: tuple[Callable[..., Any], ...]

    def __call__(self, point: Array) -> Array:
        return jnp.hstack([function(point) for function in self.functions])


def _log_cosh_root(y: Array) -> Array:
    """`log cosh(sqrt(y))`, which is analytic at zero."""
    return _with_series(_LOG_COSH_SERIES, y, lambda z: z + fast_log((1 + jnp.exp(-2 * z)) / 2))


def _log_sinhc_root(y: Array) -> Array:
    """`log(sinh(z) / z)` at `z = sqrt(y)`."""
    return _with_series(
        _LOG_SINHC_SERIES, y, lambda z: z + fast_log((1 - jnp.exp(-2 * z)) / (2 * z))
    )


def _with_series(series: tuple[float, ...], y: Array, of_root: Callable[[Array], Array]) -> Array:
    near = y < _SERIES_RADIUS
    small = jnp.where(near, y, 0)
    away = of_root(jnp.sqrt(jnp.where(near, 1, y)))
    return jnp.where(near, small * power_series(series, small), away)
