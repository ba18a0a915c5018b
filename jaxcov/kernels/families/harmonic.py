"""The harmonic oscillator, damped and driven by noise, or free."""

import math
from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import parameter
from jaxcov.kernels.base import Kernel, guarded
from jaxcov.kernels.distance import squared_distance
from jaxcov.kernels.families.spartan import closed_forms
from jaxcov.kernels.families.spartan.closed_forms import Roots
from jaxcov.kernels.markov import MarkovModel, rotation_model
from jaxcov.kernels.radial import with_series
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.tiles import PairFunction


class _OfTime(Kernel):
    """A real, stationary kernel on a line."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")

    stationary = True
    isotropic = True
    default_dim = 1

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] > 1:
            raise ValueError(
                f"{type(self).__name__} is valid in dimension 1, but the points have shape "
                f"{points.shape}; choose the axis of time with OnAxes(kernel, axis)."
            )


class DampedOscillator(_OfTime):
    """A harmonic oscillator driven by white noise, as celerite2's `SHOTerm(sigma, rho, Q)`.

    The spectrum is proportional to `1 / ((1 - w^2)^2 + (w / quality)^2)`, where `w` is the
    frequency times the undamped `period`. Above `quality = 1/2` the covariance is a cosine that
    decays over `quality * period / pi`. At 1/2 it is `Matern32`, and below it a sum of two
    exponentials; it is smooth in `quality` throughout. It equals `Spartan(dim=1)` with
    `lengthscale = period / (2 pi)` and `rigidity = 1 / quality^2 - 2`. Valid in one dimension.
    See Foreman-Mackey et al. (2017), AJ 154, 220.

    >>> round(float(DampedOscillator(period=2 * math.pi, quality=0.5).covariance(1.0)), 6)
    0.735759
    """

    period: Float[Array, ""] = parameter(default=1.0, unit="length")
    quality: Float[Array, ""] = parameter(default=1.0)

    smoothness_index = 1.5
    tail_exponent = math.inf

    @property
    def _time(self) -> Array:
        """The time in which the undamped phase advances by a radian."""
        return self.period / (2 * math.pi)

    def _of_pairs(self, part: int) -> PairFunction:
        roots = Roots.of_damping(0.5 / self.quality)
        profile = with_series(closed_forms.line_profile(roots), (-0.5, math.inf), roots.a.dtype)
        return lambda x1, x2: self.variance * profile(squared_distance(x1, x2, self._time))[part]

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._of_pairs(0)

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._of_pairs(1)

    def vector_spectrum(self, omega: Float[Array, "m 1"]) -> Array:
        w = omega[:, 0] * self._time
        polynomial = jnp.square((1 - w) * (1 + w)) + jnp.square(w / self.quality)
        return 2 * self.variance * self._time / (self.quality * polynomial)

    def metric_coordinates(self, points: Float[Array, "n 1"]) -> Float[Array, "n 1"]:
        return points / self._time

    def markov_model(self) -> MarkovModel:
        return closed_forms.oscillator_model(self.variance, 0.5 / self.quality, self._time)

    @property
    def _own_lengths(self) -> list[Any]:
        # The envelope decays over `2 quality` radians if underdamped, and `1 / quality` if not.
        return [self._time, self._time * jnp.maximum(2 * self.quality, 1 / self.quality)]


class Cosine(_OfTime):
    """`variance * cos(2 pi h / period)`: a sinusoid of random phase. Valid in one dimension.

    Alone it has no spectral density. Times another kernel it is a cycle that drifts, whose spectrum
    is that kernel's, shared between the frequencies `+-2 pi / period`.

    >>> round(float(Cosine(period=6.0).covariance(1.0)), 12)
    0.5
    """

    period: Float[Array, ""] = parameter(default=1.0, unit="period")

    smoothness_index = math.inf
    tail_exponent = 0.0

    def _half_sine(self, x1: Array, x2: Array) -> Array:
        # Whole cycles come off first, where the subtraction is exact.
        cycles = (x1[..., 0] - x2[..., 0]) / self.period
        return cos_sin(math.pi * (cycles - jnp.round(cycles)))[1]

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: self.variance * (1 - 2 * jnp.square(self._half_sine(x1, x2)))

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: 2 * self.variance * jnp.square(self._half_sine(x1, x2))

    def metric_coordinates(self, points: Float[Array, "n 1"]) -> Float[Array, "n 1"]:
        return points * self._cosine_frequency

    def markov_model(self) -> MarkovModel:
        return rotation_model(self.variance, self._cosine_frequency)

    @property
    def _cosine_frequency(self) -> Array:
        return 2 * math.pi / self.period
