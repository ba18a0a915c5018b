"""Shkarofsky's kernel: a Matérn kernel with its cusp rounded off."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels.families.matern import SMOOTHNESS_RANGE, matern_log_spectrum, matern_taylor
from jaxcov.kernels.radial import Profile, Radial
from jaxcov.numerics.elementary import chebyshev_to_powers, fast_log
from jaxcov.numerics.table import Table, tabulate
from jaxcov.special.bessel_k import log_kv
from jaxcov.special.matern import matern_logit

# The table reaches u = log(r^2 + core^2) = 60, beyond which no correlation is left for this core.
_LARGEST_CORE = 1e12
_LIMITS = (-math.inf, 60.0)

# Within the core the decay is a polynomial in z = r^2 / (r^2 + 2 core^2), fitted on |z| <= 1/4.
# Its singularities are at |z| = 1, so each further degree reduces the error eightfold.
_CORE_RADIUS = 0.25
_CORE_NODES = {32: 7, 64: 16}  # By bits of precision.


class Shkarofsky(Radial):
    """The Matérn correlation at `hypot(r, core)`, divided by its value at `r = 0`.

    The field is infinitely differentiable below the inner scale `core >= 0`, given in units of
    `lengthscale`, and looks like a Matérn field of smoothness `nu` above it. Valid in any
    dimension. See Shkarofsky (1968), and eq. 4 of Lim & Teo (2009).

    >>> scale = math.sqrt(2 * 0.8) / 1.5  # Their lambda is 1.5, and their xi is 0.5.
    >>> round(float(Shkarofsky(lengthscale=scale, nu=0.8, core=0.5 / scale).covariance(1.0)), 10)
    0.4650929999
    """

    nu: Float[Array, ""] = parameter(SMOOTHNESS_RANGE, 1.5)
    core: Float[Array, ""] = parameter(Interval(0.0, math.inf, "[)"), 0.1)

    tabulated: ClassVar[bool] = True
    tail_exponent = math.inf
    gaussian_mixture = True

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        yield self.core <= _LARGEST_CORE, f"core must be at most {_LARGEST_CORE:g}"

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        # As a mixture of Gaussians, it is the Matérn spectrum times a ratio of Matérn correlations.
        has_core, order = self.core > 0, self.nu + dim / 2
        u = 2 * jnp.log(jnp.where(has_core, self.core, 1))
        orders = jnp.append(jnp.full_like(w, order), self.nu)
        logits = matern_logit(orders, u + jnp.append(jnp.log((self.nu + w * w / 2) / order), 0))
        decay = jnp.where(has_core, jax.nn.softplus(logits), 0)
        return matern_log_spectrum(self.nu, w, dim) + decay[-1] - decay[:-1]

    @property
    def smoothness_index(self) -> Array:
        return jnp.where(self.core == 0, self.nu, jnp.inf)

    def series_at_zero(self) -> tuple[Array, Array]:
        # Each derivative of x^nu K_nu(x) in x^2 lowers the order by one and brings a factor -1/2.
        nu, has_core = self.nu, self.core > 0
        x = jnp.sqrt(2 * nu) * jnp.where(has_core, self.core, 1)
        logs = log_kv(nu - jnp.arange(3, dtype=nu.dtype), x)
        first, second = jnp.exp(logs[1:] - logs[0])
        rounded, cusped = (-nu * first / x, (nu / x) ** 2 * second / 2), matern_taylor(nu)
        return jnp.where(has_core, rounded[0], cusped[0]), jnp.where(
            has_core, rounded[1], cusped[1]
        )

    def _profile(self, size: int) -> Profile:
        return self.prepare_correlation(size)  # It is already smooth at zero distance.

    def prepare_correlation(self, size: int) -> Profile:
        # The polynomial in the core is fitted to the table, so a table is built whatever the size.
        table = tabulate(_log_decay, self.nu, self.nu.dtype, _LIMITS)
        inner = self.core**2
        has_core = inner > 0
        safe_inner = jnp.where(has_core, inner, 1)
        log_inner = fast_log(safe_inner)
        at_core = jnp.where(has_core, jnp.exp(table(log_inner)), 0)
        coefficients = _core_polynomial(table, log_inner)
        huge = float(jnp.finfo(inner.dtype).eps) ** -2
        coreless_curvature = jnp.minimum(-matern_taylor(self.nu)[0], huge)

        def profile(square: Array) -> tuple[Array, Array]:
            total = square + inner
            apart = total > 0
            outside = jnp.exp(table(fast_log(jnp.where(apart, total, 1)))) - at_core
            within = square * (1 - _CORE_RADIUS) < 2 * _CORE_RADIUS * inner
            near = jnp.where(within, square, 0)
            z = near / (near + 2 * safe_inner) / _CORE_RADIUS
            inside = jnp.zeros_like(z)
            for coefficient in coefficients[:0:-1]:
                inside = (inside + coefficient) * z
            decay = jnp.where(within, inside, outside)
            decay = jnp.where(apart, decay, coreless_curvature * jnp.where(apart, 0, square))
            return jnp.exp(-decay), -jnp.expm1(-decay)

        return profile


def _log_decay(nu: Array, u: Array) -> Array:
    """`log(-log rho)` for the Matérn correlation `rho` at `u = log r^2`."""
    logit = matern_logit(nu, u)
    # For a logit this low, log(softplus(logit)) is the logit itself, and softplus would underflow.
    tiny = logit < math.log(jnp.finfo(u.dtype).eps)
    return jnp.where(tiny, logit, jnp.log(jax.nn.softplus(jnp.where(tiny, 0, logit))))


def _core_polynomial(table: Table, log_inner: Array) -> Array:
    """`-log rho` in powers of `z / _CORE_RADIUS`. Dropping its constant subtracts it exactly."""
    dtype = log_inner.dtype
    count = _CORE_NODES[jnp.finfo(dtype).bits]
    nodes = chebyshev.chebpts1(count)
    values = jnp.exp(table(log_inner + 2 * np.arctanh(_CORE_RADIUS * nodes).astype(dtype)))
    to_series, to_powers = chebyshev_to_powers(count)
    series = jnp.matmul(to_series.astype(dtype), values, precision="highest")
    return jnp.matmul(to_powers.astype(dtype), series, precision="highest")
