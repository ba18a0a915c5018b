"""The Spartan correlation with a cutoff, in `z = cutoff * r`.

For small `z` it is a quadrature over the band. For large `z` the path leaves the real axis at
the cutoff along a ray, on which the oscillation becomes a decay. The ray is tilted away from
the spectrum's poles. If the contour encloses them, their residues add the correlation without a
cutoff.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.kernels.families.spartan import closed_forms
from jaxcov.kernels.families.spartan.closed_forms import Roots, characteristic_polynomial
from jaxcov.kernels.families.spartan.poles import log_pole_constant, pole_term
from jaxcov.numerics.elementary import fast_log
from jaxcov.special.radial_wave import radial_envelope, radial_wave_drop

# Gauss-Legendre nodes enough for a band over which the distance from a pole changes by exp(25).
_BAND_NODES, _BAND_WEIGHTS = np.polynomial.legendre.leggauss(192)
# In the log of the distance along the ray, the poles and the end of the decay are pi / 6 off the
# axis, so this step leaves exp(-33).
_RAY_STEP = 0.1
# The length of the ray, by bits of precision. The integrand has decayed to rounding error by its
# end, and the ray has not yet crossed the imaginary axis.
_RAY_LENGTH = {32: 19.0, 64: 45.0}


def moment(rigidity: Array, cutoff: Array, power: Any) -> Array:
    """The integral of `(w / cutoff)^(power - 1)` over the characteristic polynomial.

    `power` is whole. The scaling keeps it within the range of floats in any dimension.
    """
    w, weights = _band_rule(rigidity, cutoff)
    return jnp.sum(
        weights * (w / cutoff[..., None]) ** (jnp.asarray(power)[..., None] - 1), axis=-1
    )


def residues(rigidity: Array, cutoff: Array, dim: int, size: int) -> Callable[[Array], Array]:
    """What the poles add to the correlation at large `z`, as a function of `r^2`."""
    share = jnp.where(_poles_in_band(rigidity, cutoff), 1 / moment(rigidity, cutoff, dim), 0)
    if dim <= 3:
        uncut = closed_forms.profile(rigidity, dim, size)
        share *= closed_forms.mass(rigidity, dim) / cutoff ** (dim - 1)
        return lambda square: share * uncut(square)[0]
    term, level = pole_term(rigidity, dim, size), log_pole_constant(dim)
    return lambda square: (
        share
        / cutoff
        * term(square)
        * jnp.exp(level - (dim / 2 - 1) * fast_log(square * cutoff**2))
    )


def near(dim: int, shape: tuple[Array, Array], z: Array) -> tuple[Array, Array]:
    """The correlation and `(1 - correlation) / z^2`."""
    w, weights = _band_rule(*shape)
    fraction = w / shape[1]
    weights *= fraction ** (dim - 1)
    terms = weights * fraction**2 * radial_wave_drop(dim, z[..., None] * fraction)
    drop = terms.sum(axis=-1) / weights.sum()
    return 1 - z * z * drop, drop


def envelope(dim: int, start: float, shape: tuple[Array, Array], z: Array) -> Array:
    """The ray's part of the correlation, over `exp(i z) (start / z)^((dim + 1) / 2)`."""
    rigidity, cutoff = shape
    s, weights = _ray_rule(z.dtype)
    direction = jnp.where(_poles_in_band(*shape), 0.5, -0.5).astype(z.dtype) + 0.5j * math.sqrt(3)
    fraction = 1 + direction * s / z[..., None]
    wave = jnp.sqrt(fraction) ** (dim - 1) * radial_envelope(dim, z[..., None] * fraction)
    spectrum = 1 / characteristic_polynomial(rigidity, jnp.square(cutoff * fraction))
    integral = jnp.sum(weights * jnp.exp(1j * direction * s) * wave * spectrum, axis=-1)
    return -direction * cutoff / (start * moment(rigidity, cutoff, dim)) * integral


def _poles_in_band(rigidity: Array, cutoff: Array) -> Array:
    return 4 * cutoff**2 > 2 - rigidity


def _band_rule(rigidity: Array, cutoff: Array) -> tuple[Array, Array]:
    """Nodes clustered at the nearest pole by a sinh map, and weights that include the spectrum."""
    rigidity, cutoff = rigidity[..., None], cutoff[..., None]
    roots = Roots.of(jax.lax.stop_gradient(rigidity))
    centre = jnp.where(roots.q < 0, jnp.minimum(roots.p, jax.lax.stop_gradient(cutoff)), 0)
    width = jnp.where(roots.q < 0, jnp.hypot(roots.a, roots.p - centre), 1 / roots.fastest)
    low, high = jnp.arcsinh(-centre / width), jnp.arcsinh((cutoff - centre) / width)
    half = (high - low) / 2
    v = half * (_BAND_NODES + 1).astype(half.dtype)
    # This is centre + width sinh(low + v), as a product that cannot round to a negative number.
    w = 2 * width * jnp.cosh(low + v / 2) * jnp.sinh(v / 2)
    weights = half * _BAND_WEIGHTS.astype(half.dtype) * width * jnp.cosh(low + v)
    return w, weights / characteristic_polynomial(rigidity, w * w)


def _ray_rule(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    # Evenly spaced in log s, but thinning out fast below exp(-8), nearer than a pole can come
    # unless the rigidity is within 1e-9 of -2.
    v = np.arange(-11.4, math.log(_RAY_LENGTH[jnp.finfo(dtype).bits]), _RAY_STEP)
    squeeze = np.exp(-8 - v)
    s = np.exp(v - squeeze)
    return s.astype(dtype), (_RAY_STEP * s * (1 + squeeze)).astype(dtype)
