"""Covariance models."""

from jaxcov.core.names import suggestion as _suggestion
from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels import multivariate
from jaxcov.kernels.base import Kernel, Product, Scaled, Sum, guarded
from jaxcov.kernels.families.classical import (
    Exponential,
    GeneralizedCauchy,
    PoweredExponential,
    RationalQuadratic,
    SquaredExponential,
)
from jaxcov.kernels.families.compact import Spherical, Wendland
from jaxcov.kernels.families.diffusive import (
    OscillatorySubdiffusiveMatern,
    SubdiffusiveMatern,
    SuperdiffusiveMatern,
)
from jaxcov.kernels.families.elementary import Constant, Linear, Periodic, White
from jaxcov.kernels.families.fractional import FractionalBrownian, FractionalGaussianNoise
from jaxcov.kernels.families.harmonic import Cosine, DampedOscillator
from jaxcov.kernels.families.matern import Matern, Matern32, Matern52
from jaxcov.kernels.families.mittag_leffler import MittagLeffler
from jaxcov.kernels.families.nonstationary import LimTeoNonstationary, NonstationaryMatern
from jaxcov.kernels.families.oscillatory import FrequencyShifted, OscillatoryMatern
from jaxcov.kernels.families.shkarofsky import Shkarofsky
from jaxcov.kernels.families.space_time import Advected, Gneiting
from jaxcov.kernels.families.spartan.bessel_lommel import BesselLommel
from jaxcov.kernels.families.spartan.spartan import Spartan
from jaxcov.kernels.families.whittle_matern import GeneralizedWhittleMatern
from jaxcov.kernels.geometry import OnAxes, OnSphere, Rotated, Warped
from jaxcov.kernels.markov import MarkovModel
from jaxcov.kernels.radial import Radial, Stationary
from jaxcov.kernels.spectral import Spectral

__all__ = [
    "Advected",
    "BesselLommel",
    "Constant",
    "Cosine",
    "DampedOscillator",
    "Exponential",
    "FractionalBrownian",
    "FractionalGaussianNoise",
    "FrequencyShifted",
    "GeneralizedCauchy",
    "GeneralizedWhittleMatern",
    "Gneiting",
    "Interval",
    "Kernel",
    "LimTeoNonstationary",
    "Linear",
    "MarkovModel",
    "Matern",
    "Matern32",
    "Matern52",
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
    "Stationary",
    "SubdiffusiveMatern",
    "Sum",
    "SuperdiffusiveMatern",
    "Warped",
    "Wendland",
    "White",
    "guarded",
    "multivariate",
    "parameter",
]


def __getattr__(name: str) -> None:
    raise AttributeError(f"jaxcov.kernels has no {name!r}.{_suggestion(name, __all__)}")
