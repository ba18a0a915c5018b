"""The Hilbert-space approximation of a stationary field (Solin & Särkkä 2020).

On a box, the field is a sum of products of sines, each with the variance that the spectrum has at
its frequency. The field is zero on the boundary, and lacks the frequencies beyond the last sine.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpyro.contrib.hsgp.laplacian import eigenfunctions, sqrt_eigenvalues

from jaxcov.core.inputs import AnyArray, as_count, as_finite, is_traced, working_dtype
from jaxcov.core.memory import require_memory
from jaxcov.core.messages import warn
from jaxcov.core.parameters import with_dtype
from jaxcov.core.promotion import jit
from jaxcov.kernels.base import Kernel, require
from jaxcov.kernels.geometry import Rotated, rotate
from jaxcov.kernels.structure import principal_angle
from jaxcov.numerics.linalg import matmul

# By default there are at most this many sines an axis, and about this many in all.
_MOST_PER_AXIS, _MOST_IN_ALL = 64, 1024
# The default size of the box, relative to the extent of the sites.
_BOUNDARY = 1.5
# A relative error of the variance above this raises a warning.
_TOLERANCE = 0.05


class HilbertBasis(eqx.Module):
    """The sines of one box, for one kernel."""

    kernel: Kernel
    centre: Float[Array, " d"]
    half_widths: Float[Array, " d"]
    counts: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, points: AnyArray, basis: Any, boundary: Any) -> "HilbertBasis":
        """The basis round these points, from a user's arguments."""
        suits = kernel.stationary and kernel.outputs is None and not kernel.complex_valued
        require(kernel, suits, "method='hilbert'", "stationary, real and scalar", "use 'cholesky'")
        dim = points.shape[1]
        if basis is None:
            basis = min(_MOST_PER_AXIS, round(_MOST_IN_ALL ** (1 / dim)))
        boundary = as_finite("boundary", _BOUNDARY if boundary is None else boundary)
        for name, value in (("basis", basis), ("boundary", boundary)):
            if np.shape(value) not in ((), (dim,)):
                raise ValueError(f"{name} must be one number or {dim}, one an axis; got {value}.")
        if not is_traced(boundary) and not np.all(boundary > 1):
            raise ValueError(f"boundary must exceed 1, got {boundary}.")
        counts = tuple(as_count("basis", count) for count in np.broadcast_to(basis, dim).tolist())
        low, high = points.min(axis=0), points.max(axis=0)
        half_extent = (high - low) / 2
        if principal_angle(kernel) is not None:
            # The box rotates with the kernel, so it must hold the sites at any angle.
            rotated = np.arange(dim) < 2
            half_extent = half_extent * ~rotated + rotated * (half_extent[:2] ** 2).sum() ** 0.5
        if not is_traced(half_extent) and not np.all(half_extent > 0):
            raise ValueError("method='hilbert' needs sites that vary along every axis of X.")
        shape = (len(points), math.prod(counts))
        require_memory("The basis", shape, working_dtype(points), 2, "lower basis")
        return cls(kernel, (low + high) / 2, boundary * half_extent, counts)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return math.prod(self.counts)

    def fields(
        self, white: Inexact[Array, "*batch size"], sets: list[AnyArray]
    ) -> tuple[list[Array], Float[Array, ""]]:
        """The field at each set of points, and the largest relative error of its variance."""
        centred = [(points - self.centre).astype(white.real.dtype) for points in sets]
        fields, error = _fields(self, white, centred)
        if not is_traced(error) and np.isinf(error):
            raise ValueError(
                f"X_new reaches outside the box of the basis, {self.centre} +- {self.half_widths}; "
                "raise boundary, when fitting too."
            )
        if not is_traced(error) and error > _TOLERANCE:
            warn(
                f"The Hilbert-space basis is too small for {self.kernel!r}: the variance is off by "
                f"up to {error:.0%}. Raise basis (now {self.counts}) for a short lengthscale or a "
                "rough field, and boundary with it for a long lengthscale. No basis can hold a "
                "rotated term of a sum.",
            )
        return fields, error


@jit
def _fields(basis: HilbertBasis, white: Array, sets: list[Array]) -> tuple[list[Array], Array]:
    dtype, counts = sets[0].dtype, list(basis.counts)
    kernel, half_widths = with_dtype(basis.kernel, dtype), basis.half_widths.astype(dtype)[:, None]
    if (angle := principal_angle(kernel)) is not None:
        sets, kernel = [rotate(points, angle) for points in sets], Rotated(kernel, -angle)
    omega = sqrt_eigenvalues(half_widths, counts, len(counts)).T.astype(dtype)
    spectrum = kernel.spectral_density(omega)
    # The square root has an infinite derivative where the spectrum is zero, by underflow or by a
    # cut-off, so those entries are masked. NaN passes through.
    weights = white * jnp.where(spectrum <= 0, 0, jnp.sqrt(jnp.where(spectrum <= 0, 1, spectrum)))
    variance = kernel.diag(omega[:1])[0]
    fields, error = [], _asymmetry(kernel, omega, spectrum)
    for points in sets:
        sines = eigenfunctions(points, half_widths, counts).astype(dtype)  # type: ignore[arg-type]
        outside = jnp.any(jnp.abs(points) > half_widths.T, axis=1)
        fields.append(matmul(weights, sines.T) * jnp.where(outside, math.nan, 1))
        errors = jnp.abs(matmul(sines**2, spectrum) / variance - 1)
        error = jnp.maximum(error, jnp.max(jnp.where(outside, jnp.inf, errors)))
    return fields, error


def _asymmetry(kernel: Kernel, omega: Array, spectrum: Array) -> Array:
    """The part of the spectrum that is not even in each axis, which products of sines lack."""
    dim = omega.shape[1]
    if dim == 1 or kernel.isotropic:
        return jnp.zeros((), omega.dtype)
    mirrored = omega * (1 - 2 * jnp.eye(dim, dtype=omega.dtype))[:, None]
    others = kernel.spectral_density(mirrored.reshape(-1, dim)).reshape(dim, -1)
    return jnp.max(jnp.abs(others - spectrum).sum(axis=1) / (others + spectrum).sum(axis=1))
