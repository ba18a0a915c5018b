"""Fourier sums over uneven times, in O(N + M log M) if the frequencies are evenly spaced.

The values are spread on a regular grid with a compact window, and the window's transform is divided
out of the FFT. See Barnett, Magland & af Klinteberg (2019), SIAM J. Sci. Comput. 41, C479. Phases
are reduced on the host in float64, so that float32 does not lose them on a long record.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Complex, Float, Inexact

from jaxcov.core.promotion import jit
from jaxcov.numerics.linalg import matmul

# A window over so many cells, on a grid twice as fine as the frequencies need, errs by 1e-11.
_WIDTH = 12
_STEEPNESS = 0.75 * math.pi * _WIDTH
# Up to so many frequencies, direct sums are as fast.
_FEW_FREQUENCIES = 32
# Direct sums take about this many phases at a time: 64 MB.
_PHASES_AT_ONCE = 2**22


def fourier_sums(
    times: Float[np.ndarray, " n"], values: Inexact[Array, "r n"], omega: Float[np.ndarray, " m"]
) -> Complex[Array, "r m"]:
    """The sum of `values * exp(-i omega times)` at each frequency."""
    dtype, count = jnp.promote_types(values.dtype, jnp.complex64), len(omega)
    values, even = values.astype(dtype), np.linspace(omega[0], omega[-1], count)
    is_even = np.abs(omega - even).max() <= 8 * np.finfo(float).eps * np.abs(omega).max()
    if count <= _FEW_FREQUENCIES or not is_even:
        parts = np.array_split(omega, min(count * len(times) // _PHASES_AT_ONCE + 1, count))
        waves = (np.exp(-1j * np.outer(times, part)).astype(dtype) for part in parts)
        return jnp.concatenate([matmul(values, each) for each in waves], axis=1)
    size, real = scipy.fft.next_fast_len(2 * count), jnp.finfo(dtype).dtype
    step, modes = (omega[-1] - omega[0]) / (count - 1), np.arange(count) - count // 2
    cells, offsets = np.divmod(times * (step / (2 * math.pi)) % 1 * size, 1)
    shifted = values * np.exp(-1j * omega[count // 2] * times).astype(dtype)[None]
    transform = _spread_transform(shifted, cells.astype(np.int32), offsets.astype(real), size)
    root = np.sqrt(_STEEPNESS**2 - (math.pi * _WIDTH / size * modes) ** 2)
    window = math.pi * _WIDTH / 2 * scipy.special.i0(root) * math.exp(-_STEEPNESS)
    return transform[:, modes % size] / window.astype(dtype)[None]


@jit(static_argnums=3)
def _spread_transform(values: Array, cells: Array, offsets: Array, size: int) -> Array:
    """The FFT of the values, spread by the window `exp(-b) sinh(b s) / s`, `s = sqrt(1 - x^2)`."""

    def add(place: Array, grid: Array) -> Array:
        x = (place.astype(offsets.dtype) - offsets) * (2 / _WIDTH)
        s = jnp.sqrt(jnp.maximum(1 - x * x, jnp.finfo(x.dtype).eps))
        window = -jnp.exp(_STEEPNESS * (s - 1)) * jnp.expm1(-2 * _STEEPNESS * s) / (2 * s)
        return grid.at[:, (cells + place) % size].add(values * window.astype(values.dtype)[None])

    grid = jnp.zeros((len(values), size), values.dtype)
    ends = np.int32(1 - _WIDTH // 2), np.int32(1 + _WIDTH // 2)
    return jnp.fft.fft(jax.lax.fori_loop(*ends, add, grid))
