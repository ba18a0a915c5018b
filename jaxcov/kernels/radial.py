"""Kernels with a variance and a lengthscale, and those that depend on the distance alone."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, is_traced
from jaxcov.core.parameters import parameter, with_dtype
from jaxcov.kernels.base import Kernel, total
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.table import evaluator, tabulate
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special.hankel import radial_fourier_transform

# Up to here an explicit sum over coordinates fuses into one loop, which a reduction does not.
_UNROLLED_COORDINATES = 8


class Stationary(Kernel):
    """`variance` times a correlation of the lag over `lengthscale`, which may be one per axis."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")
    lengthscale: Float[Array, "*d"] = parameter(default=1.0, unit="length", ndim=(0, 1))

    @property
    def stationary(self) -> bool:
        return True

    @property
    def max_dim(self) -> int | None:
        """The highest dimension in which the kernel is positive definite; None for any."""
        return getattr(self, "dim", None)

    @property
    def default_dim(self) -> int | None:
        return len(self.lengthscale) if jnp.ndim(self.lengthscale) else super().default_dim

    def check_points(self, points: AnyArray) -> None:
        name, dim = type(self).__name__, points.shape[1]
        if self.max_dim is not None and dim > self.max_dim:
            fix = f"build it with dim={dim}" if hasattr(self, "dim") else "choose another kernel"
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


def squared_distance(
    x1: Float[Array, "*#shape d"], x2: Float[Array, "*#shape d"], lengthscale: Array | float = 1.0
) -> Float[Array, "*shape"]:
    """The squared Euclidean distance in units of `lengthscale`, one number or one per axis."""
    weight = 1 / jnp.square(lengthscale)
    if x1.shape[-1] > _UNROLLED_COORDINATES:
        return jnp.sum(jnp.square(x1 - x2) * weight, axis=-1)
    squares = [jnp.square(x1[..., axis] - x2[..., axis]) for axis in range(x1.shape[-1])]
    if weight.ndim == 0:
        return total(squares) * weight
    return total(square * weight[axis] for axis, square in enumerate(squares))


def norm(vectors: Float[Array, "*shape d"]) -> Float[Array, "*shape"]:
    """Euclidean length. At zero it is the first coordinate, so even functions of it stay smooth."""
    square = jnp.sum(jnp.square(vectors), axis=-1)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), vectors[..., 0])


Profile = Callable[[Array], tuple[Array, Array]]
"""Maps a positive squared distance to the correlation and to one minus the correlation."""

