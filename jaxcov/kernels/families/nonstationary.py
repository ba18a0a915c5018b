"""Relatives of the Matérn kernel that change from place to place."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, is_traced, refuse_entries, working_dtype
from jaxcov.core.parameters import POSITIVE, Interval, parameter
from jaxcov.kernels.base import Kernel, guarded, total
from jaxcov.kernels.families.matern import SMOOTHNESS_RANGE, whole_matern_profile
from jaxcov.kernels.function import PointFunction
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special.bessel_k import log_kve_of_order
from jaxcov.special.gamma import log_gamma_ratio

_LOCAL_RANGES = {"lengthscale": POSITIVE, "nu": SMOOTHNESS_RANGE}


class NonstationaryMatern(Kernel):
    """A field that is `Matern(variance, lengthscale(x), nu(x))` near each point `x`.

    `lengthscale` and `nu` are each a constant or a function of one point `(d,)`. A lengthscale may
    be one per axis. The arrays of an Equinox module are fitted with the kernel; a function is kept
    as `lengthscale_function` or `nu_function`. With the local ranges
    `a = lengthscale / sqrt(2 nu)`, and `m` the mean of the two smoothnesses, the covariance is

        variance * prod_i sqrt(2 a1_i a2_i / (a1_i^2 + a2_i^2))
                 * 2^(1 - m) x^m K_m(x) / sqrt(Gamma(nu1) Gamma(nu2)),

    where `x^2 = sum_i 2 h_i^2 / (a1_i^2 + a2_i^2)`. Valid in any dimension. See Paciorek &
    Schervish (2006), and Stein (2005) for the varying smoothness. That gives each pair its own
    order, which no table can serve, so it is much slower than a constant `nu`.

    >>> kernel = NonstationaryMatern(lengthscale=lambda x: 1 + x[0] ** 2, nu=0.5)
    >>> round(float(kernel([0.0], [1.0])[0, 0]), 6)
    0.475196
    """

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")
    lengthscale: Float[Array, "*d"] | None = parameter(default=None, unit="length", ndim=(0, 1))
    nu: Float[Array, ""] | None = parameter(SMOOTHNESS_RANGE, None)
    lengthscale_function: PointFunction | None = None
    nu_function: PointFunction | None = None

    def __init__(self, *, variance: Any = 1.0, lengthscale: Any = 1.0, nu: Any = 1.5) -> None:
        self.variance = variance
        self.lengthscale, self.lengthscale_function = _constant_or_function(
            "lengthscale", lengthscale
        )
        self.nu, self.nu_function = _constant_or_function("nu", nu)

    def check_points(self, points: AnyArray) -> None:
        for name, allowed in _LOCAL_RANGES.items():
            values = self._local(name, jnp.asarray(points, working_dtype(points)))
            sizes = sorted({1, points.shape[1] if name == "lengthscale" else 1})
            if values.shape[1] not in sizes:
                raise ValueError(
                    f"NonstationaryMatern: {name} gives {values.shape[1]} numbers at each point of "
                    f"dimension {points.shape[1]}; make it give {' or '.join(map(str, sizes))}."
                )
            if not is_traced(values):
                found, rule = np.asarray(values), f"lie in {allowed} at every point"
                fix = "end the function with a transformation into that range"
                refuse_entries(f"{name}(X)", found, ~allowed.contains(found), rule, fix)

    def _local(self, name: str, points: Float[Array, "*shape d"]) -> Float[Array, "*shape e"]:
        function = getattr(self, f"{name}_function")
        if function is not None:
            return function(points)
        constant = jnp.ravel(jnp.asarray(getattr(self, name), points.dtype))
        return jnp.broadcast_to(constant, (*points.shape[:-1], len(constant)))

    def _ranges_and_smoothness(self, points: Array) -> tuple[Array, Array, Array]:
        """The local ranges and smoothness, and where they are valid. Elsewhere they are 1."""
        lengthscale, nu = self._local("lengthscale", points), self._local("nu", points)
        valid = POSITIVE.contains(lengthscale).all(-1, keepdims=True) & SMOOTHNESS_RANGE.contains(
            nu
        )
        lengthscale, nu = jnp.where(valid, lengthscale, 1), jnp.where(valid, nu, 1)
        return (
            jnp.broadcast_to(lengthscale / jnp.sqrt(2 * nu), points.shape),
            nu[..., 0],
            valid[..., 0],
        )

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        shared = None if self.nu is None else whole_matern_profile(self.nu, size)

        def covariance(x1: Array, x2: Array) -> Array:
            (a1, nu1, valid1), (a2, nu2, valid2) = map(self._ranges_and_smoothness, (x1, x2))
            axes = range(x1.shape[-1])
            weights = [2 / (a1[..., i] ** 2 + a2[..., i] ** 2) for i in axes]
            overlap = jnp.sqrt(math.prod(a1[..., i] * a2[..., i] * weights[i] for i in axes))
            mean = (nu1 + nu2) / 2
            square = total((x1[..., i] - x2[..., i]) ** 2 * weights[i] for i in axes) / (2 * mean)
            if shared is not None:
                correlation = shared(square)[0]
            else:
                mismatch = log_gamma_ratio(mean, jnp.stack([nu1 - mean, nu2 - mean])).mean(axis=0)
                # A size of 0 builds no table, so each pair may have an order of its own.
                own_order = whole_matern_profile(mean.ravel(), 0)(square.ravel())[0]
                correlation = jnp.exp(-mismatch) * own_order.reshape(mean.shape)
            return self.variance * overlap * correlation * jnp.where(valid1 & valid2, 1.0, math.nan)

        return covariance


class LimTeoNonstationary(Kernel):
    """`variance * q^-nu K_nu(2 sqrt(q))` with `q = lam (t1 + t2) / 2`, for times `t > 0`.

    This is eq. 5 of Lim & Teo (2009), a mixture of decaying exponentials `exp(-s t)`. `lam > 0` is
    a rate and `0 <= nu <= 1000`. `variance` is only a factor: the variance of the process falls
    with time, from infinity at `t = 0`. It grows like `Gamma(nu)`, and overflows to `inf` for a
    large `nu` at small `lam t`.

    >>> round(float(LimTeoNonstationary(nu=0.8, lam=1.5)([1.0], [2.0])[0, 0]), 12)
    0.01992628293
    """

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")
    lam: Float[Array, ""] = parameter(default=1.0, unit="frequency")
    nu: Float[Array, ""] = parameter(Interval(0.0, SMOOTHNESS_RANGE.upper, "[]"), 1.0)

    smoothness_index = math.inf

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] != 1:
            raise ValueError(
                f"LimTeoNonstationary takes times, of dimension 1, but the points have dimension "
                f"{points.shape[1]} (shape {points.shape}); wrap it in OnAxes."
            )
        if isinstance(points, np.ndarray):
            times = points[:, 0]
            refuse_entries("t", times, times <= 0, "be positive", "move the origin of time")

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        log_kve = log_kve_of_order(self.nu, size)

        def covariance(x1: Array, x2: Array) -> Array:
            t1, t2 = x1[..., 0], x2[..., 0]
            valid = (t1 > 0) & (t2 > 0)
            q = jnp.where(valid, self.lam * (t1 + t2) / 2, 1)
            x = 2 * jnp.sqrt(q)
            value = jnp.exp(log_kve(x) - x - self.nu * fast_log(q))
            return self.variance * value * jnp.where(valid, 1.0, math.nan)

        return covariance


def _constant_or_function(name: str, value: Any) -> tuple[Any, PointFunction | None]:
    if value is None:
        raise TypeError(f"{name} must be a number or a function of one point, got None.")
    if not callable(value):
        return value, None
    return None, value if isinstance(value, PointFunction) else PointFunction(value)
