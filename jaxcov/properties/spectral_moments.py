"""The variance of a field's fractional derivative."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov import kernels
from jaxcov.core.parameters import parts
from jaxcov.kernels.base import total
from jaxcov.kernels.bessel_lommel import band_moment
from jaxcov.kernels.spartan_forms import fractional_mass
from jaxcov.numerics.quadrature import integrate
from jaxcov.properties.common import (
    along,
    band_edge,
    has_spectrum_formula,
    typical_length,
    variance_of,
)
from jaxcov.properties.roughness import smoothness
from jaxcov.special.gamma import log_gamma
from jaxcov.special.hankel import radial_moment
from jaxcov.special.radial_wave import log_sphere_area

# Resolves a spectral peak whose width is half a percent of its wavenumber.
_REFINEMENT = 64


def spectral_moment(kernel: Any, alpha: Array, dim: int) -> Array:
    """The integral of `|w|^(2 alpha) S(w) / (2 pi)^dim`, if isotropic with `nu > alpha`."""
    if isinstance(kernel, kernels.Sum):
        return total(spectral_moment(term, alpha, dim) for term in kernel.terms)
    if isinstance(kernel, kernels.Scaled):
        return kernel.factor * spectral_moment(kernel.kernel, alpha, dim)
    if isinstance(kernel, kernels.White):
        return kernel.variance
    if not has_spectrum_formula(kernel, dim):
        return _from_variogram(kernel, alpha, dim)
    scale = kernel.variance / kernel.lengthscale.reshape(()) ** (2 * alpha)
    power = dim + 2 * alpha
    if type(kernel) is kernels.BesselLommel:
        moment, mass = (band_moment(kernel.rigidity, kernel.cutoff, p) for p in (power, dim))
        return scale * kernel.cutoff ** (2 * alpha) * moment / mass
    if type(kernel) is kernels.Spartan and kernel.cutoff is None:
        moment, mass = fractional_mass(kernel.rigidity, jnp.stack([power, dim + 0 * power]))
        return scale * moment / mass
    moment = radial_moment(
        lambda w: kernel.radial_spectrum(w, dim), power, alpha.dtype, band_edge(kernel), _REFINEMENT
    )
    return scale * math.exp(log_sphere_area(dim) - dim * math.log(2 * math.pi)) * moment


def _from_variogram(kernel: Any, alpha: Array, dim: int) -> Array:
    """The fractional Laplacian at zero, as the integral of the variogram over `r^(1 + 2 alpha)`.

    A numerical spectrum is noise in the far tail, on which a moment depends.
    """
    dtype, length = alpha.dtype, typical_length(kernel)
    info, variance = jnp.finfo(dtype), variance_of(kernel, dim)
    variogram = along(kernel, length * np.eye(dim, dtype=dtype)[0], variogram=True)

    def integrand(v: Array) -> Array:
        return variogram(jnp.exp(v)) * jnp.exp(-2 * alpha * v)

    # A user's variogram is a difference, so it is followed only while it has digits left.
    built_in = all(type(part).__module__.startswith("jaxcov.") for part in parts(kernel))
    floor = variance * float(info.eps) ** (1.5 if built_in else 0.55)
    reach = 0.15 * math.log(info.max)
    grid = jnp.linspace(-reach, reach, 512, dtype=dtype)
    low = grid[jnp.argmax(jax.lax.stop_gradient(variogram(jnp.exp(grid)) > floor))]
    body = integrate(integrand, jnp.linspace(low, reach, 129, dtype=dtype))

    # Beyond the ends the variogram is a power and a constant. The factor 1 / Gamma(-alpha) is
    # shared out so that its zeros at 0 and 1 cancel the poles of these two parts.
    first, last = integrand(jnp.stack([low, jnp.asarray(reach, dtype)]))
    nu = smoothness(kernel)
    share = jnp.where(nu < 1, (1 - alpha) / (jnp.where((nu < 1) & (nu > 0), nu, 2) - alpha), 1)
    parts_sum = alpha * share * first + (1 - alpha) * (2 * alpha * body + last)
    log_factor = alpha * math.log(4) + log_gamma(dim / 2 + alpha) - log_gamma(2 - alpha)
    return jnp.exp(log_factor - math.lgamma(dim / 2)) * parts_sum / length ** (2 * alpha)
