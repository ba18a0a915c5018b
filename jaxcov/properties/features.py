"""Random Fourier features from a kernel's spectrum, by importance sampling.

The logarithm `t` of the wavenumber is drawn, one to a stratum, from a Student-t distribution with
two degrees of freedom and the spectrum's own mean and spread in `t`. Each wave is weighted by the
ratio of the spectrum to that density. The ratio is bounded, because these tails are heavier than
any power-law spectrum's, and every step is smooth in the kernel's parameters.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxcov.core.inputs import as_count, as_points, is_traced, working_dtype
from jaxcov.core.parameters import dtype_of, is_valid, with_dtype
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel, declared_dim, length_scales
from jaxcov.kernels.structure import (
    as_radial,
    cosine_frequency,
    factors,
    frequency_shift,
    has_spectrum,
    is_constant,
    variance_of,
)
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.linalg import matmul
from jaxcov.properties.common import prepared
from jaxcov.special.radial_wave import log_sphere_area

# By bits of precision: the range of t in which a spectrum is evaluated, so that w^8 cannot
# overflow. Beyond it the spectrum continues as a power law.
_REACH = {32: 10.0, 64: 36.0}
# The step in t of the grid on which the bulk of the spectrum is located. A narrower peak costs
# variance, but no bias.
_STEP = 0.05
# This ratio of the proposal's scale to the standard deviation suits a normal or Laplace shape.
_SCALE = 0.7
# A spectrum whose integral on that grid misses the variance by more than this share is refused.
_MISSING = 0.02


class _Waves(NamedTuple):
    """The sum of `amplitudes^2 exp(i (phases[a] - phases[b]))` has mean `k(x_a, x_b)`."""

    phases: Float[Array, "n waves"]
    amplitudes: Float[Array, " waves"]


@standard_promotion
def fourier_features(
    key: PRNGKeyArray, kernel: Kernel, X: Any, num_features: int
) -> Inexact[Array, "n num_features"]:
    """A random matrix `F` whose `F @ F.conj().T` is an unbiased estimate of `kernel(X)`.

    The error falls at least as `num_features^-1/2`. The same key gives the
    same features at any other `X`, and for a fixed key they are smooth in every parameter. Centre
    coordinates that lie far from zero.

    Args:
        key: Chooses the frequencies.
        kernel: A scalar kernel with a spectrum, `Constant`, `Cosine` or `Periodic`; or any sum,
            product or geometry of these. A complex kernel gives complex features.
        X: The points.
        num_features: The number of columns. For a real kernel it must be even: the cosines are
            followed by the sines.

    >>> from jaxcov import kernels
    >>> kernel = kernels.Matern(nu=0.8)
    >>> F = fourier_features(jax.random.key(0), kernel, [0.0, 0.5, 2.0], 2000)
    >>> bool(abs(F @ F.T - kernel([0.0, 0.5, 2.0])).max() < 0.01)
    True
    """
    prepared(kernel, "fourier_features")
    points = as_points("X", X)
    kernel.check_points(points)
    count, odd = divmod(as_count("num_features", num_features), 1 if kernel.complex_valued else 2)
    if odd:
        raise ValueError(f"num_features must be even for a real kernel, got {num_features}.")
    features = _features(key, kernel, points.astype(working_dtype(points)), count)
    if not is_traced(features) and np.isnan(features[0]).any():
        raise ValueError(
            f"The spectrum of {kernel!r} in {points.shape[1]} dimension(s) is not finite, or does "
            "not integrate to the variance; write any constant or periodic part as its own term."
        )
    return features


@jit(static_argnums=3)
def _features(key: PRNGKeyArray, kernel: Kernel, points: Array, count: int) -> Array:
    phases, amplitudes = _waves(key, with_dtype(kernel, points.dtype), points, count)
    amplitudes = amplitudes * jnp.where(is_valid(kernel), 1.0, math.nan)
    cos, sin = (amplitudes * part for part in cos_sin(phases))
    return cos + 1j * sin if kernel.complex_valued else jnp.concatenate([cos, sin], axis=1)


def _waves(key: PRNGKeyArray, kernel: Any, points: Array, count: int) -> _Waves:
    if (parts := factors(kernel))[0] is not kernel:
        return _of_product(key, parts, points, count)
    terms = kernel.additive_terms()
    if len(terms) > 1 or terms[0][1] is not kernel:
        return _of_sum(key, terms, points, count)
    if (shift := frequency_shift(kernel)) is not None:
        phases, amplitudes = _waves(key, shift[0], points, count)
        return _Waves(phases + matmul(points, shift[1].reshape(-1, 1)), amplitudes)
    inner, transformed = kernel.unwrap(points)
    if inner is not kernel:
        return _waves(key, inner, transformed, count)
    if (frequency := cosine_frequency(kernel)) is not None or is_constant(kernel):
        amplitudes = jnp.full(count, jnp.sqrt(variance_of(kernel, points.shape[1]) / count))
        if frequency is None:
            return _Waves(jnp.zeros((len(points), count), points.dtype), amplitudes)
        signs = (-1) ** (jnp.arange(count) + jax.random.bernoulli(key))
        return _Waves(frequency * points * signs[None].astype(points.dtype), amplitudes)
    if not (kernel.stationary and has_spectrum(kernel)):
        raise ValueError(
            f"fourier_features needs a stationary kernel with a spectrum, got {kernel!r}; leave "
            "this part out, and add its columns, or a nugget's noise, yourself."
        )
    return _of_spectrum(key, kernel, points, count)


def _of_sum(
    key: PRNGKeyArray, terms: list[tuple[Any, Kernel]], points: Array, count: int
) -> _Waves:
    if count < len(terms):
        raise ValueError(
            f"num_features leaves {count} wave(s) for a sum of {len(terms)} terms; raise it."
        )
    shares = [len(share) for share in np.array_split(range(count), len(terms))]
    keys = jax.random.split(key, len(terms)) if len(terms) > 1 else [key]
    waves = []
    for own_key, (weight, term), share in zip(keys, terms, shares, strict=True):
        phases, amplitudes = _waves(own_key, term, points, share)
        waves.append(_Waves(phases, weight**0.5 * amplitudes))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *waves)


def _of_product(key: PRNGKeyArray, parts: tuple[Kernel, ...], points: Array, count: int) -> _Waves:
    """Frequencies add. Each factor's are shuffled, or its strata would pair with the others'."""
    phases, amplitudes = _waves(jax.random.fold_in(key, 0), parts[0], points, count)
    for index, factor in enumerate(parts[1:], 1):
        own_key, order_key = jax.random.split(jax.random.fold_in(key, index))
        own, order = (
            _waves(own_key, factor, points, count),
            jax.random.permutation(order_key, count),
        )
        phases += own.phases[:, order]
        amplitudes *= own.amplitudes[order] * math.sqrt(count)
    return _Waves(phases, amplitudes)


def _of_spectrum(key: PRNGKeyArray, kernel: Any, points: Array, count: int) -> _Waves:
    dtype, radial = points.dtype, as_radial(kernel) is not None
    # In the kernel's own dimension its spectrum has a formula; the points are a slice of that.
    dim = (declared_dim(kernel) if radial else None) or points.shape[1]
    length = kernel.lengthscale if radial else _shortest_length(kernel)
    variance = kernel.variance if radial else variance_of(kernel, dim)
    edge = kernel.max_wavenumber if radial else None
    stratum_key, direction_key, far_key = jax.random.split(key, 3)
    directions = jax.random.normal(direction_key, (count, dim), dtype)
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)

    def wavenumber(t: Array) -> tuple[Array, Array | float]:
        """`w` and `d log w / dt`. With a band limit, `w` approaches it from below."""
        if edge is None:
            return jnp.exp(t), 1.0
        room = jax.nn.sigmoid(jnp.log(edge) - t)
        return jnp.exp(t) * room * (1 - 4 * jnp.finfo(dtype).eps), room

    def mass(t: Array, directions: Array) -> Array:
        """The share of the variance per unit of `t`, as if all directions were like these."""
        w, stretch = wavenumber(t)
        if radial:
            density = kernel.radial_spectrum(w, dim)
        else:
            density = kernel.spectral_density(w[:, None] * directions / length) / (
                variance * length**dim
            )
        # The volume is applied as two square roots, since it may overflow where the density is 0.
        log_volume = log_sphere_area(dim) + dim * jnp.log(w / (2 * math.pi))
        root = jnp.exp(jnp.minimum(log_volume / 2, 0.45 * math.log(jnp.finfo(dtype).max)))
        return density.real * root * root * stretch

    t, amplitudes = _sample(stratum_key, mass, directions, checked=radial)
    # Phases of higher frequencies would be lost to rounding. Any this high acts as white noise.
    highest = -2 / 3 * math.log(jnp.finfo(dtype).eps) + jax.random.uniform(far_key, (count,), dtype)
    w, _ = wavenumber(jnp.clip(t, -_REACH[64], highest))
    frequencies = w[:, None] * directions[:, : points.shape[1]] / length
    return _Waves(matmul(points, frequencies.T), jnp.sqrt(variance) * amplitudes)


def _shortest_length(kernel: Kernel) -> Array:
    """A scale that, unlike `typical_length`, moves with the lengthscale under differentiation."""
    return jnp.min(
        jnp.array([jnp.min(x) for x in length_scales(kernel)] or [1.0], dtype_of(kernel))
    )


def _sample(
    key: PRNGKeyArray, mass: Callable[[Array, Array], Array], directions: Array, checked: bool
) -> tuple[Array, Array]:
    """A draw of `t` for each direction, and the square root of its weight."""
    count, dtype = len(directions), directions.dtype
    reach = _REACH[jnp.finfo(dtype).bits]
    grid = jnp.linspace(-reach, reach, round(2 * reach / _STEP) + 1, dtype=dtype)
    raw = mass(grid, directions[np.arange(len(grid)) % count])
    # Rounding leaves a numerical spectrum slightly negative where it has decayed.
    on_grid = jnp.maximum(raw, 0)
    centre = jnp.average(grid, weights=on_grid)
    scale = _SCALE * jnp.sqrt(jnp.average(jnp.square(grid - centre), weights=on_grid) + _STEP**2)
    ends, rates = _tails(on_grid)

    # The probabilities below and above each draw are computed separately, or one could round to 0.
    offset = jax.random.uniform(key, (count,), dtype, minval=jnp.finfo(dtype).eps)
    strata = jnp.arange(count, dtype=dtype)
    below, above = (strata + offset) / count, (strata[::-1] + (1 - offset)) / count
    root = jnp.sqrt(2 * below * above)
    t = centre + scale * (below - above) / root
    inside = jnp.clip(t, -reach, reach)
    decay = jnp.where(t < 0, rates[0], rates[1]) * jnp.abs(t - inside)
    weights = mass(inside, directions) * scale / (root**3 * count)
    vanishes = weights < jnp.sqrt(jnp.finfo(dtype).tiny)  # The root's slope must stay finite.
    amplitudes = jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, weights)))

    even, odd = (
        2 * _STEP * part.sum() + jnp.sum(ends / rates) for part in (on_grid[::2], on_grid[1::2])
    )
    unresolved = jnp.abs(even - odd) > _MISSING / 2
    sound = (not checked) | unresolved | (jnp.abs((even + odd) / 2 - 1) < _MISSING)
    return t, amplitudes * jnp.exp(-decay / 2) * jnp.where(sound, 1.0, math.nan)


def _tails(on_grid: Array) -> tuple[Array, Array]:
    """The mass at each end of the on_grid, and the rate at which it falls from there in `t`."""
    steps = round(2 / _STEP)
    ends, inner = on_grid[np.array([0, -1])], on_grid[np.array([steps, -1 - steps])]
    # An end that does not decrease, or is this small, is a numerical transform's rounding error.
    falls = (ends < inner) & (ends > jnp.finfo(on_grid.dtype).eps ** 0.6)
    ratio = jnp.where(falls, inner, math.e**2) / jnp.where(falls, ends, 1)
    return ends, jnp.log(ratio) / 2
