"""Building blocks that do not decay with distance: offsets, nuggets, lines and cycles."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.parameters import checked, parameter, with_parameters
from jaxcov.kernels.base import Kernel, guarded, total
from jaxcov.kernels.families.classical import SquaredExponential
from jaxcov.kernels.markov import MarkovModel, scalar_model
from jaxcov.kernels.radial import Stationary
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.tiles import PairFunction


class _ScaleFree(Kernel):
    """A stationary kernel that no scaling of the lag changes, so it keeps no lengthscale."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")

    stationary = True
    isotropic = True
    gaussian_mixture = True  # Of a single scale, which is infinite or zero.

    def __init__(self, *, variance: Any = 1.0, lengthscale: Any = 1.0) -> None:
        checked("lengthscale", lengthscale)
        self.variance = variance

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n 0"]:
        return points[:, :0]


class Constant(_ScaleFree):
    """`variance` at every lag: a random offset."""

    __init__ = _ScaleFree.__init__

    smoothness_index = math.inf
    tail_exponent = 0.0
    _is_constant: ClassVar[bool] = True

    def evaluate(self, x1: Array, x2: Array) -> Array:
        return jnp.asarray(self.variance)

    def markov_model(self) -> MarkovModel:
        return scalar_model(self.variance, jnp.ones_like)


class White(_ScaleFree):
    """`variance` at lag zero and nothing elsewhere: a nugget that belongs to the field.

    Repeated sites share it. For independent measurement error use the `noise` of a process.

    >>> White(variance=2.0)([0.0, 1.0]).tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    __init__ = _ScaleFree.__init__

    smoothness_index = 0.0
    tail_exponent = math.inf
    support_radius = 0.0

    def evaluate(self, x1: Array, x2: Array) -> Array:
        return jnp.where(jnp.all(x1 == x2), self.variance, 0)

    def markov_model(self) -> MarkovModel:
        return scalar_model(self.variance, lambda lag: (lag == 0).astype(lag.dtype))


class Linear(Kernel):
    """`variance * x1 . x2`: a plane through the origin with random slopes."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")

    smoothness_index = math.inf

    def evaluate(self, x1: Array, x2: Array) -> Array:
        return self.variance * jnp.sum(x1 * x2)


class Periodic(Stationary):
    """`exp(-2 sum_i sin^2(pi h_i / lengthscale_i) / width^2)`. Valid in any dimension.

    `lengthscale` scales the lag, so it is the period. `width > 0` sets how smooth the field is
    within a period; scikit-learn's `ExpSineSquared` calls it the length scale.

    >>> round(float(Periodic.from_period(7.0).covariance(14.0)), 12)
    1.0
    """

    lengthscale: Float[Array, "*d"] = parameter(default=1.0, unit="period", ndim=(0, 1))
    width: Float[Array, ""] = parameter(default=1.0)

    smoothness_index = math.inf
    tail_exponent = 0.0

    @classmethod
    def from_period(cls, period: Any, width: Any = 1.0, variance: Any = 1.0) -> Self:
        """The same kernel, naming the period."""
        return cls(variance=variance, lengthscale=checked("period", period), width=width)

    @property
    def period(self) -> Float[Array, "*d"]:
        """The period, which is `lengthscale`."""
        return self.lengthscale

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n e"]:
        phase = 2 * math.pi * points / self.lengthscale
        return jnp.concatenate([jnp.cos(phase), jnp.sin(phase)], axis=-1) / self.width

    def unwrap(self, points: Any) -> tuple[Kernel, Any]:
        # It is a squared exponential of the chord, with each axis wrapped round a circle.
        unit = {"variance": self.variance, "lengthscale": jnp.ones_like(self.variance)}
        chords = None if points is None else self.metric_coordinates(points)
        return with_parameters(SquaredExponential(), unit), chords

    def _exponent(self, x1: Array, x2: Array) -> Array:
        periods = jnp.broadcast_to(self.lengthscale, x1.shape[-1:])
        squares = (_sine_squared((x1[..., i] - x2[..., i]) / p) for i, p in enumerate(periods))
        return total(squares) * (2 / self.width**2)

    def evaluate(self, x1: Array, x2: Array) -> Array:
        return self.variance * jnp.exp(-self._exponent(jnp.ravel(x1), jnp.ravel(x2)))

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: -self.variance * jnp.expm1(-self._exponent(x1, x2))


def _sine_squared(cycles: Array) -> Array:
    """`sin^2(pi cycles)`. Whole cycles come off first, where the subtraction is exact."""
    return jnp.square(cos_sin(math.pi * (cycles - jnp.round(cycles)))[1])
