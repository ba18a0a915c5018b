"""The fractional integral of a gamma density, which is a confluent hypergeometric function."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcov.numerics.elementwise import pointwise_derivatives
from jaxcov.numerics.xla.blocked import map_elements
from jaxcov.special.gamma import log_gamma

# A shape of 1000 needs about 800 terms, and one near 1 about 170. Batches beyond those are skipped.
_BATCHES, _TERMS_PER_BATCH = 32, 32


def gamma_reach(alpha: Array) -> Array:
    """A point beyond which the gamma density of shape `alpha` is below rounding error."""
    digits = 4 - math.log(jnp.finfo(alpha.dtype).eps)
    return alpha + jnp.sqrt(2 * digits * alpha) + digits


def integrated_gamma_density(
    alpha: Float[Array, ""], beta: Float[Array, ""], x: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The function of `x > 0` whose Laplace transform is `s^-beta (s + 1)^-alpha`.

    It is `x^(alpha + beta - 1) 1F1(alpha; alpha + beta; -x) / Gamma(alpha + beta)`, for
    `-1 <= beta < 1` and `0 < alpha + beta <= 1002`. Beyond `gamma_reach` only its algebraic tail
    is left, which is zero for a whole `beta`.
    """
    return map_elements(lambda x: _by_series(alpha, beta, x), x.ravel()).reshape(x.shape)


@pointwise_derivatives
def _by_series(alpha: Array, beta: Array, x: Array) -> Array:
    """Kummer's transformed series (DLMF 13.2.39), or the asymptotic one (DLMF 13.7.1)."""
    near, order = x < gamma_reach(alpha), alpha + beta

    def add_term(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # A term is `size` times a binomial coefficient. They are kept apart because the coefficient
        # vanishes for a whole beta, where its derivative does not.
        k, of_near, of_far, size, total = carry
        of_near, of_far = of_near * (beta + k) / (k + 1), of_far * (1 - beta + k) / (k + 1)
        ratio = jnp.where(near, x, alpha + k) / jnp.where(near, order + k, x)
        size = jnp.where(near | (ratio < 1), size * ratio, 0)
        return k + 1, of_near, of_far, size, total + size * jnp.where(near, of_near, of_far)

    def add_batch(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        unfinished = jnp.any(carry[3] > jnp.finfo(x.dtype).eps / 100)
        return lax.cond(
            unfinished,
            lambda c: lax.fori_loop(0, _TERMS_PER_BATCH, add_term, c),
            lambda c: c,
            carry,
        ), None

    one, ones = jnp.ones_like(order), jnp.ones_like(order * x)
    start: tuple[Array, ...] = 0 * one, one, one, ones, ones
    total = lax.scan(add_batch, start, length=_BATCHES)[0][-1]
    log_gammas = log_gamma(jnp.stack([order, beta + 2]))
    log_x = jnp.log(x)
    level = jnp.where(
        near, (order - 1) * log_x - x - log_gammas[0], (beta - 1) * log_x - log_gammas[1]
    )
    return jnp.exp(level) * jnp.where(near, 1, beta * (beta + 1)) * total
