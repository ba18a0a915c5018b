"""Radial kernels that are defined by their spectrum."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.parameters import dimension, dtype_of, with_dtype
from jaxcov.core.promotion import jit
from jaxcov.kernels.base import check_once
from jaxcov.kernels.overrides import reset_superseded
from jaxcov.kernels.power_laws import transform_decay_exponent
from jaxcov.kernels.radial import TABLE_TOLERANCE, Profile, Radial, shape_of
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.table import evaluator, tabulate
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.special.hankel import is_resolved, radial_fourier_transform, radial_moment
from jaxcov.special.radial_wave import sphere_area

# By bits of precision: the range of u = log r^2 that the transform resolves. It reaches beyond the
# last node of an integral over r, which would take the table's last value for the tail.
_LIMITS = {32: (-28.0, 44.0), 64: (-60.0, 92.0)}


class Spectral(Radial):
    """A kernel given by its spectrum in `dim` dimensions, up to a constant factor.

    A subclass declares its shape parameters and defines `spectrum`. The correlation is a
    numerical Hankel transform, scaled to 1 at zero and tabulated. A table cannot hold one that
    oscillates for long: then set `tabulated = False`, which costs a transform per distance. For
    a spectrum with a narrow peak, also raise `refinement`. If the spectrum ends at a finite
    wavenumber, define `max_wavenumber`; no table is used then.

    >>> from jaxcov.kernels import parameter
    >>> class Lorentzian(Spectral):
    ...     slope: float = parameter(default=1.0)
    ...     def spectrum(self, w):
    ...         return (1 + w**2) ** -self.slope
    >>> round(float(Lorentzian(dim=1).covariance(1.0)), 10)
    0.3678794412
    """

    dim: int = dimension()

    tabulated: ClassVar[bool] = True
    refinement: ClassVar[int] = 1
    _definitions: ClassVar[tuple[str, ...]] = ("spectrum",)
    # Named here so that they, too, are restored when a subclass redefines `spectrum`.
    smoothness_index, log_radial_spectrum = Radial.smoothness_index, Radial.log_radial_spectrum

    def spectrum(self, w: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A non-negative, integrable function of `w`, the wavenumber times `lengthscale`."""
        raise NotImplementedError(f"{type(self).__name__} must define spectrum(w).")

    def radial_spectrum(self, w: Array, dim: int) -> Array:
        edge = self.max_wavenumber
        inside = True if edge is None else jnp.abs(w) <= edge
        w = jnp.where(inside, jnp.where(w < 0, -w, w), 0 if edge is None else edge / 2)
        if dim < self.dim:
            inside &= True if edge is None else w < edge
            density = map_blocks(jax.vmap(lambda w: self._projected(w, self.dim - dim)), w, 64)
        else:
            density = self.spectrum(w)
        mass = sphere_area(self.dim) / (2 * math.pi) ** self.dim * self._moment(self.dim, w.dtype)
        return jnp.where(inside, density, 0) / jnp.where(jnp.isfinite(mass), mass, jnp.nan)

    def _projected(self, w: Array, extra: int) -> Array:
        """The spectrum integrated over the wavenumbers of `extra` other axes."""
        edge = self.max_wavenumber
        room = None if edge is None else jnp.sqrt(jnp.where(w < edge, edge**2 - w * w, edge**2))
        integral = radial_moment(
            lambda t: self.spectrum(jnp.hypot(w, t)), extra, w.dtype, room, self.refinement
        )
        return sphere_area(extra) / (2 * math.pi) ** extra * integral

    def _moment(self, power: Array | float, dtype: jnp.dtype) -> Array:
        options = self.max_wavenumber, self.refinement, self._power_at_zero
        return radial_moment(self.spectrum, power, dtype, *options)

    @property
    def _power_at_zero(self) -> Array | None:
        """The `p` of `spectrum(w) ~ w^p` at zero, if the family knows it."""
        return None

    def _transform(self, r: Array) -> Array:
        """The correlation, without a table."""
        options: Any = {"refinement": self.refinement, "power_at_zero": self._power_at_zero}
        value = radial_fourier_transform(self.spectrum, r, self.dim, self.max_wavenumber, **options)
        mass = sphere_area(self.dim) * self._moment(self.dim, r.dtype)
        return value / jnp.where(jnp.isfinite(mass), mass, jnp.nan)

    @property
    def _uses_table(self) -> bool:
        return self.tabulated and self.max_wavenumber is None

    def prepare_correlation(self, size: int) -> Profile:
        dtype = self.variance.dtype
        bits, shape = jnp.finfo(dtype).bits, shape_of(self)
        table = None
        if self._uses_table:
            table = evaluator(
                _at_log_square, shape, size, dtype, _LIMITS[bits], TABLE_TOLERANCE[bits]
            )

        def profile(square: Array) -> tuple[Array, Array]:
            value = self._transform(jnp.sqrt(square)) if table is None else table(fast_log(square))
            return value, 1 - value

        return profile

    def series_at_zero(self) -> tuple[Array, Array]:
        d = self.dim
        zeroth, *higher = (self._moment(d + k, self.variance.dtype) for k in (0, 2, 4))
        second, fourth = (
            jnp.where(jnp.isfinite(m), jnp.where(jnp.isfinite(m), m, 0) / zeroth, jnp.inf)
            for m in higher
        )
        return -second / (2 * d), fourth / (8 * d * (d + 2))

    @property
    def tail_exponent(self) -> Any:
        return _measured_tail(with_dtype(self, dtype_of(self)))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        reset_superseded(cls, Spectral, ["tabulated", "refinement"])

    def __check_init__(self) -> None:
        check_once(self, _check_spectrum)


