"""Shkarofsky's kernel: a Matérn kernel with its cusp rounded off."""

import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxcov.core.inputs import as_numbers, is_traced
from jaxcov.core.parameters import NON_NEGATIVE, REAL, checked, parameter
from jaxcov.kernels.families.matern import SMOOTHNESS_RANGE, matern_log_spectrum, matern_taylor
from jaxcov.kernels.radial import Profile, Radial
from jaxcov.numerics.design import namespace
from jaxcov.numerics.elementary import chebyshev_to_powers, fast_log
from jaxcov.numerics.table import tabulate
from jaxcov.special.bessel_k import log_kv, log_kve_of_log
from jaxcov.special.matern import matern_logit

_LEAST_MATERN = SMOOTHNESS_RANGE.lower
# The table reaches u = log(r^2 + core^2) = 60, beyond which no correlation is left for this core.
_LARGEST_CORE = 1e12
_LIMITS = (-math.inf, 60.0)

# Within the core the decay is a polynomial in z = r^2 / (r^2 + 2 core^2), fitted on |z| <= 1/4.
# Its singularities are at |z| = 1, so each further degree reduces the error eightfold.
_CORE_RADIUS = 0.25
_CORE_NODES = {32: 7, 64: 16}  # By bits of precision.


class Shkarofsky(Radial):
    """The Matérn correlation at `hypot(r, core)`, divided by its value at `r = 0`.

    The field is infinitely differentiable below the inner scale `core >= 0`, given in units of
    `lengthscale`, and looks like a Matérn field of smoothness `nu` above it. Valid in any
    dimension. See Shkarofsky (1968), and eq. 4 of Lim & Teo (2009).

    With a positive `core`, `nu` may be any number from -1000 to 1000. The correlation is then
    proportional to `x^nu K_nu(x)` at `x = sqrt(2 |nu|) hypot(r, core)`, where for `|nu| < 0.05` the
    parabola `0.025 + 10 nu^2` stands for `|nu|`. `fit` and the priors keep a `nu` that starts at
    0.05 or more in that range; start it below, as at 0, to allow either sign.

    >>> round(float(Shkarofsky.from_inner_scale(lam=1.5, xi=0.5, nu=0.8).covariance(1.0)), 10)
    0.4650929999
    """

    nu: Float[Array, ""] = parameter(SMOOTHNESS_RANGE, 1.5)
    core: Float[Array, ""] = parameter(NON_NEGATIVE, 0.1)

    tabulated: ClassVar[bool] = True
    tail_exponent = math.inf
    gaussian_mixture = True

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # A parameter's range belongs to the class, and sets the coordinates of searches and chains.
        nu = as_numbers("Shkarofsky: nu", keywords.get("nu", 1.0))
        if cls is Shkarofsky and (is_traced(nu) or np.any(nu < _LEAST_MATERN)):
            return super().__new__(SignedShkarofsky, *arguments, **keywords)  # type: ignore[return-value]
        return super().__new__(cls, *arguments, **keywords)

    @classmethod
    def from_inner_scale(cls, lam: Any, xi: Any, nu: Any, variance: Any = 1.0) -> Self:
        """The kernel with `x = lam hypot(h, xi)`, as in eq. 4 of Lim & Teo (2009)."""
        nu = checked("nu", nu, REAL)
        lengthscale = _rate(nu) / checked("lam", lam)
        core = checked("xi", xi, NON_NEGATIVE) / lengthscale
        return cls(variance=variance, lengthscale=lengthscale, nu=nu, core=core)

    @property
    def lam(self) -> Float[Array, "*d"]:
        """The inverse of the outer scale in `from_inner_scale`."""
        return _rate(self.nu) / self.lengthscale

    @property
    def xi(self) -> Float[Array, "*d"]:
        """The inner scale in `from_inner_scale`."""
        return self.core * self.lengthscale

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        yield self.core <= _LARGEST_CORE, f"core must be at most {_LARGEST_CORE:g}"

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        return _log_spectrum(self.nu, self.core, w, dim)

    @property
    def smoothness_index(self) -> Array:
        return jnp.where(self.core == 0, self.nu, jnp.inf)

    def series_at_zero(self) -> tuple[Array, Array]:
        # Each derivative of x^nu K_nu(x) in x^2 lowers the order by one and brings a factor -1/2.
        nu, has_core, rate = self.nu, self.core > 0, _rate(self.nu)
        x = rate * jnp.where(has_core, self.core, 1)
        logs = log_kv(nu - jnp.arange(3, dtype=nu.dtype), x)
        first, second = jnp.exp(logs[1:] - logs[0])
        rounded, cusped = (
            (-(rate**2) * first / (2 * x), (rate**2 / x) ** 2 * second / 8),
            matern_taylor(nu),
        )
        return jnp.where(has_core, rounded[0], cusped[0]), jnp.where(
            has_core, rounded[1], cusped[1]
        )

    def _profile(self, size: int) -> Profile:
        return self.prepare_correlation(size)  # It is already smooth at zero distance.

    def _decay(self) -> Callable[[Array], Array]:
        """`-log(x^nu K_nu(x))` and a constant, as a function of `log(r^2 + core^2)`."""
        # The polynomial in the core is fitted to the table, so a table is built whatever the size.
        table = tabulate(_log_decay, self.nu, self.nu.dtype, _LIMITS)
        return lambda u: jnp.exp(table(u))

    def prepare_correlation(self, size: int) -> Profile:
        decay_at, inner = self._decay(), self.core**2
        has_core = inner > 0
        safe_inner = jnp.where(has_core, inner, 1)
        log_inner = fast_log(safe_inner)
        at_core = jnp.where(has_core, decay_at(log_inner), 0)
        coefficients = _core_polynomial(decay_at, log_inner)
        huge = float(jnp.finfo(inner.dtype).eps) ** -2
        coreless_curvature = jnp.minimum(-matern_taylor(self.nu)[0], huge)

        def profile(square: Array) -> tuple[Array, Array]:
            total = square + inner
            apart = total > 0
            outside = decay_at(fast_log(jnp.where(apart, total, 1))) - at_core
            within = square * (1 - _CORE_RADIUS) < 2 * _CORE_RADIUS * inner
            near = jnp.where(within, square, 0)
            z = near / (near + 2 * safe_inner) / _CORE_RADIUS
            inside = jnp.zeros_like(z)
            for coefficient in coefficients[:0:-1]:
                inside = (inside + coefficient) * z
            decay = jnp.where(within, inside, outside)
            decay = jnp.where(apart, decay, coreless_curvature * jnp.where(apart, 0, square))
            return jnp.exp(-decay), -jnp.expm1(-decay)

        return profile


