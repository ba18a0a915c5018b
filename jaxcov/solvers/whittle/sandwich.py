"""The covariance of the Whittle score, given that Fourier coefficients are not independent.

For complex data it is `tr(G_i R G_j R)`, and for real data half of that. `R` is the true covariance
of the whitened coefficients, which two convolutions apply, and `G_i` the derivative of their
model in parameter `i`. The trace is Hutchinson's estimate with probing: each probe vector has
random phases on every few frequencies and zeros between. `R` is large only near its diagonal, so
the entries of one probe barely interact, and a few probes are enough.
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
# Beyond that, the number of probes is this budget divided by the number of frequencies, within
# limits: the more frequencies there are, the better the random phases average out.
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

    derivatives, (spectrum, used, lags) = jax.jacfwd(model, has_aux=True)(position)
    derivatives = view.observed_fraction * jnp.moveaxis(derivatives, -1, 0)
    (whitener, _), shape, period = whitening(spectrum), view.shape, convolution_shape(view.shape)
    adjoint, gains = whitener.conj().swapaxes(0, 1), fourier(wrapped(lags, period), period)

    def times_r(vectors: Array) -> Array:
        raw = jnp.where(used, apply_blocks(adjoint, vectors), 0)
        values = view.taper * inverse_fourier(raw, shape)
        values = inverse_fourier(apply_blocks(gains, fourier(values, period)), period)
        vectors = fourier(view.taper * cropped(values, shape), shape) * math.prod(shape)
        return jnp.where(used, apply_blocks(whitener, vectors), 0)

    def times_g(vectors: Array) -> Array:
        raw = apply_blocks(adjoint, vectors)
        return jax.vmap(lambda d: apply_blocks(whitener, apply_blocks(d, raw)))(derivatives)

    labels, count = _probe_labels(shape, view.outputs)
    # A fixed key: the result is a function of the model alone.
    angles = jax.random.uniform(jax.random.key(0), labels.shape, view.dtype, 0, 2 * math.pi)
    phases = jax.lax.complex(*cos_sin(angles))

    def probe(label: Array) -> Array:
        vectors = jnp.where(labels == label, phases, 0)
        images = times_r(jnp.concatenate([vectors[None], times_g(vectors)]))
        left, right = (part.reshape(len(position), -1) for part in (images[1:], times_g(images[0])))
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
