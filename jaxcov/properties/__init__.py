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
from jaxcov.properties.forcing import forced_response
from jaxcov.properties.operators import (
    covariance_product,
    energy,
    gibbs_log_density,
    precision_product,
)
from jaxcov.properties.ranges import integral_range, practical_range
from jaxcov.properties.rihaczek import Rihaczek, rihaczek_distribution
from jaxcov.properties.scales import correlation_spectrum, smoothness_microscale

__all__ = [
    "Derivatives",
    "Memory",
    "Rihaczek",
    "correlation_spectrum",
    "covariance_product",
    "differentiability",
    "diffusive_class",
    "diffusivity",
    "energy",
    "forced_response",
    "fourier_features",
    "fractal_dimension",
    "gibbs_log_density",
    "greens_function",
    "holder_exponent",
    "integral_range",
    "large_lag_expansion",
    "memory",
    "practical_range",
    "precision_product",
    "rihaczek_distribution",
    "small_lag_expansion",
    "smoothness_index",
    "smoothness_microscale",
    "transfer_function",
]
