"""Covariance functions and spectra as fast, differentiable JAX kernels."""

from jaxcov import kernels, special
from jaxcov.numerics.grid import Grid

__all__ = ["Grid", "kernels", "special"]
