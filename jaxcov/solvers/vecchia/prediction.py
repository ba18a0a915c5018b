"""Joint prediction: each new site is conditioned on nearby data and on earlier new sites.

This is the response-first scheme of Katzfuss, Guinness, Gong & Zilber (2020), Vecchia
approximations of Gaussian-process predictions, with part of each set reserved for the data.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from jaxcov.core.inputs import AnyArray
from jaxcov.core.moved import renaming
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.distance import squared_distance
from jaxcov.kernels.structure import unwrapped
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.solvers.base import Covariance, Data, Predictor, Terms, block_averages, white_noise
from jaxcov.solvers.types import smallest_pivot
from jaxcov.solvers.vecchia import conditionals, likelihood, search
from jaxcov.solvers.vecchia.layout import Blocks, rows_per_block
from jaxcov.solvers.vecchia.local import block_variances
from jaxcov.solvers.vecchia.matrices import Members, separate_matrices, take
from jaxcov.solvers.vecchia.search import NO_SITE

# Inside a gap the nearest data all lie on one edge. So as many again are taken from farther away,
# from this many subsamples of the sites, each smaller than the last by the thinning factor.
_SUBSAMPLES = 3
_THINNING = 4
# New sites have no noise and may coincide, which would make a set's matrix singular. As neighbours
# they get a relative nugget of `eps` to this power, well above the error of a kernel's table.
_NUGGET_POWER = 0.6
# Distances held at a time when neighbours must be found by comparing all pairs.
_DISTANCES = 2**20


class PredictionSets(NamedTuple):
    """An order for new sites, and for each position in it the neighbours to condition on."""

    order: Int[Array, " m"]
    sites: Int[Array, "m k"]
    """Rows of `X`, or `NO_SITE`."""
    earlier: Int[Array, "m j"]
    """Earlier positions, or `NO_SITE`."""


def prediction_sets(
    sites: Float[np.ndarray, "n e"],
    observed: Int[np.ndarray, " seen"],
    points: Float[np.ndarray, "m e"],
    neighbors: int,
    seed: int,
) -> PredictionSets:
    """The sets of new `points`. Every prefix of `observed` must be spread out over the domain."""
    near, per_subsample, later = _widths(len(sites), len(points), neighbors)
    sizes = [max(len(observed) // _THINNING**k, 2 * near) for k in range(1, _SUBSAMPLES + 1)]
    trees = [search.tree_of(sites[observed[:size]]) for size in [len(observed), *sizes]]
    order = search.maxmin_order(points, seed, search.query(trees[0], points, 1).distances[:, 0])
    points, parts = points[order], []
    for part in search.chunks(points, near * (near + 1)):
        found = np.empty((len(part), 0), np.int32)
        for tree, count in zip(trees, [near] + [per_subsample] * _SUBSAMPLES, strict=True):
            if count:
                nearest = search.query(tree, part, count + found.shape[1]).indices
                fresh = (nearest[:, :, None] != found[:, None]).all(axis=2)
                found = np.hstack([found, search.first_where(fresh, nearest, count)])
        parts.append(np.where(found == NO_SITE, NO_SITE, observed[found]))
    return PredictionSets(order, np.concatenate(parts), search.nearest_earlier(points, later))  # type: ignore[arg-type]


class _Conditionals(NamedTuple):
    """The regression of each new site on its set."""

    from_data: Inexact[Array, "m o p+r"]
    """The data's contribution to the conditional mean."""
    weights: Inexact[Array, "m o jo"]
    """The weights of earlier new sites."""
    roots: Inexact[Array, "m o o"]
    variances: Float[Array, "m o"]
    """The kriging variances given the data in the set alone."""


