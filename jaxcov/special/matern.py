"""The Matérn correlation, as a logit from which both `rho` and `1 - rho` follow accurately."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxcov.numerics.elementwise import pointwise_derivatives
from jaxcov.numerics.xla.fusion import stored
from jaxcov.special.bessel_k_methods import ascending_series, peak_integral, series_limit
from jaxcov.special.gamma import LOG_SQRT_TWO_PI, stirling_remainder


@pointwise_derivatives
def matern_logit(nu: Array, u: Array) -> Array:
    """`log((1 - rho) / rho)` for the Matérn correlation `rho` at `u = log r^2`, with `nu > 0`.

    It is nearly linear in `u` at short distances, and tends to `sqrt(2 nu) r` at long ones.
    """
    log_q = u + jnp.log(nu / 2)
    limit = series_limit(nu)
    near = log_q <= limit
    return jnp.where(
        near,
        _logit_by_series(nu, jnp.where(near, log_q, -1)),
        _logit_by_quadrature(nu, jnp.where(near, limit, log_q)),
    )


def from_logit(logit: Array) -> tuple[Array, Array]:
    """`rho` and `1 - rho`, each to its own relative accuracy, from `log((1 - rho) / rho)`."""
    positive = logit > 0
    odds = jnp.exp(jnp.where(positive, -logit, logit))
    return jnp.where(positive, odds, 1) / (1 + odds), jnp.where(positive, 1, odds) / (1 + odds)


def _logit_by_series(nu: Array, log_q: Array) -> Array:
    lowest, head, tail, log_cusp = ascending_series(nu, log_q)
    # The leading power of 1 - rho is kept as a logarithm, since it may underflow.
    leading = jnp.where(lowest, log_cusp, log_q)
    complement = jnp.where(lowest, 1 - nu * jnp.exp(log_q - leading) * tail, -tail)
    correlation = jnp.where(lowest, nu, 1) * (jnp.where(lowest, head, 1) + jnp.exp(log_q) * tail)
    return leading + jnp.log(complement / correlation)


def _logit_by_quadrature(nu: Array, log_q: Array) -> Array:
    x_squared = 4 * jnp.exp(log_q)
    p = jnp.sqrt(nu * nu + x_squared)
    excess = x_squared / (p + nu)  # p - nu
    # Stirling's formula for Gamma(nu) has cancelled the terms that grow with the order.
    log_correlation = (
        nu * jnp.log1p(excess / (2 * nu))
        - excess
        + jnp.log(jnp.sqrt(nu) * peak_integral(nu, p))
        - stored(LOG_SQRT_TWO_PI + stirling_remainder(nu))
    )
    return jnp.log(1 - jnp.exp(log_correlation)) - log_correlation
