"""The exponents of the built-in families at small and at large lags."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxcov import kernels

Rule = Callable[[Any], Any]


def smoothness(kernel: kernels.Kernel) -> Any:
    """The `nu` of the Matérn kernel that is equally smooth, or None if it is not declared."""
    return _declared(kernel, "smoothness_index", 0)


def tail_exponent(kernel: kernels.Kernel) -> Any:
    """The `mu` of `|C(h)| ~ |h|^-mu`, or None if it is not declared."""
    return _declared(kernel, "tail_exponent", 1)


def _declared(kernel: kernels.Kernel, attribute: str, column: int) -> Any:
    if hasattr(kernel, attribute):
        return getattr(kernel, attribute)
    # A subclass may redefine the correlation, so it does not inherit a row.
    rule = _EXPONENTS.get(type(kernel))
    return None if rule is None else rule(kernel)[column]


def _of_power(kernel: Any) -> Any:
    return jnp.where(kernel.power == 2, jnp.inf, kernel.power / 2)


def _whittle_matern(k: Any) -> tuple[Any, Any]:
    return k.nu, jnp.where(k.alpha == 1, jnp.inf, k.dim + 2 * k.alpha)


def _mittag_leffler(k: Any) -> tuple[Any, Any]:
    faster = jnp.where(k.alpha == 1, jnp.inf, 2 * k.power)
    return _of_power(k), jnp.where(k.beta == k.alpha, faster, k.power)


def _spartan(k: Any) -> tuple[Any, Any]:
    return (2 - k.dim / 2, math.inf) if k.cutoff is None else _band_limited(k)


def _band_limited(k: Any) -> tuple[Any, Any]:
    return math.inf, (k.dim + 1) / 2


def _fractional_noise(k: Any) -> tuple[Any, Any]:
    return k.hurst, jnp.where(k.hurst == 0.5, jnp.inf, 2 - 2 * k.hurst)


# The smoothness, and the exponent of the tail.
_EXPONENTS: dict[type, Rule] = {
    kernels.BesselLommel: _band_limited,
    kernels.Constant: lambda k: (math.inf, 0.0),
    kernels.Exponential: lambda k: (0.5, math.inf),
    kernels.FractionalBrownian: lambda k: (k.hurst, None),
    kernels.FractionalGaussianNoise: _fractional_noise,
    kernels.GeneralizedCauchy: lambda k: (_of_power(k), k.decay),
    kernels.GeneralizedWhittleMatern: _whittle_matern,
    kernels.LimTeoNonstationary: lambda k: (math.inf, None),
    kernels.Linear: lambda k: (math.inf, None),
    kernels.Matern: lambda k: (k.nu, math.inf),
    kernels.MittagLeffler: _mittag_leffler,
    kernels.Periodic: lambda k: (math.inf, 0.0),
    kernels.PoweredExponential: lambda k: (_of_power(k), math.inf),
    kernels.RationalQuadratic: lambda k: (math.inf, 2 * k.alpha),
    kernels.Shkarofsky: lambda k: (jnp.where(k.core == 0, k.nu, jnp.inf), math.inf),
    kernels.Spartan: _spartan,
    kernels.Spherical: lambda k: (0.5, math.inf),
    kernels.SquaredExponential: lambda k: (math.inf, math.inf),
    kernels.Wendland: lambda k: (k.order + 0.5, math.inf),
    kernels.White: lambda k: (0.0, math.inf),
}