def _at_log_square(kernel: Spectral, u: Array) -> Array:
    return kernel._transform(jnp.exp(u / 2))


@jit
def _measured_tail(kernel: Spectral) -> Array:
    edge, dtype = kernel.max_wavenumber, kernel.variance.dtype
    return transform_decay_exponent(kernel.spectrum, kernel.dim, dtype, edge, kernel.refinement)


def _check_spectrum(kernel: Spectral) -> None:
    name = type(kernel).__name__
    positive, mass, resolved, smooth = _diagnose(kernel)
    if not positive:
        raise ValueError(f"{name}.spectrum must be non-negative and not NaN at every w > 0.")
    if not 0 < mass < np.inf:
        raise ValueError(
            f"{name}.spectrum must have a positive, finite integral in {kernel.dim} dimensions, "
            f"got {float(mass):g}; it must fall faster than w^-{kernel.dim}."
        )
    if not resolved:
        raise ValueError(
            f"{name}.spectrum has a kink or a narrow peak; define max_wavenumber if it ends "
            f"there, or set refinement above {kernel.refinement}."
        )
    if not smooth:
        raise ValueError(
            f"The correlation of {name} oscillates, so a table cannot hold it; "
            "set tabulated = False."
        )


@jit
def _diagnose(kernel: Spectral) -> tuple[Array, Array, Array, Array | bool]:
    dtype, edge = kernel.variance.dtype, kernel.max_wavenumber
    bits, w = jnp.finfo(dtype).bits, jnp.geomspace(1e-6, 1e6, 1000, dtype=dtype)
    positive = jnp.all(kernel.spectrum(w if edge is None else edge * w / (1 + w)) >= 0)
    smooth: Array | bool = True
    if kernel._uses_table:
        table = tabulate(_at_log_square, kernel, dtype, _LIMITS[bits], TABLE_TOLERANCE[bits])
        smooth = jnp.isfinite(table.coefficients).all()
    resolved = is_resolved(kernel.spectrum, kernel.dim, dtype, edge, kernel.refinement)
    return positive, kernel._moment(kernel.dim, dtype), resolved, smooth
