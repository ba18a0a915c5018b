"""Choosing neighbours from the covariance, for kernels whose best predictors are not the nearest.

A site's candidates are its nearest earlier sites, and the most correlated ones that a few hops
along the sets already chosen reach. From those it repeatedly takes the one that most lowers its
conditional variance (Huan et al. 2023, Sparse Cholesky factorization by greedy conditional
selection). The work for each site does not grow with their number.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxcov.kernels.base import Kernel
from jaxcov.solvers.vecchia import host
from jaxcov.solvers.vecchia.search import NO_SITE

# For each neighbour wanted, the candidates are this many nearest sites and this many correlated.
NEAREST, _CORRELATED = 3, 5
# Each hop starts from the most correlated few of the sites that the last one reached.
_HOPS, _BEAM = 4, 4
# Random candidates find correlations that no chosen set leads to yet.
_RANDOM = 64
# Candidates that would remove less than this share of the variance yield to the nearest, which
# keeps the sets useful if the parameters then change.
_NEGLIGIBLE = 1e-4
# What stands for a variance of zero, as at the origin of a Brownian motion, in divisions.
_LEAST_VARIANCE = 1e-250


class Guide(NamedTuple):
    """The concrete covariance for which neighbours were chosen."""

    kernel: Kernel
    noise: Float[np.ndarray, "#sites #outputs"]


class Field(NamedTuple):
    """A guide at numbered sites. Several outputs count as the sum of their covariances."""

    guide: Guide
    evaluator: host.Evaluator
    axes: Float[np.ndarray, "d n"]
    variances: Float[np.ndarray, " n"]
    """With the noise."""

    @classmethod
    def of(cls, guide: Guide, points: Float[np.ndarray, "n d"]) -> "Field":
        """The field at sites in the order of `points`, which is that of the guide's noise."""
        axes = host.axes_of(points)
        field = cls(guide, host.Evaluator(guide.kernel, axes), axes, np.zeros(0))
        noise = np.broadcast_to(guide.noise, (len(points), guide.kernel.outputs or 1)).sum(axis=1)
        # A nugget at half the digits keeps rounding from passing for information. It serves the
        # choice alone, and never enters a likelihood.
        signal = field.between(axes, axes).real * (1 + float(np.finfo(axes.dtype).eps) ** 0.5)
        return field._replace(variances=np.maximum(signal + noise, _LEAST_VARIANCE))

    def at(self, sites: Int[np.ndarray, " m"]) -> "Field":
        """The field with these sites, renumbered."""
        return self._replace(axes=self.points(sites), variances=self.variances[sites])

    def points(self, sites: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "d *shape"]:
        """The coordinates of some sites."""
        return self.axes.take(sites, axis=1)

    def between(self, left: np.ndarray, right: np.ndarray) -> Inexact[np.ndarray, "*shape"]:
        """The covariances of pairs of `points`, without noise."""
        values = self.evaluator(left, right)
        return np.trace(values, axis1=-2, axis2=-1) if self.guide.kernel.outputs else values


class Choice(NamedTuple):
    """Sets of neighbours, best first, and the variance that each leaves."""

    sets: Int[np.ndarray, "b count"]
    variances: Float[np.ndarray, " b"]


