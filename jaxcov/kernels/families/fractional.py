"""Fractional Brownian motion and its increments, fractional Gaussian noise."""

import itertools
import math
import operator
from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import Interval, checked, known, parameter
from jaxcov.kernels.base import Kernel, guarded
from jaxcov.kernels.distance import squared_distance
from jaxcov.numerics.elementary import fast_expm1, fast_log
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special.gamma import log_gamma

HURST_RANGE = Interval(0.0, 1.0)
_SLOPE_RANGE = Interval(0.5, 1.5)

# Below this ratio each term of the binomial series is under a sixteenth of the last, so 13 terms
# reach rounding error.
_SERIES_RADIUS = 0.25
_SERIES_TERMS = 13


class _Fractional(Kernel):
    """A kernel built on the variogram `|h|^(2 hurst)`."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance", kw_only=False)
    hurst: Float[Array, ""] = parameter(HURST_RANGE, 0.5, kw_only=False)

    isotropic = True

    @property
    def smoothness_index(self) -> Array:
        return self.hurst

    @property
    def alpha(self) -> Float[Array, ""]:
        """The spectral slope of `from_slope`, `hurst + 1/2`."""
        return self.hurst + 0.5


class FractionalBrownian(_Fractional):
    """`variance / 2 * (|x1|^2H + |x2|^2H - |x1 - x2|^2H)`, with `0 < H = hurst < 1`.

    The field is zero at the origin and has `variance` at distance 1 from it, in any dimension `d`.
    Its increments are stationary, so it has a variogram, and a spectrum proportional to
    `|omega|^-(2H + d)`. See Mandelbrot & Van Ness (1968).

    >>> FractionalBrownian(hurst=0.5)([1.0, 4.0]).round(12).tolist()
    [[1.0, 1.0], [1.0, 4.0]]
    """

    intrinsic = True

    @classmethod
    def from_slope(cls, amplitude: Any, alpha: Any) -> Self:
        """The process with spectrum `amplitude^2 / |omega|^(2 alpha)` (Lilly et al. 2017)."""
        return cls(*_variance_and_hurst(amplitude, alpha, 1.0))

    @property
    def amplitude(self) -> Float[Array, ""]:
        """The amplitude of `from_slope`."""
        return jnp.sqrt(self.variance * jnp.exp(_log_spectral_level(self.hurst, 1)))

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return pinned_at_origin(FractionalBrownian.pairwise_variogram(self, size, dtype))

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: self.variance / 2 * _power(squared_distance(x1, x2), self.hurst)

    def log_vector_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        dim, square = omega.shape[1], jnp.sum(jnp.square(omega), axis=1)
        level = jnp.log(self.variance) + _log_spectral_level(self.hurst, dim)
        away = level - (self.hurst + dim / 2) * jnp.log(jnp.where(square == 0, 1, square))
        return jnp.where(square == 0, jnp.inf, away)


class FractionalGaussianNoise(_Fractional):
    """`variance / 2 * (|t + 1|^2H + |t - 1|^2H - 2 |t|^2H)` at `t = h / step`, `0 < H < 1`.

    These are the increments over `step` of fractional Brownian motion with `H = hurst`, in one
    dimension. They have long memory for `hurst > 1/2`. `step` describes how the data were taken,
    so it is not fitted; a `lengthscale` multiplies it. The spectrum is that of continuous time.

    >>> f"{FractionalGaussianNoise(hurst=0.75).covariance(1e8):.6e}"
    '3.750000e-05'
    """

    step: Float[Array, ""] = known()

    stationary = True
    max_dim = 1

    def __init__(
        self, variance: Any = 1.0, hurst: Any = 0.5, step: Any = 1.0, *, lengthscale: Any = 1.0
    ) -> None:
        self.variance, self.hurst = variance, hurst
        self.step = checked("step", step) * checked("lengthscale", lengthscale)

    @classmethod
    def from_slope(cls, amplitude: Any, alpha: Any, step: Any = 1.0) -> Self:
        """The increments of `FractionalBrownian.from_slope(amplitude, alpha)`."""
        return cls(*_variance_and_hurst(amplitude, alpha, step), step)

    @property
    def amplitude(self) -> Float[Array, ""]:
        """The amplitude of `from_slope`."""
        return FractionalBrownian(self.variance, self.hurst).amplitude / self.step**self.hurst

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] > 1:
            raise ValueError(
                f"FractionalGaussianNoise is valid in dimension 1 only, but the points have "
                f"dimension {points.shape[1]} (shape {points.shape}); wrap it in OnAxes."
            )

    @property
    def tail_exponent(self) -> Array:
        return jnp.where(self.hurst == 0.5, jnp.inf, 2 - 2 * self.hurst)

    @property
    def _own_lengths(self) -> list[Array]:
        return [self.step]

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        yield (self.step > 0) & (self.step < math.inf), "step must be positive and finite"

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: self.variance * self._profile(x1[..., 0] - x2[..., 0])[0]

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: self.variance * self._profile(x1[..., 0] - x2[..., 0])[1]

    def _profile(self, lag: Array) -> tuple[Array, Array]:
        """The correlation and one minus it."""
        t = jnp.abs(lag) / self.step
        beyond = t > 1
        inverse = 1 / jnp.where(beyond, t, 1)
        ratio = jnp.where(beyond, inverse, t)
        even = _even_binomial(2 * self.hurst, ratio, jnp.where(beyond, (t - 1) * inverse, 1 - t))
        power = _power(t, 2 * self.hurst)
        return (
            jnp.where(beyond, power * even, 1 - power + even),
            jnp.where(beyond, 1 - power * even, power - even),
        )

    def log_vector_spectrum(self, omega: Float[Array, "m 1"]) -> Array:
        w = jnp.abs(omega[:, 0]) * self.step
        level = jnp.log(self.variance * self.step) + _log_spectral_level(self.hurst, 1)
        slope, safe = 1 - 2 * self.hurst, jnp.where(w == 0, 1, w)
        away = slope * jnp.log(safe) + 2 * jnp.log(jnp.abs(2 * jnp.sin(safe / 2) / safe))
        at_zero = jnp.where(slope == 0, 0, jnp.where(slope > 0, -jnp.inf, jnp.inf))
        return jnp.where(w == 0, at_zero, 0) + level + jnp.where(w == 0, 0, away)


def pinned_at_origin(variogram: PairFunction) -> PairFunction:
    """The covariance of the field that has this semivariogram and is zero at the origin."""

    def covariance(x1: Array, x2: Array) -> Array:
        origin = jnp.zeros(x1.shape[-1], x1.dtype)
        return variogram(x1, origin) + variogram(x2, origin) - variogram(x1, x2)

    return covariance


def _variance_and_hurst(amplitude: Any, alpha: Any, step: Any) -> tuple[Array, Array]:
    hurst = checked("alpha", alpha, _SLOPE_RANGE) - 0.5
    deviation = checked("amplitude", amplitude) * checked("step", step) ** hurst
    return deviation**2 * jnp.exp(-_log_spectral_level(hurst, 1)), hurst


def _log_spectral_level(hurst: Array, dim: int) -> Array:
    """The log spectrum at `|omega| = 1` of the field with variogram `|h|^(2 hurst) / 2`."""
    constant = (2 * hurst + dim - 1) * math.log(2) + dim / 2 * math.log(math.pi)
    return constant + jnp.log(hurst) + log_gamma(hurst + dim / 2) - log_gamma(1 - hurst)


def _power(x: Array, exponent: Array) -> Array:
    """`x^exponent` for `x >= 0`, with zero derivatives at zero."""
    regular = (x > 0) & (x < jnp.inf)
    irregular = jnp.where(x == 0, 0, x)
    return jnp.where(regular, jnp.exp(exponent * fast_log(jnp.where(regular, x, 1))), irregular)


def _even_binomial(exponent: Array, s: Array, complement: Array) -> Array:
    """`((1 + s)^a + (1 - s)^a) / 2 - 1` for `a = exponent` and `0 <= s = 1 - complement <= 1`.

    It keeps its relative accuracy where it vanishes, at `s = 0` and at `a = 1`.
    """
    ratios = (
        (exponent - k + 1) * (exponent - k + 2) / (k * (k - 1))
        for k in range(2, 2 * _SERIES_TERMS + 1, 2)
    )
    *binomials, series = itertools.accumulate(ratios, operator.mul)
    for binomial in reversed(binomials):
        series = series * (s * s) + binomial
    series = series * (s * s)

    def above_linear(x: Array) -> Array:
        return x * jnp.where(
            x > 0, fast_expm1((exponent - 1) * fast_log(jnp.where(x > 0, x, 1))), -1
        )

    return jnp.where(
        s < _SERIES_RADIUS, series, (above_linear(1 + s) + above_linear(complement)) / 2
    )
