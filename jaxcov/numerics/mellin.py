"""Mellin-Barnes integrals, `1/(2 pi i)` times the integral of `F(z) exp(z u)` up a contour.

`F` is sampled once on a few contours, and each `u` takes the one on which the integrand is
smallest, and so cancels least. The contours are hyperbolas, on which the trapezoid rule converges
geometrically (Weideman & Trefethen 2007). `F` must be real on the real axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.linalg import matmul

# By bits of precision: the nodes on the upper half of a contour, and log(1 / rounding error).
_NODES = {32: 48, 64: 96}
_LOG_PRECISION = {32: 14.0, 64: 33.0}


class Contours(NamedTuple):
    """Nodes from each contour's vertex upwards, and their weights `dz / (pi i)`."""

    nodes: Complex[Array, "contours nodes"]
    weights: Complex[Array, "contours nodes"]


def hyperbolas(
    vertex: Float[Array, " contours"],
    clearance: Float[Array, " contours"],
    tilt: Float[np.ndarray, " contours"],
    height: Float[Array, " contours"],
) -> Contours:
    """Contours that cross the real axis at `vertex`, a distance `clearance` from the nearest pole.

    Each leans right by the angle `tilt` from the vertical, and ends at the imaginary part `height`.
    Nodes are spaced like `clearance` at the vertex, and geometrically beyond.
    """
    sin, cos = (np.asarray(f(tilt), vertex.dtype)[:, None] for f in (np.sin, np.cos))
    size = clearance[:, None] / (1 - np.abs(sin))  # This puts the hyperbola's focus on the pole.
    span, count = jnp.log1p(2 * height[:, None] / (size * cos)), _NODES[jnp.finfo(vertex).bits]
    return trapezoid_rule(vertex[:, None], size, sin, cos, span, count)


def trapezoid_rule(
    vertex: Any, size: Array, sin: Any, cos: Any, span: Array, count: int
) -> Contours:
    """The rule on `z = vertex + size (sin (cosh t - 1) + i cos sinh t)`, for `0 <= t <= span`."""
    step, index = span / (count - 1), np.arange(count, dtype=size.dtype)
    growth = jnp.exp(step * index)
    cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
    nodes = jax.lax.complex(vertex + size * sin * (cosh - 1), size * cos * sinh)
    scale = size * step * np.where(index == 0, 0.5 / np.pi, 1 / np.pi).astype(size.dtype)
    return Contours(nodes, jax.lax.complex(scale * cos * cosh, -scale * sin * sinh))


def contour_integral(
    contours: Contours,
    log_transform: Complex[Array, "contours nodes"],
    u: Float[Array, " n"],
    log_unit: Float[Array, " n"],
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """The integral at each `u` in units of `exp(log_unit)`, and which contour gave it.

    `log_transform` is `log F` at the nodes. Derivatives flow through it, `u` and `log_unit`, not
    through the contours: moving one does not change its integral.
    """
    z, weights = jax.lax.stop_gradient(contours)
    log_size = jax.lax.stop_gradient(log_transform.real)
    terms = weights * jnp.exp(log_transform - log_size)

    # The error is rounding at the vertex or, if the integrand has not yet decayed, truncation.
    at_vertex, at_end = (log_size[:, k] + z.real[:, k] * u[:, None] for k in (0, -1))
    best = jnp.argmin(
        jnp.maximum(at_vertex, at_end + _LOG_PRECISION[jnp.finfo(u.dtype).bits]), axis=1
    )

    # Products with a one-hot matrix vectorise where gathers would not. They also leave the costly
    # exponentials free of the parameters, so each derivative in one is only two more products.
    chosen = jax.nn.one_hot(best, len(z), dtype=u.dtype)
    scaled = chosen * u[:, None]
    exponent = matmul(jnp.hstack([chosen, scaled]), jnp.vstack([log_size, z.real]))
    size = jnp.exp(exponent - log_unit[:, None])
    cos, sin = cos_sin(matmul(scaled, z.imag))
    sums = matmul(size * cos, terms.real.T) - matmul(size * sin, terms.imag.T)
    return jnp.sum(chosen * sums, axis=1), best
