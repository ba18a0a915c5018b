"""Which kernels are most strongly correlated at the nearest points of their metric."""

from jaxcov.kernels.base import Combination, Kernel
from jaxcov.kernels.derivatives import Derivatives
from jaxcov.kernels.families.elementary import Constant, Linear, Periodic, White
from jaxcov.kernels.families.fractional import FractionalBrownian, FractionalGaussianNoise
from jaxcov.kernels.families.matern import Damped
from jaxcov.kernels.families.nonstationary import LimTeoNonstationary, NonstationaryMatern
from jaxcov.kernels.geometry import OnAxes, OnSphere, Rotated, Warped
from jaxcov.kernels.multivariate.base import PowerVariogram, VectorKernel
from jaxcov.kernels.overrides import overrides
from jaxcov.kernels.radial import Radial, ScaledLag
from jaxcov.kernels.structure import walk

# A kernel that is not listed loses nothing but time: its covariance is consulted instead.
_BY_DISTANCE = (
    *(Radial, Damped, Constant, White, Linear, FractionalBrownian, FractionalGaussianNoise),
    *(NonstationaryMatern, LimTeoNonstationary, VectorKernel, PowerVariogram),
    *(Combination, Derivatives, OnAxes, OnSphere, Rotated, Warped),
)


def has_metric(kernel: Kernel) -> bool:
    """Whether every part depends on a distance without repeating, or states a metric of its own."""

    def follows_distance(part: Kernel) -> bool:
        if isinstance(part, _BY_DISTANCE) and not part._redefines_covariance:
            return True
        inherited = (Kernel, ScaledLag, Periodic, Combination, Warped)
        return all(overrides(part, base, "metric_coordinates") for base in inherited)

    return all(follows_distance(part) for _, part in walk(kernel))
