"""Direct and cross covariances of Mittag-Leffler type.

Theorem numbers are those of Ma (2013), "Mittag-Leffler vector random fields with Mittag-Leffler
direct and cross covariance functions". Every model also takes `scales`, the outputs' standard
deviations with either sign, which default to the theorem's, and `correlation`, an optional
correlation matrix that multiplies it entry by entry.
"""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_count, is_traced
from jaxcov.core.parameters import POSITIVE, Interval, dimension, parameter
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.distance import squared_distance
from jaxcov.kernels.multivariate.base import (
    OnLengthscale,
    OnVariogram,
    PowerVariogram,
    as_parameter,
    as_structure,
    lower_triangle,
    per_entry,
    power_spectrum,
)
from jaxcov.kernels.multivariate.matrices import (
    AboveOne,
    Anchored,
    ConditionallyNegative,
)
from jaxcov.kernels.radial import Profile
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special import fast_power
from jaxcov.special.gamma import log_gamma, log_gamma_ratio
from jaxcov.special.mittag_leffler import mittag_leffler_profile

_UP_TO_ONE = Interval(0.0, 1.0, "(]")


class _OnNorm(OnLengthscale):
    """Theorems 3 and 4, which differ in the norm and in the exponent of `theta`."""

    beta: AboveOne = eqx.field(kw_only=True)
    theta: Anchored = eqx.field(kw_only=True)
    power: Float[Array, ""] = parameter(_UP_TO_ONE)

    def _set_shape(self, beta: Any, theta: Any, power: Any, lengthscale: Any) -> None:
        self.beta, self.theta = AboveOne.of(beta, "beta"), Anchored.of(theta, "theta")
        if self.beta.size != self.theta.size:
            raise ValueError(
                f"beta and theta must have the same size, got {self.beta.size} and "
                f"{self.theta.size} rows."
            )
        self.power = as_parameter("power", power, _UP_TO_ONE)
        self.lengthscale = as_parameter("lengthscale", lengthscale, POSITIVE, (0, 1))

    def _log_weights(self) -> Array:
        return -jnp.log(self.beta.matrix - 1) - (self.max_dim or 1) / 2 * jnp.log(self.theta.matrix)

    def _profiles(self, size: int) -> Profile:
        def set_up(entry: tuple[Array, Array]) -> Profile:
            beta, rate = entry
            profile = mittag_leffler_profile(jnp.ones_like(beta), beta, size)
            return lambda y: profile(rate * y)

        rates = lower_triangle(self.theta.matrix) ** (self.power / 2)
        return per_entry(set_up, (lower_triangle(self.beta.matrix), rates))


