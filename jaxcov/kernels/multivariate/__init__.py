"""Kernels with several outputs, for cokriging."""

from jaxcov.kernels.multivariate.base import PowerVariogram
from jaxcov.kernels.multivariate.components import component
from jaxcov.kernels.multivariate.coregionalized import Coregionalized
from jaxcov.kernels.multivariate.hyperbolic import (
    CoshOfSum,
    CoshRatio,
    ReciprocalCosh,
    ReciprocalSinhc,
    SinhRatio,
)
from jaxcov.kernels.multivariate.matern import ParsimoniousMatern
from jaxcov.kernels.multivariate.matrices import (
    conditionally_negative_from_factor,
    conditionally_negative_matrix,
    is_conditionally_negative_definite,
)
from jaxcov.kernels.multivariate.mittag_leffler import (
    AdditiveBetaMittagLeffler,
    EuclideanMittagLeffler,
    ManhattanMittagLeffler,
    MatrixBetaMittagLeffler,
    ShiftedMittagLeffler,
)

__all__ = [
    "AdditiveBetaMittagLeffler",
    "Coregionalized",
    "CoshOfSum",
    "CoshRatio",
    "EuclideanMittagLeffler",
    "ManhattanMittagLeffler",
    "MatrixBetaMittagLeffler",
    "ParsimoniousMatern",
    "PowerVariogram",
    "ReciprocalCosh",
    "ReciprocalSinhc",
    "ShiftedMittagLeffler",
    "SinhRatio",
    "component",
    "conditionally_negative_from_factor",
    "conditionally_negative_matrix",
    "is_conditionally_negative_definite",
]