class SignedShkarofsky(Shkarofsky):
    """What `Shkarofsky` builds for a `nu` that is below 0.05, or traced and so may be."""

    nu: Float[Array, ""] = parameter(REAL, 0.0)

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        yield from super().joint_conditions()
        yield abs(self.nu) <= SMOOTHNESS_RANGE.upper, "nu must lie in [-1000, 1000]"
        rule = f"core must be positive for a nu below {_LEAST_MATERN}"
        yield (self.core > 0) | (self.nu >= _LEAST_MATERN), rule

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        is_matern, matern, nu = _either_side(self.nu)
        rate, core = _rate(nu), jnp.where(is_matern, 1, self.core)
        q = jnp.hypot(rate, w)
        bessel = log_kv(nu + dim / 2, core * q) - log_kv(nu, core * rate)
        signed = dim / 2 * jnp.log(2 * math.pi * core / q) + nu * jnp.log(rate / q) + bessel
        return jnp.where(is_matern, _log_spectrum(matern, self.core, w, dim), signed)

    def _decay(self) -> Callable[[Array], Array]:
        table = tabulate(_signed_table, self.nu, self.nu.dtype, _LIMITS)
        is_matern, rate = self.nu >= _LEAST_MATERN, _rate(self.nu)

        def decay(u: Array) -> Array:
            value = table(u)
            growth = jnp.exp(jnp.where(is_matern, value, u / 2))
            return jnp.where(is_matern, growth, value + rate * growth)

        return decay


def _rate(nu: Any) -> Any:
    """`sqrt(2 |nu|)`, with the corner at zero rounded off so that it stays positive."""
    where = namespace(nu).where
    corner = (nu * nu + _LEAST_MATERN**2) / _LEAST_MATERN
    return where(abs(nu) < _LEAST_MATERN, corner, 2 * abs(nu)) ** 0.5


def _either_side(nu: Array) -> tuple[Array, Array, Array]:
    """Whether `nu` is a Matérn smoothness, and an order that is safe on each side of that test."""
    is_matern = nu >= _LEAST_MATERN
    return is_matern, jnp.where(is_matern, nu, 1), jnp.where(is_matern, -1, nu)


def _signed_table(nu: Array, u: Array) -> Array:
    """`_log_decay`, or where there is no Matérn correlation `-log(x^nu exp(x) K_nu(x))`."""
    is_matern, matern, nu = _either_side(nu)
    log_x = u / 2 + jnp.log(_rate(nu))
    # Unlike `abs`, this keeps the second derivative at zero.
    scaled = log_kve_of_log(jnp.where(nu < 0, -nu, nu), log_x)
    return jnp.where(is_matern, _log_decay(matern, u), -nu * u / 2 - scaled)


def _log_spectrum(nu: Array, core: Array, w: Array, dim: int) -> Array:
    """As a mixture of Gaussians, it is the Matérn spectrum times a ratio of Matérn correlations."""
    has_core, order = core > 0, nu + dim / 2
    u = 2 * jnp.log(jnp.where(has_core, core, 1))
    orders = jnp.append(jnp.full_like(w, order), nu)
    logits = matern_logit(orders, u + jnp.append(jnp.log((nu + w * w / 2) / order), 0))
    decay = jnp.where(has_core, jax.nn.softplus(logits), 0)
    return matern_log_spectrum(nu, w, dim) + decay[-1] - decay[:-1]


def _log_decay(nu: Array, u: Array) -> Array:
    """`log(-log rho)` for the Matérn correlation `rho` at `u = log r^2`."""
    logit = matern_logit(nu, u)
    # For a logit this low, log(softplus(logit)) is the logit itself, and softplus would underflow.
    tiny = logit < math.log(jnp.finfo(u.dtype).eps)
    return jnp.where(tiny, logit, jnp.log(jax.nn.softplus(jnp.where(tiny, 0, logit))))


def _core_polynomial(decay_at: Callable[[Array], Array], log_inner: Array) -> Array:
    """`-log rho` in powers of `z / _CORE_RADIUS`. Dropping its constant subtracts it exactly."""
    dtype = log_inner.dtype
    count = _CORE_NODES[jnp.finfo(dtype).bits]
    nodes = chebyshev.chebpts1(count)
    values = decay_at(log_inner + 2 * np.arctanh(_CORE_RADIUS * nodes).astype(dtype))
    to_series, to_powers = chebyshev_to_powers(count)
    series = jnp.matmul(to_series.astype(dtype), values, precision="highest")
    return jnp.matmul(to_powers.astype(dtype), series, precision="highest")
