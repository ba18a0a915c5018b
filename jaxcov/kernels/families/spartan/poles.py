"""What the poles of the Spartan spectrum add to its correlation above three dimensions.

There the spectrum has no finite integral without a cutoff, but its transform exists at every
positive lag. With `M` the Matérn function of order `dim / 2 - 1` and `z1`, `z2` the two rates, it
is a power of `r` times the divided difference `(M(z1 r) - M(z2 r)) / (z2^2 - z1^2)`.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.kernels.families.spartan.closed_forms import Roots, damped, two_rate_function

# The nodes of both integrals are even in a logarithm. They span a factor of exp(64), which covers
# slow rates times lags down to 1e-11.
_STEP, _COUNT = 1 / 8, 512


def pole_term(rigidity: Array, dim: int, size: int) -> Callable[[Array], Array]:
    """`r^2 -> r^(dim - 2)` times the integral of `w^(dim - 1) wave(w r)` over the polynomial.

    The result lacks the constant factor `exp(log_pole_constant(dim))`.
    """
    amplitude, monotone = _parts(dim)
    return two_rate_function(rigidity, size, amplitude, monotone, growth=(dim - 3) / 2)


def log_pole_constant(dim: int) -> float:
    """The logarithm of the factor that `pole_term` leaves out."""
    return math.lgamma(dim / 2) + math.lgamma(dim / 2 - 1) + (dim - 3) * math.log(2)


@functools.cache  # Tables of the same function share their compiled code.
def _parts(dim: int) -> tuple[Callable[[Array, Array], Array], ...]:
    return functools.partial(_amplitude, dim), functools.partial(_monotone, dim)


def _amplitude(dim: int, rigidity: Array, u: Array) -> Array:
    """`exp(x) M(x) / (2 a p (1 + r)^growth)` at `x = (a - i p) r`, by DLMF 10.32.8."""
    roots, r, growth = Roots.of(rigidity), jnp.exp(u / 2)[..., None], (dim - 3) / 2
    log_t = math.log(40 + 3 * dim) - _STEP * np.arange(_COUNT // 2)
    log_weights = (growth + 1) * log_t - np.exp(log_t) + math.log(_STEP) - math.lgamma(dim - 2)
    base = (2 * (roots.a - 1j * roots.p) * r + np.exp(log_t).astype(u.dtype)) / (1 + r)
    terms = jnp.exp(log_weights.astype(u.dtype) + growth * jnp.log(base))
    return terms.sum(axis=-1) / (2 * roots.a * roots.p)


def _monotone(dim: int, rigidity: Array, log_r: Array) -> Array:
    """The divided difference as a mixture of Gaussians, which is smooth where the rates meet.

    One over the polynomial is the Laplace transform in `w^2` of a damped oscillator's response,
    whose rates are the squares of ours.
    """
    order = dim / 2 - 1
    log_y = math.log(40 + 3 * dim) - _STEP * np.arange(_COUNT)  # y = r^2 / (4 s)
    weights = _STEP * np.exp(order * log_y - np.exp(log_y) - math.lgamma(order))
    # Beyond this limit the response has long decayed, and its square would overflow.
    limit = math.log(jnp.finfo(log_r.dtype).max) / 4
    s = jnp.exp(
        jnp.minimum(2 * log_r[..., None] - (log_y + math.log(4)).astype(log_r.dtype), limit)
    )
    response = s * damped(Roots.of_damping(rigidity / 2), s)[1]
    return jnp.sum(weights.astype(log_r.dtype) * response, axis=-1)
