"""Intrinsic fields, whose increments have a distribution but whose level has none.

If a trend spans the constant, adding `a(x1) + a(x2)` to a covariance changes neither the density
of the increments nor kriging (Matheron 1973). A kernel such as `FractionalBrownian` picks the `a`
that pins the field at the origin, so its matrix is singular if a site lies there, and loses its
digits if all are far away. Solvers get an equivalent kernel that is tied to the sites instead.
"""

from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import known
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.tiles import PairFunction


def has_no_level(kernel: Kernel) -> bool:
    """Whether only the increments of the field are stationary."""
    return kernel.intrinsic and not kernel.stationary


class Anchored(Kernel):
    """`kernel(x1 - anchor, x2 - anchor) + weight * kernel(extent, extent)`.

    It has the variogram of `kernel`. The second term is the variance of a random level, which
    keeps the matrix positive definite when a site lies on the anchor.
    """

    kernel: Kernel
    anchor: Float[Array, " d"] = known()
    extent: Float[Array, " d"] = known()
    weight: Float[Array, ""] = known()

    intrinsic = True

    @classmethod
    def at_sites(
        cls, kernel: Kernel, points: Float[Array, "n d"], wanted: Bool[Array, ""]
    ) -> "Anchored":
        """Anchored at the middle of the points' bounding box, or unchanged unless `wanted`."""
        low, high, weight = points.min(axis=0), points.max(axis=0), wanted.astype(points.dtype)
        extent = jnp.where(jnp.any(high > low), high - low, 1)
        return cls(kernel, weight * (low + high) / 2, extent, weight)

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        covariance = self.kernel.pairwise(size, dtype)
        level = covariance(self.extent[None], self.extent[None])[0]
        level *= self.weight.astype(level.dtype)

        def anchored(x1: Array, x2: Array) -> Array:
            values = covariance(*(x - jnp.broadcast_to(self.anchor, x.shape) for x in (x1, x2)))
            return values + jnp.broadcast_to(level, values.shape)

        return anchored

    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self.kernel.pairwise_variogram(size, dtype)

    def vector_spectrum(self, omega: Array) -> Array:
        return self.kernel.spectral_density(omega)

    def metric_coordinates(self, points: Array) -> Array:
        return self.kernel.metric_coordinates(points)

    def check_points(self, points: AnyArray) -> None:
        self.kernel.check_points(points)

    @property
    def isotropic(self) -> bool:
        return self.kernel.isotropic

    @property
    def complex_valued(self) -> bool:
        return self.kernel.complex_valued

    @property
    def outputs(self) -> Any:
        return self.kernel.outputs
