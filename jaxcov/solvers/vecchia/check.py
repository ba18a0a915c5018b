"""How far estimates would move with more neighbours, from a sample of sites, on the host.

The score of the likelihood is a sum over sites. Conditioning each on more neighbours changes its
part, and one Newton step turns the sum of those changes into a shift of the estimates.

Sites are sampled in windows: a few hundred that are close in space and in the order, with all their
neighbours. One factorisation conditions each on every earlier site of its window, which is many
times its own set. The order is cut into bands that grow geometrically, each sampled by itself,
since the few early sites alone span the long distances.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.linalg import cholesky, solve_triangular

from jaxcov.core.order import inverse
from jaxcov.numerics.xla.threads import blas_threads_for
from jaxcov.solvers.types import Trial
from jaxcov.solvers.vecchia import host
from jaxcov.solvers.vecchia.layout import Layout, clusters, sets_of
from jaxcov.solvers.vecchia.search import NO_SITE

# The first band, which is one window and exact, has this many values. Each band ends this many
# times later than the last.
_FIRST_BAND, _GROWTH = 750, 4
# A later window has this many values of its own, or fewer if it would then pass this many in all.
_OWN_VALUES, _LARGEST_WINDOW = 400, 1200
# Every band gets a window, and there is one more for each of this many sites. If the sample hints
# at a shift there may be this many times as many.
_SITES_PER_WINDOW, _EXTENSION = 10_000, 4
# A sum this many sampling errors from zero hints at a shift, and this many shows one.
_HINT, _EVIDENCE = 1.75, 3.0
# Entries in the matrices of the sets that are factorised at a time: 4 MB.
_ENTRIES = 2**19


class _Band:
    """A run of the order: its windows in a random sequence, and the changes found so far."""

    def __init__(self, groups: list[np.ndarray], replicates: int) -> None:
        self.groups, self.population = groups, sum(map(len, groups)) * replicates
        self.waiting = list(np.random.default_rng(0).permutation(len(groups) * replicates))
        self.changes: list[np.ndarray] = []

    def estimates(self) -> Float[np.ndarray, "3 q"]:
        """The sum of all the changes, its sampling variance, and the sum of their squares."""
        changes = np.concatenate(self.changes)
        factor, squares = self.population / len(changes), np.sum(changes**2, axis=0)
        return factor * np.array([changes.sum(axis=0), (factor - 1) * squares, squares])


def shifts(
    layout: Layout,
    coordinates: Float[np.ndarray, "n e"],
    trials: Sequence[Trial],
    response: Float[np.ndarray, "q k"],
) -> Float[np.ndarray, " q"]:
    """`Solver.approximation_error`, with windows that are compact in these `coordinates`."""
    order, missing = np.asarray(layout.order), np.isnan(trials[0].residuals)
    positions, densities = inverse(order), _Densities(trials)
    # Replicates with gaps of their own need matrices of their own, so each is sampled by itself.
    replicates = 1 if (missing == missing[:, :1]).all() else missing.shape[1]
    order = order[~missing.reshape(len(order), -1).all(axis=1)[order]]
    bands = [
        _Band(groups, replicates)
        for groups in _bands(layout, order, coordinates, densities.outputs)
    ]

    def sample(band: _Band) -> None:
        replicate, group = divmod(band.waiting.pop(), len(band.groups))
        columns = slice(None) if replicates == 1 else slice(replicate, replicate + 1)
        sets = sets_of(layout, band.groups[group])
        with blas_threads_for(len(sets)):
            gains = densities.gains(sets, positions, columns)
        band.changes.append((gains[1:] - gains[0]).T @ response.T)

    usual = len(bands) + len(order) // _SITES_PER_WINDOW
    for band in bands:
        sample(band)
    while True:
        estimates = np.array([band.estimates() for band in bands])
        total, variance, scatter = np.abs(estimates.sum(axis=0))
        error, count = np.sqrt(variance), sum(len(band.changes) for band in bands)
        if not np.isfinite(estimates).all():
            return np.full(len(response), np.nan)
        is_clear = np.all(total + _HINT * error < 1) or np.any(total - 2 * _EVIDENCE * error > 1)
        is_suspect = np.any((total > np.maximum(_HINT * error, 1)) | (scatter > 0.5))
        if is_clear or not error.any() or count >= usual * (_EXTENSION if is_suspect else 1):
            return _likely_size(total, error, scatter)
        sample(bands[np.argmax(estimates[:, 1].sum(axis=1) / [len(b.changes) for b in bands])])


def _bands(
    layout: Layout, order: np.ndarray, coordinates: np.ndarray, outputs: int
) -> list[list[np.ndarray]]:
    """For each band of the order, the own sites of each window."""
    width = layout.blocks.sets.shape[2]
    start = max(_FIRST_BAND // outputs, 3 * width)
    bands, most = [[order[:start]]], max(_LARGEST_WINDOW // outputs, 4 * width)
    while start < len(order):
        # A short remainder joins the band before it.
        stop = start * _GROWTH if 2 * start * _GROWTH < len(order) else len(order)
        sites, size = order[start:stop], max(_OWN_VALUES // outputs, 1)
        while True:
            groups = [sites[x] for x in clusters(coordinates[sites], math.ceil(len(sites) / size))]
            if len(np.unique(sets_of(layout, groups[len(groups) // 2]))) <= most:
                break
            size = math.ceil(size / 2)
        bands.append(groups)
        start = stop
    return bands


def _likely_size(total: np.ndarray, error: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The root mean square of a sum, given its estimate and that estimate's sampling error.

    If the model is right each change has a mean of zero, so the sum has the variance `scatter`,
    and the estimate is mostly sampling error. A model that is wrong adds a drift, which counts as
    far as the sample shows it.
    """
    prior = np.maximum(scatter, total**2 - (_EVIDENCE * error) ** 2)
    trust = prior / np.maximum(prior + error**2, np.finfo(float).tiny)
    return np.sqrt((trust * total) ** 2 + trust * error**2)


