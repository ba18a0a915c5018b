"""The generalized Whittle-Matérn correlation `rho`, from its Mellin transform.

With `u = log r^2`, `rho` is `1/(2 pi i)` times the integral of `m(z) exp(z u) / -z` along a line
with `-d/2 - alpha < Re z < 0`, where `m` is `exp(log_moment)`. Past the pole at zero, up to
`Re z = min(nu, 1)`, the same integral is `rho - 1`. So the smaller of `rho` and `1 - rho` always
comes without cancellation.

Tables hold that smaller one divided by an upper bound, the envelope. Its logarithm cannot be
tabulated: as `alpha` nears 1 it gets a kink, where exponential decay gives way to a power law.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcov.numerics.mellin import Contours, contour_integral, hyperbolas
from jaxcov.special.gamma import log_gamma_ratio

# Distances from the centre at which the envelope bends. All are edges of a table's panels, so what
# is tabulated stays smooth within each. The last is the end of the table.
_KNOTS = (0.0, 2.0, 4.0, 8.0, 12.0, 20.0, 28.0, 44.0, 60.0, 124.0, 764.0)

# In higher dimensions the tail can fall by too many powers of ten within one panel of a table.
HIGHEST_TABULATED_DIM = 8

# Far from the centre a contour must pass within a few times 1 / |u| of the first pole, and lean
# towards it so that exp(z u) decays. Three on each side cover the range of float64. Their
# distances, in units of the poles' spacing, and their tilts were found by a search that minimised
# the error over the whole range of parameters.
_LEFT_GAPS, _LEFT_TILTS = (0.003, 0.06, 0.25), (-0.6, -0.69, -0.35)
_RIGHT_GAPS, _RIGHT_TILTS = (0.005, 0.04, 0.3), (0.6, 0.51, 0.6)
_MIDDLE_TILT = 0.39
# On each side, the two nearest contours end at this many times their distance from the pole.
_REACH = 600.0


class Envelope(NamedTuple):
    """A piecewise-linear bound on the logarithm of the smaller of `rho` and `1 - rho`."""

    centre: Float[Array, ""]
    bends: Float[Array, "2 knots"]

    def __call__(self, v: Array) -> Array:
        """The bound at `v = u - centre`."""
        below = v < 0
        # A table locates its panel from |v| + 4. Rounding alike keeps `v` on its side of a knot.
        depth = jnp.where(below, -v, v) + 4
        total = jnp.zeros_like(v)
        for k, knot in enumerate(_KNOTS[:-1]):
            bend = jnp.where(below, self.bends[0, k], self.bends[1, k])
            total = total + jnp.where(depth >= knot + 4, bend * (depth - (knot + 4)), 0)
        return total

    def restore(self, form: Array, v: Array) -> tuple[Array, Array]:
        """`rho` and `1 - rho` from the value of `enveloped_form` at `v`."""
        smaller = form * jnp.exp(self(v))
        return jnp.where(v < 0, 1 - smaller, smaller), jnp.where(v < 0, smaller, 1 - smaller)


def log_moment(z: Array, nu: Array, alpha: Array, dim: int) -> Array:
    """The logarithm of `Gamma(1 - z) Gamma(d/2) / Gamma(d/2 + z) * E[(w^2 / 4)^z]`.

    The mean is over the spectrum. It is a beta integral, and finite for `Re z < nu`.
    """
    return _log_gamma_factors(z, nu, alpha, dim, jnp.array([1, 1, -1, 1], nu.dtype))


def taylor_coefficients(nu: Array, alpha: Array, dim: int) -> tuple[Array, Array]:
    """The coefficients of `r^2` and `r^4` at zero, infinite where the field is too rough."""
    k = jnp.array([1, 2], nu.dtype)
    # The residues at z = k, where Gamma(1 - z) has its poles.
    exponent = _log_gamma_factors(
        jnp.where(nu > k, k, 0), nu, alpha, dim, jnp.array([1, 1, -1], nu.dtype)
    )
    largest = math.log(jnp.finfo(nu.dtype).max) - 1
    size = jnp.where(nu > k, jnp.exp(jnp.minimum(exponent, largest)), jnp.inf)
    return -size[0], size[1] / 2


def envelope(nu: Array, alpha: Array, dim: int) -> Envelope:
    """The envelope of `enveloped_form`. It cancels in the end, so it carries no derivative."""
    nu, alpha = jax.lax.stop_gradient((nu, alpha))
    centre, contours, log_moments = _sampled(nu, alpha, dim)
    return _envelope(centre, contours, log_moments, dim)


def enveloped_form(nu: Array, alpha: Array, dim: int, v: Float[Array, " n"]) -> Float[Array, " n"]:
    """`1 - rho` for `v < 0` and `rho` beyond, divided by the envelope, at `u = centre + v`."""
    centre, contours, log_moments = _sampled(nu, alpha, dim)
    log_unit = _envelope(centre, contours, jax.lax.stop_gradient(log_moments), dim)(v)
    over_pole = Contours(contours.nodes, -contours.weights / contours.nodes)
    integral, best = contour_integral(over_pole, log_moments, v, log_unit)
    past_pole, below = contours.nodes.real[best, 0] > 0, v < 0
    crossed = past_pole != below
    one = jnp.where(crossed, jnp.exp(-jnp.where(crossed, log_unit, 0)), 0)
    return one + jnp.where(below, -integral, integral)


def _log_gamma_factors(z: Array, nu: Array, alpha: Array, dim: int, signs: Array) -> Array:
    """`log_moment`, without `Gamma(1 - z)` if given three signs. Stacking keeps the graph small."""
    one, count = jnp.ones_like(nu), len(signs)
    shape = (count,) + (1,) * z.ndim
    bases = jnp.stack([nu / alpha, 1 + dim / (2 * alpha), (1 + dim / 2) * one, one][:count])
    rates = jnp.stack([-1 / alpha, 1 / alpha, one, -one][:count])
    ratios = log_gamma_ratio(bases.reshape(shape), rates.reshape(shape) * z)
    return jnp.sum(signs.reshape(shape) * ratios, axis=0) + z * (
        jnp.log(2 * nu) / alpha - math.log(4)
    )


def _sampled(
    nu: Array, alpha: Array, dim: int
) -> tuple[Array, Contours, Complex[Array, "contours nodes"]]:
    """The centre, the contours, and `log_moment` on them for the variable `v = u - centre`."""
    fixed = jax.lax.stop_gradient((nu, alpha))
    centre, contours = _centre(*fixed, dim), _contours(*fixed, dim)
    return centre, contours, log_moment(contours.nodes, nu, alpha, dim) + contours.nodes * centre


def _centre(nu: Array, alpha: Array, dim: int) -> Array:
    """The `u` at which `rho` falls fastest: about where `log_moment + z u` is flat at zero."""
    spread = (1 + dim / alpha) * 2 * nu / (1 + 2 * nu / alpha)
    return math.log(2 + 2 * dim) - jnp.log(spread) / alpha


def _contours(nu: Array, alpha: Array, dim: int) -> Contours:
    left_pole, right_pole = -dim / 2 - alpha, jnp.minimum(nu, 1)
    left_gaps = alpha * np.array(_LEFT_GAPS, nu.dtype)
    spacing = jnp.minimum(alpha, right_pole)
    right_gaps = np.array(_RIGHT_GAPS, nu.dtype) * jnp.where(
        np.arange(3) < 2, spacing, jnp.sqrt(spacing * right_pole)
    )

    # In between are vertical lines. A saddle is as wide as the square root of its distance from
    # the nearer pole, so they crowd towards both ends.
    lines = round(2 * math.sqrt(dim))
    fractions = np.sin(np.pi / 2 * (np.arange(lines) + 1.5) / (lines + 1.5)) ** 2
    between = (left_pole + left_gaps[-1]) * fractions.astype(nu.dtype)

    middle = 0.55 * right_pole[None]
    vertex = jnp.concatenate([left_pole + left_gaps, right_pole - right_gaps, middle, between])
    clearance = jnp.minimum(
        jnp.abs(vertex), jnp.where(vertex < 0, vertex - left_pole, right_pole - vertex)
    )
    tilt = np.array([*_LEFT_TILTS, *_RIGHT_TILTS, _MIDDLE_TILT] + [0.0] * lines)

    # At this height Gamma((d/2 + z) / alpha) alone has fallen by 1e-15.
    height = alpha * jnp.sqrt(600 + 78 * (dim / 2 + 1) / alpha)
    is_nearest = np.isin(np.arange(len(tilt)), (0, 1, 3, 4))
    height = jnp.where(is_nearest, jnp.minimum(height, _REACH * clearance), height)
    return hyperbolas(vertex, clearance, tilt, height)


def _envelope(centre: Array, contours: Contours, log_moments: Array, dim: int) -> Envelope:
    """Chernoff's bound from the contours' vertices, interpolated between the knots."""
    if dim > HIGHEST_TABULATED_DIM:
        return Envelope(centre, jnp.zeros((2, len(_KNOTS) - 1), centre.dtype))
    vertex, log_size = contours.nodes.real[:, 0], log_moments.real[:, 0]
    v = np.outer((-1, 1), _KNOTS[1:]).astype(vertex.dtype)[..., None]
    bounds = jnp.where(vertex * v < 0, log_size + vertex * v, 0)
    levels = jnp.minimum(bounds.min(axis=-1), 0)
    slopes = jnp.diff(levels, prepend=0) / np.diff(_KNOTS).astype(vertex.dtype)
    return Envelope(centre, jnp.diff(slopes, prepend=0))
