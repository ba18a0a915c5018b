"""The Bessel-Lommel family."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_count
from jaxcov.core.parameters import checked, dimension, parameter
from jaxcov.kernels.base import total
from jaxcov.kernels.distance import safe_sqrt
from jaxcov.kernels.families.spartan.band_limited import band_limited_profile
from jaxcov.kernels.families.spartan.closed_forms import characteristic_polynomial
from jaxcov.kernels.families.spartan.spartan import RIGIDITY_RANGE, LocalInteraction
from jaxcov.kernels.radial import Profile
from jaxcov.special.radial_wave import (
    far_start,
    log_sphere_area,
    radial_envelope,
    radial_wave_drop,
)


class BesselLommel(LocalInteraction):
    """The kernel with spectrum `1 + rigidity w^2 + w^4` for `w <= cutoff`, and zero beyond.

    Here `w` is the wavenumber times `lengthscale`, `rigidity > -2` and `cutoff > 0`. The field
    is infinitely smooth, and its correlation rings with period `2 pi lengthscale / cutoff`. Valid
    up to `dim` dimensions. See Hristopulos, "Radial covariance functions motivated by spatial
    random field models with local interactions", section V.

    >>> kernel = BesselLommel.from_amplitude(eta0=2.0, eta1=1.0, xi=1.5, dim=2, kc=2.0)
    >>> round(float(kernel.variance), 6), float(kernel.cutoff)
    (2.298905, 3.0)
    """

    cutoff: Float[Array, ""] = parameter(default=2.0)
    dim: int = dimension()

    @classmethod
    def from_amplitude(cls, eta0: Any, eta1: Any, xi: Any, dim: int, kc: Any) -> "BesselLommel":
        """The kernel with spectrum `(1 + eta1 (k xi)^2 + (k xi)^4) / (eta0 xi^dim)` up to `kc`."""
        eta0, xi, dim = checked("eta0", eta0), checked("xi", xi), as_count("dim", dim)
        eta1, cutoff = checked("eta1", eta1, RIGIDITY_RANGE), checked("kc", kc) * xi
        variance = _unit_variance(eta1, cutoff, xi, dim) / eta0
        return cls(variance=variance, lengthscale=xi, rigidity=eta1, cutoff=cutoff, dim=dim)

    @property
    def eta0(self) -> Array:
        """The paper's amplitude coefficient, to which the variance is inversely proportional."""
        return (
            _unit_variance(self.rigidity, self.cutoff, self.lengthscale, self.dim) / self.variance
        )

    @property
    def tail_exponent(self) -> float:
        return (self.dim + 1) / 2

    def _spectral_moment(self, alpha: Array) -> Array:
        moment, mass = (
            _band_moment(self.rigidity, self.cutoff, self.dim + p) for p in (2 * alpha, 0)
        )
        return self.cutoff ** (2 * alpha) * moment / mass

    def _spectral_peaks(self, alpha: Array) -> Array:
        # The interior maximum of eq. 24c, which only a negative rigidity has, or the band's edge.
        linear = self.rigidity * (1 + alpha)
        root = safe_sqrt(linear**2 - 4 * alpha * (alpha + 2))
        w = safe_sqrt(2 * alpha / jnp.where(linear < 0, root - linear, jnp.inf))
        return jnp.stack([jnp.minimum(w, self.cutoff), jnp.broadcast_to(self.cutoff, w.shape)])

    def radial_spectrum(self, w: Array, dim: int) -> Array:
        inside = jnp.abs(w) <= self.cutoff
        square = jnp.square(jnp.where(inside, w, 0))
        density = characteristic_polynomial(self.rigidity, square)
        log_scale = -_log_mass(self.rigidity, self.cutoff, self.dim)
        if extra := self.dim - dim:  # Integrate over the wavenumbers of the other axes.
            room = self.cutoff**2 - square
            inside &= room > 0
            room = jnp.where(inside, room, 1)
            slope = self.rigidity + 2 * square
            density = density / extra + room * (slope / (extra + 2) + room / (extra + 4))
            log_scale += log_sphere_area(extra) + extra / 2 * jnp.log(room / (2 * math.pi) ** 2)
        return jnp.where(inside, density * jnp.exp(log_scale), 0)

    def prepare_correlation(self, size: int) -> Profile:
        dtype = self.variance.dtype
        start = far_start(self.dim + 6, jnp.finfo(dtype).bits)
        near = functools.partial(_near, self.dim)
        envelope = functools.partial(_envelope, self.dim, start)
        shape = (self.rigidity, self.cutoff)
        profile = band_limited_profile(near, envelope, shape, self.dim, start, size, dtype)
        return lambda square: profile(square * self.cutoff**2)

    def series_at_zero(self) -> tuple[Array, Array]:
        d, square = self.dim, self.cutoff**2
        zeroth, second, fourth = (
            _band_moment(self.rigidity, self.cutoff, d + k) for k in (0, 2, 4)
        )
        return -square * second / (2 * d * zeroth), square**2 * fourth / (8 * d * (d + 2) * zeroth)


def _band_moment(rigidity: Array, cutoff: Array, power: Any) -> Array:
    """The integral of `w^(power - 1)` times the spectrum, over `cutoff^power`."""
    return 1 / power + cutoff**2 * (rigidity / (power + 2) + cutoff**2 / (power + 4))


def _log_mass(rigidity: Any, cutoff: Any, dim: int) -> Array:
    """The log of the variance that goes with the spectrum as it stands."""
    ball = log_sphere_area(dim) + dim * jnp.log(cutoff / (2 * math.pi))
    return ball + jnp.log(_band_moment(rigidity, cutoff, dim))


def _unit_variance(rigidity: Any, cutoff: Any, xi: Any, dim: int) -> Array:
    """The variance at `eta0 = 1`."""
    return jnp.exp(_log_mass(rigidity, cutoff, dim) - 2 * dim * jnp.mean(jnp.log(xi)))


def _waves(dim: int, shape: tuple[Array, Array]) -> list[tuple[int, Array]]:
    """The correlation as a mixture of three radial waves: their dimensions and weights.

    This is the paper's sum of Bessel and Lommel products, regrouped by the recurrence of `J` so
    that nothing cancels at small lags.
    """
    rigidity, cutoff = shape
    square, scale = cutoff**2, dim * _band_moment(rigidity, cutoff, dim)
    return [
        (dim + 2, characteristic_polynomial(rigidity, square) / scale),
        (dim + 4, -2 * square * (rigidity + 2 * square) / ((dim + 2) * scale)),
        (dim + 6, 8 * square**2 / ((dim + 2) * (dim + 4) * scale)),
    ]


def _near(dim: int, shape: tuple[Array, Array], z: Array) -> tuple[Array, Array]:
    drop = total(weight * radial_wave_drop(d, z) for d, weight in _waves(dim, shape))
    return 1 - z * z * drop, drop


def _envelope(dim: int, start: float, shape: tuple[Array, Array], z: Array) -> Array:
    def term(d: int) -> Array:
        level = (far_start(d, jnp.finfo(z.dtype).bits) / start) ** ((d - 1) / 2)
        return level * (start / z) ** ((d - dim) // 2 - 1) * radial_envelope(d, z)

    return total(weight * term(d) for d, weight in _waves(dim, shape))
