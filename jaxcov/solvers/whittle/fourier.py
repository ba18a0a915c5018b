"""The Fourier coefficients of gridded data, and their covariance under the model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov.kernels.on_grid import differenced_covariance, unaliased_spectrum
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.fourier import (
    apply_blocks,
    blurred_spectrum,
    fourier,
    frequency_axes,
    overlap_of,
)
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.tapers import taper_weights, window_overlap
from jaxcov.numerics.xla.placement import varying_like
from jaxcov.solvers.base import Covariance, Data, Terms

Band = tuple[float, float] | None

# A band's edge that was computed as a Fourier frequency must keep it despite rounding.
_EDGE_SLACK = 1e-12


class FourierView:
    """The differencing, gaps, taper and band between data and the coefficients that are used.

    Arrays have an axis of outputs, then the grid's axes. If `half`, the data are real, and only
    the non-negative frequencies of the last axis are kept.
    """

    def __init__(
        self,
        covariance: Covariance,
        observed: Bool[Array, " n"] | None,
        window: Any,
        weights: Array | None,
        band: Band,
        orders: tuple[int, ...],
        debias: bool,
        half: bool,
    ) -> None:
        assert covariance.grid is not None
        self.grid, self.outputs = covariance.grid, covariance.kernel.outputs or 1
        self.orders, self.debias, self.half = orders, debias, half
        self.shape = tuple(np.subtract(self.grid.shape, orders).tolist())
        self.dtype, self._window = covariance.points.dtype, window
        self.band = jnp.asarray(
            in_band(band, self.shape, self.grid.spacing, covariance.complex_valued, half)
        )
        # A named window without gaps has a precomputed autocorrelation.
        self._is_named: Any = weights is None
        weights = taper_weights(window, weights, self.shape, self.dtype)
        self.taper = jnp.broadcast_to(weights, (self.outputs, *self.shape))
        self.observed_fraction: Any = 1.0
        """The fraction of values observed. It scales the likelihood to match the exact one."""
        if observed is not None:
            seen = self._on_grid(observed[:, None])[0]
            for axis, order in enumerate(orders, 1):
                for _ in range(order):
                    # A difference is observed only if both of its values are.
                    later = jax.lax.slice_in_dim(seen, 1, None, axis=axis)
                    seen = later & jax.lax.slice_in_dim(seen, 0, -1, axis=axis)
            weights = jnp.where(seen, weights, 0)
            energy = jnp.sum(weights * weights, tuple(range(1, seen.ndim)), keepdims=True)
            self.taper = weights / jnp.sqrt(jnp.where(energy > 0, energy, 1))
            self.observed_fraction = jnp.mean(seen, dtype=self.dtype)
            self._is_named = self._is_named and seen.all()

    def terms(self, covariance: Covariance, data: Data, hidden: float = 1.0) -> Terms:
        """The likelihood's terms. A trend that the filters remove gets the information `hidden`."""
        spectrum, used = self.spectrum(covariance)
        whitener, log_determinant = whitening(spectrum)
        weight = self.observed_fraction * jnp.where(used, self._multiplicity(), 0)
        p, coefficients = data.design.shape[1], self._coefficients(data.columns)
        if p:
            coefficients, unseen = self._without_hidden_trend(coefficients, p, weight)
        left = apply_blocks(whitener, coefficients)
        terms = Terms.of(
            self.outputs * jnp.sum(jnp.broadcast_to(weight, log_determinant.shape)),
            jnp.sum(weight * log_determinant),
            left.reshape(len(left), -1).T,
            (weight * left).reshape(len(left), -1).T,
            p,
        )
        terms = jax.tree.map(jnp.real, terms) if self.half else terms
        return terms._replace(information=terms.information + hidden * unseen) if p else terms

    def spectrum(
        self, covariance: Covariance, lags: Array | None = None
    ) -> tuple[Inexact[Array, "m m *k"], Array]:
        """The model of the periodogram, and where it is used. Elsewhere it is the identity.

        A caller that already has `lags(covariance)` may pass it.
        """
        used = self.band
        if self.debias:
            lags = self.lags(covariance) if lags is None else lags
            spectrum = blurred_spectrum(lags, self._overlap(), self.half)
        else:
            spectrum, regular = self._plain_spectrum(covariance)
            used &= regular
        return jnp.where(used, spectrum, self._identity()), used

    def lags(self, covariance: Covariance) -> Inexact[Array, "m m *lags"]:
        """The covariance of the differenced data at each lag."""
        nugget = self._nugget(covariance)
        return differenced_covariance(covariance.kernel, self.grid, self.orders, nugget)

    def _plain_spectrum(self, covariance: Covariance) -> tuple[Array, Array]:
        """The spectral density, and a mask of the frequencies at which it is usable.

        Differencing removes some. Frequency zero is dropped if the density there is 0 or infinite.
        """
        spacing = self.grid.spacing
        axes = frequency_axes(self.shape, spacing, self.half)
        density = unaliased_spectrum(covariance.kernel, axes, math.prod(spacing), self.dtype)
        gain = math.prod(
            jnp.asarray((2 * np.sin(omega * step / 2)) ** (2 * order), self.dtype)
            for omega, step, order in zip(axes, spacing, self.orders, strict=True)
        )
        origin = (0,) * len(axes)
        regular = jnp.asarray(gain > 0).at[origin].min(density[(0, 0, *origin)] != 0)
        noise = self._identity() * self._nugget(covariance).reshape(-1, *(1,) * len(axes))
        return gain * (density.real if self.outputs == 1 else density) + gain * noise, regular

    def _nugget(self, covariance: Covariance) -> Float[Array, " #m"]:
        """The noise variance of a coefficient. Variances per site give their tapered mean."""
        if len(covariance.noise) == 1:
            return covariance.noise[0]
        return jnp.sum(covariance.noise.T * self.taper.reshape(self.outputs, -1) ** 2, axis=1)

    def _overlap(self) -> Array:
        """The taper's autocorrelation at each lag."""

        def named() -> Array:
            table = window_overlap(self._window, self.shape, self.dtype)
            return jnp.broadcast_to(table, (self.outputs, self.outputs, *table.shape))

        def general() -> Array:
            return overlap_of(self.taper)

        if isinstance(self._is_named, bool):
            return named() if self._is_named else general()
        return jax.lax.cond(self._is_named, lambda: varying_like(named(), self.taper), general)

    def _coefficients(self, columns: Inexact[Array, "n c"]) -> Inexact[Array, "c m *k"]:
        values = self._on_grid(columns)
        for axis, order in enumerate(self.orders, 2):
            values = jnp.diff(values, order, axis)
        return fourier(self.taper * values, self.shape, self.half)

    def _without_hidden_trend(self, columns: Array, p: int, weight: Array) -> tuple[Array, Array]:
        """Project out the design's directions that the filters remove; also give that projector."""
        design = columns[:p].reshape(p, -1)
        weighted = (weight * columns[:p]).reshape(p, -1)
        gram = matmul(design.conj(), weighted.T) / math.prod(self.shape)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram.real if self.half else gram))
        # The design's columns have unit mean square, and so would `gram` if nothing were removed.
        rounding = 16 * jnp.finfo(self.dtype).eps
        hidden = values <= rounding * jnp.maximum(values[-1], rounding)
        projector = matmul(jnp.where(hidden, vectors, 0), vectors.conj().T)
        visible = design - matmul(projector.T, design)
        return columns.at[:p].set(visible.reshape(columns[:p].shape)), projector

    def _multiplicity(self) -> Array:
        """How often each frequency counts: twice if its negative was left out."""
        if not self.half:
            return jnp.ones((), self.dtype)
        index = jnp.arange(self.shape[-1] // 2 + 1)
        return jnp.where((index == 0) | (2 * index == self.shape[-1]), 1, 2).astype(self.dtype)

    def _identity(self) -> Array:
        blocks = jnp.eye(self.outputs, dtype=self.dtype)
        return blocks.reshape(blocks.shape + (1,) * len(self.shape))

    def _on_grid(self, columns: Array) -> Array:
        return jnp.moveaxis(columns.T.reshape(-1, *self.grid.shape, self.outputs), -1, 1)


def in_band(
    band: Band, shape: tuple[int, ...], spacing: tuple[float, ...], signed: bool, half: bool
) -> Any:
    """Which Fourier frequencies lie in `band`. Only a series can have a `signed` one."""
    if band is None:
        return True
    axes = frequency_axes(shape, spacing, half)
    omega = axes[0] if signed and len(shape) == 1 else np.sqrt(sum(axis * axis for axis in axes))
    slack = _EDGE_SLACK * np.abs(omega)
    return (omega + slack >= band[0]) & (omega - slack <= band[1])


def whitening(spectrum: Inexact[Array, "m m *k"]) -> tuple[Array, Float[Array, "*k"]]:
    """At each frequency, the inverse of the Cholesky factor, and the log-determinant."""
    if len(spectrum) == 1:
        whitener = 1 / jnp.sqrt(spectrum)
        return whitener, fast_log(spectrum[0, 0])
    factor = jnp.linalg.cholesky(jnp.moveaxis(spectrum, (0, 1), (-2, -1)))
    identity = jnp.broadcast_to(jnp.eye(len(spectrum), dtype=factor.dtype), factor.shape)
    whitener = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    log_determinant = 2 * jnp.sum(jnp.log(jnp.diagonal(factor, 0, -2, -1).real), axis=-1)
    return jnp.moveaxis(whitener, (-2, -1), (0, 1)), log_determinant
