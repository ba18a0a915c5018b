"""The spectrum of a process that need not be stationary, as a function of time."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcov.core.inputs import as_finite
from jaxcov.core.parameters import POSITIVE, Declaration, check_value, dtype_of
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel, total, typical_length
from jaxcov.kernels.structure import as_brownian, checked_dim, is_constant, variance_of
from jaxcov.numerics.quadrature import integrate
from jaxcov.numerics.table import MANY
from jaxcov.properties.common import finished, prepared
from jaxcov.special.radial_wave import radial_wave_drop

# The lags, in typical lengths, among which the end of a covariance is sought.
_LAGS = 2.0 ** np.arange(-40, 40, 0.5)


class Rihaczek(NamedTuple):
    """The distribution `density + atom * delta(omega)`.

    Attributes:
        density: The complex density. At a pole it is inf.
        atom: The weight of the delta function at frequency zero, at each time.
    """

    density: Complex[Array, "*shape"]
    atom: Float[Array, "*times"]


@standard_promotion
def rihaczek_distribution(kernel: Kernel, t: Any, omega: Any, window: Any = None) -> Rihaczek:
    """The integral of `k(t + tau, t) exp(-i omega tau)` over `tau`: eq. 21 of Lilly et al. (2017).

    For a stationary kernel it is the spectrum `S` at every time. For fractional Brownian motion it
    is `S(omega) (1 - exp(i omega t))`, with an atom of `pi` times the variance at `t` (eq. 24). For
    any other kernel it is integrated numerically, and the covariance must decay.

    Args:
        kernel: A kernel of time. A sum may mix these kinds.
        t: The times.
        omega: The angular frequencies, which broadcast against `t`.
        window: The length of a window round `t` to average over (eqs. 22 and 25), for kernels
            of the first two kinds. As it grows, the density tends to `kernel.spectral_density`.

    >>> from jaxcov.kernels import FractionalBrownian
    >>> density, atom = rihaczek_distribution(FractionalBrownian(hurst=0.5), np.pi, 1.0)
    >>> round(float(density.real), 6), round(float(atom), 6)
    (2.0, 9.869604)
    """
    kernel = prepared(kernel, "The Rihaczek distribution")
    checked_dim(kernel, 1)
    dtype = dtype_of(kernel)
    t, omega = (jnp.asarray(as_finite(*pair), dtype) for pair in (("t", t), ("omega", omega)))
    try:
        np.broadcast_shapes(t.shape, omega.shape)
    except ValueError:
        raise ValueError(
            f"t of shape {t.shape} and omega of shape {omega.shape} do not broadcast; for a table "
            "pass t[:, None]."
        ) from None
    if window is not None:
        check_value("window", window, Declaration(POSITIVE, ndim=(0,)))
        window = jnp.asarray(window, dtype)
    failure = (
        "The covariance must be defined at every lag, and decay within a few thousand periods of "
        "omega, to be transformed numerically"
    )
    return Rihaczek(*(finished(kernel, x, failure) for x in _of_sum(kernel, t, omega, window)))


@jit
def _of_sum(kernel: Kernel, t: Array, omega: Array, window: Array | None) -> Rihaczek:
    terms = [(weight, _of_term(term, t, omega, window)) for weight, term in kernel.additive_terms()]
    # The parts are weighted separately, since a complex product would turn a pole into NaN.
    real, imaginary = (total(w * f(x.density) for w, x in terms) for f in (jnp.real, jnp.imag))
    atom = total(weight * term.atom for weight, term in terms)
    valid = True if window is None else POSITIVE.contains(window)
    shape = jnp.broadcast_shapes(t.shape, omega.shape)
    density = jnp.broadcast_to(jax.lax.complex(real, imaginary), shape)
    return Rihaczek(*(jnp.where(valid, x, math.nan) for x in (density, atom)))


def _of_term(kernel: Kernel, t: Array, omega: Array, window: Array | None) -> Rihaczek:
    nothing = jnp.zeros_like(t)
    if is_constant(kernel):
        return Rihaczek(nothing, nothing + 2 * math.pi * variance_of(kernel, 1))
    if kernel.stationary:
        return Rihaczek(kernel.spectral_density(omega.ravel()).reshape(omega.shape), nothing)
    if motion := as_brownian(kernel):
        return _of_motion(motion, t, omega, window)
    if window is not None:
        raise ValueError(
            "window needs a stationary kernel or fractional Brownian motion, got a "
            f"{type(kernel).__name__}; omit it, and average the result over t."
        )
    return Rihaczek(_by_quadrature(kernel, *jnp.broadcast_arrays(t, omega)), nothing)


def _of_motion(motion: Any, t: Array, omega: Array, window: Array | None) -> Rihaczek:
    def variance(t: Array) -> Array:
        return 2 * motion.variogram(t.ravel()).reshape(t.shape)

    if window is None:
        loss, atom = 0 * omega, math.pi * variance(t)
    else:
        z = jnp.abs(omega) * window / 2
        loss = z * z * radial_wave_drop(3, z)  # This is 1 - sin(z) / z.
        late, early = (end * variance(end) for end in (t + window / 2, t - window / 2))
        atom = math.pi * (late - early) / (2 * motion.alpha * window)
    spectrum = motion.spectral_density(jnp.where(omega == 0, 1, omega).ravel()).reshape(omega.shape)
    phase = omega * t
    real = spectrum * (2 * jnp.sin(phase / 2) ** 2 + loss * jnp.cos(phase))
    real = jnp.where((omega == 0) & (atom > 0), jnp.inf, real)
    return Rihaczek(jax.lax.complex(real, spectrum * (loss - 1) * jnp.sin(phase)), atom)


def _by_quadrature(kernel: Kernel, times: Array, frequencies: Array) -> Array:
    dtype = times.dtype
    pairs, eps = kernel.pairwise(MANY, dtype), float(jnp.finfo(dtype).eps)
    lags = typical_length(kernel) * _LAGS.astype(dtype)
    fractions = np.append(0, np.geomspace(eps, 1, 96)).astype(dtype)

    def at(point: tuple[Array, Array]) -> Array:
        t, omega = point

        def covariance(lag: Array) -> Array:
            return pairs((t + lag)[..., None], t.reshape((1,) * (lag.ndim + 1)))

        sizes = jnp.abs(covariance(jnp.stack([0 * lags, lags, -lags])))
        matters = (sizes[1:] > eps * sizes[0]).any(axis=0)
        reach = jnp.max(jnp.where(matters, 2 * lags, lags[0]))

        def projected(direction: Array) -> Array:
            def integrand(lag: Array) -> Array:
                both = jnp.stack([lag, -lag])
                return (direction * covariance(both) * jnp.exp(-1j * omega * both)).real.sum(axis=0)

            return integrate(integrand, reach * fractions)

        # The imaginary part alone may be all rounding error, which no quadrature can certify.
        plus, minus = jax.lax.map(projected, jnp.array([1 - 1j, 1 + 1j], jnp.result_type(t, 1j)))
        return jnp.where(matters[-1], math.nan, jax.lax.complex(plus + minus, plus - minus) / 2)

    values = jax.lax.map(jax.checkpoint(at), (times.ravel(), frequencies.ravel()))
    return values.reshape(times.shape)
