"""What the adapters share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.inputs import working_dtype
from jaxcov.kernels.base import Kernel, check_kernel
from jaxcov.numerics.table import MANY


def check_real_scalar(kernel: Any, host: str) -> Kernel:
    """Refuse all but a real scalar kernel."""
    check_kernel(kernel)
    if kernel.complex_valued or kernel.outputs is not None:
        raise ValueError(
            f"{host} takes real kernels with one output, got {kernel!r}; "
            "use it in jaxcov's GaussianProcess."
        )
    return kernel


def one_pair(kernel: Kernel, x1: Any, x2: Any) -> Float[Array, ""]:
    """The covariance of two points, each a number or a vector."""
    points = jnp.stack([jnp.ravel(jnp.asarray(x)) for x in (x1, x2)]) * 1.0
    kernel.check_points(points)
    # Hosts vmap a function of one pair. Asking for this many pairs selects the tabulated path,
    # whose table depends on no point and so is built only once under vmap.
    return kernel.pairwise(MANY, working_dtype(points))(points[:1], points[1:])[0]
