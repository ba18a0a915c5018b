"""The average of a plane wave over directions, for a dimension known when tracing.

    wave_d(z) = Gamma(d/2) (2/z)^(d/2 - 1) J_(d/2 - 1)(z)

is `cos z`, `J_0(z)` and `sin(z) / z` in one, two and three dimensions. With the order fixed, it is
two polynomials with constant coefficients, and needs neither a loop nor a table look-up.
"""

import cmath
import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array

from jaxcov.core.promotion import custom_jvp
from jaxcov.numerics.elementary import cos_sin, power_series

# While z^2 < 2 dim, the power series has converged after this many terms, without cancelling.
_SERIES_TERMS = 20


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def radial_wave(dim: int, z: Array) -> Array:
    """`wave_dim(z)` for `z >= 0`, to an absolute error of a few machine epsilons."""
    bits = jnp.finfo(z.dtype).bits
    start = far_start(dim, bits)
    near = z < start
    position = 2 * jnp.square(jnp.where(near, z, 0) * (1 / start)) - 1
    inverse = start / jnp.where(near, start, z)
    envelope = _envelope_series(dim, bits)
    real = power_series(tuple(c.real for c in envelope), inverse)
    imaginary = power_series(tuple(c.imag for c in envelope), inverse)
    cos, sin = cos_sin(z)
    far = half_integer_power(inverse, dim - 1) * (real * cos - imaginary * sin)
    return jnp.where(near, _chebyshev_sum(_near_series(dim, bits), position), far)


@radial_wave.defjvp
def _radial_wave_jvp(
    dim: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,) = primals
    return radial_wave(dim, z), (-z / dim * radial_wave(dim + 2, z)) * tangents[0]


def radial_wave_drop(dim: int, z: Array) -> Array:
    """`(1 - wave_dim(z)) / z^2`, without cancellation as `z` tends to zero."""
    # Here each term of the power series is at most 1 / k of the one before.
    near = z * z < 2 * dim
    ratios = [-1 / (2 * k * (dim + 2 * k - 2)) for k in range(1, _SERIES_TERMS)]
    series = power_series(tuple((-np.cumprod(ratios)).tolist()), jnp.where(near, z, 0) ** 2)
    away = jnp.where(near, 1, z)
    return jnp.where(near, series, (1 - radial_wave(dim, away)) / (away * away))


def radial_envelope(dim: int, z: Array) -> Array:
    """The slowly varying `A` in `wave_dim(z) = Re[exp(i z) A(z)] (start / z)^((dim - 1) / 2)`.

    It holds for `|z| >= start`, the value of `far_start`, and `z` may be complex.
    """
    bits = jnp.finfo(z.dtype).bits
    coefficients = jnp.asarray(_envelope_series(dim, bits)[::-1], jnp.result_type(z, 1j))
    return jnp.polyval(coefficients, far_start(dim, bits) / z.astype(coefficients.dtype))


def host_radial_wave(dim: int, z: np.ndarray) -> np.ndarray:
    """`wave_dim(z)` in NumPy, for constants that are prepared before tracing."""
    order = dim / 2 - 1
    near = z * z < 2 * dim
    far_z = np.where(near, order + 2, z)
    series = np.ones_like(z)
    for k in range(_SERIES_TERMS, 0, -1):
        series = 1 - np.where(near, z, 0) ** 2 / (4 * k * (order + k)) * series
    factor = np.exp(math.lgamma(order + 1) - order * np.log(far_z / 2))
    return np.where(near, series, factor * scipy.special.jv(order, far_z))


def far_start(dim: int, bits: int) -> float:
    """The argument from which Hankel's expansion reaches full precision without cancellation."""
    return max(25.0 if bits == 64 else 10.0, 0.65 * dim + 4)


@functools.cache
def _envelope_series(dim: int, bits: int) -> tuple[complex, ...]:
    """The `c_k` of `wave_dim(z) = Re[exp(i z) v^((dim - 1) / 2) sum(c_k v^k)]`, `v = start / z`.

    This is Hankel's expansion (DLMF 10.17.5). It terminates in odd dimensions.
    """
    order, start = dim / 2 - 1, far_start(dim, bits)
    size = math.lgamma(order + 1) + (order + 0.5) * math.log(2 / start) - 0.5 * math.log(math.pi)
    terms = [cmath.exp(size - 0.25j * math.pi * (dim - 1))]
    for k in itertools.count(1):
        ratio = (4 * order**2 - (2 * k - 1) ** 2) / (8 * k * start)
        if abs(ratio) < 1 and abs(terms[-1] * ratio) < _tolerance(bits):
            break
        terms.append(1j * ratio * terms[-1])
    return tuple(terms)


def _chebyshev_sum(coefficients: tuple[float, ...], x: Array) -> Array:
    """The sum of `coefficients[k] * T_k(x)`, by Clenshaw's recurrence."""
    twice = 2 * x
    current, previous = jnp.full_like(x, coefficients[-1]), jnp.zeros_like(x)
    for k in range(len(coefficients) - 2, 0, -1):
        current, previous = twice * current + (coefficients[k] - previous), current
    return x * current + (coefficients[0] - previous)


def half_integer_power(x: Array, halves: int) -> Array:
    """`x^(halves / 2)`, without a logarithm."""
    whole = x ** (halves // 2)
    return whole * jnp.sqrt(x) if halves % 2 else whole


def sphere_area(dim: int) -> float:
    """The surface of the unit sphere in `dim` dimensions: 2, 2 pi, 4 pi, ..."""
    return math.exp(log_sphere_area(dim))


def log_sphere_area(dim: int) -> float:
    """The logarithm of `sphere_area`, which underflows in high dimensions."""
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


@functools.cache
def _near_series(dim: int, bits: int) -> tuple[float, ...]:
    """Chebyshev coefficients in `2 (z / start)^2 - 1`."""
    start = far_start(dim, bits)
    # The hardest case is the cosine, whose coefficients are 2 J_2k(start).
    degree = next(
        k
        for k in itertools.count(int(start / 2) + 1)
        if scipy.special.jv(2 * k + 2, start) < _tolerance(bits)
    )
    angles = np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)
    series = scipy.fft.dct(host_radial_wave(dim, start * np.cos(angles / 2))) / (degree + 1)
    return (float(series[0]) / 2, *series[1:].tolist())


def _tolerance(bits: int) -> float:
    return 2e-16 if bits == 64 else 3e-8
