"""How fast particles disperse when the kernel describes their velocity."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_finite, is_traced, refuse_entries
from jaxcov.core.parameters import dtype_of
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.structure import checked_dim
from jaxcov.numerics.quadrature import integrate
from jaxcov.numerics.table import MANY
from jaxcov.properties.common import finished, prepared
from jaxcov.properties.ranges import UNRESOLVED, covariance_integral


@standard_promotion
def diffusivity(kernel: Kernel, t: Any = None) -> Float[Array, "*shape"]:
    """A quarter of the rate at which the mean squared displacement grows.

    The kernel is that of the velocity `u + i v`, so its variance covers both components, as in
    Lilly et al. (2017). For a single real component, the usual diffusivity is twice this.

    Args:
        kernel: A kernel of time.
        t: Times since release, at least 0, for `Re integral(k(s, t), 0 < s < t) / 2` (their
            eq. B4). The kernel need not be stationary then. By default the limit for long
            times, `S(0) / 4` (their eq. 9), which may be 0 or inf.

    >>> from jaxcov import kernels
    >>> round(float(diffusivity(kernels.Matern.from_damping(1.0, alpha=1.0, damping=0.5))), 12)
    1.0
    """
    kernel = prepared(kernel, "The diffusivity")
    checked_dim(kernel, 1)
    if t is None:
        if not kernel.intrinsic:
            raise ValueError(
                f"The diffusivity of the non-stationary {kernel!r} depends on time; give t."
            )
        return finished(kernel, covariance_integral(kernel, 1) / 4, UNRESOLVED)
    t = as_finite("t", t)
    if not is_traced(t):
        refuse_entries("t", t, t < 0, "be at least 0", "count time from the release")
    return finished(kernel, _at_times(kernel, jnp.asarray(t, dtype_of(kernel))), UNRESOLVED)


@standard_promotion
def diffusive_class(kernel: Kernel) -> Literal["subdiffusive", "diffusive", "superdiffusive"]:
    """Whether the diffusivity is zero, finite or infinite. Parameters must be concrete.

    >>> from jaxcov import kernels
    >>> diffusive_class(kernels.FractionalGaussianNoise(hurst=0.3))
    'subdiffusive'
    """
    if is_traced(kernel):
        raise TypeError(
            "diffusive_class returns a string, so it needs concrete parameters; "
            "under jit or grad, compare diffusivity(kernel) with 0 and inf."
        )
    with jax.core.eval_context():
        value = float(diffusivity(kernel))
    return "subdiffusive" if value == 0 else "superdiffusive" if value == np.inf else "diffusive"


@jit
def _at_times(kernel: Kernel, times: Array) -> Array:
    covariance, dtype = kernel.pairwise(MANY, times.dtype), times.dtype
    # Panels shrink towards both ends, where cusps lie and where a short memory is concentrated.
    towards_zero = np.geomspace(float(jnp.finfo(dtype).eps) ** 2, 0.5, 64)
    towards_one = 1 - np.geomspace(0.25, 1e-4, 8)
    edges = jnp.asarray(np.concatenate([[0], towards_zero, towards_one, [1]]), dtype)

    def at(t: Array) -> Array:
        def integrand(fraction: Array) -> Array:
            lag = (t * fraction)[..., None]
            if kernel.stationary:
                return covariance(lag, jnp.zeros(1, dtype)).real
            return covariance(t - lag, t[None]).real

        return jnp.where(t >= 0, t / 2 * integrate(integrand, edges), jnp.nan)

    return jax.lax.map(jax.checkpoint(at), times.ravel()).reshape(times.shape)
