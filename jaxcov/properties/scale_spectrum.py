"""Hristopulos's spectrum of correlation scales, from the integral range to the microscale."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov import kernels
from jaxcov.core.parameters import Interval, checked
from jaxcov.kernels.base import Kernel
from jaxcov.properties.common import checked_dim, dtype_of, finished, prepared
from jaxcov.properties.roughness import UNCLEAR_SMOOTHNESS, smoothness
from jaxcov.properties.spectral_moments import spectral_moment
from jaxcov.properties.spectral_peak import weighted_peak
from jaxcov.special.hankel import radial_moment

_ALPHA_RANGE = Interval(0.0, 1.0, "[]")


def correlation_spectrum(kernel: Kernel, alpha: Any, dim: int | None = None) -> Float[Array, "*m"]:
    """The length `(sup |w|^(2 alpha) S(w) / integral of |w|^(2 alpha) S(w))^(1 / dim)`.

    This is Hristopulos's eq. 19, for one or many `0 <= alpha <= 1`: the correlation length of the
    field's derivative of order `alpha`. It is 0 if the field is too rough to have that derivative,
    and inf if the weighted spectrum has a pole. At `alpha = 0`, for a spectrum that peaks at zero,
    it is the integral range over `2 pi`. `dim` is by default the kernel's own, or else 1.

    >>> round(float(correlation_spectrum(kernels.Spartan(rigidity=5.0, dim=2), 0.3)), 10)
    0.3583386194
    """
    kernel = prepared(kernel, "The correlation spectrum", stationary=True)
    dim = checked_dim(kernel, dim)
    alpha = jnp.asarray(checked("alpha", alpha, _ALPHA_RANGE), dtype_of(kernel))
    nu = finished(kernel, smoothness(kernel), UNCLEAR_SMOOTHNESS)
    failure = "The spectrum is too rough or oscillates too much to be integrated numerically"
    return finished(kernel, _scales(kernel, alpha, nu, dim), failure)


def smoothness_microscale(kernel: Kernel, dim: int | None = None) -> Float[Array, ""]:
    """The length below which the field looks smooth: `correlation_spectrum` at `alpha = 1`."""
    return correlation_spectrum(kernel, 1.0, dim)


@jax.jit(static_argnums=3)
def _scales(kernel: Any, alphas: Array, nu: Array, dim: int) -> Array:
    # Neither a factor nor a rotation changes the ratio.
    while isinstance(kernel, kernels.Scaled | kernels.Rotated):
        kernel = kernel.kernel
    lengths = None
    if isinstance(kernel, kernels.Radial) and not kernel.isotropic:
        lengths = kernel.lengthscale
        kernel = eqx.tree_at(lambda k: k.lengthscale, kernel, jnp.ones((), lengths.dtype))
    if dim > 1 and not kernel.isotropic:
        raise ValueError(
            "The correlation spectrum needs an isotropic kernel, or a single family with one "
            f"lengthscale per axis; got a {type(kernel).__name__} that is neither."
        )
    exists = (alphas.ravel() < nu) | (alphas.ravel() == 0)
    safe = jnp.where(exists, alphas.ravel(), 0)
    moments = jax.lax.map(jax.checkpoint(lambda alpha: spectral_moment(kernel, alpha, dim)), safe)
    volumes = weighted_peak(kernel, safe, dim) / jnp.where(exists, moments, 1)
    if lengths is not None:
        volumes *= jax.vmap(lambda alpha: _anisotropy(lengths, alpha))(safe)
    scales = jnp.where(exists, jnp.where(exists, volumes, 1) ** (1 / dim) / (2 * math.pi), 0)
    known = _ALPHA_RANGE.contains(alphas) & ~jnp.isnan(nu)
    return jnp.where(known, scales.reshape(alphas.shape), jnp.nan)


def _anisotropy(lengths: Array, alpha: Array) -> Array:
    """The factor by which per-axis lengthscales multiply the `dim`-th power of the scale.

    The supremum lies along the shortest axis. The integral gains the mean of `Q^alpha` over
    directions, for the quadratic form `Q`; by homogeneity a Gaussian vector serves, for which
    `Q^alpha` is a Mellin transform of the second derivative of the Laplace transform.
    """

    def mean_power(weights: Array) -> Array:
        def curvature(t: Array) -> Array:
            factors = 1 / (1 + 2 * t[:, None] * weights)
            slopes = weights * factors
            spread = slopes.sum(axis=1) ** 2 + 2 * jnp.sum(slopes**2, axis=1)
            return jnp.exp(jnp.log(factors).sum(axis=1) / 2) * spread

        return radial_moment(curvature, 2 - alpha, lengths.dtype)

    weights = (lengths.min() / lengths) ** 2
    return jnp.prod(lengths) * mean_power(jnp.ones_like(weights)) / mean_power(weights)
