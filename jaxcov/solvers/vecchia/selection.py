"""Choosing from the covariance beside a finished layout: to judge it, and for new sites."""

import numpy as np
from jaxtyping import Float, Int

from jaxcov.core.order import inverse
from jaxcov.solvers.vecchia import greedy, search
from jaxcov.solvers.vecchia.layout import Layout, sets_of
from jaxcov.solvers.vecchia.search import NO_SITE

# The sites at which two choices are compared, which gives their difference to about a fifth.
_COMPARED_SITES = 128


class Selection:
    """A search that starts from the sets of a concrete layout with `count` observed sites.

    `coordinates` and `field` have the rows of `X`, and then those of any new sites.
    """

    def __init__(
        self, layout: Layout, count: int, coordinates: Float[np.ndarray, "n e"], field: greedy.Field
    ) -> None:
        # From here on the sites are numbered by their position in the order.
        order = np.asarray(layout.order)
        self.first_new, self.coordinates = len(order), coordinates[order[:count]]
        self.field = field.at(np.concatenate([order, np.arange(len(order), len(coordinates))]))
        sets = np.append(inverse(order), NO_SITE)[sets_of(layout, order[:count])[:, :-1]]
        self.search = greedy.Search(self.field, sets, 0)
        self.search.link(np.arange(count), sets)

    def gain(self, neighbors: int) -> float:
        """The mean gain in a site's log-likelihood from neighbours that the field chooses."""
        sites = np.random.default_rng(0).permutation(len(self.coordinates))[:_COMPARED_SITES]
        own = self.search.sets[sites]
        before = greedy.best_of(self.field, sites, own, own.shape[1]).variances
        nearest = search.nearest_earlier(self.coordinates, greedy.NEAREST * neighbors, sites)
        after = self.search.choose(sites, nearest, neighbors).variances
        return float(np.mean(np.log(before / after)) / 2)

    def of_new(self, new: Int[np.ndarray, " m"], nearest: np.ndarray, count: int) -> np.ndarray:
        """The positions of the best `count` data for new sites, given those of the `nearest`."""
        return self.search.choose(self.first_new + new, nearest, count).sets

    def among_new(self, new: Int[np.ndarray, " m"], nearest: np.ndarray, count: int) -> np.ndarray:
        """For new sites in this order, the best `count` earlier ones, given the `nearest`."""
        return greedy.neighbours(self.field.at(self.first_new + new), nearest, count, 0)
