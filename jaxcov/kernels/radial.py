"""Kernels with a variance and a lengthscale, and those that depend on the distance alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import dtype_of, parameter, with_dtype
from jaxcov.core.promotion import jit
from jaxcov.kernels.base import Kernel, check_once, declared_dim, guarded, passed_checks
from jaxcov.kernels.distance import norm, squared_distance
from jaxcov.kernels.markov import MarkovModel
from jaxcov.kernels.overrides import Replaceable, general, overrides, reset_superseded
from jaxcov.kernels.power_laws import decay_exponent, smoothness_of_covariance
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.table import MANY, evaluator, tabulate
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special.hankel import radial_fourier_transform, with_slow_tail

Profile = Callable[[Array], tuple[Array, Array]]
"""Maps a squared distance to the correlation and to one minus the correlation."""

DEFINITIONS = ("correlation", "prepare_correlation")
SPECTRA = ("radial_spectrum", "log_radial_spectrum")

# The absolute error above which the table of a user's correlation is refused, by bits of precision.
TABLE_TOLERANCE = {32: 1e-4, 64: 1e-8}
# The range of u = log r^2 in that table: r from 1e-55 to 1e20.
_TABLE_LIMITS = (-252.0, 92.0)


class ScaledLag(Kernel):
    """A kernel of the lag over `lengthscale`, a field that may hold one value per axis."""

    lengthscale: eqx.AbstractVar[Float[Array, "*d"]]

    @property
    def max_dim(self) -> int | None:
        """The highest dimension in which the kernel is positive definite; None for any."""
        return declared_dim(self)

    @property
    def default_dim(self) -> int | None:
        return len(self.lengthscale) if jnp.ndim(self.lengthscale) else super().default_dim

    def check_points(self, points: AnyArray) -> None:
        name, dim = type(self).__name__, points.shape[1]
        if self.max_dim is not None and dim > self.max_dim:
            fix = f"build it with dim={dim}" if declared_dim(self) else "choose another kernel"
            raise ValueError(
                f"This {name} is valid up to dimension {self.max_dim}, but the points have "
                f"dimension {dim} (shape {points.shape}); {fix}."
            )
        if jnp.shape(self.lengthscale) not in ((), (dim,)):
            raise ValueError(
                f"{name}: lengthscale has {len(self.lengthscale)} entries, but the points have "
                f"dimension {dim} (shape {points.shape}); give one lengthscale, or one per axis."
            )

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return points / self.lengthscale


class Stationary(ScaledLag):
    """`variance` times a correlation of the lag over `lengthscale`, which may be one per axis.

    A subclass defines `evaluate`. It need not be isotropic, as a `Radial` kernel is.
    """

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")
    lengthscale: Float[Array, "*d"] = parameter(default=1.0, unit="length", ndim=(0, 1))

    stationary = True


class Radial(Stationary):
    """`variance * correlation(r)`, with `r` the distance over `lengthscale`.

    A subclass declares its shape parameters and defines `correlation`. The variogram, the
    spectrum and derivatives at zero distance follow. If `correlation` is slow, and smooth without
    oscillating, set `tabulated = True`: it is then evaluated at a few hundred distances only.

    >>> from jaxcov.kernels import parameter
    >>> class Cauchy(Radial):
    ...     decay: float = parameter(default=1.0)
    ...     def correlation(self, r):
    ...         return (1 + r**2) ** -self.decay
    >>> Cauchy(lengthscale=2.0).covariance([0.0, 2.0]).tolist()
    [1.0, 0.5]
    """

    tabulated: ClassVar[bool] = False
    # Named here so that it is restored when a subclass redefines the correlation.
    gaussian_mixture = Kernel.gaussian_mixture

    @general
    def correlation(self, r: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The correlation at each scaled distance. It is 1 at `r = 0`."""
        if not overrides(self, Radial, "prepare_correlation"):
            raise NotImplementedError(f"{type(self).__name__} must define correlation(r).")
        square = jnp.square(jnp.asarray(r) * 1.0)
        return with_dtype(self, square.dtype)._profile(square.size)(square)[0]

    @general
    def correlation_complement(self, r: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """`1 - correlation(r)`. A formula that does not cancel keeps a small variogram's digits."""
        return 1 - self.correlation(r)

    @general
    def prepare_correlation(self, size: int) -> Profile:
        """A function from positive `r^2` to the correlation and to one minus the correlation.

        A family defines this in place of `correlation` if it has work to do once for about `size`
        distances, such as building a table of its own.
        """
        if not self.tabulated:
            return lambda square: (
                self.correlation(r := jnp.sqrt(jnp.abs(square))),  # XLA then cancels r * r.
                self.correlation_complement(r),
            )
        dtype = self.variance.dtype
        tolerance = TABLE_TOLERANCE[jnp.finfo(dtype).bits]
        table = evaluator(_at_log_square, shape_of(self), size, dtype, _TABLE_LIMITS, tolerance)
        return lambda square: (value := table(fast_log(square)), 1 - value)

    @general
    def series_at_zero(self) -> Sequence[Array | float]:
        """The coefficients of `r^2`, and optionally `r^4`, in the correlation at zero.

        They give the derivatives at coinciding points. One that does not exist is `-inf` or `inf`.
        Unless a subclass states them, the first is measured.
        """
        # The slope in r^2 is extrapolated from two small distances, at which it must agree. The
        # fourth root balances rounding in the slope, as in sin(r) / r, against truncation.
        step = float(jnp.finfo(self.variance.dtype).eps) ** 0.25
        squares = jnp.array([step**2, 4 * step**2], self.variance.dtype)
        near, far = jax.jvp(self.prepare_correlation(2), (squares,), (jnp.ones_like(squares),))[1][
            0
        ]
        settled = jnp.abs(near - far) <= math.sqrt(step) * jnp.abs(near) + step
        return (jnp.where(settled, 2 * near - far, -jnp.inf),)

    @general
    def radial_spectrum(self, w: Float[Array, " m"], dim: int) -> Float[Array, " m"]:
        """The spectrum of `correlation` in `dim` dimensions, at wavenumbers times `lengthscale`.

        It is a numerical Hankel transform, unless a subclass defines this method or
        `log_radial_spectrum`.
        """
        if overrides(self, Radial, "log_radial_spectrum"):
            return jnp.exp(self.log_radial_spectrum(w, dim))
        return self._numerical_spectrum(w, dim)

    @general
    def log_radial_spectrum(self, w: Float[Array, " m"], dim: int) -> Float[Array, " m"]:
        """The logarithm of `radial_spectrum`."""
        return jnp.log(self.radial_spectrum(w, dim))

    def markov_model(self) -> MarkovModel | None:
        return None  # Named here so that it, too, is restored when `correlation` is redefined.

    @property
    def correlation_support(self) -> Any:
        """The `r` beyond which the correlation is zero, if there is one."""
        return None

    @property
    def max_wavenumber(self) -> Any:
        """The `w` beyond which the spectrum is zero, if there is one."""
        return None

    @property
    def smoothness_index(self) -> Any:
        if self.max_wavenumber is not None:
            return math.inf
        return _measured_smoothness(with_dtype(self, dtype_of(self)))

    @property
    def tail_exponent(self) -> Any:
        return _measured_tail(with_dtype(self, dtype_of(self)))

    @property
    def isotropic(self) -> bool:
        return jnp.ndim(self.lengthscale) == 0

    @Replaceable
    def support_radius(self) -> Any:
        support = self.correlation_support
        return None if support is None else support * jnp.max(self.lengthscale)

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        profile = self._profile(size)

        def covariance(x1: Array, x2: Array) -> Array:
            square = squared_distance(x1, x2, self.lengthscale)
            # A diagonal needs no formula, which would take as long to compile as for a matrix.
            return self.variance * (1 + square if x1 is x2 else profile(square)[0])

        return covariance

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        profile = self._profile(size)
        return lambda x1, x2: self.variance * profile(squared_distance(x1, x2, self.lengthscale))[1]

    def vector_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        dim = omega.shape[1]
        volume = jnp.prod(jnp.broadcast_to(self.lengthscale, (dim,)))
        return self.variance * volume * self.radial_spectrum(norm(omega * self.lengthscale), dim)

    def log_vector_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        dim = omega.shape[1]
        log_scale = jnp.log(self.variance) + dim * jnp.mean(jnp.log(self.lengthscale))
        return log_scale + self.log_radial_spectrum(norm(omega * self.lengthscale), dim)

    def _profile(self, size: int) -> Profile:
        """`prepare_correlation`, extended to zero distance."""
        return with_series(
            self.prepare_correlation(size), self.series_at_zero(), self.variance.dtype
        )

    def _numerical_spectrum(self, w: Array, dim: int) -> Array:
        profile = self._profile(MANY)

        def correlation(r: Array) -> Array:
            return profile(r * r)[0]

        density = radial_fourier_transform(correlation, w, dim, self.correlation_support)
        is_bounded = self.correlation_support is not None
        return density if is_bounded else with_slow_tail(density, correlation, dim)

    def _spectral_moment(self, alpha: Array) -> Array | None:
        """The mean of `w^(2 alpha)` under the spectrum in the kernel's own dimension, if known."""
        return None

    def _spectral_peaks(self, alpha: Float[Array, " m"]) -> Float[Array, "k m"] | None:
        """The values of `w` at one of which `w^(2 alpha)` times that spectrum is highest."""
        return None

    # Whether the family's table holds one minus the correlation to relative accuracy.
    _tabulates_complement: ClassVar[bool] = False
    _definitions: ClassVar[tuple[str, ...]] = DEFINITIONS

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A redefined `evaluate` or `pairwise` stays in force, along with what was reset for it.
        kept = {*vars(Kernel)} if cls._redefines_covariance else set()
        # A wish for a table is inherited, unless it described a family's own table.
        own_table = any("prepare_correlation" in vars(c) for c in cls.__mro__ if c is not Radial)
        reset_superseded(cls, Radial, kept if own_table else kept | {"tabulated"})

    def __check_init__(self) -> None:
        if overrides(self, Radial, "correlation"):
            check_once(self, _check_correlation)


def with_series(profile: Profile, series: Sequence[Array | float], dtype: DTypeLike) -> Profile:
    """A profile extended to zero, where `sqrt` and `log` have no slope, by its Taylor series."""
    # An infinite coefficient would turn the zero gradient at zero distance into NaN.
    huge = float(jnp.finfo(dtype).eps) ** -2
    coefficients = [jnp.clip(c, -huge, huge).astype(dtype) for c in series]

    def extended(square: Array) -> tuple[Array, Array]:
        apart = square > 0
        correlation, complement = profile(jnp.where(apart, square, 1))
        zero = jnp.where(apart, 0, square)
        drop = jnp.zeros_like(zero)
        for coefficient in reversed(coefficients):
            drop = (drop - coefficient) * zero
        return jnp.where(apart, correlation, 1 - drop), jnp.where(apart, complement, drop)

    return extended


def shape_of(kernel: Radial) -> Radial:
    """The kernel without its variance and lengthscale, on which a table must not depend."""
    return eqx.tree_at(lambda k: (k.variance, k.lengthscale), kernel, (None, None))


def has_radial_formula(kernel: Radial, dim: int) -> bool:
    """Whether the spectrum in `dim` dimensions is a formula rather than a numerical transform."""
    return declared_dim(kernel) in (None, dim) and overrides(kernel, Radial, *SPECTRA)


def known_spectral_moment(kernel: Radial, alpha: Array) -> Array | None:
    """The mean of `w^(2 alpha)` under the kernel's spectrum, if its family has a formula."""
    return kernel._spectral_moment(alpha)


def known_spectral_peaks(kernel: Radial, alpha: Float[Array, " m"]) -> Float[Array, "k m"] | None:
    """Where `w^(2 alpha)` times the kernel's spectrum may peak, if its family has a formula."""
    return kernel._spectral_peaks(alpha)


def mark_tested(*families: type) -> None:
    """Spare users the compiled check of a first instance, for families that the tests cover."""
    passed_checks.update((_check_correlation, family) for family in families)


def _at_log_square(kernel: Radial, u: Float[Array, " n"]) -> Float[Array, " n"]:
    return kernel.correlation(jnp.exp(u / 2))


@jit
def _measured_smoothness(kernel: Radial) -> Array:
    dtype, dim = kernel.variance.dtype, kernel.default_dim or 1
    if not has_radial_formula(kernel, dim):
        profile = kernel._profile(MANY)
        return smoothness_of_covariance(lambda r: profile(r * r)[0], dtype)
    slope = decay_exponent(lambda w: kernel.radial_spectrum(w.ravel(), dim).reshape(w.shape), dtype)
    return (slope - dim) / 2


@jit
def _measured_tail(kernel: Radial) -> Array:
    return decay_exponent(kernel.correlation, kernel.variance.dtype)


def _check_correlation(kernel: Radial) -> None:
    """Catch the mistakes in a user's `correlation` that would give wrong numbers."""
    cls, dtype = type(kernel), kernel.variance.dtype
    tolerance = TABLE_TOLERANCE[jnp.finfo(dtype).bits]
    r = jnp.array([0, 0.3, 1.7], dtype)
    values, complements = jit(lambda k: (k.correlation(r), k.correlation_complement(r)))(kernel)
    at_zero = float(values[0])
    if abs(at_zero - 1) > tolerance:  # NaN passes: a formula may be 0 / 0 there.
        raise ValueError(
            f"{cls.__name__}.correlation(0) must be 1, got {at_zero}; divide by that value."
        )
    if np.any(np.abs(values + complements - 1) > tolerance):
        raise ValueError(
            f"{cls.__name__}.correlation_complement(r) must be 1 - correlation(r), but at r = {r} "
            f"they are {complements} and {values}; correct it, or delete it."
        )
    if kernel.tabulated:
        r = jnp.geomspace(1e-6, 1e6, 49, dtype=dtype)
        table = tabulate(_at_log_square, kernel, dtype, _TABLE_LIMITS, tolerance)
        failed = np.isnan(table(2 * jnp.log(r)))
        if failed.any():
            raise ValueError(
                f"{cls.__name__}.correlation oscillates, has a kink or is not finite near "
                f"r = {r[failed][0]:.3g}, so a table cannot hold it; set tabulated = False."
            )
