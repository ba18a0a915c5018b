"""A triangular transport map, under which a curved, skewed posterior is nearly a standard normal.

Coordinate `k` of the position is `m_k + exp(s_k) g_k(z_k)`. The shift `m_k` and the log-scale `s_k`
are regressions on the earlier entries of `z`, which straightens ridges and funnels, and
`g(z) = median + z + skew * (sqrt(1 + z^2) - 1)` gives each side its own width. NUTS then samples
`z`, with the Jacobian in its density, so a poor map costs time but causes no bias. See Parno &
Marzouk (2018) and Hoffman et al. (2019).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from jaxcov.core.promotion import standard_promotion
from jaxcov.inference.bayes.importance import WeightedSample

# Coordinates are logarithms, so ridges bend only along the widest few, which come first.
_NONLINEAR = 4
# The regressions bend at these values of `z`, and are linear or constant far beyond them.
_KNOTS = (-1.5, -0.5, 0.5, 1.5)
# Ridge penalties on the coefficients of the bends, in effective draws.
_SHIFT_PENALTY, _SCALE_PENALTY = 0.5, 10.0
# The skew matches quantiles this many standard deviations out. At its limit one side is four times
# as wide as the other.
_MATCHED, _LARGEST_SKEW = 1.75, 0.6
_SCORING_STEPS = 8


class Transport(NamedTuple):
    """The map from `z` to a position. Row `k` of a matrix weighs features of `z[:k]` alone."""

    ranks: Int[np.ndarray, " d"]
    """The entry of `z` that belongs to each coordinate of the position."""
    shifts: Float[np.ndarray, "d f"]
    log_scales: Float[np.ndarray, "d g"]
    medians: Float[np.ndarray, " d"]
    skews: Float[np.ndarray, " d"]

    @classmethod
    def identity(cls, size: int) -> "Transport":
        """The map that changes nothing."""
        shifts, log_scales = (np.zeros((size, len(f))) for f in _features(np.zeros(size), np))
        return cls(np.arange(size), shifts, log_scales, np.zeros(size), np.zeros(size))

    @classmethod
    def fit(cls, sample: WeightedSample) -> "Transport":
        """Fit one coordinate after another, each by heteroscedastic regression on those before."""
        counts = sample.weights * sample.ess
        # Draws of negligible weight lie far out, where they could overflow the regressions.
        positions, counts = sample.positions[counts > 1e-6], counts[counts > 1e-6]
        size = positions.shape[1]
        order = _widest_first(np.atleast_2d(np.cov(positions.T, aweights=counts)))
        transport, z = (
            cls.identity(size)._replace(ranks=np.argsort(order)),
            np.zeros_like(positions),
        )
        for k, values in enumerate(positions.T[order]):
            # The entries of z from k on are still zero, and so are their features.
            trends, steps = _features(z, np)
            shift, log_scale = _regression(trends, steps, values, counts, size)
            residuals = (values - trends @ shift) * np.exp(-steps @ log_scale)
            levels = ndtr([-_MATCHED, 0, _MATCHED])
            low, median, high = _quantiles(residuals, counts, levels)
            width = (high - low) / (2 * _MATCHED)
            skew = ((high + low) / 2 - median) / (width * _bend(_MATCHED, np))
            skew = np.clip(skew, -_LARGEST_SKEW, _LARGEST_SKEW)
            log_scale[0] += np.log(width)
            transport.shifts[k], transport.log_scales[k] = shift, log_scale
            transport.skews[k], transport.medians[k] = skew, median / width
            level = (residuals - median) / width + skew
            z[:, k] = (level - skew * np.sqrt(level**2 + 1 - skew**2)) / (1 - skew**2)
        return transport

    @standard_promotion
    def __call__(self, z: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The position, and the logarithm of the Jacobian's determinant. `z` may be a batch."""
        trends, steps = _features(z, xp)
        log_scales = (steps[..., None, :] * self.log_scales).sum(axis=-1)
        shifts = (trends[..., None, :] * self.shifts).sum(axis=-1)
        values = shifts + xp.exp(log_scales) * (self.medians + z + self.skews * _bend(z, xp))
        log_slopes = log_scales + xp.log(1 + self.skews * z / xp.sqrt(1 + z**2))
        return values[..., self.ranks], log_slopes.sum(axis=-1)

    def derivatives(self, z: Float[np.ndarray, "*n d"]) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian, and the gradient of its log-determinant, on the host."""
        # An imaginary step gives the derivative of an analytic function without cancellation.
        positions, log_jacobians = self(z[..., None, :] + 1e-20j * np.eye(z.shape[-1]), np)
        return 1e20 * positions.imag.swapaxes(-1, -2), 1e20 * log_jacobians.imag


def _bend(z: Any, xp: Any) -> Any:
    """A smooth `|z|` that is zero at zero."""
    return xp.sqrt(1 + z**2) - 1


def _features(z: Any, xp: Any) -> tuple[Any, Any]:
    """The regressors of the shifts and of the log-scales. All but the first are zero at `z = 0`.

    Those of the log-scales are bounded, so that the map cannot grow exponentially in the tails.
    """
    knots = np.array(_KNOTS)
    offsets, one = z[..., :_NONLINEAR, None] - knots, xp.ones_like(z[..., :1])
    bends = (_bend(offsets, xp) - _bend(knots, np)).reshape(*z.shape[:-1], -1)
    steps = (xp.tanh(offsets) + np.tanh(knots)).reshape(*z.shape[:-1], -1)
    return xp.concatenate([one, z, bends], axis=-1), xp.concatenate([one, steps], axis=-1)


def _regression(
    trends: np.ndarray, steps: np.ndarray, values: np.ndarray, counts: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a Gaussian's mean and log-scale, by penalised Fisher scoring."""
    # The constants and the linear terms get just enough penalty to keep unused ones at zero.
    shift_penalty = np.where(np.arange(trends.shape[1]) > size, _SHIFT_PENALTY, 1e-9)
    scale_penalty = np.where(np.arange(steps.shape[1]) > 0, _SCALE_PENALTY, 0.0)
    information = 2 * (steps.T * counts) @ steps + np.diag(scale_penalty)
    log_scale, mean = np.zeros(steps.shape[1]), np.average(values, weights=counts)
    for step in range(_SCORING_STEPS):
        precisions = np.exp(-2 * steps[:, 1:] @ log_scale[1:])
        weighted = trends.T * counts * precisions
        normal_matrix = weighted @ trends + np.diag(shift_penalty)
        shift = np.linalg.solve(normal_matrix, weighted @ (values - mean))
        squares = (values - mean - trends @ shift) ** 2 * precisions
        variance = np.average(squares, weights=counts)
        if step < _SCORING_STEPS - 1:
            score = steps.T @ (counts * (squares / variance - 1)) - scale_penalty * log_scale
            # Far from the optimum a full step of scoring can overshoot.
            log_scale += np.clip(np.linalg.solve(information, score), -0.3, 0.3)
    shift[0], log_scale[0] = shift[0] + mean, np.log(variance) / 2
    return shift, log_scale


def _widest_first(covariance: np.ndarray) -> list[int]:
    """The pivots of a Cholesky factorisation: each has the most variance given those before it."""
    order: list[int] = []
    for _ in covariance:
        variances = covariance.diagonal().copy()
        variances[order] = -np.inf
        order.append(pivot := int(variances.argmax()))
        covariance = covariance - np.outer(covariance[pivot], covariance[pivot]) / variances[pivot]
    return order


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(levels * weights.sum(), cumulative, values[order])
