"""The covariance of the Whittle score, given that Fourier coefficients are not independent.

For complex data it is `tr(G_i R G_j R)`, and for real data half of that. `R` is the true covariance
of the whitened coefficients, which two convolutions apply, and `G_i` the slope of their model in
parameter `i`. The trace comes from probes, each on every few frequencies with random phases. `R`
is large only near its diagonal, where a probe's entries do not meet, so few are enough.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.fourier import (
    apply_blocks,
    convolution_shape,
    cropped,
    fourier,
    inverse_fourier,
    wrapped,
)
from jaxcov.numerics.linalg import matmul
from jaxcov.solvers.base import Covariance
from jaxcov.solvers.whittle.fourier import FourierView, whitening

# Up to this many frequencies each has its own probe, and the trace is exact.
_MOST_EXACT = 128
# Beyond, the probes number this budget over the frequencies, within limits: the more frequencies
# there are, the better the random phases average out.
_BUDGET = 2**21
_FEWEST, _MOST = 4, 16


def score_covariance(
    view: FourierView, covariance_at: Callable[[Array], Covariance], position: Array
) -> Float[Array, "q q"]:
    """The covariance of the gradient in `position`, for Gaussian data from the model there."""

    def model(position: Array) -> tuple[Array, tuple[Array, ...]]:
        covariance = covariance_at(position)
        lags = view.lags(covariance)
        spectrum, used = view.spectrum(covariance, lags)
        return spectrum, (spectrum, used, lags)

    slopes, (spectrum, used, lags) = jax.jacfwd(model, has_aux=True)(position)
    slopes = view.share * jnp.moveaxis(slopes, -1, 0)
    whitener, shape, period = whitening(spectrum)[0], view.shape, convolution_shape(view.shape)
    adjoint, gains = whitener.conj().swapaxes(0, 1), fourier(wrapped(lags, period), period)

    def correlate(waves: Array) -> Array:
        values = view.taper * inverse_fourier(
            jnp.where(used, apply_blocks(adjoint, waves), 0), shape
        )
        values = inverse_fourier(apply_blocks(gains, fourier(values, period)), period)
        waves = fourier(view.taper * cropped(values, shape), shape) * math.prod(shape)
        return jnp.where(used, apply_blocks(whitener, waves), 0)

    def tilt(waves: Array) -> Array:
        raw = apply_blocks(adjoint, waves)
        return jax.vmap(lambda slope: apply_blocks(whitener, apply_blocks(slope, raw)))(slopes)

    labels, count = _probe_labels(shape, view.outputs)
    # A fixed key: the result is a function of the model alone.
    angles = jax.random.uniform(jax.random.key(0), labels.shape, view.dtype, 0, 2 * math.pi)
    phases = jax.lax.complex(*cos_sin(angles))

    def probe(label: Array) -> Array:
        waves = jnp.where(labels == label, phases, 0)
        images = correlate(jnp.concatenate([waves[None], tilt(waves)]))
        left, right = (part.reshape(len(position), -1) for part in (images[1:], tilt(images[0])))
        return matmul(left.conj(), right.T).real

    trace = jax.lax.map(probe, jnp.arange(count)).sum(axis=0)
    return (trace + trace.T) / (2 if covariance_at(position).complex_valued else 4)


def _probe_labels(shape: tuple[int, ...], outputs: int) -> tuple[Array, int]:
    """The probe that each output and frequency belongs to, and the number of probes."""
    size = math.prod(shape)
    side = round(min(max(_BUDGET // size, _FEWEST), _MOST) ** (1 / len(shape)))
    labels, count = jnp.arange(outputs), outputs
    for length in shape:
        cycle = length if size <= _MOST_EXACT else min(side, length)
        labels, count = labels[..., None] * cycle + jnp.arange(length) % cycle, count * cycle
    return labels, count
