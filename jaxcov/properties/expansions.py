"""Lim & Teo's expansions of the Matérn and generalized Whittle-Matérn covariances."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import digamma
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_count, as_points
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.distance import safe_sqrt, squared_distance
from jaxcov.kernels.structure import WhittleMaternShape, whittle_matern_shape
from jaxcov.properties.common import finished, prepared
from jaxcov.special.gamma import log_gamma, log_gamma_ratio

# The terms grow factorially, so long before this many the sum has stopped improving.
_MAX_TERMS = 100


@standard_promotion
def large_lag_expansion(kernel: Kernel, lag: Any, terms: int = 1) -> Float[Array, "*m"]:
    """The first `terms` terms of the covariance's asymptotic series at large lags.

    For `alpha < 1` these are the powers `|h|^-(2 alpha j + dim)`, `j >= 1` (Lim & Teo's eqs. 16
    and 17, with the factor `lam^(-2 gamma - 2 j)`). For `alpha = 1` and for `Matern` they are
    powers times an exponential (eqs. 18 and 19). The series diverges at every lag, and just below
    `alpha = 1` it misses an exponential part that can be the larger one.

    >>> from jaxcov import kernels
    >>> kernel = kernels.GeneralizedWhittleMatern.from_spde(0.7, 2.5, 1.5, dim=2)
    >>> f"{large_lag_expansion(kernel, 50.0, terms=15):.9e}"
    '4.455094811e-08'
    """
    if as_count("terms", terms) > _MAX_TERMS:
        raise ValueError(f"terms must be at most {_MAX_TERMS}, got {terms}.")
    family, shape, x = _arguments(kernel, lag, "large_lag_expansion")
    value = family.variance * _large_lag(*shape, x, terms)
    return finished(kernel, value, "The series has no finite value at so small a lag")


@standard_promotion
def small_lag_expansion(kernel: Kernel, lag: Any) -> Float[Array, "*m"]:
    """The leading behaviour of the semivariogram at small lags, which is half Lim & Teo's.

    It is a multiple of `|h|^(2 nu)` for `nu < 1` (their eq. 27) and of `|h|^2` for `nu > 1`
    (eq. 29). At `nu = 1` it is `|h|^2 log(1 / |h|)` (eq. 32), here with the `|h|^2` term too.

    >>> from jaxcov import kernels
    >>> round(float(small_lag_expansion(kernels.Matern(nu=0.5), 0.01)), 12)
    0.01
    """
    family, shape, x = _arguments(kernel, lag, "small_lag_expansion")
    return finished(kernel, family.variance * _small_lag(*shape, x), "The expansion overflows")


def _arguments(kernel: Any, lag: Any, what: str) -> tuple[Any, WhittleMaternShape, Array]:
    """The kernel, its shape, and the distance in the units in which `lam` is 1."""
    kernel = prepared(kernel, what)
    if (shape := whittle_matern_shape(kernel)) is None:
        raise TypeError(f"{what} needs a Matern or a GeneralizedWhittleMatern, got {kernel!r}.")
    vectors = as_points("lag", lag)
    kernel.check_points(vectors)
    points = jnp.asarray(vectors, shape.nu.dtype)
    square = squared_distance(points, jnp.zeros_like(points), kernel.lengthscale)
    x = safe_sqrt(square) * (2 * shape.nu) ** (0.5 / shape.alpha)
    return kernel, shape, x[0] if jnp.ndim(jnp.asarray(lag)) == 0 else x


def _log_variance(nu: Array, alpha: Array, dim: int) -> Array:
    """Eq. 22 at `lam = 1`, times `pi^(dim / 2)`."""
    half = dim / (2 * alpha)
    constant = dim * math.log(2) + math.lgamma(dim / 2)
    return log_gamma(half) - log_gamma_ratio(nu / alpha, half) - jnp.log(alpha) - constant


@jit(static_argnums=(2, 4))
def _large_lag(nu: Array, alpha: Array, dim: int, x: Array, terms: int) -> Array:
    j, log_x = jnp.arange(1, terms + 1, dtype=x.dtype), jnp.log(x)[..., None]
    size = (
        log_gamma_ratio((nu + dim / 2) / alpha, j)
        - log_gamma(j + 1)
        + log_gamma(alpha * j + 1)
        + log_gamma(alpha * j + dim / 2)
        + 2 * alpha * j * (math.log(2) - log_x)
        - dim * log_x
        - _log_variance(nu, alpha, dim)
    )
    # This sine is (-1)^(j - 1) sin(pi alpha j), and keeps its digits near alpha = 1.
    sines = jnp.sin(math.pi * (1 - alpha) * j) / math.pi
    algebraic = jnp.sum(sines * jnp.exp(jnp.where(alpha == 1, 0, size)), axis=-1)

    ratios = (4 * nu**2 - (2 * j[:-1] - 1) ** 2) / (8 * j[:-1] * x[..., None])
    level = 0.5 * math.log(math.pi) - log_gamma(nu) + (nu - 0.5) * jnp.log(x / 2) - x
    exponential = jnp.exp(level) * (1 + jnp.cumprod(ratios, axis=-1).sum(axis=-1))
    return jnp.where(alpha == 1, exponential, algebraic)


@jit(static_argnums=2)
def _small_lag(nu: Array, alpha: Array, dim: int, x: Array) -> Array:
    # A smoothness computed as alpha * gamma - dim / 2 is 1 only up to rounding.
    borderline = jnp.abs(nu - 1) < 8 * dim * jnp.finfo(x.dtype).eps
    rough, smooth = (jnp.where(~borderline & c, nu, v) for c, v in ((nu < 1, 0.5), (nu > 1, 2)))
    log_x, half = jnp.log(jnp.where(x > 0, x, 1) / 2), dim / 2
    log_scale = -dim * math.log(2) - _log_variance(nu, alpha, dim)

    power = log_gamma(1 - rough) - jnp.log(rough) - log_gamma(rough + half) + 2 * rough * log_x
    moment = (dim + 2) / (2 * alpha)
    square = 2 * log_x - math.lgamma(half + 1)
    curvature = log_gamma(moment) - log_gamma_ratio((smooth - 1) / alpha, moment) - jnp.log(alpha)
    digammas = 1 - np.euler_gamma + float(scipy.special.digamma(half + 1))
    bracket = digammas - 2 * log_x - (np.euler_gamma + digamma((nu + half) / alpha)) / alpha

    exponent = jnp.where(borderline, square, jnp.where(nu < 1, power, square + curvature))
    return jnp.where(x > 0, jnp.exp(log_scale + exponent) * jnp.where(borderline, bracket, 1), 0)
