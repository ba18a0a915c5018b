"""The spectrum of a product of kernels, which is a convolution of theirs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.parameters import parts
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.radial import Radial, norm
from jaxcov.special.hankel import radial_fourier_transform


def product_spectrum(
    product: Kernel, factors: tuple[Kernel, ...], omega: Float[Array, "m d"]
) -> Float[Array, " m"]:
    """Exact for a separable product, and a Hankel transform for an isotropic one."""
    dim = omega.shape[1]
    axes = [getattr(k, "axes", ()) for k in factors]
    if all(axes) and sorted(axis for own in axes for axis in own) == list(range(dim)):
        return math.prod(  # type: ignore[return-value]
            k.kernel._spectrum(omega[:, np.array(own)])  # type: ignore[attr-defined]
            for k, own in zip(factors, axes, strict=True)
        )
    if product.complex_valued:
        # Its classes derive from those that call this function.
        from jaxcov.kernels.families.oscillatory import spinning_product_spectrum

        return spinning_product_spectrum(product, omega)  # type: ignore[arg-type]
    radial = [part for part in parts(product) if isinstance(part, Radial)]
    if not (radial and product.isotropic and product.outputs is None):
        raise ValueError(
            f"The spectrum of a product needs isotropic scalar factors, or OnAxes factors "
            f"that share out the axes; got {product!r}."
        )
    length = jax.lax.stop_gradient(jnp.min(jnp.stack([k.lengthscale for k in radial])))
    supports = [
        k._support * k.lengthscale / length
        for k in factors
        if isinstance(k, Radial) and k._support is not None
    ]
    covariance, origin = product._pairwise(2**31), jnp.zeros(1, omega.dtype)
    return length**dim * radial_fourier_transform(
        lambda r: covariance(length * r[..., None], origin),
        length * norm(omega),
        dim,
        jnp.min(jnp.stack(supports)) if supports else None,
    )
