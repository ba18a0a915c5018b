"""How long a field remembers, which its covariance decides at large lags."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcov import kernels
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.spectral import Spectral
from jaxcov.properties import families
from jaxcov.properties.common import (
    along,
    checked_dim,
    dtype_of,
    finished,
    prepared,
    typical_length,
)
from jaxcov.properties.power_laws import decay_exponent, transform_decay_exponent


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
    return _measured(kernel, dim)


@jax.jit(static_argnums=1)
def _measured(kernel: Any, dim: int) -> Array:
    dtype = dtype_of(kernel)
    if isinstance(kernel, Spectral):
        edge, refinement = kernel.max_wavenumber, kernel.refinement
        return transform_decay_exponent(kernel.spectrum, kernel.dim, dtype, edge, refinement)
    if isinstance(kernel, kernels.Radial):
        return decay_exponent(kernel.correlation, dtype)
    axes = typical_length(kernel) * np.eye(dim, dtype=dtype)
    return jnp.min(jnp.stack([decay_exponent(along(kernel, axis), dtype) for axis in axes]))
