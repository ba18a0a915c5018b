"""Gaussian fields whose covariance has one random factor per realisation."""

import contextlib
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray
from numpyro.distributions import Distribution, InverseGamma

from jaxcov.core.inputs import as_finite
from jaxcov.core.parameters import Interval, parameter
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.linalg import matmul
from jaxcov.processes.elliptical.mixing_law import (
    MixingLaw,
    as_mixing_law,
    checked_mean,
    draw_given,
    log_expectation,
)
from jaxcov.processes.inputs import build_spec, observe
from jaxcov.processes.process import Process
from jaxcov.processes.specification import Specification
from jaxcov.solvers.base import Solver
from jaxcov.special.gamma import log_gamma_ratio
from jaxcov.special.matern import from_logit, matern_logit


class EllipticalSpecification(Specification):
    """A specification whose random factor has mean 1, so that the kernel stays its covariance."""

    is_gaussian: ClassVar[bool] = False

    def laplace_transform(self, argument: Array) -> Array:
        """The mean of `exp(-argument * factor)`."""
        raise NotImplementedError


class MixtureSpecification(EllipticalSpecification):
    """The factor is `U / E U`, for a law of the user's own."""

    mixing: MixingLaw = eqx.field(kw_only=True)

    def log_generator(self, squared_norm: Array, dimension: Array) -> Array:
        law, mean, k, y = self._weight(squared_norm, dimension)
        return k * jnp.log(mean / (2 * math.pi)) + log_expectation(law, k, y)

    def expected_factor(self, squared_norm: Array, dimension: Array) -> Array:
        law, mean, k, y = self._weight(squared_norm, dimension)
        first, zeroth = log_expectation(law, jnp.stack([k - 1, k]), y[None])
        return jnp.where(zeroth == jnp.inf, 0, jnp.exp(first - zeroth) / mean)

    def draw_factor(
        self, key: PRNGKeyArray, shape: tuple[int, ...], given: tuple[Array, Array] | None = None
    ) -> Array:
        nothing = jnp.zeros(1, self.sites.points.dtype)
        law, mean, k, y = self._weight(*given or (nothing, nothing))
        if given is None:
            with contextlib.suppress(NotImplementedError):
                return law.sample(key, shape).astype(mean.dtype) / mean
        return draw_given(key, law, k, y, shape[0]).reshape(shape) / mean

    def laplace_transform(self, argument: Array) -> Array:
        law = self.mixing.distribution()
        rate = argument / checked_mean(law, argument.dtype)
        return jnp.exp(log_expectation(law, jnp.zeros_like(rate), x=rate))

    def _weight(self, squared_norm: Array, dimension: Array) -> tuple[Any, Array, Array, Array]:
        """The law, its mean, and the `k` and `y` of the data's weight `U^-k exp(-y / U)`."""
        law = self.mixing.distribution()
        mean = checked_mean(law, squared_norm.dtype)
        # Leaving a value out subtracts from the norm, which rounding may take below zero.
        y = mean * jnp.where(squared_norm < 0, 0, squared_norm) / 2
        return law, mean, jnp.broadcast_to(dimension / 2, y.shape).astype(y.dtype), y


