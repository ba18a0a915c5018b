"""Building blocks that do not decay with distance: offsets, nuggets, lines and cycles."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.parameters import checked, parameter
from jaxcov.kernels.base import Kernel, pair_shape, total
from jaxcov.kernels.radial import Stationary
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.tiles import PairFunction


class _ScaleFree(Kernel):
    """A stationary kernel that no scaling of the lag changes, so it keeps no lengthscale."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")

    def __init__(self, *, variance: Any = 1.0, lengthscale: Any = 1.0) -> None:
        checked("lengthscale", lengthscale)
        self.variance = variance

    @property
    def stationary(self) -> bool:
        return True

    @property
    def isotropic(self) -> bool:
        return True

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n 0"]:
        return points[:, :0]


class Constant(_ScaleFree):
    """`variance` at every lag: a random offset."""

    __init__ = _ScaleFree.__init__

    def _pairwise(self, size: int) -> PairFunction:
        return lambda x1, x2: jnp.broadcast_to(self.variance, pair_shape(x1, x2))


class White(_ScaleFree):
    """`variance` at lag zero and nothing elsewhere: a nugget that belongs to the field.

    Repeated sites share it. For independent measurement error use the `noise` of a process.

    >>> White(variance=2.0)([0.0, 1.0]).tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    __init__ = _ScaleFree.__init__

    def _pairwise(self, size: int) -> PairFunction:
        return lambda x1, x2: jnp.where(jnp.all(x1 == x2, axis=-1), self.variance, 0)


class Linear(Kernel):
    """`variance * x1 . x2`: a plane through the origin with random slopes."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")

    def _pairwise(self, size: int) -> PairFunction:
        return lambda x1, x2: self.variance * jnp.sum(x1 * x2, axis=-1)


class Periodic(Stationary):
    """`exp(-2 sum_i sin^2(pi h_i / lengthscale_i) / width^2)`. Valid in any dimension.

    `lengthscale` scales the lag, so it is the period. `width > 0` sets how smooth the field is
    within a period; scikit-learn's `ExpSineSquared` calls it the length scale.

    >>> round(float(Periodic.from_period(7.0).covariance(14.0)), 12)
    1.0
    """

    width: Float[Array, ""] = parameter(default=1.0)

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
        return jnp.concatenate([jnp.cos(phase), jnp.sin(phase)], axis=1) / self.width

    def _exponent(self, x1: Array, x2: Array) -> Array:
        periods = jnp.broadcast_to(self.lengthscale, x1.shape[-1:])
        squares = (_sine_squared((x1[..., i] - x2[..., i]) / p) for i, p in enumerate(periods))
        return total(squares) * (2 / self.width**2)

    def _pairwise(self, size: int) -> PairFunction:
        return lambda x1, x2: self.variance * jnp.exp(-self._exponent(x1, x2))

    def _pairwise_variogram(self, size: int) -> PairFunction:
        return lambda x1, x2: -self.variance * jnp.expm1(-self._exponent(x1, x2))


def _sine_squared(cycles: Array) -> Array:
    """`sin^2(pi cycles)`. Whole cycles come off first, where the subtraction is exact."""
    return jnp.square(cos_sin(math.pi * (cycles - jnp.round(cycles)))[1])
