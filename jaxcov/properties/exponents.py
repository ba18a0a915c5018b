"""How rough a field is and how long it remembers: its covariance at small and large lags."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcov.core.parameters import dtype_of
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.base import (
    Kernel,
    tail_exponent,
)
from jaxcov.kernels.structure import checked_dim
from jaxcov.properties.common import finished, prepared

_UNCLEAR = (
    "The smoothness cannot be measured, because the spectrum does not settle to a power law; "
    "give the kernel's class a `smoothness_index` property"
)


@standard_promotion
def smoothness_index(kernel: Kernel) -> Float[Array, ""]:
    """The `nu` of the Matérn kernel that is equally smooth: 0 for a nugget, inf if analytic.

    The spectrum falls like `w^-(2 nu + dim)`. A sum or a product is as rough as its roughest
    part. A user's kernel is measured, unless it has a `smoothness_index` property.

    >>> from jaxcov import kernels
    >>> float(smoothness_index(kernels.Matern(nu=2.5) + kernels.Exponential()))
    0.5
    """
    kernel = prepared(kernel, "The smoothness")
    return finished(kernel, jnp.asarray(kernel.smoothness_index, dtype_of(kernel)), _UNCLEAR)


@standard_promotion
def holder_exponent(kernel: Kernel) -> Float[Array, ""]:
    """`min(nu, 1)`: Gaussian sample paths are Hölder continuous of every order below it."""
    return jnp.minimum(smoothness_index(kernel), 1)


@standard_promotion
def differentiability(kernel: Kernel) -> Float[Array, ""]:
    """The number of mean-square derivatives: the largest whole number below `nu`, or inf.

    It is -1 for a field that is not even continuous.

    >>> from jaxcov import kernels
    >>> [float(differentiability(kernels.Matern(nu=nu))) for nu in (0.5, 1.0, 2.5)]
    [0.0, 0.0, 2.0]
    """
    return jnp.ceil(smoothness_index(kernel)) - 1


@standard_promotion
def fractal_dimension(kernel: Kernel, dim: int | None = None) -> Float[Array, ""]:
    """The Hausdorff dimension of the graph of a Gaussian field, `dim + 1 - min(nu, 1)`.

    `dim` is by default the kernel's own, or else 1.

    >>> from jaxcov import kernels
    >>> float(fractal_dimension(kernels.Exponential(), dim=2))
    2.5
    """
    exponent = holder_exponent(kernel)
    return checked_dim(kernel, dim) + 1 - exponent


class Memory(NamedTuple):
    """The decay of a covariance at large lags.

    Attributes:
        long: Whether the covariance fails to be absolutely integrable.
        exponent: The `mu` of `|C(h)| ~ |h|^-mu`, or inf if it falls faster than any power.
    """

    long: Bool[Array, ""]
    exponent: Float[Array, ""]


@standard_promotion
def memory(kernel: Kernel, dim: int | None = None) -> Memory:
    """Whether memory is long, which means `mu <= dim`, and the exponent `mu` of the tail.

    For an oscillating covariance this describes its envelope (Lilly et al. 2017, eq. 10). `dim`
    is by default the kernel's own, or else 1. A user's kernel is measured, unless it has a
    `tail_exponent` property.

    >>> from jaxcov import kernels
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
    exponent = finished(kernel, jnp.asarray(tail_exponent(kernel, dim), dtype_of(kernel)), failure)
    return Memory(exponent <= dim, exponent)