class EllipticalProcess(Process):
    """`sqrt(U / E U)` times a Gaussian field, for any law of `U`, as a NumPyro distribution.

    This is the construction of Ma (2013), section 5.1, and the base class of the other elliptical
    processes. The covariance is the kernel plus the noise. Densities and predictions come from
    integrals over the law, which are taken numerically.

    Args:
        kernel: The covariance function.
        X: The sites. They and the remaining arguments are those of `GaussianProcess`.
        mixing: The law of `U`, which is positive, with a smooth density and a finite mean. A
            NumPyro distribution is taken as known. A `MixingLaw` has parameters, with names that
            start with `"mixing."`; estimating them needs replicates.

    >>> import numpyro.distributions as dist
    >>> from jaxcov.kernels import White
    >>> laplace = EllipticalProcess(White(variance=2.0), [0.0], mixing=dist.Exponential())
    >>> round(float(laplace.log_prob([3.0])), 6)  # -3 - log(2)
    -3.693147
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Any,
        mixing: Distribution | MixingLaw,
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
        spec = build_spec(MixtureSpecification, *arguments, mixing=as_mixing_law(mixing))
        self._define(spec, validate_args)

    def _define(self, spec: Specification, validate_args: bool | None) -> None:
        if not spec.solver.normalised:
            raise ValueError(
                f"{type(self).__name__} needs a normalised density, as from Vecchia or an exact "
                f"solver, got {type(spec.solver).__name__}; use solver=None."
            )
        super().__init__(spec, validate_args)

    @property
    def mixing(self) -> Distribution:
        """The law of `U` at the current parameters."""
        return self._spec.mixing.distribution()  # type: ignore[attr-defined]

    @standard_promotion
    def characteristic_function(self, omega: Any) -> Complex[Array, "*batch"]:
        """The mean of `exp(i sum(omega * Z))`, with `Z` the observations, noise included.

        `omega` has the shape of one realisation, after any leading axes. For complex values the
        exponent is `i Re sum(conj(omega) * Z)`. A trend's coefficients count as zero.
        """
        omega = as_finite("omega", omega, allow_complex=True)
        _, data = observe(self._spec, omega + 0j if self.complex_valued else omega, "omega")
        return _characteristic_function(self._spec, data.values).reshape(data.batch_shape)


@jit
def _characteristic_function(spec: Any, omega: Inexact[Array, "r n"]) -> Complex[Array, " r"]:
    spec = spec.cast(omega.dtype)
    covariance = spec.covariance
    product = matmul(spec.kernel(covariance.points), omega.T).T + covariance.noise_by_row * omega
    variance = jnp.sum((omega.conj() * product).real, axis=1) / spec.real_parts
    phase = matmul(omega.conj(), spec.flat_mean())[:, 0].real
    modulus = jnp.where(spec.is_valid(), spec.laplace_transform(variance / 2), jnp.nan)
    return jax.lax.complex(modulus * jnp.cos(phase), modulus * jnp.sin(phase))


class StudentTSpecification(EllipticalSpecification):
    """The factor is `df - 2` over a chi-squared variable with `df` degrees of freedom."""

    df: Float[Array, ""] = parameter(Interval(2.0))

    def log_generator(self, squared_norm: Array, dimension: Array) -> Array:
        spread = self.df - 2
        constant = log_gamma_ratio(self.df / 2, dimension / 2)
        constant -= dimension / 2 * jnp.log(math.pi * spread)
        return constant - (self.df + dimension) / 2 * jnp.log1p(squared_norm / spread)

    def expected_factor(self, squared_norm: Array, dimension: Array) -> Array:
        return (self.df - 2 + squared_norm) / (self.df - 2 + dimension)

    def draw_factor(
        self, key: PRNGKeyArray, shape: tuple[int, ...], given: tuple[Array, Array] | None = None
    ) -> Array:
        squared_norm, dimension = given or (0, 0)
        gamma = jax.random.gamma(key, (self.df + dimension) / 2, shape, self.df.dtype)
        return (self.df - 2 + squared_norm) / (2 * gamma)

    def laplace_transform(self, argument: Array) -> Array:
        # It is a Matérn correlation of smoothness df / 2.
        positive = argument > 0
        log_square = jnp.log(2 * jnp.where(positive, argument, 1) * (self.df - 2) / self.df)
        correlation = from_logit(matern_logit(self.df / 2, log_square))[0]
        return jnp.where(positive, correlation, 1 - argument)


class StudentTProcess(EllipticalProcess):
    """A multivariate Student-t field with `df > 2` degrees of freedom, as a NumPyro distribution.

    Its covariance is the kernel plus the noise, as in Shah, Wilson & Ghahramani (2014), so the
    scale matrix is `(df - 2) / df` times that. Estimating `df` needs replicates. The other
    arguments are those of `GaussianProcess`, which is the limit of large `df`.

    >>> from jaxcov.kernels import Exponential
    >>> round(float(StudentTProcess(Exponential(), [0.0], df=3.0).log_prob([1.0])), 6)
    -1.837877
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Any,
        df: Any,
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
        self._define(build_spec(StudentTSpecification, *arguments, df=df), validate_args)

    @property
    def mixing(self) -> Distribution:
        """The law of the factor, which has mean 1."""
        return InverseGamma(self.df / 2, self.df / 2 - 1)

    @property
    def df(self) -> Float[Array, ""]:
        """The degrees of freedom."""
        return self._spec.df  # type: ignore[attr-defined]
