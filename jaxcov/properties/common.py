"""Checks and small facts about a kernel that several properties need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.inputs import as_count, as_numbers, is_traced, working_dtype
from jaxcov.core.parameters import is_valid, parts, with_dtype
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.families.spartan.bessel_lommel import BesselLommel
from jaxcov.kernels.families.spartan.spartan import Spartan
from jaxcov.kernels.geometry import OnAxes
from jaxcov.kernels.radial import Radial
from jaxcov.kernels.spectral import Spectral

# The size to announce to a kernel whose covariance will be sampled densely: it builds its table.
MANY = 2**20


def prepared(kernel: Any, what: str, *, stationary: bool = False) -> Any:
    """A scalar kernel with its parameters as JAX arrays of one dtype."""
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"{what} needs a jaxcov kernel, got {type(kernel).__name__}; "
            "for a process or a fit, pass its kernel."
        )
    if kernel.outputs is not None:
        raise ValueError(
            f"{what} needs a scalar kernel, got one with {kernel.outputs} outputs; "
            "pass the kernel of one component."
        )
    if stationary and not kernel.stationary:
        raise ValueError(f"{what} is defined for stationary kernels only, got {kernel!r}.")
    return with_dtype(kernel, dtype_of(kernel))


def dtype_of(kernel: Kernel) -> np.dtype:
    """The precision of the kernel's parameters."""
    leaves = [as_numbers("kernel", leaf, allow_complex=True) for leaf in jax.tree.leaves(kernel)]
    return working_dtype(*(leaves or [np.zeros(())]))


def checked_dim(kernel: Kernel, dim: int | None) -> int:
    """`dim`, by default the kernel's own or else 1, if the kernel is valid there."""
    if dim is None:
        axes = [max(part.axes) + 1 for part in parts(kernel) if isinstance(part, OnAxes)]
        dim = max([kernel.default_dim or 1, *axes])
    dim = as_count("dim", dim)
    kernel.check_points(np.ones((1, dim)))
    return dim


def finished(kernel: Kernel, value: Array, failure: str) -> Array:
    """NaN for invalid traced parameters; for a concrete NaN, an error that explains it."""
    if is_traced(value):
        return jnp.where(is_valid(kernel), value, jnp.nan)
    if not is_valid(kernel):
        raise ValueError(f"A parameter of {kernel!r} is out of range.")
    if np.isnan(value).any():
        raise ValueError(f"{failure}; the kernel is {kernel!r}.")
    return value


def typical_length(kernel: Kernel) -> Array:
    """A length within a few decades of the kernel's features, to centre searches on."""
    lengths = [
        jnp.min(getattr(part, name))
        for part in parts(kernel)
        for name in ("lengthscale", "step")
        if isinstance(getattr(part, name, None), jax.Array)
    ]
    return jax.lax.stop_gradient(jnp.min(jnp.array(lengths or [1.0], dtype_of(kernel))))


def along(
    kernel: Kernel, direction: Any, *, variogram: bool = False, size: int = MANY
) -> Callable[[Array], Array]:
    """The covariance or the variogram as a function of the distance in one direction."""
    dtype = dtype_of(kernel)
    function = (kernel.pairwise_variogram if variogram else kernel.pairwise)(size, dtype)
    unit = jnp.asarray(direction, dtype)
    return lambda r: function(r[..., None] * unit, jnp.zeros_like(unit))


def variance_of(kernel: Kernel, dim: int) -> Array:
    """The covariance at lag zero."""
    return kernel.diag(np.zeros((1, dim), dtype_of(kernel)))[0]


def has_spectrum_formula(kernel: Kernel, dim: int) -> bool:
    """Whether this is a radial kernel whose spectrum is not a transform of its correlation."""
    cls = type(kernel)
    return (
        issubclass(cls, Radial)
        and getattr(kernel, "dim", dim) == dim
        and (
            cls.radial_spectrum is not Radial.radial_spectrum
            or cls.log_radial_spectrum is not Radial.log_radial_spectrum
        )
    )


def band_edge(kernel: Radial) -> Any:
    """The wavenumber times lengthscale beyond which the spectrum is zero, or None."""
    if isinstance(kernel, Spectral):
        return kernel.max_wavenumber
    return kernel.cutoff if isinstance(kernel, Spartan | BesselLommel) else None
