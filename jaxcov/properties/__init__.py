"""What a kernel implies about its field: length scales, roughness, memory and diffusion."""

from jaxcov.kernels.derivatives import Derivatives
from jaxcov.kernels.families.response import greens_function, transfer_function
from jaxcov.properties.diffusion import diffusive_class, diffusivity
from jaxcov.properties.expansions import large_lag_expansion, small_lag_expansion
from jaxcov.properties.exponents import (
    Memory,
    differentiability,
    fractal_dimension,
    holder_exponent,
    memory,
    smoothness_index,
)
from jaxcov.properties.features import fourier_features
from jaxcov.properties.ranges import integral_range, practical_range
from jaxcov.properties.scales import correlation_spectrum, smoothness_microscale

__all__ = [
    "Derivatives",
    "Memory",
    "correlation_spectrum",
    "differentiability",
    "diffusive_class",
    "diffusivity",
    "fourier_features",
    "fractal_dimension",
    "greens_function",
    "holder_exponent",
    "integral_range",
    "large_lag_expansion",
    "memory",
    "practical_range",
    "small_lag_expansion",
    "smoothness_index",
    "smoothness_microscale",
    "transfer_function",
]
