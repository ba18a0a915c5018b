"""Scalar variograms, and the base of the models that are built on one."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels.base import MANY, Combination, Kernel, check_kernel, guarded
from jaxcov.kernels.distance import norm, squared_distance
from jaxcov.kernels.families.fractional import FractionalBrownian, pinned_at_origin
from jaxcov.kernels.multivariate.base import Entrywise, symmetric
from jaxcov.kernels.radial import Radial, ScaledLag
from jaxcov.kernels.structure import as_family
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special import fast_power
from jaxcov.special.hankel import radial_fourier_transform


class _ScaledLag(ScaledLag):
    """The lengthscale of `Stationary`, for kernels that have no single variance."""

    lengthscale: Float[Array, "*d"] = parameter(default=1.0, unit="length", ndim=(0, 1))

    isotropic = Radial.isotropic


class PowerVariogram(_ScaledLag):
    """The variogram `r^power`, with `r` the distance over `lengthscale` and `0 < power <= 2`.

    As a covariance it is that of the fractional Brownian field which is zero at the origin.

    >>> round(float(PowerVariogram(power=0.5, lengthscale=2.0).variogram(8.0)), 12)
    2.0
    """

    power: Float[Array, ""] = parameter(Interval(0.0, 2.0, "(]"), 1.0, kw_only=False)

    intrinsic = True

    @property
    def smoothness_index(self) -> Array:
        return jnp.where(self.power == 2, jnp.inf, self.power / 2)

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return pinned_at_origin(PowerVariogram.pairwise_variogram(self, size, dtype))

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: fast_power(squared_distance(x1, x2, self.lengthscale), self.power / 2)

    def log_vector_spectrum(self, omega: Array) -> Array:
        # At power 2 the field is a plane, and the density has vanished into an atom at zero.
        plane, scaled = self.power == 2, omega * self.lengthscale
        hurst = jnp.where(plane, 1, self.power) / 2
        unit = FractionalBrownian(jnp.full_like(hurst, 2), hurst)
        volume = omega.shape[1] * jnp.mean(jnp.log(self.lengthscale))
        return jnp.where(
            plane & scaled.any(axis=1), -jnp.inf, volume + unit.log_spectral_density(scaled)
        )


class OnVariogram(Entrywise):
    """A model whose separation is the variogram of the scalar kernel `structure`."""

    structure: Kernel = eqx.field(kw_only=True)

    default_dim, check_points = Combination.default_dim, Combination.check_points
    metric_coordinates = Combination.metric_coordinates

    @property
    def stationary(self) -> bool:
        return self.structure.intrinsic

    @property
    def isotropic(self) -> bool:
        return self.structure.isotropic

    def _separation(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self.structure.pairwise_variogram(size, dtype)

    def vector_spectrum(self, omega: Array) -> Array:
        if (structure := as_family(self.structure, PowerVariogram)) is None:
            raise ValueError(
                f"{type(self).__name__} has a spectral density only if its structure is a "
                f"PowerVariogram, got {self.structure!r}."
            )
        return power_spectrum(self, structure.power, structure.lengthscale, omega)


class OnLengthscale(Entrywise, _ScaledLag):
    """A stationary model of the lag over `lengthscale`, which may be one per axis."""

    stationary = True


def as_structure(structure: Any) -> Kernel:
    """The kernel whose variogram a model takes."""
    if getattr(structure, "__name__", None) == "variogram":
        raise TypeError("structure must be the kernel itself: pass k, not k.variogram.")
    return check_kernel(structure, "structure", scalar=True)


def power_spectrum(kernel: Entrywise, power: Array, lengthscale: Array, omega: Array) -> Array:
    """The spectra of a model whose separation is `r^power`, by Hankel transforms."""
    dim, wavenumber = omega.shape[1], norm(omega * lengthscale)
    profiles = kernel._profiles(MANY)

    def transform(entry: Array) -> Array:
        return radial_fourier_transform(
            lambda r: profiles(fast_power(r * r, power / 2))[0][entry], wavenumber, dim
        )

    spectra = jax.vmap(transform)(jnp.arange(kernel.outputs * (kernel.outputs + 1) // 2))
    volume = jnp.prod(jnp.broadcast_to(lengthscale, (dim,)))
    return volume * kernel._sills() * symmetric(spectra, kernel.outputs)
