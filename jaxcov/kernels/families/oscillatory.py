"""Complex kernels that spin: a spectrum shifted in frequency."""

import functools
import itertools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import REAL, parameter, with_parameters
from jaxcov.kernels.algebra import Combination, Product, Scaled, Sum
from jaxcov.kernels.base import Kernel, check_kernel, require, total
from jaxcov.kernels.families.matern import SMOOTHNESS_RANGE, Matern
from jaxcov.kernels.radial import Stationary
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.tiles import PairFunction


class Spinning(Kernel):
    """An envelope times `exp(i spin . h)`. Subclasses declare `spin` and give the envelope."""

    spin: eqx.AbstractVar[Float[Array, "*d"]]

    @property
    def envelope(self) -> Kernel:
        """The kernel without its spin."""
        raise NotImplementedError

    @property
    def complex_valued(self) -> bool:
        return True

    @property
    def isotropic(self) -> bool:
        return False

    def _phase(self, x1: Array, x2: Array) -> Array:
        return total((x1[..., i] - x2[..., i]) * s for i, s in enumerate(jnp.ravel(self.spin)))

    def _pairwise(self, size: int) -> PairFunction:
        envelope = self.envelope._pairwise(size)
        spread = ... if self.outputs is None else (..., None, None)
        return lambda x1, x2: (
            envelope(x1, x2) * jax.lax.complex(*cos_sin(self._phase(x1, x2)))[spread]
        )

    def _pairwise_variogram(self, size: int) -> PairFunction:
        if self.outputs is not None:
            return Kernel._pairwise_variogram(self, size)
        envelope, drop = self.envelope._pairwise(size), self.envelope._pairwise_variogram(size)

        def variogram(x1: Array, x2: Array) -> Array:
            # Half angles keep 1 - cos from cancelling at short lags.
            value, (cos, sin) = envelope(x1, x2), cos_sin(self._phase(x1, x2) / 2)
            return drop(x1, x2) + 2 * sin * (value.real * sin + value.imag * cos)

        return variogram

    def _spectrum(self, omega: Float[Array, "m d"]) -> Array:
        return self.envelope._spectrum(omega - self.spin)

    def _log_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        return self.envelope._log_spectrum(omega - self.spin)


class FrequencyShifted(Spinning, Combination):
    """Any stationary kernel times `exp(i spin . h)`, which moves its spectrum by `spin`.

    `spin` is in radians per unit of the lag, with one entry per axis in several dimensions. A
    positive spin turns anticlockwise in the complex plane.

    >>> from jaxcov.kernels import Exponential
    >>> float(FrequencyShifted(Exponential(), spin=3.0).spectral_density(3.0).round(12))
    2.0
    """

    kernel: Kernel  # type: ignore[misc]  # mypy takes the abstract `spin` for a field.
    spin: Float[Array, "*d"] = parameter(REAL, 0.0, unit="frequency", ndim=(0, 1), kw_only=False)

    def __check_init__(self) -> None:
        check_kernel(self.kernel)
        require(
            self.kernel,
            self.kernel.stationary,
            "A frequency shift",
            "stationary",
            "shift its increments",
        )

    @property
    def envelope(self) -> Kernel:
        return self.kernel

    @property
    def _members(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    @property
    def default_dim(self) -> int:
        return self.spin.size

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] != self.spin.size:
            raise ValueError(
                f"FrequencyShifted: spin has {self.spin.size} entries, but the points have "
                f"dimension {points.shape[1]} (shape {points.shape}); give one spin per axis."
            )
        super().check_points(points)


class OscillatoryMatern(Spinning, Stationary):
    """`Matern` times `exp(i spin h)`: a damped fractional oscillator driven by white noise.

    A complex process of time, whose spectrum peaks at `spin`, in radians per unit of `h`. At
    `nu = 1/2` it is the complex Ornstein-Uhlenbeck process. See Lilly et al. (2017), eq. 55.

    >>> kernel = OscillatoryMatern.from_damping(sigma=1.0, alpha=1.0, damping=0.5, spin=2.0)
    >>> f"{complex(kernel.covariance(1.0)):.6f}"
    '-0.252406+0.551517j'
    """

    nu: Float[Array, ""] = parameter(SMOOTHNESS_RANGE, 1.5)
    spin: Float[Array, ""] = parameter(REAL, 0.0, unit="frequency")

    @classmethod
    def from_damping(cls, sigma: Any, alpha: Any, damping: Any, spin: Any) -> Self:
        """The process with spectrum `A^2 / ((omega - spin)^2 + damping^2)^alpha`.

        `sigma` is the standard deviation, and the slope `alpha` is `nu + 1/2`.
        """
        k = Matern.from_damping(sigma, alpha, damping)
        return cls(variance=k.variance, lengthscale=k.lengthscale, nu=k.nu, spin=spin)

    @property
    def envelope(self) -> Matern:
        own = {"variance": self.variance, "lengthscale": self.lengthscale, "nu": self.nu}
        return with_parameters(Matern(), own)

    @property
    def sigma(self) -> Float[Array, ""]:
        """The standard deviation."""
        return self.envelope.sigma

    @property
    def alpha(self) -> Float[Array, ""]:
        """The spectral slope of `from_damping`, `nu + 1/2`."""
        return self.envelope.alpha

    @property
    def damping(self) -> Float[Array, ""]:
        """The damping rate of `from_damping`."""
        return self.envelope.damping

    @property
    def max_dim(self) -> int:
        return 1

    @property
    def smoothness_index(self) -> Float[Array, ""]:
        """`nu`: a spin does not change the smoothness."""
        return self.nu

    @property
    def tail_exponent(self) -> float:
        """Infinite: the covariance falls faster than any power."""
        return float("inf")


def spinning_product_spectrum(product: Product, omega: Float[Array, "m d"]) -> Float[Array, " m"]:
    """The spectrum of a complex product: spins add, and leave products of real envelopes."""
    return total(kernel._spectrum(omega - spin) for kernel, spin in _real_terms(product))


def _real_terms(kernel: Kernel) -> list[tuple[Kernel, Any]]:
    """`kernel` as a sum of real kernels, each with a spin."""
    if not kernel.complex_valued:
        return [(kernel, 0)]
    if isinstance(kernel, Spinning):
        return [(term, spin + kernel.spin) for term, spin in _real_terms(kernel.envelope)]
    if isinstance(kernel, Sum):
        return [term for member in kernel.terms for term in _real_terms(member)]
    if isinstance(kernel, Scaled):
        return [
            (with_parameters(Scaled(term, jnp.ones(())), {"factor": kernel.factor}), spin)
            for term, spin in _real_terms(kernel.kernel)
        ]
    if isinstance(kernel, Product):
        return [
            (functools.reduce(Kernel.__mul__, terms), total(spins))
            for choice in itertools.product(*map(_real_terms, kernel.factors))
            for terms, spins in [zip(*choice, strict=True)]
        ]
    raise ValueError(
        f"The spectrum of a complex product needs frequency shifts of real kernels, got {kernel!r}."
    )
