"""The Spartan correlation without a cutoff, smooth in the rigidity through 2.

With `a = sqrt(2 + rigidity) / 2` and `p = sqrt(|rigidity - 2|) / 2`, it mixes two decays at the
rates `a -+ p` above rigidity 2, and `a -+ i p` below. Where they merge, `p` has no derivative, so
every formula has a form in `q = (rigidity - 2) / 4` alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxcov.kernels.markov import MarkovModel, combined, times_constant
from jaxcov.kernels.radial import Profile
from jaxcov.numerics.elementary import cos_sin, fast_log, power_series
from jaxcov.numerics.table import evaluator
from jaxcov.special.elementary import gamma_fractions

# Taylor coefficients in x^2: of cosh(x) and sinh(x) / x for x^2 <= 1, and of asinh(x) / x for
# x^2 <= 0.05. Each series is truncated where its terms fall below 1e-18.
_COSH = tuple(1 / math.factorial(2 * k) for k in range(10))
_SINH = tuple(1 / math.factorial(2 * k + 1) for k in range(10))
_COSH_REMAINDER = tuple(1 / math.factorial(2 * k + 4) for k in range(9))
_ASINH_RADIUS = 0.05
_ASINH = tuple(math.comb(2 * k, k) * (-0.25) ** k / (2 * k + 1) for k in range(14))

# In two dimensions the correlation is a difference of two Bessel functions. Between these
# rigidities they would cancel, and it is an integral instead. Below them it visibly oscillates.
_MERGED = (1.98, 10.0)
# The value of log (rate r)^2 at which exp(-rate r) has fallen to exp(-44), below rounding error.
_DECAYED = 7.6
# The correlation is 1 to rounding at the lower limits. The upper ones cover rigidities down to
# -2 + 1e-16 and up to 1e40.
_WAVE_LIMITS = (-60.0, 60.0)
_DECAY_LIMITS = (-60.0, 188.0)
# Terms of the series at small lags, where the fastest rate times the lag is at most 1.
_SMALL_LAG_TERMS = 20


class Roots(NamedTuple):
    """`a`, `q` and `p`. A `p` of zero is replaced by a tiny one, whose derivative is finite."""

    a: Array
    q: Array
    p: Array

    @classmethod
    def of(cls, rigidity: Array) -> "Roots":
        """The roots at this rigidity."""
        return cls._with_p(jnp.sqrt(2 + rigidity) / 2, (rigidity - 2) / 4)

    @classmethod
    def of_damping(cls, a: Array) -> "Roots":
        """The roots at this `a`, which keeps the digits of a weak damping as no rigidity can."""
        return cls._with_p(a, (a - 1) * (a + 1))

    @classmethod
    def _with_p(cls, a: Array, q: Array) -> "Roots":
        return cls(a, q, jnp.sqrt(jnp.where(q == 0, jnp.finfo(q.dtype).eps ** 2, jnp.abs(q))))

    @property
    def fastest(self) -> Array:
        """The modulus of the larger rate. The smaller is its reciprocal."""
        return jnp.where(self.q > 0, self.a + self.p, 1)

    @property
    def angle_ratio(self) -> Array:
        """`asinh(p) / p` above rigidity 2, and `asin(p) / p` below."""
        near = jnp.abs(self.q) < _ASINH_RADIUS
        p = jnp.where(near, 1, self.p)
        angle = jnp.where(self.q > 0, jnp.log(self.a + p), jnp.arctan2(p, self.a))
        return jnp.where(near, power_series(_ASINH, jnp.where(near, self.q, 0)), angle / p)


def characteristic_polynomial(rigidity: Array, square: Array) -> Array:
    """`1 + rigidity w^2 + w^4` at `square = w^2`, as a sum of positive terms."""
    return jnp.square(1 - square) + (rigidity + 2) * square


def mass(rigidity: Array, dim: int) -> Array:
    """The integral of `w^(dim - 1)` over the characteristic polynomial."""
    roots = Roots.of(rigidity)
    return roots.angle_ratio / (2 * roots.a) if dim == 2 else math.pi / (4 * roots.a)


def fractional_mass(rigidity: Array, power: Array) -> Array:
    """The integral of `w^(power - 1)` over the characteristic polynomial, for `0 < power < 4`.

    It is `pi sinh(s t) / (2 sin(pi s) sinh(t))` with `s = power / 2 - 1` and `rigidity = 2 cosh t`.
    """
    roots, s = Roots.of(rigidity), power / 2 - 1
    square = (2 * s * roots.angle_ratio) ** 2 * roots.q
    return mass(rigidity, 2) * _sinhc(square) / _sinhc(-((math.pi * s) ** 2))


def _sinhc(square: Array) -> Array:
    """`sinh(x) / x` as a function of `x^2`, which may be negative."""
    near = jnp.abs(square) < 1
    x = jnp.sqrt(jnp.abs(jnp.where(near, 1, square)))
    away = jnp.where(square > 0, jnp.sinh(x), jnp.sin(x)) / x
    return jnp.where(near, power_series(_SINH, jnp.where(near, square, 0)), away)


def profile(rigidity: Array, dim: int, size: int) -> Profile:
    """The `Profile`, set up for about `size` evaluations."""
    plane = two_rate_function(rigidity, size, _amplitude, _monotone) if dim == 2 else None
    return _profile(Roots.of(rigidity), dim, plane, rigidity)


def line_profile(roots: Roots) -> Profile:
    """The `Profile` in one dimension, which is that of a damped oscillator."""
    return _profile(roots, 1)


def oscillator_model(variance: Any, damping: Any, time: Any) -> MarkovModel:
    """The kernel in one dimension, with `a = damping` and `r = h / time`.

    The state is the field and its derivative in `r`, which are independent and of equal variance.
    """
    units = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])

    def evolve(lag: Array) -> tuple[Array, Array]:
        roots, r = Roots.of_damping(jnp.asarray(damping)), lag / jnp.reshape(time, ())
        even, odd = damped(roots, r)
        slope, y, z = roots.a * r * odd, 2 * roots.a * r, 4 * roots.q * r * r
        # The variance that a short step adds to the field is of third order in r. The terms of
        # lower order cancel, so they are left out of its series.
        near = jnp.abs(z) < 1
        z = jnp.where(near, z, 0)
        higher = power_series(_SINH[1:], z) + y * power_series(_COSH_REMAINDER, z)
        first, _, third = gamma_fractions(3, y)
        added = jnp.where(
            near, third - jnp.exp(-y) * y * z * higher, first - 2 * slope * (even + slope)
        )
        transition = combined([even + slope, r * odd, even - slope], units * [[1, 1], [-1, 1]])
        disturbance = combined([added, 2 * slope * r * odd, added + 4 * even * slope], units)
        return transition, variance * disturbance

    return MarkovModel(times_constant(variance, np.eye(2)), evolve)


def _profile(
    roots: Roots, dim: int, plane: Callable[[Array], Array] | None = None, rigidity: Any = None
) -> Profile:
    scale = jax.lax.stop_gradient(roots.fastest)
    small_lag = _plane_series(rigidity, scale) if dim == 2 else _odd_series(roots.a, scale, dim)

    def evaluate(square: Array) -> tuple[Array, Array]:
        r = jnp.sqrt(square)
        if plane is not None:
            correlation = plane(square)
        else:
            even, odd = damped(roots, r)
            correlation = even + roots.a * r * odd if dim == 1 else odd
        small = r * scale < 1
        x = jnp.where(small, r * scale, 1)
        drop = jnp.polyval(small_lag[0], x)
        if plane is not None:
            drop += jnp.polyval(small_lag[1], x) * fast_log(x)
        return correlation, jnp.where(small, drop, 1 - correlation)

    return evaluate


def damped(roots: Roots, r: Array) -> tuple[Array, Array]:
    """`exp(-a r)` times `cosh(p r)` and times `sinh(p r) / (p r)`, circular below rigidity 2."""
    x = roots.q * r * r
    near = jnp.abs(x) < 1
    split = ~near & (roots.q > 0)
    x, phase = jnp.where(near, x, 0), jnp.where(near, 1, roots.p * r)
    decay = jnp.exp(-r * jnp.where(split, 1 / roots.fastest, roots.a))
    fast = jnp.exp(-2 * phase) / 2
    cos, sin = cos_sin(phase)
    even = jnp.where(near, power_series(_COSH, x), jnp.where(split, 0.5 + fast, cos))
    odd = jnp.where(near, power_series(_SINH, x), jnp.where(split, 0.5 - fast, sin) / phase)
    return decay * even, decay * odd


def two_rate_function(
    rigidity: Array,
    size: int,
    amplitude: Callable[[Array, Array], Array],
    monotone: Callable[[Array, Array], Array],
    growth: float = 0,
) -> Callable[[Array], Array]:
    """A tabulated function of the squared distance that mixes the two decays.

    Where it oscillates it is `Im[exp(-(a - i p) r) amplitude(rigidity, log r^2)] (1 + r)^growth`,
    and elsewhere `monotone(rigidity, log r)`.
    """
    dtype, oscillates = rigidity.dtype, rigidity < _MERGED[0]
    low, high = jnp.where(oscillates, rigidity, 0), jnp.where(oscillates, 2, rigidity)
    imaginary, real, by_side = _for_tables(amplitude, monotone)
    of_cos, of_sin = (evaluator(part, low, size, dtype, _WAVE_LIMITS) for part in (imaginary, real))
    of_side = evaluator(by_side, high, size, dtype, _DECAY_LIMITS)
    roots, shift = Roots.of(low), _log_separation(high)

    def wave(square: Array) -> Array:
        r, u = jnp.sqrt(square), fast_log(square)
        cos, sin = cos_sin(roots.p * r)
        rise = growth * fast_log(1 + r) if growth else 0
        return jnp.exp(rise - roots.a * r) * (of_cos(u) * cos + of_sin(u) * sin)

    def decay(square: Array) -> Array:
        # A table is finest near zero, and the two scales can be far apart. So each side of zero
        # starts where one of the two terms has decayed, and runs towards smaller distances.
        u = fast_log(square)
        fast, slow = u + (shift - _DECAYED), (shift + _DECAYED) - u
        return jnp.where(slow > 0, of_side(jnp.where(fast < 0, fast, jnp.abs(slow))), 0)

    return lambda square: jax.lax.cond(oscillates, wave, decay, square)


@functools.cache  # Tables of the same function share their compiled code.
def _for_tables(amplitude: Callable[..., Array], monotone: Callable[..., Array]) -> tuple[Any, ...]:
    def by_side(rigidity: Array, v: Array) -> Array:
        shift = _log_separation(rigidity)
        return monotone(rigidity, jnp.where(v < 0, v - shift + _DECAYED, shift + _DECAYED - v) / 2)

    return (lambda eta, u: amplitude(eta, u).imag), (lambda eta, u: amplitude(eta, u).real), by_side


def _log_separation(rigidity: Array) -> Array:
    """The log of the ratio of the two rates. It only places the table, so it has no derivative."""
    return 2 * jnp.log(Roots.of(jax.lax.stop_gradient(rigidity)).fastest)


def _amplitude(rigidity: Array, u: Array) -> Array:
    """`exp(x) K_0(x)` at `|x| = exp(u / 2)` in the direction of a root, over the normalisation."""
    roots = Roots.of(rigidity)
    angle = roots.p * roots.angle_ratio
    return _scaled_k0(u / 2 - 1j * angle) / angle


def _monotone(rigidity: Array, log_r: Array) -> Array:
    """The correlation in the plane, where it does not oscillate."""
    split = rigidity > _MERGED[1]
    merged = _merged(Roots.of(jnp.where(split, 2, rigidity)), jnp.exp(log_r))
    log_rate = jnp.log(Roots.of(jnp.where(split, rigidity, _MERGED[1])).fastest)
    log_x = jnp.stack([log_r - log_rate, log_r + log_rate])
    slow, fast = _scaled_k0(log_x) * jnp.exp(-jnp.exp(log_x))
    return jnp.where(split, (slow - fast) / (2 * log_rate), merged)


def _scaled_k0(log_x: Array) -> Array:
    """`exp(x) K_0(x)` in the right half-plane: DLMF 10.31.2 to modulus 2, then 10.32.8."""
    near = log_x.real < math.log(2)
    log_half = jnp.where(near, log_x, 0) - math.log(2)
    k = np.arange(14)  # The next term is 1 / 14!^2.
    terms = jnp.exp(2 * log_half[..., None] * k.astype(log_x.real.dtype))
    weights = scipy.special.factorial(k) ** -2
    digammas = (weights * scipy.special.digamma(k + 1)).astype(log_x.dtype)
    series = jnp.sum(terms * (digammas - weights.astype(log_x.dtype) * log_half[..., None]), -1)
    # The branch points are at least sqrt(2) from the axis, so this step leaves exp(-37).
    step = 0.24
    t = (step * (np.arange(26) + 0.5)).astype(log_x.real.dtype)
    x = jnp.exp(jnp.where(near, 1, log_x))[..., None]
    integral = 2 * step * jnp.sum(np.exp(-t * t) / jnp.sqrt(t * t + 2 * x), axis=-1)
    return jnp.where(near, series * jnp.exp(2 * jnp.exp(log_half)), integral)


def _merged(roots: Roots, r: Array) -> Array:
    """The correlation in the plane, as the integral of the one in space along a line."""
    # Below this lag the correlation is 1 to rounding. The nodes extend until the slowest decay,
    # whose rate is 0.32, has fallen by exp(-40).
    r = jnp.where(r < 1e-9, 1e-9, r)
    nodes = 112
    step = jax.lax.stop_gradient(jnp.arccosh(1 + 125 / jnp.minimum(r, 1e3)) / nodes)
    distance = r[..., None] * jnp.cosh(step[..., None] * (jnp.arange(nodes, dtype=r.dtype) + 0.5))
    return step * jnp.sum(distance * damped(roots, distance)[1], axis=-1) / roots.angle_ratio


def _odd_series(a: Array, scale: Array, dim: int) -> tuple[Array, ...]:
    """One minus the correlation in powers of `scale * r`, highest first, for `dim` 1 or 3.

    The correlation, times `r` in three dimensions, solves `y'' + 2 a y' + y = 0`.
    """

    def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        following = -(2 * a / scale * (k + 1) * pair[1] + pair[0] / scale**2) / ((k + 1) * (k + 2))
        return (pair[1], following), following

    one, zero = jnp.ones_like(a), jnp.zeros_like(a)
    powers = jnp.arange(_SMALL_LAG_TERMS, dtype=a.dtype)
    _, series = jax.lax.scan(step, (one, zero) if dim == 1 else (zero, one), powers)
    return (jnp.pad(-series[::-1], (0, 2 if dim == 1 else 1)),)


def _plane_series(rigidity: Array, scale: Array) -> tuple[Array, ...]:
    """One minus the correlation in powers of `x = scale * r`, and the same times `log x`.

    The series of `K_0`, differenced between the two roots, has Chebyshev polynomials `T_k` and
    `U_(k-1)` of half the rigidity for coefficients.
    """

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        following = (rigidity * pair[1] - pair[0] / scale**2) / scale**2
        return (pair[1], following), pair[1]

    one = jnp.ones_like(rigidity)
    start = (jnp.stack([one, 0 * one]), jnp.stack([rigidity / 2, one]) / scale**2)
    k = np.arange(1, _SMALL_LAG_TERMS // 2 + 1)
    first_kind, second_kind = jax.lax.scan(step, start, length=len(k))[1].T
    weights = (-(4.0**-k) / scipy.special.factorial(k) ** 2).astype(rigidity.dtype)
    logarithmic = weights * second_kind / mass(rigidity, 2)
    offset = jnp.log(2 * scale) + scipy.special.digamma(k + 1).astype(rigidity.dtype)
    in_squares = (weights * first_kind - logarithmic * offset, logarithmic)
    return tuple(jnp.zeros(2 * len(k) + 1, one.dtype).at[-1 - 2 * k].set(c) for c in in_squares)
