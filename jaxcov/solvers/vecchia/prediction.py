"""Joint prediction: each new site is conditioned on nearby data and on earlier new sites.

This is the response-first scheme of Katzfuss, Guinness, Gong & Zilber (2020), Vecchia
approximations of Gaussian-process predictions, with part of each set reserved for the data.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from jaxcov.core.inputs import AnyArray
from jaxcov.core.memory import require_memory
from jaxcov.core.moved import renaming
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.distance import squared_distance
from jaxcov.kernels.structure import unwrapped
from jaxcov.numerics.elementary import safe_sqrt
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.solvers.base import Covariance, Data, Predictor, Terms, block_averages, white_noise
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.types import smallest_pivot
from jaxcov.solvers.vecchia import conditionals, greedy, likelihood, parts, search
from jaxcov.solvers.vecchia.layout import Blocks, rows_per_block
from jaxcov.solvers.vecchia.local import block_variances
from jaxcov.solvers.vecchia.matrices import Members, separate_matrices, take
from jaxcov.solvers.vecchia.search import NO_SITE
from jaxcov.solvers.vecchia.selection import Selection
from jaxcov.solvers.vecchia.substitution import substitute

# Inside a gap the nearest data all lie on one edge. So as many again are taken from farther away,
# from this many subsamples of the sites, each smaller than the last by the thinning factor.
_SUBSAMPLES = 3
_THINNING = 4
# New sites have no noise and may coincide, which would make a set's matrix singular. As neighbours
# they get a relative nugget of `eps` to this power, well above the error of a kernel's table.
_NUGGET_POWER = 0.6
# Distances held at a time when neighbours must be found by comparing all pairs.
_DISTANCES = 2**20
# Up to this many values a term is kriged exactly, which is also quicker.
_MOST_FOR_EXACT_TERMS = 2048
# A joint prediction holds white noise, the errors that it gives, and their products.
_JOINT_COPIES = 4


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
    selection: Selection | None = None,
) -> PredictionSets:
    """The sets of new `points`. Every prefix of `observed` must be spread out over the domain.

    Given a `selection`, the covariance chooses in place of the nearest data and new sites.
    """
    near, per_subsample, later = _widths(len(sites), len(points), neighbors)
    sizes = [max(len(observed) // _THINNING**k, 2 * near) for k in range(1, _SUBSAMPLES + 1)]
    trees = [search.tree_of(sites[observed[:size]]) for size in [len(observed), *sizes]]
    order = search.maxmin_order(points, seed, search.query(trees[0], points, 1).distances[:, 0])
    spare, pieces = 1 if selection is None else greedy.NEAREST, []
    for new in search.chunks(order, 2 * near):
        found = search.query(trees[0], points[new], spare * near).indices
        found = search.first_where(found >= 0, found, spare * near)
        found = found if selection is None else selection.of_new(new, found, near)
        for tree in trees[1:] if per_subsample else ():
            nearest = search.query(tree, points[new], per_subsample + found.shape[1]).indices
            fresh = (nearest[:, :, None] != found[:, None]).all(axis=2)
            found = np.hstack([found, search.first_where(fresh, nearest, per_subsample)])
        pieces.append(np.where(found == NO_SITE, NO_SITE, observed[found]))
    earlier = search.nearest_earlier(points[order], spare * later)
    if selection is not None and later:
        earlier = selection.among_new(order, earlier, later)
    return PredictionSets(order, np.concatenate(pieces), earlier)  # type: ignore[arg-type]


class _Conditionals(NamedTuple):
    """The regression of each new site on its set."""

    sets: PredictionSets
    from_data: Inexact[Array, "m o c"]
    """The data's contribution to the conditional mean."""
    weights: Inexact[Array, "m o jo"]
    """The weights of earlier new sites."""
    roots: Inexact[Array, "m o o"]
    variances: Float[Array, "m o"]
    """The kriging variances given the data in the set alone."""
    projection: tuple[parts.Weights, Inexact[Array, "m o f"]] | None
    """For a term, the part that the others are the residual of: its weights and its features."""

    def solved(self, white: Inexact[Array, "m o k"] | None = None) -> "_Prediction":
        """The predictions, and the errors to which the joint scheme turns any white noise."""
        sources, count = self.from_data, self.from_data.shape[2]
        if white is not None:
            sources = jnp.concatenate([sources, matmul(self.roots, white)], axis=2)
        both = _by_row(self.sets, substitute(self.weights, self.sets.earlier, sources))
        means, errors = both[:, :count], both[:, count:]
        if self.projection is None:
            return _Prediction(means, _by_row(self.sets, self.variances), errors, None)
        weights, features = self.projection
        means, loadings = weights.applied(_by_row(self.sets, features), means)
        variances = _by_row(self.sets, self.variances) + _squared_norms(loadings)
        return _Prediction(means, variances, errors, loadings)


