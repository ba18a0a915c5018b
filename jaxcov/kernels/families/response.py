"""The Matérn process as filtered white noise (Lilly et al. 2017, section 4.4)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from jaxcov.core.inputs import as_finite, working_dtype
from jaxcov.core.parameters import is_valid, with_dtype
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.families.matern import Matern
from jaxcov.kernels.families.oscillatory import OscillatoryMatern
from jaxcov.kernels.structure import as_family
from jaxcov.numerics.elementary import cos_sin
from jaxcov.special.gamma import log_gamma

Oscillator = Matern | OscillatoryMatern


def greens_function(kernel: Oscillator, t: Any, normalised: bool = False) -> Inexact[Array, "..."]:
    """The impulse response `t^(alpha - 1) exp((i spin - damping) t) / Gamma(alpha)`, 0 for `t < 0`.

    This is eq. 60 of Lilly et al. (2017). If `normalised`, it is scaled to unit energy (eq. 72),
    so that white noise filtered by it has unit variance. It is real for a `Matern`.

    >>> round(float(greens_function(Matern.from_damping(1.0, alpha=1.0, damping=0.5), 2.0)), 6)
    0.367879
    """
    return _impulse_response(*_checked(kernel, "t", t), bool(normalised))


def transfer_function(
    kernel: Oscillator, omega: Any, normalised: bool = False
) -> Complex[Array, "..."]:
    """`(i (omega - spin) + damping)^-alpha`, the Fourier transform of `greens_function`.

    If `normalised`, its squared modulus is the kernel's spectrum over its variance.

    >>> complex(transfer_function(Matern.from_damping(1.0, alpha=1.0, damping=1.0), 1.0).round(12))
    (0.5-0.5j)
    """
    return _frequency_response(*_checked(kernel, "omega", omega), bool(normalised))


def check_oscillator(kernel: Any, advice: str = "") -> None:
    """Refuse a kernel that is not a Matérn process of time."""
    if not (
        isinstance(kernel, Kernel)
        and (as_family(kernel, Matern) or as_family(kernel, OscillatoryMatern))
    ):
        raise TypeError(f"kernel must be a Matern or an OscillatoryMatern, got {kernel!r}{advice}.")
    kernel.check_points(np.zeros((1, 1)))


def _checked(kernel: Oscillator, name: str, value: Any) -> tuple[Oscillator, Array]:
    check_oscillator(kernel)
    array = as_finite(name, value)
    dtype = working_dtype(array)
    return with_dtype(kernel, dtype), jnp.asarray(array, dtype)


def _log_gain(kernel: Oscillator, normalised: bool) -> Array:
    """The logarithm of a constant factor, which is NaN for invalid parameters."""
    power = 2 * kernel.nu
    log_energy = log_gamma(power) - power * jnp.log(2 * kernel.damping.reshape(()))
    gain = log_gamma(kernel.alpha) - log_energy / 2 if normalised else 0 * kernel.nu
    return jnp.where(is_valid(kernel), gain, math.nan)


@jax.jit(static_argnums=2)
def _impulse_response(kernel: Oscillator, t: Array, normalised: bool) -> Array:
    alpha, after = kernel.alpha, jnp.where(t > 0, t, 1)
    level = _log_gain(kernel, normalised) - log_gamma(alpha)
    size = jnp.exp(level + (alpha - 1) * jnp.log(after) - kernel.damping.reshape(()) * after)
    onset = jnp.where(alpha == 1, jnp.exp(level), jnp.where(alpha < 1, jnp.inf, 0))
    if isinstance(kernel, OscillatoryMatern):
        size = size * jax.lax.complex(*cos_sin(kernel.spin * after))
    return jnp.where(t > 0, size, jnp.where(t == 0, onset, 0 * level))


@jax.jit(static_argnums=2)
def _frequency_response(kernel: Oscillator, omega: Array, normalised: bool) -> Array:
    rate = kernel.damping.reshape(()) + 1j * (
        omega - (kernel.spin if isinstance(kernel, OscillatoryMatern) else 0)
    )
    return jnp.exp(_log_gain(kernel, normalised) - kernel.alpha * jnp.log(rate))
