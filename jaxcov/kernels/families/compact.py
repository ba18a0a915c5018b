"""Radial families that are exactly zero beyond `lengthscale`."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxcov.core.inputs import as_count
from jaxcov.core.parameters import dimension
from jaxcov.kernels.radial import Radial, mark_tested


class Spherical(Radial):
    """`1 - 3 r / 2 + r^3 / 2` for `r < 1`. Valid up to three dimensions.

    >>> Spherical(lengthscale=2.0).covariance([1.0, 3.0]).tolist()
    [0.3125, 0.0]
    """

    max_dim = 3
    correlation_support = 1.0
    smoothness_index = 0.5
    tail_exponent = math.inf

    def correlation(self, r: Array) -> Array:
        r = jnp.minimum(abs(jnp.asarray(r)), 1)
        return (1 - r) ** 2 * (1 + r / 2)

    def correlation_complement(self, r: Array) -> Array:
        r = jnp.minimum(r, 1)
        return r * (3 - r * r) / 2

    def series_at_zero(self) -> tuple[float]:
        return (-math.inf,)


class Wendland(Radial):
    """`(1 - r)^(l + order) p(r)` for `r < 1`, with `l = dim // 2 + order + 1` (Wendland 1995).

    The polynomial `p` of degree `order` (0 to 3) makes the field `order` times differentiable.
    Valid up to `dim` dimensions. The defaults give `(1 - r)^4 (1 + 4 r)`.

    >>> Wendland().covariance([0.5, 1.5]).tolist()
    [0.1875, 0.0]
    """

    order: int = eqx.field(
        static=True, kw_only=True, default=1, converter=lambda order: as_count("order", order, 0)
    )
    dim: int = dimension(default=3)

    correlation_support = 1.0
    tail_exponent = math.inf

    def __check_init__(self) -> None:
        if self.order > 3:
            raise ValueError(f"Wendland: order must be 0, 1, 2 or 3, got {self.order}.")

    @property
    def smoothness_index(self) -> float:
        return self.order + 0.5

    def _polynomials(self) -> tuple[int, list[float]]:
        """The exponent of `1 - r`, and the coefficients of `p` from the constant up."""
        n = self.dim // 2 + self.order + 1
        polynomials = (
            [1.0],
            [1.0, n + 1],
            [1.0, n + 2, (n + 1) * (n + 3) / 3],
            [1.0, n + 3, (2 * n * n + 12 * n + 15) / 5, (n + 1) * (n + 3) * (n + 5) / 15],
        )
        return n + self.order, polynomials[self.order]

    def _expanded(self) -> list[float]:
        """The power series of the whole correlation."""
        exponent, polynomial = self._polynomials()
        series = [0.0] * (exponent + len(polynomial))
        for i in range(exponent + 1):
            for j, coefficient in enumerate(polynomial):
                series[i + j] += (-1) ** i * math.comb(exponent, i) * coefficient
        return series

    def correlation(self, r: Array) -> Array:
        (exponent, polynomial), r = self._polynomials(), abs(jnp.asarray(r) * 1.0)
        r = jnp.where(r < 1, r, 1)
        return (1 - r) ** exponent * _polynomial(polynomial, r)

    def correlation_complement(self, r: Array) -> Array:
        # The expanded series keeps small values exact, but cancels once its terms grow.
        near = r * self._polynomials()[0] < 1
        series = -r * _polynomial(self._expanded()[1:], jnp.where(near, r, 0))
        return jnp.where(near, series, 1 - Wendland.correlation(self, r))

    def series_at_zero(self) -> tuple[float, ...]:
        if self.order == 0:
            return (-math.inf,)
        series = self._expanded()
        return series[2], series[4] if self.order > 1 else math.inf


def _polynomial(coefficients: list[float], r: Array) -> Array:
    return jnp.polyval(jnp.array(coefficients[::-1], r.dtype), r)


mark_tested(Spherical, Wendland)
