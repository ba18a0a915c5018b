"""Kriging and conditional draws in O(N + M), with the new times as rows that were not observed."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov.core.memory import memory_limit
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.structure import chosen_terms, term_count
from jaxcov.numerics.elementary import safe_sqrt
from jaxcov.solvers.factorised import _DRAW_COPIES, ExactPredictor
from jaxcov.solvers.state_space import recursions
from jaxcov.solvers.state_space.factorisation import draws_of
from jaxcov.solvers.state_space.series import series_of
from jaxcov.solvers.types import Covariance, Predictor, Singularity, Terms, white_noise


class SmoothingPredictor(Predictor):
    """What needs the covariance of each new site with each datum is left to an `ExactPredictor`."""

    terms: Terms
    exact: ExactPredictor
    kernel: Kernel
    """That of the data, whichever of its terms are predicted."""
    columns: Inexact[Array, "n p+r"]
    positions: tuple[int, ...] = eqx.field(static=True)
    states: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    dense_draws: bool = eqx.field(static=True)

    def singularity(self) -> Singularity | None:
        return self.exact.singularity()

    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        return self.exact.precision()

    def of_term(self, kernel: Kernel, positions: tuple[int, ...]) -> Predictor:
        exact: Any = self.exact.of_term(kernel, positions)
        return dataclasses.replace(self, exact=exact, positions=positions)

    def predict_jointly(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        return self.exact.predict_jointly(points)

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        return self.exact.predict_blocks(points, weights, mesh)

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        return self._smoothed(points, self.columns)

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        covariance, observed = self.exact.covariance, self.exact.observed
        count, width = self.columns.shape
        if self.dense_draws and can_draw_densely(covariance, len(points)):
            return self.exact.sample(key, points, draws)
        # The kriging error of a draw from the prior has the distribution of the real one.
        # Each set of sites has its own key, so that padding one changes no draw.
        times = jnp.concatenate([covariance.points, points])[:, 0]
        sizes = count, len(points), count, count
        *white, for_rest, for_noise = (
            white_noise(own, (size, draws), covariance)
            for own, size in zip(jax.random.split(key, len(sizes)), sizes, strict=True)
        )
        wanted = chosen_terms(self.kernel, self.positions)[0]
        field = draws_of(wanted, times, None, jnp.concatenate(white), self.states)
        data = field[:count] + safe_sqrt(covariance.noise) * for_noise
        if others := [i for i in range(term_count(self.kernel)) if i not in self.positions]:
            rest = chosen_terms(self.kernel, others)[0]
            data += draws_of(rest, times[:count], None, for_rest, self.states)
        data = data if observed is None else jnp.where(observed[:, None], data, 0)
        kriged, _ = self._smoothed(points, jnp.hstack([self.columns, data]))
        return kriged[:, :width], field[count:] - kriged[:, width:]

    def _smoothed(self, points: Float[Array, "m 1"], columns: Array) -> tuple[Array, Array]:
        both, observed = with_new_points(self.exact.covariance, self.exact.observed, points)
        times, noise, count = both.points[:, 0], both.noise[:, 0], len(columns)
        series = series_of(self.kernel, times, noise, observed, self.states, self.positions)
        values = series.layout.gather(jnp.pad(columns, ((0, len(points)), (0, 0))))
        *moments, sensitivity = recursions.smooth(series.chain, values)
        usable = series.unless_inaccurate(sensitivity, self.tolerance)
        means, variances = (series.layout.scatter(x, len(times))[count:] * usable for x in moments)
        return means, variances


def with_new_points(
    covariance: Covariance, observed: Any, points: Float[Array, "m 1"]
) -> tuple[Covariance, Bool[Array, " n+m"]]:
    """The covariance with more sites, at which nothing is observed, and the mask that says so."""
    new, sites = (0, len(points)), covariance.points
    observed = jnp.pad(jnp.ones(len(sites), bool) if observed is None else observed, new)
    both = jnp.concatenate([sites, jnp.asarray(points, sites.dtype)])
    noise = jnp.pad(covariance.noise_by_row, new)[:, None]
    return dataclasses.replace(covariance, points=both, noise=noise, grid=None), observed


def can_draw_densely(covariance: Covariance, count: int) -> bool:
    """Whether the memory holds what `Dense` needs for a joint draw at so many sites."""
    entries = _DRAW_COPIES * max(count, covariance.size) * count
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(covariance.dtype))
    return entries * dtype.itemsize <= memory_limit()
