"""How rough a field is and how long it remembers: its covariance at small and large lags."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcov import kernels
from jaxcov.kernels.algebra import Combination
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.power_laws import decay_exponent, transform_decay_exponent
from jaxcov.kernels.spectral import Spectral
from jaxcov.properties import families
from jaxcov.properties.common import (
    MANY,
    along,
    checked_dim,
    dtype_of,
    finished,
    has_spectrum_formula,
    prepared,
    typical_length,
)

UNCLEAR_SMOOTHNESS = (
    "The smoothness cannot be measured, because the spectrum does not settle to a power law; "
    "give the kernel's class a `smoothness_index` property"
)


def smoothness_index(kernel: Kernel) -> Float[Array, ""]:
    """The `nu` of the Matérn kernel that is equally smooth: 0 for a nugget, inf if analytic.

    The spectrum falls like `w^-(2 nu + dim)`. A sum or a product is as rough as its roughest
    part. A user's kernel is measured, unless it has a `smoothness_index` property.

    >>> float(smoothness_index(kernels.Matern(nu=2.5) + kernels.Exponential()))
    0.5
    """
    kernel = prepared(kernel, "The smoothness")
    return finished(kernel, smoothness(kernel), UNCLEAR_SMOOTHNESS)


def holder_exponent(kernel: Kernel) -> Float[Array, ""]:
    """`min(nu, 1)`: Gaussian sample paths are Hölder continuous of every order below it."""
    return jnp.minimum(smoothness_index(kernel), 1)


def differentiability(kernel: Kernel) -> Float[Array, ""]:
    """The number of mean-square derivatives: the largest whole number below `nu`, or inf.

    It is -1 for a field that is not even continuous.

    >>> [float(differentiability(kernels.Matern(nu=nu))) for nu in (0.5, 1.0, 2.5)]
    [0.0, 0.0, 2.0]
    """
    return jnp.ceil(smoothness_index(kernel)) - 1


def fractal_dimension(kernel: Kernel, dim: int | None = None) -> Float[Array, ""]:
    """The Hausdorff dimension of the graph of a Gaussian field, `dim + 1 - min(nu, 1)`.

    `dim` is by default the kernel's own, or else 1.

    >>> float(fractal_dimension(kernels.Exponential(), dim=2))
    2.5
    """
    exponent = holder_exponent(kernel)
    if dim is None and isinstance(kernel, kernels.OnSphere):
        dim = 2
    return checked_dim(kernel, dim) + 1 - exponent


def smoothness(kernel: Any) -> Array:
    """`smoothness_index` of a prepared kernel, NaN if it is unclear."""
    if (declared := families.smoothness(kernel)) is not None:
        return jnp.asarray(declared, dtype_of(kernel))
    if isinstance(kernel, Combination):
        return jnp.min(jnp.stack([smoothness(member) for member in kernel._members]))
    if isinstance(kernel, kernels.Rotated | kernels.OnAxes | kernels.OnSphere):
        return smoothness(kernel.kernel)
    if not kernel.stationary:
        raise ValueError(
            f"The smoothness of {type(kernel).__name__} may vary from place to place; ask about "
            "the stationary kernel it is built from, or define a `smoothness_index` property."
        )
    return _measured(kernel)


@jax.jit
def _measured(kernel: Any) -> Array:
    dtype, dim = dtype_of(kernel), checked_dim(kernel, None)
    if isinstance(kernel, Spectral) and kernel.max_wavenumber is not None:
        return jnp.asarray(math.inf, dtype)
    if has_spectrum_formula(kernel, dim):
        slope = decay_exponent(
            lambda w: kernel.radial_spectrum(w.ravel(), dim).reshape(w.shape), dtype
        )
        return (slope - dim) / 2
    if isinstance(kernel, kernels.Radial):
        profile = kernel._whole_profile(MANY)
        return _from_covariance(lambda r: profile(r * r)[0], dtype)
    axes = typical_length(kernel) * np.eye(dim, dtype=dtype)
    return jax.vmap(lambda axis: _from_covariance(along(kernel, axis), dtype))(axes).min()


def _from_covariance(covariance: Callable[[Array], Array], dtype: np.dtype) -> Array:
    def attempt(stretch: Array) -> Array:
        def tapered(r: Array) -> Array:
            return covariance(r / stretch).real * jnp.exp(-jnp.where(stretch > 1, r * r, 0))

        return (transform_decay_exponent(tapered, 1, dtype) - 1) / 2

    # A Gaussian taper hides kinks and ringing beyond the origin and keeps the smoothness, but it
    # costs digits, so it is the second choice.
    plain, local = jax.vmap(attempt)(jnp.array([1, 8], dtype))
    return jnp.where(jnp.isnan(plain), local, plain)


class Memory(NamedTuple):
    """The decay of a covariance at large lags.

    Attributes:
        long: Whether the covariance fails to be absolutely integrable.
        exponent: The `mu` of `|C(h)| ~ |h|^-mu`, or inf if it falls faster than any power.
    """

    long: Bool[Array, ""]
    exponent: Float[Array, ""]


def memory(kernel: Kernel, dim: int | None = None) -> Memory:
    """Whether memory is long, which means `mu <= dim`, and the exponent `mu` of the tail.

    For an oscillating covariance this describes its envelope (Lilly et al. 2017, eq. 10). `dim`
    is by default the kernel's own, or else 1. A user's kernel is measured, unless it has a
    `tail_exponent` property.

    >>> result = memory(kernels.FractionalGaussianNoise(hurst=0.75))
    >>> bool(result.long), float(result.exponent)
    (True, 0.5)
    """
    kernel = prepared(kernel, "Memory", stationary=True)
    dim = checked_dim(kernel, dim)
    failure = (
        "The covariance does not settle to a power law, so its memory cannot be measured; "
        "give the kernel's class a `tail_exponent` property"
    )
    exponent = finished(kernel, _tail_exponent(kernel, dim), failure)
    return Memory(exponent <= dim, exponent)


def _tail_exponent(kernel: Any, dim: int) -> Array:
    if (declared := families.tail_exponent(kernel)) is not None:
        return jnp.asarray(declared, dtype_of(kernel))
    if isinstance(kernel, kernels.Sum):
        return jnp.min(jnp.stack([_tail_exponent(term, dim) for term in kernel.terms]))
    if isinstance(kernel, kernels.Product):
        return total(_tail_exponent(factor, dim) for factor in kernel.factors)
    if isinstance(kernel, kernels.Scaled | kernels.Rotated | kernels.FrequencyShifted):
        return _tail_exponent(kernel.kernel, dim)
    if isinstance(kernel, kernels.OnAxes):
        raise ValueError(
            "The memory of a kernel built with OnAxes differs from axis to axis; "
            "ask about the kernel inside each OnAxes."
        )
    return _measured_tail(kernel, dim)


@jax.jit(static_argnums=1)
def _measured_tail(kernel: Any, dim: int) -> Array:
    dtype = dtype_of(kernel)
    if isinstance(kernel, Spectral):
        edge, refinement = kernel.max_wavenumber, kernel.refinement
        return transform_decay_exponent(kernel.spectrum, kernel.dim, dtype, edge, refinement)
    if isinstance(kernel, kernels.Radial):
        return decay_exponent(kernel.correlation, dtype)
    axes = typical_length(kernel) * np.eye(dim, dtype=dtype)
    return jnp.min(jnp.stack([decay_exponent(along(kernel, axis), dtype) for axis in axes]))
