"""Scalar variograms, and the base of the models that are built on one."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import parameter, with_dtype
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.families.classical import POWER_RANGE
from jaxcov.kernels.families.fractional import FractionalBrownian
from jaxcov.kernels.multivariate.base import Entrywise, check_scalar, symmetric
from jaxcov.kernels.radial import Stationary, norm, squared_distance
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special.hankel import radial_fourier_transform


class _ScaledLag(Kernel):
    """The lengthscale of `Stationary`, for kernels that have no single variance."""

    lengthscale: Float[Array, "*d"] = parameter(default=1.0, unit="length", ndim=(0, 1))

    @property
    def max_dim(self) -> int | None:
        """The highest dimension in which the kernel is positive definite; None for any."""
        return getattr(self, "dim", None)

    @property
    def isotropic(self) -> bool:
        return jnp.ndim(self.lengthscale) == 0

    @property
    def default_dim(self) -> int | None:
        return len(self.lengthscale) if jnp.ndim(self.lengthscale) else super().default_dim

    def check_points(self, points: AnyArray) -> None:
        Stationary.check_points(self, points)  # type: ignore[arg-type]

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return points / self.lengthscale


class PowerVariogram(_ScaledLag):
    """The variogram `r^power`, with `r` the distance over `lengthscale` and `0 < power <= 2`.

    As a covariance it is that of the fractional Brownian field which is zero at the origin.

    >>> round(float(PowerVariogram(power=0.5, lengthscale=2.0).variogram(8.0)), 12)
    2.0
    """

    power: Float[Array, ""] = parameter(POWER_RANGE, 1.0, kw_only=False)

    @property
    def intrinsic(self) -> bool:
        return True

    def _pairwise(self, size: int) -> PairFunction:
        variogram = self._pairwise_variogram(size)
        return lambda x1, x2: variogram(x1, 0 * x1) + variogram(x2, 0 * x2) - variogram(x1, x2)

    def _pairwise_variogram(self, size: int) -> PairFunction:
        return lambda x1, x2: power_of(squared_distance(x1, x2, self.lengthscale), self.power / 2)

    def _spectrum(self, omega: Array) -> Array:
        return jnp.exp(self._log_spectrum(omega))

    def _log_spectrum(self, omega: Array) -> Array:
        # At power 2 the field is a plane, and the density has vanished into an atom at zero.
        plane, scaled = self.power == 2, omega * self.lengthscale
        hurst = jnp.where(plane, 1, self.power) / 2
        unit = with_dtype(FractionalBrownian(jnp.full_like(hurst, 2), hurst), omega.dtype)
        volume = omega.shape[1] * jnp.mean(jnp.log(self.lengthscale))
        return jnp.where(plane & scaled.any(axis=1), -jnp.inf, volume + unit._log_spectrum(scaled))


class OnVariogram(Entrywise):
    """A model whose separation is the variogram of the scalar kernel `structure`."""

    structure: Kernel = eqx.field(kw_only=True)

    @property
    def stationary(self) -> bool:
        return self.structure.intrinsic

    @property
    def isotropic(self) -> bool:
        return self.structure.isotropic

    @property
    def default_dim(self) -> int | None:
        return self.structure.default_dim

    def check_points(self, points: AnyArray) -> None:
        self.structure.check_points(points)

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n e"]:
        return self.structure.metric_coordinates(points)

    def _separation(self, size: int) -> PairFunction:
        return self.structure._pairwise_variogram(size)

    def _spectrum(self, omega: Array) -> Array:
        if not isinstance(self.structure, PowerVariogram):
            raise ValueError(
                f"{type(self).__name__} has a spectral density only if its structure is a "
                f"PowerVariogram, got {self.structure!r}."
            )
        return power_spectrum(self, self.structure.power, self.structure.lengthscale, omega)


class OnLengthscale(Entrywise, _ScaledLag):
    """A stationary model of the lag over `lengthscale`, which may be one per axis."""

    @property
    def stationary(self) -> bool:
        return True


def as_structure(structure: Any) -> Kernel:
    """The kernel whose variogram a model takes."""
    if getattr(structure, "__name__", None) == "variogram":
        raise TypeError("structure must be the kernel itself: pass k, not k.variogram.")
    return check_scalar("structure", structure)


def power_of(base: Array, exponent: Array) -> Array:
    """`base^exponent` for `base >= 0` and `exponent <= 1`.

    At zero the slope is 1 if the exponent is. Otherwise it is infinite, and a large number stands
    for it, so that the gradient in coinciding points stays zero.
    """
    positive = base > 0
    slope = jnp.where(exponent == 1, 1, float(jnp.finfo(base.dtype).eps) ** -2).astype(base.dtype)
    away = jnp.exp(exponent * fast_log(jnp.where(positive, base, 1)))
    return jnp.where(positive, away, slope * jnp.where(positive, 0, base))


def power_spectrum(kernel: Entrywise, power: Array, lengthscale: Array, omega: Array) -> Array:
    """The spectra of a model whose separation is `r^power`, by Hankel transforms."""
    dim, wavenumber = omega.shape[1], norm(omega * lengthscale)
    # The quadrature takes many nodes for each wavenumber, so tables always pay.
    profiles = kernel._profiles(2**31)

    def transform(entry: Array) -> Array:
        return radial_fourier_transform(
            lambda r: profiles(power_of(r * r, power / 2))[0][entry], wavenumber, dim
        )

    spectra = jax.vmap(transform)(jnp.arange(kernel.outputs * (kernel.outputs + 1) // 2))
    volume = jnp.prod(jnp.broadcast_to(lengthscale, (dim,)))
    return volume * kernel._sills() * symmetric(spectra, kernel.outputs)