# The absolute error above which the table of a user's correlation is refused, by bits of precision.
_TABLE_TOLERANCE = {32: 1e-4, 64: 1e-8}
_checked_classes: set[type] = set()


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
    # The range of u = log r^2 in a table: r from 1e-55 to 1e20 unless a family says otherwise.
    _table_limits: ClassVar[tuple[float, float]] = (-252.0, 92.0)

    def correlation(self, r: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The correlation at each scaled distance. It is 1 at `r = 0`."""
        cls = type(self)
        if cls._profile is Radial._profile and cls._smooth_form is Radial._smooth_form:
            raise NotImplementedError(f"{cls.__name__} must define correlation(r).")
        square = jnp.square(jnp.asarray(r) * 1.0)
        return with_dtype(self, square.dtype)._whole_profile(square.size)(square)[0]

    def radial_spectrum(self, w: Float[Array, " m"], dim: int) -> Float[Array, " m"]:
        """The spectrum of `correlation` in `dim` dimensions, at wavenumbers times `lengthscale`.

        It is a numerical Hankel transform, unless a subclass defines this method or
        `log_radial_spectrum`.
        """
        if type(self).log_radial_spectrum is not Radial.log_radial_spectrum:
            return jnp.exp(self.log_radial_spectrum(w, dim))
        return self._numerical_spectrum(w, dim)

    def log_radial_spectrum(self, w: Float[Array, " m"], dim: int) -> Float[Array, " m"]:
        """The logarithm of `radial_spectrum`."""
        return jnp.log(self.radial_spectrum(w, dim))

    @property
    def isotropic(self) -> bool:
        return jnp.ndim(self.lengthscale) == 0

    # What built-in families override. A tabulated one defines the next two methods.

    def _smooth_form(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        """What the table holds: a smooth function of `u = log r^2`."""
        return self.correlation(jnp.exp(u / 2))

    def _from_smooth_form(self, value: Array, u: Array) -> tuple[Array, Array]:
        """The correlation and one minus it. This runs for every pair, so it must be cheap."""
        return value, 1 - value

    def _profile(self, size: int) -> Profile:
        """The `Profile`, set up for about `size` evaluations."""
        if not self.tabulated:
            return lambda square: _with_complement(self.correlation(jnp.sqrt(square)))
        dtype, cls = self.variance.dtype, type(self)
        smooth = evaluator(
            cls._smooth_form, self._shape_only(), size, dtype, self._table_limits, self._tolerance()
        )

        def profile(square: Array) -> tuple[Array, Array]:
            u = fast_log(square)
            return self._from_smooth_form(smooth(u), u)

        return profile

    def _taylor(self) -> tuple[Array | float, ...]:
        """The coefficients of `r^2`, and optionally `r^4`, in the correlation at zero.

        One that does not exist is `-inf` or `inf`.
        """
        # The fourth root balances rounding in the slope, as in sin(r) / r, against truncation.
        step = float(jnp.finfo(self.variance.dtype).eps) ** 0.25
        r = jnp.array([step, 2 * step], self.variance.dtype)
        near, far = jax.jvp(self.correlation, (r,), (jnp.ones_like(r),))[1] / (2 * r)
        settled = jnp.abs(near - far) <= math.sqrt(step) * jnp.abs(near) + step
        return (jnp.where(settled, 2 * near - far, -jnp.inf),)

    @property
    def _support(self) -> Array | float | None:
        """The scaled distance beyond which the correlation is zero, if there is one."""
        return None

    def _shape_only(self) -> "Radial":
        return eqx.tree_at(lambda k: (k.variance, k.lengthscale), self, (None, None))

    def _tolerance(self) -> float | None:
        is_plain = type(self)._smooth_form is Radial._smooth_form
        return _TABLE_TOLERANCE[jnp.finfo(self.variance.dtype).bits] if is_plain else None

    def _whole_profile(self, size: int) -> Profile:
        """The profile with its Taylor series at zero, where `sqrt` and `log` have no derivative."""
        away = self._profile(size)
        # An infinite coefficient would turn the zero gradient at zero distance into NaN.
        huge = float(jnp.finfo(self.variance.dtype).eps) ** -2
        coefficients = [
            jnp.clip(c, -huge, huge).astype(self.variance.dtype) for c in self._taylor()
        ]

        def profile(square: Array) -> tuple[Array, Array]:
            apart = square > 0
            correlation, complement = away(jnp.where(apart, square, 1))
            zero = jnp.where(apart, 0, square)
            drop = jnp.zeros_like(zero)
            for coefficient in reversed(coefficients):
                drop = (drop - coefficient) * zero
            return jnp.where(apart, correlation, 1 - drop), jnp.where(apart, complement, drop)

        return profile

    def _pairwise(self, size: int) -> PairFunction:
        profile = self._whole_profile(size)
        return lambda x1, x2: self.variance * profile(squared_distance(x1, x2, self.lengthscale))[0]

    def _pairwise_variogram(self, size: int) -> PairFunction:
        profile = self._whole_profile(size)
        return lambda x1, x2: self.variance * profile(squared_distance(x1, x2, self.lengthscale))[1]

    def _numerical_spectrum(self, w: Array, dim: int) -> Array:
        # The quadrature takes many nodes for each wavenumber, so a table always pays.
        profile = self._whole_profile(2**31)
        return radial_fourier_transform(lambda r: profile(r * r)[0], w, dim, self._support)

    def _spectrum(self, omega: Float[Array, "m d"]) -> Array:
        dim = omega.shape[1]
        volume = jnp.prod(jnp.broadcast_to(self.lengthscale, (dim,)))
        return self.variance * volume * self.radial_spectrum(norm(omega * self.lengthscale), dim)

    def _log_spectrum(self, omega: Float[Array, "m d"]) -> Array:
        dim = omega.shape[1]
        log_scale = jnp.log(self.variance) + dim * jnp.mean(jnp.log(self.lengthscale))
        return log_scale + self.log_radial_spectrum(norm(omega * self.lengthscale), dim)

    def __check_init__(self) -> None:
        cls = type(self)
        defines_correlation = not cls.correlation.__module__.startswith("jaxcov.")
        if defines_correlation and cls not in _checked_classes and not is_traced(self):
            with jax.ensure_compile_time_eval():
                _check_correlation(with_dtype(self, jnp.result_type(float)))
            _checked_classes.add(cls)


def _with_complement(correlation: Array) -> tuple[Array, Array]:
    return correlation, 1 - correlation


def _check_correlation(kernel: Radial) -> None:
    """Catch, on a user's first instance, the two mistakes that would give wrong numbers."""
    cls, dtype = type(kernel), kernel.variance.dtype
    tolerance = _TABLE_TOLERANCE[jnp.finfo(dtype).bits]
    with jax.debug_nans(False):
        at_zero = float(jax.jit(cls.correlation)(kernel, jnp.zeros(1, dtype))[0])
        if abs(at_zero - 1) > tolerance:  # NaN passes: a formula may be 0 / 0 there.
            raise ValueError(
                f"{cls.__name__}.correlation(0) must be 1, got {at_zero}; divide by that value."
            )
        if kernel.tabulated:
            r = np.geomspace(1e-6, 1e6, 49).astype(dtype)
            table = tabulate(cls._smooth_form, kernel, dtype, kernel._table_limits, tolerance)
            failed = np.isnan(table(2 * jnp.log(r)))
            if failed.any():
                raise ValueError(
                    f"{cls.__name__}.correlation oscillates, has a kink or is not finite near "
                    f"r = {r[failed][0]:.3g}, so a table cannot hold it; set tabulated = False."
                )
