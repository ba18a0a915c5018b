"""Ma's Mittag-Leffler random field."""

import math
from typing import Any

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov.core.parameters import parameter
from jaxcov.kernels.base import Kernel
from jaxcov.processes.elliptical.distribution import ALPHA_RANGE, MittagLefflerDistribution
from jaxcov.processes.elliptical.mixing_draws import draw_log_mixing, draw_log_mixing_given
from jaxcov.processes.elliptical.process import EllipticalProcess, EllipticalSpecification
from jaxcov.processes.inputs import build_spec
from jaxcov.solvers.base import Solver
from jaxcov.special.gamma import log_gamma_ratio
from jaxcov.special.mittag_leffler import mittag_leffler_profile
from jaxcov.special.mixing_integral import log_mixing_integral


class MittagLefflerSpecification(EllipticalSpecification):
    """The factor is `U / E U`, where `U` has the Laplace transform `Gamma(beta) E(-x)`."""

    alpha: Float[Array, ""] = parameter(ALPHA_RANGE)
    beta: Float[Array, ""] = parameter(at_least="alpha")

    def log_generator(self, squared_norm: Array, dimension: Array) -> Array:
        k = dimension / 2
        integral = log_mixing_integral(self.alpha, self.beta, k, self._log_y(squared_norm))
        value = k * (self._log_mean - math.log(2 * math.pi)) + integral
        return jnp.where(self._at_pole(squared_norm, dimension), jnp.inf, value)

    def expected_factor(self, squared_norm: Array, dimension: Array) -> Array:
        k = jnp.stack([dimension / 2 - 1, dimension / 2])
        first, zeroth = log_mixing_integral(self.alpha, self.beta, k, self._log_y(squared_norm))
        factor = jnp.exp(first - zeroth - self._log_mean)
        factor = jnp.where(self._at_pole(squared_norm, dimension), 0, factor)
        # In the Gaussian case the factor is exactly 1, but the difference of two large logarithms
        # is not. So the value is replaced, and the derivative kept.
        return jnp.where(self._is_gaussian, 1 + (factor - stop_gradient(factor)), factor)

    def draw_factor(
        self, key: PRNGKeyArray, shape: tuple[int, ...], given: tuple[Array, Array] | None = None
    ) -> Array:
        if given is None:
            return jnp.exp(draw_log_mixing(key, self.alpha, self.beta, shape) - self._log_mean)
        squared_norm, dimension = given
        evidence = dimension / 2, self._log_y(squared_norm)
        draws = draw_log_mixing_given(key, self.alpha, self.beta, *evidence, shape[0])
        factor = jnp.where(self._at_pole(*given), 0, jnp.exp(draws - self._log_mean))
        return jnp.where(self._is_gaussian, 1, factor)

    def laplace_transform(self, argument: Array) -> Array:
        profile = mittag_leffler_profile(self.alpha, self.beta, argument.size)
        return profile(argument * jnp.exp(-self._log_mean))[0]

    @property
    def _log_mean(self) -> Array:
        return -log_gamma_ratio(self.beta, self.alpha)

    @property
    def _is_gaussian(self) -> Array:
        return (self.alpha == 1) & (self.beta == 1)

    def _log_y(self, squared_norm: Array) -> Array:
        # Below this floor the integral equals its limit at zero, if that is finite. The fourth root
        # keeps the derivatives of the logarithm from overflowing.
        least = float(jnp.finfo(squared_norm.dtype).tiny) ** 0.25
        return jnp.log(jnp.where(squared_norm < least, least, squared_norm) / 2) + self._log_mean

    def _at_pole(self, squared_norm: Array, dimension: Array) -> Array:
        """Whether the data are all zero, in so many dimensions that their density is infinite."""
        diverges = dimension >= jnp.where(self.beta > self.alpha, 2, 4)
        return (squared_norm <= 0) & diverges & ~self._is_gaussian


class MittagLefflerProcess(EllipticalProcess):
    """The elliptically contoured field of Ma (2013), Theorem 1, as a NumPyro distribution.

    It is `sqrt(U / E U)` times a Gaussian field, so its covariance `K` is the kernel plus the
    noise. Its characteristic function is
    `Gamma(beta) E_{alpha,beta}(-Gamma(alpha + beta) / (2 Gamma(beta)) omega' K omega)`, with
    `0 < alpha <= 1` and `beta >= alpha`. At `alpha = beta = 1` it is the `GaussianProcess`, whose
    other arguments it takes. One realisation holds one draw of `U`, so estimating `alpha` and
    `beta` needs replicates.

    >>> from jaxcov.kernels import White
    >>> field = MittagLefflerProcess(White(), [0.0, 1.0], alpha=0.6, beta=1.4)
    >>> round(float(jnp.exp(field.log_prob([1.0, 1.0]))), 10)
    0.0406914345
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Any,
        alpha: Any,
        beta: Any,
        noise: Any = None,
        mean: Any = 0.0,
        trend: Any = None,
        solver: Solver | None = None,
        complex_valued: bool = False,
        *,
        known_noise: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        arguments = kernel, X, noise, mean, trend, solver, complex_valued, known_noise
        spec = build_spec(MittagLefflerSpecification, *arguments, alpha=alpha, beta=beta)
        self._define(spec, validate_args)

    @property
    def mixing(self) -> MittagLefflerDistribution:
        """The law of `U`."""
        return MittagLefflerDistribution(self.alpha, self.beta)

    @property
    def alpha(self) -> Float[Array, ""]:
        """The first parameter of the Mittag-Leffler function."""
        return self._spec.alpha  # type: ignore[attr-defined]

    @property
    def beta(self) -> Float[Array, ""]:
        """The second parameter of the Mittag-Leffler function."""
        return self._spec.beta  # type: ignore[attr-defined]
