"""Special functions in pure JAX, differentiable in their orders as well as their arguments."""

from jaxcov.special.bessel_j import jv
from jaxcov.special.bessel_k import kv, kve, log_kv
from jaxcov.special.elementary import fast_log1p, fast_power
from jaxcov.special.hankel import radial_fourier_transform
from jaxcov.special.lommel import lommel_s
from jaxcov.special.mittag_leffler import mittag_leffler

__all__ = [
    "fast_log1p",
    "fast_power",
    "jv",
    "kv",
    "kve",
    "log_kv",
    "lommel_s",
    "mittag_leffler",
    "radial_fourier_transform",
]
