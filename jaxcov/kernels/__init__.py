"""Covariance models."""

from jaxcov.kernels.algebra import Product, Scaled, Sum
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.classical import (
    Exponential,
    GeneralizedCauchy,
    PoweredExponential,
    RationalQuadratic,
    SquaredExponential,
)
from jaxcov.kernels.compact import Spherical, Wendland
from jaxcov.kernels.elementary import Constant, Linear, Periodic, White
from jaxcov.kernels.geometry import OnAxes, OnSphere, Rotated, Warped
from jaxcov.kernels.parameters import parameter
from jaxcov.kernels.radial import Radial
from jaxcov.numerics.interval import Interval

__all__ = [
    "Constant",
    "Exponential",
    "GeneralizedCauchy",
    "Interval",
    "Kernel",
    "Linear",
    "OnAxes",
    "OnSphere",
    "Periodic",
    "PoweredExponential",
    "Product",
    "Radial",
    "RationalQuadratic",
    "Rotated",
    "Scaled",
    "Spherical",
    "SquaredExponential",
    "Sum",
    "Warped",
    "Wendland",
    "White",
    "parameter",
]