class _Densities:
    """The conditional log-densities of sites under several trials, which share their sites."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        first = trials[0].covariance
        self.trials, self.outputs = trials, first.kernel.outputs or 1
        self.axes, self.parts = host.axes_of(np.asarray(first.points)), 1 + first.complex_valued
        self.evaluators = [host.Evaluator(trial.covariance.kernel, self.axes) for trial in trials]

    def gains(
        self, sets: Int[np.ndarray, "b k"], positions: Int[np.ndarray, " n"], columns: slice
    ) -> Float[np.ndarray, "trials b"]:
        """What each set's last site gains from all the earlier sites of all the sets."""
        window = np.unique(sets[sets != NO_SITE])
        window = window[np.argsort(positions[window])]
        # Padding, which comes first in a set, gets leading rows of the identity.
        width, outputs = sets.shape[1], self.outputs
        places = np.searchsorted(positions[window], positions[sets]) + width
        places = np.where(sets == NO_SITE, np.arange(width), places)
        rows = (places[..., None] * outputs + np.arange(outputs)).reshape(len(sets), -1)
        lower, points = np.tri(len(window), dtype=bool), self.axes.take(window, axis=1)
        ends = (points.take(end, axis=1) for end in np.nonzero(lower))
        pairs, gains = self.evaluators[0].packed(*ends), []
        size = max(_ENTRIES // rows.shape[1] ** 2, 1)
        for (covariance, residuals), evaluator in zip(self.trials, self.evaluators, strict=True):
            values = np.reshape(residuals, (len(positions), outputs, -1))[window, :, columns]
            noise = np.broadcast_to(covariance.noise, (len(positions), outputs))[window]
            matrix, values = _padded(evaluator.at(pairs), lower, noise, values, width)
            factor = cholesky(matrix, lower=True, check_finite=False)
            white = solve_triangular(factor, values, lower=True, check_finite=False)
            wide = _log_densities(factor.diagonal(), white)[rows[:, -outputs:]]
            parts = np.split(rows, range(size, len(rows), size))
            narrow = np.concatenate([_given_sets(matrix, values, part) for part in parts])
            gains.append(np.sum(wide - narrow[:, -outputs:], axis=1))
        return self.parts * np.array(gains)


def _padded(
    blocks: np.ndarray, lower: np.ndarray, noise: np.ndarray, values: np.ndarray, padding: int
) -> tuple[Inexact[np.ndarray, "n n"], Inexact[np.ndarray, "n r"]]:
    """The lower triangle of a window's matrix, and its values, after some absent sites."""
    size, outputs = len(values) + padding, values.shape[1]
    matrix = np.zeros((size, size, *blocks.shape[1:]), blocks.dtype)
    matrix[padding:, padding:][lower] = blocks
    if matrix.ndim > 2:
        matrix = matrix.swapaxes(1, 2).reshape(size * outputs, -1)
    values = np.pad(values, ((padding, 0), (0, 0), (0, 0)), constant_values=np.nan)
    values = values.reshape(len(matrix), -1)
    absent = np.isnan(values[:, 0])
    matrix[absent], matrix[:, absent], values[absent] = 0, 0, 0
    noise = np.pad(noise.ravel(), (padding * outputs, 0))
    matrix[np.diag_indices(len(matrix))] += np.where(absent, 1, noise)
    return matrix, values


def _given_sets(matrix: np.ndarray, values: np.ndarray, rows: Int[np.ndarray, "b k"]) -> np.ndarray:
    """The log-density of each value of each set, given those before it in the set."""
    factors = np.linalg.cholesky(matrix.take(rows[:, :, None] * len(matrix) + rows[:, None]))
    white, pivots = values[rows].astype(np.result_type(values, matrix)), factors.diagonal(0, 1, 2)
    for i in range(rows.shape[1]):  # NumPy has no batched triangular solve.
        white[:, i] -= (factors[:, i, None, :i] @ white[:, :i])[:, 0]
        white[:, i] /= pivots[:, i, None]
    return _log_densities(pivots, white)


def _log_densities(pivots: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Those of real values, summed over replicates, without their constant."""
    return -white.shape[-1] * np.log(pivots.real) - np.sum(np.abs(white) ** 2, axis=-1) / 2
