"""Joint prediction: each new site is conditioned on nearby data and on earlier new sites.

This is the response-first scheme of Katzfuss, Guinness, Gong & Zilber (2020), Vecchia
approximations of Gaussian-process predictions, with places in each set reserved for the data.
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
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.radial import squared_distance
from jaxcov.kernels.structure import unwrapped
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.solvers.base import Covariance, Data, Predictor, Terms, block_averages, white_noise
from jaxcov.solvers.vecchia import conditionals, likelihood, search
from jaxcov.solvers.vecchia.layout import Blocks, rows_per_block
from jaxcov.solvers.vecchia.local import block_variances
from jaxcov.solvers.vecchia.matrices import Members, separate_matrices, take
from jaxcov.solvers.vecchia.search import NOBODY

# The nearest data all lie on one edge of a gap. So as many again are taken from farther away, in
# rings, each from a sample of the sites that is this much thinner than the last.
_RINGS = 3
_THINNING = 4
# New sites have no noise, and may coincide. As neighbours they count as known only to this power
# of the precision, relatively in variance, which is well above the error of a kernel's table.
_RESOLUTION_POWER = 0.6
# Distances held at a time when neighbours must be found by comparing all pairs.
_DISTANCES = 2**20


class Route(NamedTuple):
    """An order for new sites, and for each place in it the neighbours to condition on."""

    order: Int[Array, " m"]
    sites: Int[Array, "m k"]
    """Rows of `X`, or `NOBODY`."""
    earlier: Int[Array, "m j"]
    """Earlier places, or `NOBODY`."""


def route_of(
    sites: Float[np.ndarray, "n e"],
    observed: Int[np.ndarray, " seen"],
    points: Float[np.ndarray, "m e"],
    neighbors: int,
    seed: int,
) -> Route:
    """The route through new `points`. Any first few of the `observed` sites must be spread out."""
    near, per_ring, later = _widths(len(sites), len(points), neighbors)
    sizes = [max(len(observed) // _THINNING**ring, 2 * near) for ring in range(1, _RINGS + 1)]
    trees = [search.tree_of(sites[observed[:size]]) for size in [len(observed), *sizes]]
    order = search.maxmin_order(points, seed, search.query(trees[0], points, 1)[0][:, 0])
    points, parts = points[order], []
    for part in search.chunks(points, near * (near + 1)):
        found = np.empty((len(part), 0), np.int32)
        for tree, count in zip(trees, [near] + [per_ring] * _RINGS, strict=True):
            if count:
                nearest = search.query(tree, part, count + found.shape[1])[1]
                fresh = (nearest[:, :, None] != found[:, None]).all(axis=2)
                found = np.hstack([found, search.first_where(fresh, nearest, count)])
        parts.append(np.where(found == NOBODY, NOBODY, observed[found]))
    return Route(order, np.concatenate(parts), search.nearest_earlier(points, later))  # type: ignore[arg-type]


class VecchiaPredictor(Predictor):
    """Means and draws from the joint scheme, and variances from each site's share of the data."""

    terms: Terms
    covariance: Covariance
    data: Data
    blocks: Blocks
    route: Route | None
    neighbors: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def prepared(self, points: AnyArray, solver: Any, covariance: Covariance) -> Predictor:
        return dataclasses.replace(self, route=solver._route(covariance, points))

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        route = self.route or self._traced_route(points)
        if route.sites.shape[1] >= len(self.covariance.points):
            route = route._replace(earlier=route.earlier[:, :0])  # They have nothing to add.
        direct, weights, _, variances = self._conditionals(route, points, mesh or self.mesh)
        means = conditionals.substitute(weights, route.earlier, direct)
        return _by_row(route, means), _by_row(route, variances)

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        each, mesh = points.reshape(weights.size, -1), mesh or self.mesh
        route = self.route or self._traced_route(each)
        near = route.sites[jnp.argsort(route.order)].reshape(*weights.shape, -1)
        variances = block_variances(self.covariance, self._observed(), near, points, weights, mesh)
        return block_averages(weights, self.predict(each, mesh)[0]), variances

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        route = self.route or self._traced_route(points)
        direct, weights, roots, _ = self._conditionals(route, points, self.mesh)
        errors = matmul(roots, white_noise(key, (*roots.shape[:2], draws), self.covariance))
        sources = jnp.concatenate([direct, errors], axis=2)
        both = _by_row(route, conditionals.substitute(weights, route.earlier, sources))
        return both[:, : direct.shape[2]], both[:, direct.shape[2] :]

    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        return likelihood.precision(self.blocks, self.mesh, self.covariance, self.data)

    def _observed(self) -> Array:
        """Which outputs of each site were observed."""
        observed = self.data.observed
        observed = jnp.ones(self.covariance.size, bool) if observed is None else observed
        return observed.reshape(len(self.covariance.points), -1)

    def _conditionals(self, route: Route, points: Array, mesh: Mesh | None) -> tuple[Array, ...]:
        """Each place's regression on its set.

        That is the data's part of its mean, its weights on earlier places, a root of its error
        covariance, and its error variances given its share of the data alone.
        """
        covariance, observed = self.covariance, self._observed()
        kernel, sites = unwrapped(covariance.kernel, covariance.points)
        new = unwrapped(covariance.kernel, points[route.order])[1]
        priors = covariance.kernel.diag(points).reshape(len(new), -1)[route.order]
        slack = float(jnp.finfo(points.dtype).eps) ** _RESOLUTION_POWER * priors
        # The data, the new sites as neighbours, the new sites as targets, and last nobody. A site
        # that cannot vary, like the origin of a Brownian motion, tells its neighbours nothing.
        everyone = jax.tree.map(
            lambda *parts: jnp.concatenate(parts),
            Members(sites, jnp.broadcast_to(covariance.noise, observed.shape), observed),
            Members(new, slack, slack > 0),
            Members(new, jnp.zeros_like(slack), jnp.ones(slack.shape, bool)),
            Members(new[:1], slack[:1], jnp.zeros_like(observed[:1])),
        )
        nobody = len(everyone.points) - 1
        rows = (
            jnp.where(route.sites == NOBODY, nobody, route.sites),
            jnp.where(route.earlier == NOBODY, nobody, route.earlier + len(sites)),
            jnp.arange(nobody - len(new), nobody)[:, None],
        )
        columns = self.data.columns.reshape(*observed.shape, -1)
        *regressions, explained = map_sharded(_regressions, rows, mesh, kernel, everyone, columns)
        return *regressions, priors - explained

    def _traced_route(self, points: Array) -> Route:
        """A route for sites that the host cannot see, by comparing all pairs."""
        kernel, count = self.covariance.kernel, len(points)
        near, per_ring, later = _widths(len(self.covariance.points), count, self.neighbors)
        # Multiples of the golden ratio spread sites out even if they came sorted.
        order = jnp.asarray(np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1), jnp.int32)
        sites, new = (
            lax.stop_gradient(kernel.metric_coordinates(x))
            for x in (self.covariance.points, points[order])
        )
        observed, places = self._observed().any(axis=1), jnp.arange(count)

        def nearest(own: Array, others: Array, allowed: Array, count: int) -> Array:
            closeness = jnp.where(allowed, -squared_distance(own[:, None], others), -jnp.inf)
            best, found = lax.top_k(closeness, min(count, len(others)))
            return jnp.where(best > -jnp.inf, found, NOBODY)

        def block(rows: tuple[Array, Array]) -> tuple[Array, Array]:
            own, place = rows
            data = nearest(own, sites, observed, near + _RINGS * per_ring)
            return data, nearest(own, new, places < place[:, None], later)

        size = max(_DISTANCES // (len(sites) + count), 1)
        return Route(order, *map_blocks(block, (new, places), size))


def _regressions(
    rows: tuple[Array, ...], kernel: Kernel, everyone: Members, columns: Array
) -> tuple[Array, ...]:
    """`rows` index `everyone` for each set's data, its earlier new sites and its target."""
    outputs, width = kernel.outputs or 1, sum(part.shape[1] for part in rows)
    pairwise = kernel.pairwise(len(rows[0]) * width**2, everyone.points.dtype)
    cut = rows[0].shape[1] * outputs

    def block(rows: tuple[Array, ...]) -> tuple[Array, ...]:
        matrices = separate_matrices(pairwise, everyone.at(jnp.hstack(rows).T))
        weights, loadings, root = conditionals.regression(outputs, matrices.square)
        direct = matmul(weights[..., :cut], take(columns, rows[0]).reshape(len(root), cut, -1))
        explained = jnp.sum((loadings * loadings.conj()).real[:, :cut], axis=1)
        return direct, weights[..., cut:], root, explained

    return map_blocks(block, rows, rows_per_block(width * outputs))


def _widths(sites: int, points: int, neighbors: int) -> tuple[int, int, int]:
    """How many nearest sites, sites in each ring and earlier new points a set has."""
    near = min(neighbors + 1, sites)
    per_ring = -(-min(neighbors, sites - near) // _RINGS)
    return near, per_ring, min(neighbors, points - 1)


def _by_row(route: Route, values: Array) -> Array:
    """From a block per place to a row per site and output, in the caller's order."""
    restored = jnp.zeros_like(values).at[route.order].set(values, unique_indices=True)
    return restored.reshape(-1, *values.shape[2:])