class _Prediction(NamedTuple):
    means: Inexact[Array, "rows p+r"]
    variances: Float[Array, " rows"]
    errors: Inexact[Array, "rows k"]
    loadings: Inexact[Array, "rows f"] | None
    """Those of a term's further error, on white noise of its own."""


class VecchiaPredictor(Predictor):
    """Means and draws from the joint scheme, and variances from each site's observed neighbours."""

    terms: Terms
    covariance: Covariance
    data: Data
    blocks: Blocks
    sets: PredictionSets | None
    neighbors: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    term: Kernel | None = None
    """The part of the kernel to predict, if not all of it."""
    knots: Int[Array, " g"] | None = None
    """The rows of `X` on which a term is projected."""

    searches: ClassVar[bool] = True

    __setstate__ = renaming(route="sets")

    def of_term(self, kernel: Kernel, positions: tuple[int, ...]) -> Predictor:
        if self.covariance.size <= _MOST_FOR_EXACT_TERMS or self._has_all_data:
            return _exact_predictor(self.covariance, self.data).of_term(kernel, positions)
        return dataclasses.replace(self, term=kernel)

    def prepared(self, points: AnyArray, solver: Any, covariance: Covariance) -> Predictor:
        count = parts.knot_count(len(covariance.points), covariance.kernel.outputs or 1)
        knots = None if self.term is None else solver._layout.order[:count]
        sets = solver._prediction_sets(covariance, points)
        return dataclasses.replace(self, sets=sets, knots=knots)

    def padded(self, count: int) -> Predictor:
        if self.sets is None:
            return self
        # The copies come last and have no neighbours, so they change nothing.
        (order, sites, earlier), later = self.sets, _widths(0, count, self.neighbors)[2]

        def grown(rows: Array, width: int) -> Any:
            extra = (0, count - len(rows)), (0, width - rows.shape[1])
            return np.pad(rows, extra, constant_values=NO_SITE)

        last: Any = np.append(order, np.arange(len(order), count))
        sets = PredictionSets(last, grown(sites, sites.shape[1]), grown(earlier, later))
        return dataclasses.replace(self, sets=sets)

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        sets = self._sets_for(points)
        if self._has_all_data:
            # Given all the data, the other new sites do not change a mean.
            sets = sets._replace(earlier=sets.earlier[:, :0])
        found = self._conditionals(sets, points, mesh or self.mesh).solved()
        return found.means, found.variances

    def predict_jointly(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        if self._has_all_data:
            return _exact_predictor(self.covariance, self.data).predict_jointly(points)
        outputs, dtype = self.covariance.kernel.outputs or 1, self.covariance.dtype
        rows, advice = len(points) * outputs, "predict at fewer sites at a time"
        require_memory("A joint prediction", (rows, rows), dtype, _JOINT_COPIES, advice)
        white = jnp.eye(rows, dtype=dtype).reshape(len(points), outputs, rows)
        found = self._conditionals(self._sets_for(points), points, self.mesh).solved(white)
        root = (
            found.errors if found.loadings is None else jnp.hstack([found.errors, found.loadings])
        )
        # The correlations are those of the draws, and the variances those of `predict`.
        own = _squared_norms(root)
        root *= safe_sqrt(found.variances / jnp.where(own > 0, own, 1))[:, None]
        return found.means, matmul(root, root.conj().T)

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        each, mesh = points.reshape(weights.size, -1), mesh or self.mesh
        if self.term is not None:
            means, covariance = self.predict_jointly(each)
            covariance = block_averages(weights, block_averages(weights, covariance).T)
            return block_averages(weights, means), jnp.diagonal(covariance).real
        sets = self._sets_for(each)
        near = sets.sites[jnp.argsort(sets.order)].reshape(*weights.shape, -1)
        variances = block_variances(self.covariance, self._observed(), near, points, weights, mesh)
        means, _ = self.predict(each, mesh)
        return block_averages(weights, means), variances

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        shape = (len(points), self.covariance.kernel.outputs or 1, draws)
        key, shared_key = (key, key) if self.term is None else jax.random.split(key)
        regressions = self._conditionals(self._sets_for(points), points, self.mesh)
        means, _, errors, loadings = regressions.solved(white_noise(key, shape, self.covariance))
        if loadings is not None:
            white = white_noise(shared_key, (loadings.shape[1], draws), self.covariance)
            errors += matmul(loadings, white)
        return means, errors

    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        return likelihood.precision(self.blocks, self.mesh, self.covariance, self.data)

    @property
    def _has_all_data(self) -> bool:
        """Whether each new site's set holds all the data."""
        sites = len(self.covariance.points)
        near, per_subsample, _ = _widths(sites, 1, self.neighbors)
        return near + _SUBSAMPLES * per_subsample >= sites

    def _observed(self) -> Array:
        """Which outputs of each site were observed."""
        observed = self.data.observed
        observed = jnp.ones(self.covariance.size, bool) if observed is None else observed
        return observed.reshape(len(self.covariance.points), -1)

    def _conditionals(
        self, sets: PredictionSets, points: Array, mesh: Mesh | None
    ) -> _Conditionals:
        covariance, observed, term = self.covariance, self._observed(), self.term
        kernel, sites, new = covariance.kernel, covariance.points, points[sets.order]
        priors = (kernel if term is None else term).diag(points).reshape(len(new), -1)[sets.order]
        if term is None:
            (kernel, sites), (_, new) = unwrapped(kernel, sites), unwrapped(kernel, new)
        nugget = float(jnp.finfo(points.dtype).eps) ** _NUGGET_POWER * priors
        # One table holds the data, the new sites as neighbours, the new sites as targets, and an
        # absent site for padding. A neighbour of zero variance, like the origin of a Brownian
        # motion, carries no information and is marked absent.
        members = jax.tree.map(
            lambda *pieces: jnp.concatenate(pieces),
            Members(sites, jnp.broadcast_to(covariance.noise, observed.shape), observed),
            Members(new, nugget, nugget > 0),
            Members(new, jnp.zeros_like(nugget), jnp.ones(nugget.shape, bool)),
            Members(new[:1], nugget[:1], jnp.zeros_like(observed[:1])),
        )
        padding = len(members.points) - 1

        def padded(rows: Array, offset: int = 0) -> Array:
            return jnp.where(rows == NO_SITE, padding, rows + offset)

        targets = jnp.arange(padding - len(new), padding)[:, None]
        rows = padded(sets.sites), padded(sets.earlier, len(sites)), targets
        columns = self.data.columns.reshape(*observed.shape, -1)
        part = projection = None
        if term is not None:
            of_data, of_new = parts.features(kernel, term, sites[self.knots], sites, new)
            columns = jnp.concatenate([of_data, columns], axis=2)
            own = padded(likelihood.all_sets(self.blocks))
            projection = parts.Weights.of(kernel, members, own, columns, of_new.shape[2]), of_new
            part = term, jnp.concatenate([of_data, of_new, of_new])
            priors -= _squared_norms(of_new)
        found = map_sharded(_regressions, rows, mesh, kernel, members, columns, part)
        from_data, weights, roots, explained = found
        return _Conditionals(sets, from_data, weights, roots, priors - explained, projection)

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
    rows: tuple[Array, ...],
    kernel: Kernel,
    members: Members,
    columns: Array,
    part: tuple[Kernel, Array] | None,
) -> tuple[Array, ...]:
    """`rows` index `members` for each set's data, its earlier new sites and its target.

    `part` holds the kernel of the new sites and the members' features, if a term is predicted.
    """
    outputs, width = kernel.outputs or 1, sum(part.shape[1] for part in rows)
    kernels = [kernel] if part is None else [kernel, part[0]]
    functions = [k.pairwise(len(rows[0]) * width**2, members.points.dtype) for k in kernels]
    cut = rows[0].shape[1] * outputs

    def block(rows: tuple[Array, ...]) -> tuple[Array, ...]:
        sets = jnp.hstack(rows)
        square, *own = (separate_matrices(f, members.at(sets.T)).square for f in functions)
        if part is not None:
            is_datum = np.arange(width * outputs) < cut
            square = jnp.where(np.outer(is_datum, is_datum), square, own[0])
            square = parts.less_projection(square, parts.of_sets(part[1], members, sets))
        weights, loadings, root, pivot = conditionals.regression(outputs, square)
        from_data = matmul(weights[..., :cut], take(columns, rows[0]).reshape(len(root), cut, -1))
        from_data = jnp.where(
            pivot[:, None, None] < smallest_pivot(pivot.dtype), jnp.nan, from_data
        )
        explained = jnp.sum((loadings * loadings.conj()).real[:, :cut], axis=1)
        return from_data, weights[..., cut:], root, explained

    return map_blocks(block, rows, rows_per_block(width * outputs))


@quick_jit
def _exact_predictor(covariance: Covariance, data: Data) -> Predictor:
    return Dense().predictor(covariance, data)


def _squared_norms(rows: Array) -> Array:
    return jnp.sum((rows * rows.conj()).real, axis=-1)


def _widths(sites: int, points: int, neighbors: int) -> tuple[int, int, int]:
    """How many nearest sites, sites from each subsample and earlier new points a set has."""
    near = min(neighbors + 1, sites)
    per_subsample = -(-min(neighbors, sites - near) // _SUBSAMPLES)
    return near, per_subsample, min(neighbors, points - 1)


def _by_row(sets: PredictionSets, values: Array) -> Array:
    """From a block per position to a row per site and output, in the caller's order."""
    restored = jnp.zeros_like(values).at[sets.order].set(values, unique_indices=True)
    return restored.reshape(-1, *values.shape[2:])
