"""Processes as filtered white noise (Lilly et al. 2017, sections 4.4 and 4.5, and Appendix C)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxcov.core.inputs import as_finite, working_dtype
from jaxcov.core.parameters import is_valid, with_dtype
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel, Scaled
from jaxcov.kernels.families.classical import Exponential
from jaxcov.kernels.families.diffusive import (
    OscillatorySubdiffusiveMatern,
    SubdiffusiveMatern,
    SuperdiffusiveMatern,
)
from jaxcov.kernels.families.fractional import FractionalBrownian
from jaxcov.kernels.families.matern import Matern, Matern32, Matern52
from jaxcov.kernels.families.oscillatory import FrequencyShifted, OscillatoryMatern
from jaxcov.kernels.structure import as_brownian, as_family
from jaxcov.numerics.elementary import cos_sin
from jaxcov.special.gamma import log_gamma, log_gamma_ratio
from jaxcov.special.kummer import gamma_reach, integrated_gamma_density

# This rule is exact to rounding over a panel of 12 radians of a wave, or over three standard
# deviations of a gamma density.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_RADIANS_PER_PANEL, _DEVIATIONS_PER_PANEL = 12.0, 3.0
_MOST_PANELS = 32
# Towards zero each panel is this much shorter than the last, which resolves a shape of 1000.
_SHRINKAGE = 1.12


@standard_promotion
def greens_function(kernel: Kernel, t: Any, normalised: bool = False) -> Inexact[Array, "..."]:
    """The impulse response: the causal `g` whose Fourier transform is `transfer_function`.

    For a `Matern` or an `OscillatoryMatern` it is `t^(alpha - 1) exp((i spin - damping) t) /
    Gamma(alpha)`, eq. 60 of Lilly et al. (2017), and 0 for `t < 0`. A `FractionalBrownian` has no
    damping (eq. 68). The subdiffusive and superdiffusive kernels of Appendix C have derivatives
    and fractional integrals of it. `FrequencyShifted` adds a spin to any of the stationary ones.
    `Exponential`, `Matern32` and `Matern52` count as `Matern`, and a multiple of a kernel has the
    same function. It is real for a real kernel. If `normalised`, white noise filtered by it has the
    kernel's covariance over its `variance` (eq. 72).

    >>> round(float(greens_function(Matern.from_damping(1.0, alpha=1.0, damping=0.5), 2.0)), 6)
    0.367879
    """
    return _impulse_response(*_checked(kernel, "t", t), bool(normalised))


@standard_promotion
def transfer_function(
    kernel: Kernel, omega: Any, normalised: bool = False
) -> Complex[Array, "..."]:
    """`(i omega)^m (i u)^-beta (i u + damping)^-alpha`, with `u = omega - spin`.

    This is the Fourier transform of `greens_function`. `m` is 1 for the subdiffusive kernels and
    otherwise 0, and a parameter that the kernel lacks is 0. If `normalised`, its squared modulus is
    the kernel's spectrum over its `variance`. At a pole it is inf.

    >>> complex(transfer_function(Matern.from_damping(1.0, alpha=1.0, damping=1.0), 1.0).round(12))
    (0.5-0.5j)
    """
    return _frequency_response(*_checked(kernel, "omega", omega), bool(normalised))


class Filter(eqx.Module):
    """The causal filter of `transfer_function`. A factor that it lacks has None for a parameter.

    Its impulse response is `envelope(t) exp(i spin t)`.
    """

    variance: Any
    alpha: Any
    damping: Any = None
    beta: Any = None
    spin: Any = None
    differentiates: bool = eqx.field(static=True, default=False)
    detuning: Any = None
    """How far the spin lies above the frequency that the derivative removes."""
    log_gain: Any = 0.0

    @classmethod
    def of(cls, kernel: Any, advice: str = "") -> "Filter":
        """The filter of a kernel of time, without a gain."""
        if (found := _filter_of(kernel) if isinstance(kernel, Kernel) else None) is None:
            raise TypeError(
                "kernel must be a Matern, an OscillatoryMatern, one of their subdiffusive or "
                f"superdiffusive variants or a FractionalBrownian, got {kernel!r}{advice}."
            )
        kernel.check_points(np.zeros((1, 1)))
        return found

    @classmethod
    def with_gain(cls, kernel: Kernel, normalised: bool) -> "Filter":
        """The same for traced parameters. Its values are NaN if one is out of range."""
        own = cls.of(kernel)
        if not normalised:
            gain = 0 * own.alpha
        elif not own.is_damped:
            gain = jnp.log(FractionalBrownian(jnp.ones_like(own.alpha), own.alpha - 0.5).amplitude)
        else:
            gain = -own._log_energy() / 2
        return dataclasses.replace(own, log_gain=jnp.where(is_valid(kernel), gain, math.nan))

    @property
    def order(self) -> Array:
        """The response starts like `t^(order - 1)`, and the spectrum ends like `w^(-2 order)`."""
        return self.alpha + (0 if self.beta is None else self.beta) - int(self.differentiates)

    @property
    def is_damped(self) -> bool:
        """Whether the process is stationary. If not, it is pinned to zero at time zero."""
        return self.damping is not None

    @property
    def has_long_tail(self) -> bool:
        """Whether the response may end in a power law."""
        return self.beta is not None or not self.is_damped

    def _log_energy(self) -> Array:
        """The log of the integral of the squared response, which is a beta function."""
        low = 0.5 - (0 * self.alpha if self.beta is None else self.beta)
        high = self.alpha - low
        energy = log_gamma(low) - log_gamma_ratio(high, low) - 2 * high * jnp.log(self.damping)
        if self.differentiates:
            shift = 0 if self.detuning is None else self.detuning**2
            energy += jnp.log(self.damping**2 * low / (high - 1) + shift)
        return energy - math.log(2 * math.pi)

    def envelope(self, t: Array) -> Array:
        """The impulse response without its spin, at positive times."""
        if self.beta is None:
            shape, decay = self.order, (self.damping * t if self.is_damped else 0)
            size = jnp.exp(self.log_gain - log_gamma(shape) + (shape - 1) * jnp.log(t) - decay)
            return size * (1 - decay / shape) if self.differentiates else size
        level = jnp.exp(self.log_gain + (1 - self.order) * jnp.log(self.damping))
        plain = integrated_gamma_density(self.alpha, self.beta, self.damping * t)
        if not self.differentiates:
            return level * plain
        slope = integrated_gamma_density(self.alpha, self.beta - 1, self.damping * t)
        return level * jax.lax.complex(slope, self.detuning / self.damping * plain)

    def turn(self, t: Array) -> Array | int:
        """`exp(i spin t)`."""
        return 1 if self.spin is None else jax.lax.complex(*cos_sin(self.spin * t))

    def panels(self, step: Any) -> Array:
        """How many panels `over_steps` needs in a step. It gives NaN for too many."""
        needed = 0 * self.alpha
        if self.spin is not None:
            needed += jnp.abs(self.spin) * step / _RADIANS_PER_PANEL
        if self.is_damped:
            # A density that is over within the first step leaves nothing to resolve in the others.
            reach = jnp.minimum(self.damping * step, gamma_reach(self.alpha))
            needed += reach / jnp.sqrt(jnp.maximum(self.alpha, 1)) / _DEVIATIONS_PER_PANEL
        return jnp.floor(jax.lax.stop_gradient(needed)) + 1

    def resolves(self, step: Any) -> Array:
        """Whether `over_steps` can integrate over steps this long."""
        return self.panels(step) <= _MOST_PANELS

    def over_steps(
        self,
        integrand: Callable[[Array, Array], Inexact[Array, "k *shape"]],
        orders: Float[Array, " k"],
        step: Any,
        count: int,
    ) -> Inexact[Array, "k count"]:
        """The means of `k` functions of the response over each of the first `count` steps.

        `integrand` takes the time and the fraction of its step that has passed. Its functions
        start like `t^(orders - 1)`.
        """
        dtype = orders.dtype
        nodes, weights = ((_NODES + 1) / 2).astype(dtype), (_WEIGHTS / 2).astype(dtype)
        # In the first step the panels shrink towards zero, and the power law does the rest.
        least = float(jnp.finfo(dtype).eps) ** 1.5
        graded = np.geomspace(least, 1, math.ceil(-math.log(least) / math.log(_SHRINKAGE)))
        edges = np.union1d(graded, np.arange(1, _MOST_PANELS) / _MOST_PANELS)[:, None]
        widths = np.diff(edges, axis=0)
        x = jnp.asarray(np.append(least, edges[:-1] + widths * nodes), dtype)
        values = integrand(step * x, x)
        first = jnp.sum(values[:, 1:] * (widths * weights).ravel().astype(dtype), axis=1)
        first += values[:, 0] * least / orders

        panels, starts = self.panels(step), jnp.arange(1, count, dtype=dtype)[:, None]

        def add(total: Array, panel: Array) -> Array:
            x = (panel + nodes[None]) / panels
            return total + jnp.sum(integrand(step * (starts + x), x) * weights, axis=-1) / panels

        def add_if_needed(total: Array, panel: Array) -> tuple[Array, None]:
            # Under vmap every panel is run, so the spare ones must stay inside the step.
            inside = jnp.minimum(panel, panels - 1)
            return jax.lax.cond(panel < panels, add, lambda total, _: total, total, inside), None

        empty = jnp.zeros((len(orders), count - 1), first.dtype)
        rest, _ = jax.lax.scan(
            jax.checkpoint(add_if_needed), empty, jnp.arange(_MOST_PANELS, dtype=dtype)
        )
        return jnp.where(self.resolves(step), jnp.hstack([first[:, None], rest]), math.nan)


def _filter_of(kernel: Any) -> Filter | None:
    if as_brownian(kernel):
        return Filter(kernel.variance, kernel.alpha)
    if as_family(kernel, Scaled):
        if (inner := _filter_of(kernel.kernel)) is None:
            return None
        return dataclasses.replace(inner, variance=kernel.factor * inner.variance)
    if any(as_family(kernel, family) for family in (Exponential, Matern32, Matern52)):
        nu, lengthscale = kernel.smoothness_index, kernel.lengthscale.ravel()[0]
        alpha = np.asarray(nu + 0.5, lengthscale.dtype)
        return Filter(kernel.variance, alpha, math.sqrt(2 * nu) / lengthscale)
    if as_family(kernel, FrequencyShifted):
        if (inner := _filter_of(kernel.kernel)) is None:
            return None
        spin = jnp.sum(kernel.spin) + (0 if inner.spin is None else inner.spin)
        return dataclasses.replace(inner, spin=spin)
    if as_family(kernel, Matern):
        own = {}
    elif as_family(kernel, OscillatoryMatern):
        own = {"spin": kernel.spin}
    elif as_family(kernel, SubdiffusiveMatern):
        own = {"differentiates": True}
    elif as_family(kernel, SuperdiffusiveMatern):
        own = {"beta": kernel.beta}
    elif as_family(kernel, OscillatorySubdiffusiveMatern):
        own = {"beta": kernel.beta, "differentiates": True}
        own |= {"spin": kernel.spin, "detuning": kernel.spin}
    else:
        return None
    return Filter(kernel.variance, kernel.alpha, kernel.damping.ravel()[0], **own)


def _checked(kernel: Kernel, name: str, value: Any) -> tuple[Kernel, Array]:
    Filter.of(kernel)
    array = as_finite(name, value)
    dtype = working_dtype(array)
    return with_dtype(kernel, dtype), jnp.asarray(array, dtype)


@jit(static_argnums=2)
def _impulse_response(kernel: Kernel, t: Array, normalised: bool) -> Array:
    own, after = Filter.with_gain(kernel, normalised), jnp.where(t > 0, t, 1)
    onset = jnp.where(own.order == 1, jnp.exp(own.log_gain), jnp.where(own.order < 1, jnp.inf, 0))
    before = jnp.where(t == 0, onset, 0) + 0 * own.log_gain
    return jnp.where(t > 0, own.envelope(after) * own.turn(after), before)


@jit(static_argnums=2)
def _frequency_response(kernel: Kernel, omega: Array, normalised: bool) -> Array:
    own = Filter.with_gain(kernel, normalised)
    u = omega if own.spin is None else omega - own.spin
    exponent, pole = own.log_gain, jnp.asarray(False)
    if own.is_damped:
        exponent -= own.alpha * jnp.log(own.damping + 1j * u)
    if own.has_long_tail:
        power = own.beta if own.is_damped else own.alpha
        exponent -= power * jnp.log(jnp.where(u == 0, 1, 1j * u))
        pole = (u == 0) & (power > 0) & ~jnp.isnan(own.log_gain)
    value = jnp.exp(exponent)
    if own.differentiates:
        removed = u if own.detuning is None else u + own.detuning
        value, pole = 1j * removed * value, pole & (removed != 0)
    return jnp.where(pole, jnp.inf, value)