class VecchiaPredictor(Predictor):
    """Means and draws from the joint scheme, and variances from each site's observed neighbours."""

    terms: Terms
    covariance: Covariance
    data: Data
    blocks: Blocks
    sets: PredictionSets | None
    neighbors: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    __setstate__ = renaming(route="sets")

    def prepared(self, points: AnyArray, solver: Any, covariance: Covariance) -> Predictor:
        return dataclasses.replace(self, sets=solver._prediction_sets(covariance, points))

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        sets = self._sets_for(points)
        if sets.sites.shape[1] >= len(self.covariance.points):
            # Given all the data, the other new sites do not change a mean.
            sets = sets._replace(earlier=sets.earlier[:, :0])
        found = self._conditionals(sets, points, mesh or self.mesh)
        means = conditionals.substitute(found.weights, sets.earlier, found.from_data)
        return _by_row(sets, means), _by_row(sets, found.variances)

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        each, mesh = points.reshape(weights.size, -1), mesh or self.mesh
        sets = self._sets_for(each)
        near = sets.sites[jnp.argsort(sets.order)].reshape(*weights.shape, -1)
        variances = block_variances(self.covariance, self._observed(), near, points, weights, mesh)
        means, _ = self.predict(each, mesh)
        return block_averages(weights, means), variances

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        sets = self._sets_for(points)
        from_data, weights, roots, _ = self._conditionals(sets, points, self.mesh)
        errors = matmul(roots, white_noise(key, (*roots.shape[:2], draws), self.covariance))
        sources = jnp.concatenate([from_data, errors], axis=2)
        both = _by_row(sets, conditionals.substitute(weights, sets.earlier, sources))
        return both[:, : from_data.shape[2]], both[:, from_data.shape[2] :]

    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        return likelihood.precision(self.blocks, self.mesh, self.covariance, self.data)

    def _observed(self) -> Array:
        """Which outputs of each site were observed."""
        observed = self.data.observed
        observed = jnp.ones(self.covariance.size, bool) if observed is None else observed
        return observed.reshape(len(self.covariance.points), -1)

    def _conditionals(
        self, sets: PredictionSets, points: Array, mesh: Mesh | None
    ) -> _Conditionals:
        covariance, observed = self.covariance, self._observed()
        kernel, sites = unwrapped(covariance.kernel, covariance.points)
        _, new = unwrapped(covariance.kernel, points[sets.order])
        priors = covariance.kernel.diag(points).reshape(len(new), -1)[sets.order]
        nugget = float(jnp.finfo(points.dtype).eps) ** _NUGGET_POWER * priors
        # One table holds the data, the new sites as neighbours, the new sites as targets, and an
        # absent site for padding. A neighbour of zero variance, like the origin of a Brownian
        # motion, carries no information and is marked absent.
        members = jax.tree.map(
            lambda *parts: jnp.concatenate(parts),
            Members(sites, jnp.broadcast_to(covariance.noise, observed.shape), observed),
            Members(new, nugget, nugget > 0),
            Members(new, jnp.zeros_like(nugget), jnp.ones(nugget.shape, bool)),
            Members(new[:1], nugget[:1], jnp.zeros_like(observed[:1])),
        )
        padding = len(members.points) - 1
        rows = (
            jnp.where(sets.sites == NO_SITE, padding, sets.sites),
            jnp.where(sets.earlier == NO_SITE, padding, sets.earlier + len(sites)),
            jnp.arange(padding - len(new), padding)[:, None],
        )
        columns = self.data.columns.reshape(*observed.shape, -1)
        found = map_sharded(_regressions, rows, mesh, kernel, members, columns)
        from_data, weights, roots, explained = found
        return _Conditionals(from_data, weights, roots, priors - explained)

    def _sets_for(self, points: Array) -> PredictionSets:
        """The sets found by `prepared`, or for traced sites those found by comparing all pairs."""
        if self.sets is not None:
            return self.sets
        kernel, count = self.covariance.kernel, len(points)
        near, per_subsample, later = _widths(len(self.covariance.points), count, self.neighbors)
        # Multiples of the golden ratio spread sites out even if they came sorted.
        order = jnp.asarray(np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1), jnp.int32)
        sites, new = (
            lax.stop_gradient(kernel.metric_coordinates(x))
            for x in (self.covariance.points, points[order])
        )
        observed, positions = self._observed().any(axis=1), jnp.arange(count)

        def nearest(own: Array, others: Array, allowed: Array, count: int) -> Array:
            closeness = jnp.where(allowed, -squared_distance(own[:, None], others), -jnp.inf)
            best, found = lax.top_k(closeness, min(count, len(others)))
            return jnp.where(best > -jnp.inf, found, NO_SITE)

        def block(rows: tuple[Array, Array]) -> tuple[Array, Array]:
            own, position = rows
            data = nearest(own, sites, observed, near + _SUBSAMPLES * per_subsample)
            return data, nearest(own, new, positions < position[:, None], later)

        size = max(_DISTANCES // (len(sites) + count), 1)
        return PredictionSets(order, *map_blocks(block, (new, positions), size))


def _regressions(
    rows: tuple[Array, ...], kernel: Kernel, members: Members, columns: Array
) -> tuple[Array, ...]:
    """`rows` index `members` for each set's data, its earlier new sites and its target."""
    outputs, width = kernel.outputs or 1, sum(part.shape[1] for part in rows)
    pairwise = kernel.pairwise(len(rows[0]) * width**2, members.points.dtype)
    cut = rows[0].shape[1] * outputs

    def block(rows: tuple[Array, ...]) -> tuple[Array, ...]:
        matrices = separate_matrices(pairwise, members.at(jnp.hstack(rows).T))
        weights, loadings, root, pivot = conditionals.regression(outputs, matrices.square)
        from_data = matmul(weights[..., :cut], take(columns, rows[0]).reshape(len(root), cut, -1))
        from_data = jnp.where(
            pivot[:, None, None] < smallest_pivot(pivot.dtype), jnp.nan, from_data
        )
        explained = jnp.sum((loadings * loadings.conj()).real[:, :cut], axis=1)
        return from_data, weights[..., cut:], root, explained

    return map_blocks(block, rows, rows_per_block(width * outputs))


def _widths(sites: int, points: int, neighbors: int) -> tuple[int, int, int]:
    """How many nearest sites, sites from each subsample and earlier new points a set has."""
    near = min(neighbors + 1, sites)
    per_subsample = -(-min(neighbors, sites - near) // _SUBSAMPLES)
    return near, per_subsample, min(neighbors, points - 1)


def _by_row(sets: PredictionSets, values: Array) -> Array:
    """From a block per position to a row per site and output, in the caller's order."""
    restored = jnp.zeros_like(values).at[sets.order].set(values, unique_indices=True)
    return restored.reshape(-1, *values.shape[2:])
