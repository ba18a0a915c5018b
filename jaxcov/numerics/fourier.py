"""Discrete Fourier transforms of fields on a grid, and of tables of their covariance by lag.

Arrays here have the grid's axes last. A covariance has two axes of outputs before them, of length
one for a scalar kernel.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float, Inexact


def wrapped(table: Array, period: Sequence[int]) -> Array:
    """A centred table summed round a torus, with lag zero first. `period` exceeds its reach."""
    for axis, length in enumerate(period, table.ndim - len(period)):
        reach, zero = table.shape[axis] // 2, jnp.zeros((), table.dtype)
        behind, ahead = jnp.split(table, [reach], axis)
        pads = [[(0, 0, 0)] * table.ndim for _ in range(2)]
        pads[0][axis], pads[1][axis] = (0, length - reach - 1, 0), (length - reach, 0, 0)
        table = jax.lax.pad(ahead, zero, pads[0]) + jax.lax.pad(behind, zero, pads[1])
    return table


def fourier(values: Array, shape: Sequence[int], half: bool = False) -> Array:
    """The DFT of the last axes, zero-padded to `shape`; if `half`, that of `rfftn`."""
    transform = jnp.fft.rfftn if half else jnp.fft.fftn
    return transform(values, tuple(shape), tuple(range(-len(shape), 0)))


def inverse_fourier(values: Array, shape: Sequence[int], half: bool = False) -> Array:
    """The inverse of `fourier`."""
    transform = jnp.fft.irfftn if half else jnp.fft.ifftn
    return transform(values, tuple(shape), tuple(range(-len(shape), 0)))


def cropped(values: Array, shape: Sequence[int]) -> Array:
    """The leading corner of the last axes."""
    return values[(..., *(slice(count) for count in shape))]


def apply_blocks(blocks: Inexact[Array, "m m *shape"], vectors: Array) -> Array:
    """Each frequency's matrix times its vector; `vectors` is `(..., m, *shape)`."""
    axis = 1 - blocks.ndim
    return jnp.sum(blocks * jnp.expand_dims(vectors, axis - 1), axis)


def frequency_axes(
    shape: Sequence[int], spacing: Sequence[float], half: bool = False
) -> list[np.ndarray]:
    """The angular frequencies of `fourier` along each axis, shaped to broadcast."""
    axes = [2 * np.pi * np.fft.fftfreq(n, step) for n, step in zip(shape, spacing, strict=True)]
    if half:
        axes[-1] = 2 * np.pi * np.fft.rfftfreq(shape[-1], spacing[-1])
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def overlap_of(weights: Float[Array, "m *shape"]) -> Float[Array, "m m *lags"]:
    """The sum of `weights[i, x + lag] weights[j, x]` over `x`, as a centred table."""
    shape = weights.shape[1:]
    period = convolution_shape(shape)
    waves = fourier(weights, period, half=True)
    table = inverse_fourier(waves[:, None] * waves.conj(), period, half=True)
    table = jnp.roll(table, [count - 1 for count in shape], tuple(range(2, table.ndim)))
    return table[(..., *(slice(2 * count - 1) for count in shape))]


def blurred_spectrum(covariance: Array, overlap: Array, half: bool) -> Inexact[Array, "m m *k"]:
    """The covariance of each Fourier coefficient of tapered values: the expected periodogram.

    See Sykulski et al. (2019), Biometrika 106, 251, and Guillaumin et al. (2022), JRSS B 84, 1526.
    """
    shape = [(lags + 1) // 2 for lags in covariance.shape[2:]]
    spectrum = fourier(wrapped(covariance * overlap, shape), shape, half)
    return spectrum.real if len(spectrum) == 1 else spectrum


def convolution_shape(shape: Sequence[int]) -> list[int]:
    """A quick size for FFTs on which no two lags of a grid coincide."""
    return [scipy.fft.next_fast_len(2 * count - 1, real=True) for count in shape]


def with_nugget(table: Inexact[Array, "m m *lags"], nugget: Float[Array, " #m"]) -> Array:
    """A table of covariances with white noise added."""
    centre = tuple(count // 2 for count in table.shape[2:])
    return table.at[(..., *centre)].add(nugget * jnp.eye(len(table), dtype=nugget.dtype))
