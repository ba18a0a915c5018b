"""The checks on the way in and out that all properties share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.inputs import is_traced
from jaxcov.core.parameters import dtype_of, is_valid, with_dtype
from jaxcov.kernels.base import Kernel, check_kernel


def prepared(kernel: Any, what: str, *, stationary: bool = False) -> Kernel:
    """A scalar kernel with its parameters as JAX arrays of one dtype."""
    if check_kernel(kernel).outputs is not None:
        raise ValueError(
            f"{what} needs a scalar kernel, got one with {kernel.outputs} outputs; "
            "pass jaxcov.kernels.multivariate.component(kernel, index)."
        )
    if stationary and not kernel.stationary:
        raise ValueError(f"{what} is defined for stationary kernels only, got {kernel!r}.")
    return with_dtype(kernel, dtype_of(kernel))


def finished(kernel: Kernel, value: Any, failure: str) -> Array:
    """NaN for invalid traced parameters; for a concrete NaN, an error that explains it."""
    if is_traced((kernel, value)):
        return jnp.where(is_valid(kernel), value, jnp.nan)
    if not is_valid(kernel):
        raise ValueError(f"A parameter of {kernel!r} is out of range.")
    if np.isnan(value).any():
        raise ValueError(f"{failure}; the kernel is {kernel!r}.")
    return value
