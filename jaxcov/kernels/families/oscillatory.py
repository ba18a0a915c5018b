"""Complex kernels that spin: a spectrum shifted in frequency."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import REAL, parameter, with_parameters
from jaxcov.kernels.base import (
    Combination,
    Kernel,
    around,
    check_kernel,
    guarded,
    require,
    total,
)
from jaxcov.kernels.families.matern import Damped, Matern
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.tiles import PairFunction


class Spinning(Kernel):
    """A frequency shift: an envelope times `exp(i spin . h)`."""

    spin: eqx.AbstractVar[Float[Array, "*d"]]

    complex_valued = True
    isotropic = False
    gaussian_mixture = False

    @property
    def envelope(self) -> Kernel:
        """The kernel without its spin."""
        raise NotImplementedError

    @property
    def _frequency_shift(self) -> tuple[Kernel, Array]:
        return self.envelope, self.spin

    def _phase(self, x1: Array, x2: Array) -> Array:
        return total((x1[..., i] - x2[..., i]) * s for i, s in enumerate(jnp.ravel(self.spin)))

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        envelope = self.envelope.pairwise(size, dtype)
        spread = ... if self.outputs is None else (..., None, None)
        return lambda x1, x2: (
            envelope(x1, x2) * jax.lax.complex(*cos_sin(self._phase(x1, x2)))[spread]
        )

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        if self.outputs is not None:
            return Kernel.pairwise_variogram(self, size, dtype)
        envelope, drop = (
            self.envelope.pairwise(size, dtype),
            self.envelope.pairwise_variogram(size, dtype),
        )

        def variogram(x1: Array, x2: Array) -> Array:
            # Half angles keep 1 - cos from cancelling at short lags.
            value, (cos, sin) = envelope(x1, x2), cos_sin(self._phase(x1, x2) / 2)
            return drop(x1, x2) + 2 * sin * (value.real * sin + value.imag * cos)

        return variogram

    def vector_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        return self.envelope.spectral_density(omega - self.spin)

    def log_vector_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        return self.envelope.log_spectral_density(omega - self.spin)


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

    def additive_terms(self) -> list[tuple[Any, Kernel]]:
        return [(weight, around(self, term)) for weight, term in self.kernel.additive_terms()]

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


class OscillatoryMatern(Spinning, Damped):
    """`Matern` times `exp(i spin h)`: a damped fractional oscillator driven by white noise.

    A complex process of time, whose spectrum peaks at `spin`, in radians per unit of `h`. At
    `nu = 1/2` it is the complex Ornstein-Uhlenbeck process. See Lilly et al. (2017), eq. 55.

    >>> kernel = OscillatoryMatern.from_damping(sigma=1.0, alpha=1.0, damping=0.5, spin=2.0)
    >>> f"{complex(kernel.covariance(1.0)):.6f}"
    '-0.252406+0.551517j'
    """

    spin: Float[Array, ""] = parameter(REAL, 0.0, unit="frequency")

    max_dim = 1
    tail_exponent = math.inf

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
