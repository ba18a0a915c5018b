"""The law of the Mittag-Leffler field's mixing variable."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints

from jaxcov.core.inputs import as_numbers, as_sample_shape, is_traced
from jaxcov.core.parameters import POSITIVE, Interval, checked
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.numerics.elementwise import as_floats
from jaxcov.processes.elliptical.mixing_draws import draw_log_mixing
from jaxcov.special.gamma import log_gamma, log_gamma_ratio
from jaxcov.special.wright import log_wright

ALPHA_RANGE = Interval(0.0, 1.0, "(]")


class MittagLefflerDistribution(Distribution):
    """The law of `U >= 0` with `E exp(-x U) = Gamma(beta) E_{alpha,beta}(-x)`, for NumPyro.

    This is Theorem 2 of Ma (2013), with `0 < alpha <= 1` and `beta >= alpha`, which broadcast. Its
    moments are `Gamma(1 + s) Gamma(beta) / Gamma(beta + alpha s)`. At `alpha = 1` it is
    `Beta(1, beta - 1)`, and at `alpha = beta = 1` the constant 1. It is not Pillai's heavy-tailed
    law of the same name. Draws are exact. They and `log_prob` are differentiable in the parameters.

    >>> round(float(jnp.exp(MittagLefflerDistribution(0.6, 1.4).log_prob(0.8))), 10)
    0.5384886661
    """

    arg_constraints: ClassVar[Any] = {
        "alpha": constraints.unit_interval,
        "beta": constraints.positive,
    }
    reparametrized_params: ClassVar[Any] = ["alpha", "beta"]
    support = constraints.nonnegative

    def __init__(self, alpha: Any, beta: Any, *, validate_args: bool | None = None) -> None:
        alpha, beta = checked("alpha", alpha, ALPHA_RANGE), checked("beta", beta)
        if not is_traced((alpha, beta)) and np.any(beta < alpha):
            raise ValueError(f"beta must be at least alpha = {alpha}, got {beta}.")
        self.alpha, self.beta = alpha, beta
        shape = np.broadcast_shapes(alpha.shape, beta.shape)
        super().__init__(batch_shape=shape, validate_args=validate_args)

    @standard_promotion
    def sample(self, key: Any, sample_shape: Any = ()) -> Float[Array, "..."]:
        """Exact draws, or NaN if a traced parameter is out of range."""
        return _draws(
            key, *as_floats(alpha=self.alpha, beta=self.beta), as_sample_shape(sample_shape)
        )

    @standard_promotion
    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "..."]:
        """The log-density: `-inf` outside the support, or if a traced parameter is out of range."""
        return _log_density(*self._arguments(value))

    def cdf(self, value: Any) -> Float[Array, "..."]:
        """The distribution function, to an absolute accuracy."""
        return _cdf(*self._arguments(value))

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """`Gamma(beta) / Gamma(alpha + beta)`."""
        return _moments(*as_floats(alpha=self.alpha, beta=self.beta))[0]

    @property
    def variance(self) -> Float[Array, "*batch"]:
        """`2 Gamma(beta) / Gamma(2 alpha + beta)`, less the squared mean."""
        return _moments(*as_floats(alpha=self.alpha, beta=self.beta))[1]

    def _arguments(self, value: Any) -> tuple[Array, ...]:
        return as_floats(alpha=self.alpha, beta=self.beta, value=as_numbers("value", value))


def _in_range(alpha: Array, beta: Array) -> Array:
    return ALPHA_RANGE.contains(alpha) & POSITIVE.contains(beta) & (beta >= alpha)


@jit(static_argnums=3)
def _draws(key: Any, alpha: Array, beta: Array, shape: tuple[int, ...]) -> Array:
    alpha, beta = jnp.broadcast_arrays(alpha, beta)
    logs = jax.vmap(lambda key, a, b: draw_log_mixing(key, a, b, shape), out_axes=-1)(
        jax.random.split(key, alpha.size), alpha.ravel(), beta.ravel()
    )
    return jnp.where(_in_range(alpha, beta), jnp.exp(logs).reshape(shape + alpha.shape), jnp.nan)


@jit
def _log_density(alpha: Array, beta: Array, x: Array) -> Array:
    is_constant = (alpha == 1) & (beta == 1)
    regular = _in_range(alpha, beta) & ~is_constant & (x >= 0)
    alpha, beta, inside = (jnp.where(regular, value, 0.5) for value in (alpha, beta, x))
    value = jnp.where(regular, log_gamma(beta) + log_wright(alpha, beta - alpha, inside), -jnp.inf)
    return jnp.where(jnp.isnan(x), x, jnp.where(is_constant & (x == 1), jnp.inf, value))


@jit
def _cdf(alpha: Array, beta: Array, x: Array) -> Array:
    # Integrating the density's series raises its second parameter by alpha.
    log_survival = log_gamma(beta) + log_wright(alpha, beta, jnp.where(x < 0, 0, x))
    value = jnp.where(x > 0, jnp.maximum(-jnp.expm1(log_survival), 0), 0)
    return jnp.where(_in_range(alpha, beta) & ~jnp.isnan(x), value, jnp.nan)


@jit
def _moments(alpha: Array, beta: Array) -> tuple[Array, Array]:
    first, second = (jnp.exp(-log_gamma_ratio(beta, power * alpha)) for power in (1, 2))
    unit = jnp.where(_in_range(alpha, beta), 1, jnp.nan)
    return unit * first, unit * jnp.maximum(2 * second - first**2, 0)
