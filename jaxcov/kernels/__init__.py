"""Covariance models."""

from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels import multivariate
from jaxcov.kernels.algebra import Product, Scaled, Sum
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.bessel_lommel import BesselLommel
from jaxcov.kernels.classical import (
    Exponential,
    GeneralizedCauchy,
    PoweredExponential,
    RationalQuadratic,
    SquaredExponential,
)
from jaxcov.kernels.compact import Spherical, Wendland
from jaxcov.kernels.diffusive import (
    OscillatorySubdiffusiveMatern,
    SubdiffusiveMatern,
    SuperdiffusiveMatern,
)
from jaxcov.kernels.elementary import Constant, Linear, Periodic, White
from jaxcov.kernels.fractional import FractionalBrownian, FractionalGaussianNoise
from jaxcov.kernels.geometry import OnAxes, OnSphere, Rotated, Warped
from jaxcov.kernels.matern import Matern
from jaxcov.kernels.mittag_leffler import MittagLeffler
from jaxcov.kernels.nonstationary import LimTeoNonstationary, NonstationaryMatern
from jaxcov.kernels.oscillatory import FrequencyShifted, OscillatoryMatern
from jaxcov.kernels.radial import Radial
from jaxcov.kernels.shkarofsky import Shkarofsky
from jaxcov.kernels.spartan import Spartan
from jaxcov.kernels.spectral import Spectral
from jaxcov.kernels.whittle_matern import GeneralizedWhittleMatern

__all__ = [
    "BesselLommel",
    "Constant",
    "Exponential",
    "FractionalBrownian",
    "FractionalGaussianNoise",
    "FrequencyShifted",
    "GeneralizedCauchy",
    "GeneralizedWhittleMatern",
    "Interval",
    "Kernel",
    "LimTeoNonstationary",
    "Linear",
    "Matern",
    "MittagLeffler",
    "NonstationaryMatern",
    "OnAxes",
    "OnSphere",
    "OscillatoryMatern",
    "OscillatorySubdiffusiveMatern",
    "Periodic",
    "PoweredExponential",
    "Product",
    "Radial",
    "RationalQuadratic",
    "Rotated",
    "Scaled",
    "Shkarofsky",
    "Spartan",
    "Spectral",
    "Spherical",
    "SquaredExponential",
    "SubdiffusiveMatern",
    "Sum",
    "SuperdiffusiveMatern",
    "Warped",
    "Wendland",
    "White",
    "multivariate",
    "parameter",
]