class Search:
    """The choice of neighbours, through links from each site to its set and to sites that chose it.

    `sets` are the first links: for each of the field's first sites, some earlier ones.
    """

    def __init__(self, field: Field, sets: Int[np.ndarray, "n m"], seed: int) -> None:
        self.field, self.rng = field, np.random.default_rng(seed)
        self.sets = np.array(sets, np.int32)
        self.followers = np.full((len(sets) + 1, sets.shape[1]), NO_SITE, np.int32)

    def link(self, sites: Int[np.ndarray, " b"], sets: Int[np.ndarray, "b m"]) -> None:
        """Record the sets of some sites."""
        self.sets[sites] = sets
        self.followers[sets, np.arange(sets.shape[1])] = sites[:, None]  # Padding has the last row.

    def choose(
        self,
        sites: Int[np.ndarray, " b"],
        nearest: Int[np.ndarray, "b k"],
        count: int,
        relink: bool = False,
    ) -> Choice:
        """`count` linked sites before each of `sites`, given the `nearest` such."""
        width, found = nearest.shape[1] + _CORRELATED * count, []
        size = max(host.PAIRS // width, 1)
        for start in range(0, len(sites), size):
            own, near = sites[start : start + size], nearest[start : start + size]
            pool = np.hstack([near, self._correlated(own, near, _CORRELATED * count)])
            found.append(best_of(self.field, own, pool, count))
            if relink:
                self.link(own, found[-1].sets)
        return Choice(*map(np.concatenate, zip(*found, strict=True)))

    def _correlated(self, sites: np.ndarray, nearest: np.ndarray, count: int) -> np.ndarray:
        """The most correlated earlier sites that the hops reach, besides the nearest."""
        limits = np.minimum(sites, len(self.sets))[:, None]
        random = (self.rng.random((len(sites), _RANDOM)) * limits).astype(np.int32)
        known, scores = nearest[:, :0], np.zeros((len(sites), 0))
        reached = np.hstack([nearest, random])
        for hop in range(_HOPS + 1):
            reached = unseen(known, np.where(reached < limits, reached, NO_SITE))
            ends = self.field.points(reached), self.field.points(sites[:, None])
            squares = _squared(self.field.between(*ends))
            own = np.where(reached == NO_SITE, -1, squares / self.field.variances[reached])
            known, scores = np.hstack([known, reached]), np.hstack([scores, own])
            if hop < _HOPS:
                beam = _highest(reached, own, _BEAM)
                reached = np.hstack([self.sets[beam], self.followers[beam]]).reshape(len(sites), -1)
        skipped = nearest.shape[1]
        return _highest(known[:, skipped:], scores[:, skipped:], count)


def neighbours(
    field: Field, nearest: Int[np.ndarray, "n k"], count: int, seed: int
) -> Int[np.ndarray, "n count"]:
    """For each site, `count` earlier ones, given the `nearest` such."""
    search = Search(field, nearest[:, :count], seed)
    return search.choose(np.arange(len(nearest)), nearest, count, relink=True).sets


def best_of(
    field: Field, sites: Int[np.ndarray, " b"], pool: Int[np.ndarray, "b c"], count: int
) -> Choice:
    """The greedy choice from distinct candidates, by a partial Cholesky factorisation of theirs."""
    rows, free, points = np.arange(len(sites)), pool != NO_SITE, field.points(pool)
    cross = field.between(points, field.points(sites[:, None]))
    own, left = field.variances[sites], field.variances[pool]
    floors = np.finfo(float).eps * own, np.finfo(float).eps * left
    factor = np.empty((len(sites), count, pool.shape[1]), cross.dtype)
    bonus = np.where(free, np.linspace(_NEGLIGIBLE, 0, pool.shape[1]), -np.inf)
    sets = np.empty((len(sites), count), np.int32)
    for step in range(count):
        gains = _squared(cross) / left
        best = rows, np.argmax(gains + own[:, None] * bonus, axis=1)
        usable = bonus[best] >= 0
        sets[:, step], bonus[best] = np.where(usable, pool[best], NO_SITE), -np.inf
        column = field.between(points, field.points(pool[best][:, None]))
        column -= (factor[rows, None, :step, best[1]].conj() @ factor[:, :step])[:, 0]
        scale = (usable / np.sqrt(left[best]))[:, None]
        column = np.multiply(column, scale, out=factor[:, step])
        own = np.maximum(own - usable * gains[best], floors[0])
        cross -= column * (cross[best][:, None] * scale)
        np.maximum(left - _squared(column), floors[1], out=left)
    return Choice(sets, own)


def unseen(known: Int[np.ndarray, "b j"], new: Int[np.ndarray, "b k"]) -> Int[np.ndarray, "b k"]:
    """`new`, with `NO_SITE` for each entry that is `known` or has come earlier in its row."""
    both = np.hstack([known, new]).astype(np.int64)
    bits = both.shape[1].bit_length()
    # Each entry carries its column in its low bits, since a sort is far quicker than an argsort.
    keys = np.sort((both << bits) + np.arange(both.shape[1]), axis=1)
    rows, places = np.nonzero(keys[:, 1:] >> bits == keys[:, :-1] >> bits)
    both[rows, keys[rows, places + 1] & (2**bits - 1)] = NO_SITE
    return both[:, known.shape[1] :].astype(np.int32)


def _highest(sites: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    count = min(count, sites.shape[1])
    return np.take_along_axis(sites, np.argpartition(-scores, count - 1, axis=1)[:, :count], axis=1)


def _squared(values: np.ndarray) -> np.ndarray:
    return (values * values.conj()).real
