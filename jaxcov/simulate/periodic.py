"""Periodic fields drawn straight from a spectrum."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import is_traced
from jaxcov.core.parameters import is_valid
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.on_grid import unaliased_spectrum
from jaxcov.numerics.fourier import frequency_axes
from jaxcov.simulate.embedding import block_roots, synthesise
from jaxcov.simulate.request import Request


@standard_promotion
def spectral(
    key: PRNGKeyArray,
    kernel: Kernel,
    grid: Grid,
    sample_shape: Any = (),
    complex_valued: bool = False,
) -> Inexact[Array, "..."]:
    """Approximate, periodic draws: a wave at each Fourier frequency, with the spectrum's variance.

    This is the FFT method of Hristopulos (2015), section VII. Opposite edges are correlated, and
    the variance beyond the Nyquist frequency is missing, so the grid should be long and fine
    compared with the lengthscale. A spectrum that is infinite at zero gives a field of zero mean.
    The same key gives every kernel the same waves. The arguments are those of `circulant`.

    >>> import jax
    >>> from jaxcov.kernels import Matern
    >>> spectral(jax.random.key(0), Matern(lengthscale=5.0), Grid((64, 32))).shape
    (64, 32)
    """
    request = Request.of(kernel, grid, sample_shape, complex_valued)
    draws, usable = _draw(key, kernel, request)
    if not is_traced(usable) and not usable:
        raise ValueError(
            f"The spectrum of {kernel!r} is not finite and non-negative at every frequency of "
            f"{grid}; use simulate.circulant."
        )
    return draws


@jit(static_argnums=2)
def _draw(key: PRNGKeyArray, kernel: Kernel, request: Request) -> tuple[Array, Array]:
    grid, dtype = request.grid, request.dtype
    axes = frequency_axes(grid.shape, grid.spacing)
    spectrum = unaliased_spectrum(request.cast(kernel), axes, math.prod(grid.spacing), dtype)
    if not request.complex_valued:
        # A real field has one wave for the Nyquist frequency and its negative.
        last = tuple(range(2, spectrum.ndim))
        spectrum = (
            spectrum + jnp.roll(jnp.flip(spectrum, last), (1,) * grid.ndim, last).conj()
        ) / 2
    roots, values = block_roots(spectrum)
    # A numerical transform leaves errors of either sign, up to about this fraction of the peak.
    error = math.sqrt(jnp.finfo(dtype).eps)
    usable = jnp.isfinite(values).all() & (values.min() >= -error * values.max()) & is_valid(kernel)
    draws = request.draw(key, roots.shape[1:], lambda white: synthesise(roots, white, grid.shape))
    return draws * jnp.where(usable, 1, math.nan), usable
