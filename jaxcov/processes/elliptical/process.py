"""Gaussian fields whose covariance has one random factor per realisation."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from jaxcov.core.inputs import as_finite
from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.linalg import matmul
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


class EllipticalProcess(Process):
    """What the elliptically contoured processes add to the interface of `GaussianProcess`."""

    def __init__(self, spec: Specification, validate_args: bool | None = None) -> None:
        if not spec.solver.normalised:
            raise ValueError(
                f"{type(self).__name__} needs a normalised density, as from Vecchia or an exact "
                f"solver, got {type(spec.solver).__name__}; use solver=None."
            )
        super().__init__(spec, validate_args)

    def characteristic_function(self, omega: Any) -> Complex[Array, "*batch"]:
        """The mean of `exp(i sum(omega * Z))`, with `Z` the observations, noise included.

        `omega` has the shape of one realisation, after any leading axes. For complex values the
        exponent is `i Re sum(conj(omega) * Z)`. A trend's coefficients count as zero.
        """
        omega = as_finite("omega", omega, allow_complex=True)
        _, data = observe(self._spec, omega + 0j if self.complex_valued else omega, "omega")
        return _characteristic_function(self._spec, data.values).reshape(data.batch_shape)


@jax.jit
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
        super().__init__(build_spec(StudentTSpecification, *arguments, df=df), validate_args)

    @property
    def df(self) -> Float[Array, ""]:
        """The degrees of freedom."""
        return self._spec.df  # type: ignore[attr-defined]