class EuclideanMittagLeffler(_OnNorm):
    """`Gamma(b) / (b - 1) t^(-1/2) E_{1,b}(-(t^(1/2) r)^power)`, at `b = beta_ij`, `t = theta_ij`.

    Theorem 3 of Ma (2013), valid in any dimension, with `r` the Euclidean distance over
    `lengthscale` and `0 < power <= 1`. Both matrices are conditionally negative definite; the
    entries of `beta` exceed 1 and those of `theta` are positive. `theta[0, 0]` has the effect of
    `lengthscale`, so it is not fitted.

    >>> kernel = EuclideanMittagLeffler([[2.5]], [[2.0]], power=0.5)
    >>> round(kernel.covariance([[3.0, 4.0]]).item(), 10)
    0.2020893602
    """

    @standard_promotion
    def __init__(
        self,
        beta: Any,
        theta: Any,
        power: Any = 1.0,
        *,
        lengthscale: Any = 1.0,
        scales: Any = None,
        correlation: Any = None,
    ) -> None:
        self._set_shape(beta, theta, power, lengthscale)
        self._set_published_outputs(self.beta.size, scales, correlation)

    def _separation(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: fast_power(squared_distance(x1, x2, self.lengthscale), self.power / 2)

    def vector_spectrum(self, omega: Array) -> Array:
        return power_spectrum(self, self.power, self.lengthscale, omega)


class ManhattanMittagLeffler(_OnNorm):
    """`EuclideanMittagLeffler` with the l1 distance, and `t^(-dim/2)` in place of `t^(-1/2)`.

    Theorem 4 of Ma (2013), valid up to dimension `dim`.

    >>> kernel = ManhattanMittagLeffler([[2.5]], [[2.0]], power=0.5, dim=2)
    >>> round(kernel.covariance([[3.0, 4.0]]).item(), 10)
    0.1272578245
    """

    dim: int = dimension()

    @standard_promotion
    def __init__(
        self,
        beta: Any,
        theta: Any,
        power: Any = 1.0,
        *,
        dim: int,
        lengthscale: Any = 1.0,
        scales: Any = None,
        correlation: Any = None,
    ) -> None:
        self.dim = as_count("dim", dim)
        self._set_shape(beta, theta, power, lengthscale)
        self._set_published_outputs(self.beta.size, scales, correlation)

    @property
    def isotropic(self) -> bool:
        return self.dim == 1

    def _separation(self, size: int, dtype: DTypeLike) -> PairFunction:
        def separation(x1: Array, x2: Array) -> Array:
            lengths = jnp.broadcast_to(self.lengthscale, x1.shape[-1:])
            lags = (x1[..., axis] - x2[..., axis] for axis in range(len(lengths)))
            # The sign gives the slope 0 at a kink, where that of `abs` is 1.
            distance = total(h * jnp.sign(h) / unit for h, unit in zip(lags, lengths, strict=True))
            return fast_power(distance, self.power)

        return separation


class MatrixBetaMittagLeffler(OnVariogram):
    """`Gamma(b) / (b - 1) E_{1,b}(-gamma(x1, x2))` with `b = beta[i, j]`.

    Theorem 5 of Ma (2013). `gamma` is the variogram of the scalar kernel `structure`, and `beta`
    is conditionally negative definite with entries above 1.

    >>> round(MatrixBetaMittagLeffler(PowerVariogram(), [[2.5]]).covariance(2.0).item(), 10)
    0.3400029814
    """

    beta: AboveOne = eqx.field(kw_only=True)

    @standard_promotion
    def __init__(
        self, structure: Kernel, beta: Any, *, scales: Any = None, correlation: Any = None
    ) -> None:
        self.structure, self.beta = as_structure(structure), AboveOne.of(beta, "beta")
        self._set_published_outputs(self.beta.size, scales, correlation)

    def _log_weights(self) -> Array:
        return -jnp.log(self.beta.matrix - 1)

    def _profiles(self, size: int) -> Profile:
        return per_entry(
            lambda beta: mittag_leffler_profile(jnp.ones_like(beta), beta, size),
            lower_triangle(self.beta.matrix),
        )


class AdditiveBetaMittagLeffler(OnVariogram):
    """`Gamma(b - alpha) E_{alpha,b}(-gamma(x1, x2))` with `b = beta[i] + beta[j]`.

    Theorem 6 of Ma (2013). `gamma` is the variogram of the scalar kernel `structure`,
    `0 < alpha <= 1`, and each `beta` exceeds `alpha / 2`. The positive `beta_excess` over that
    bound is what is fitted.

    >>> kernel = AdditiveBetaMittagLeffler(PowerVariogram(), alpha=0.6, beta=[0.7])
    >>> round(kernel.covariance(2.0).item(), 10)
    0.4106051316
    """

    alpha: Float[Array, ""] = parameter(_UP_TO_ONE)
    beta_excess: Float[Array, " m"] = parameter(ndim=1)

    @standard_promotion
    def __init__(
        self,
        structure: Kernel,
        alpha: Any,
        beta: Any,
        *,
        scales: Any = None,
        correlation: Any = None,
    ) -> None:
        self.structure = as_structure(structure)
        self.alpha = as_parameter("alpha", alpha, _UP_TO_ONE)
        self.beta_excess = as_parameter("beta", beta, POSITIVE, (1,)) - self.alpha / 2
        if not is_traced(self.beta_excess) and (self.beta_excess <= 0).any():
            raise ValueError(f"Each beta must exceed alpha / 2 = {self.alpha / 2}, got {beta}.")
        self._set_published_outputs(len(self.beta_excess), scales, correlation)

    @property
    def beta(self) -> Float[Array, " m"]:
        """The paper's parameter of each output."""
        return self.beta_excess + self.alpha / 2

    def _log_weights(self) -> Array:
        return -log_gamma_ratio(self.beta_excess[:, None] + self.beta_excess, self.alpha)

    def _profiles(self, size: int) -> Profile:
        return per_entry(
            lambda excess: mittag_leffler_profile(self.alpha, self.alpha + excess, size),
            lower_triangle(self.beta_excess[:, None] + self.beta_excess),
        )


class ShiftedMittagLeffler(OnVariogram):
    """`E_{alpha,beta}(-gamma(x1, x2) - theta[i, j])`.

    Theorem 7 of Ma (2013). `gamma` is the variogram of the scalar kernel `structure`,
    `0 < alpha <= 1`, `beta >= alpha`, and `theta` is conditionally negative definite with no
    negative entry.

    >>> kernel = ShiftedMittagLeffler(PowerVariogram(), [[0.5]], alpha=0.6, beta=1.4)
    >>> round(kernel.covariance(2.0).item(), 10)
    0.2956811834
    """

    theta: ConditionallyNegative = eqx.field(kw_only=True)
    alpha: Float[Array, ""] = parameter(_UP_TO_ONE)
    beta: Float[Array, ""] = parameter(at_least="alpha")

    @standard_promotion
    def __init__(
        self,
        structure: Kernel,
        theta: Any,
        alpha: Any = 0.5,
        beta: Any = 1.0,
        *,
        scales: Any = None,
        correlation: Any = None,
    ) -> None:
        self.structure = as_structure(structure)
        self.theta = ConditionallyNegative.of(theta, "theta")
        self.alpha = as_parameter("alpha", alpha, _UP_TO_ONE)
        self.beta = as_parameter("beta", beta, POSITIVE)
        if not is_traced((self.alpha, self.beta)) and self.beta < self.alpha:
            raise ValueError(f"beta must be at least alpha = {self.alpha}, got {self.beta}.")
        self._set_published_outputs(self.theta.size, scales, correlation)

    @classmethod
    def from_power(
        cls,
        theta: Any,
        alpha: Any = 0.5,
        power: Any = 1.0,
        *,
        lengthscale: Any = 1.0,
        **outputs: Any,
    ) -> Self:
        """`E_{alpha,1}(-r^power - theta[i, j])`, Example 2. `outputs`: `scales`, `correlation`."""
        return cls(
            PowerVariogram(power=power, lengthscale=lengthscale), theta, alpha, 1.0, **outputs
        )

    def _log_weights(self) -> Array:
        theta = self.theta.matrix
        shape = mittag_leffler_profile(self.alpha, self.beta, theta.size)(theta)[0]
        return jnp.log(shape) - log_gamma(self.beta)

    def _sills(self) -> Array:
        # The profiles below hold the weights, which spares a second set-up of the function.
        return self._coregionalisation()

    def _profiles(self, size: int) -> Profile:
        theta = self.theta.matrix
        shifts = lower_triangle(theta)
        profile = mittag_leffler_profile(self.alpha, self.beta, (size + 1) * len(shifts))
        at_zero, fallen = profile(theta)
        roots = jnp.sqrt(jnp.diagonal(at_zero))
        columns = theta, 1 / (roots[:, None] * roots), at_zero, fallen

        def profiles(gamma: Array) -> tuple[Array, Array]:
            shift, weight, start, lost = (
                lower_triangle(column).reshape(-1, *[1] * gamma.ndim) for column in columns
            )
            value, complement = profile(gamma + shift)
            # Of the two equal differences, that of the smaller numbers has the smaller error.
            drop = jnp.where(start > 0.5, complement - lost, start - value)
            return weight * value, weight * drop

        return profiles
