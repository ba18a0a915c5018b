"""What kriging one term of a sum needs besides its neighbours.

Nearby data cannot tell a slow term from a fast one. So the term, and the rest of the sum, are each
split into their projection on a few well-spread knots and a residual. The projections are a
regression with standard normal weights, which all the data estimate, and Vecchia's approximation
serves the residuals alone. This is a full-scale approximation (Sang & Huang 2012).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxcov.kernels.base import Kernel
from jaxcov.numerics.linalg import cholesky, matmul, whiten
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.solvers.vecchia import conditionals
from jaxcov.solvers.vecchia.layout import rows_per_block
from jaxcov.solvers.vecchia.matrices import Members, separate_matrices, take

# The work for each site grows as the square of the knots. At this many it is 0.2 ms.
_MOST_KNOTS = 256
# Beyond this many numbers (512 MB) in the features of all sites, there are fewer knots.
_MOST_FEATURES = 2**26
_FEWEST_KNOTS = 16


def knot_count(sites: int, outputs: int) -> int:
    """How many knots to take."""
    affordable = _MOST_FEATURES // (2 * sites * outputs**2)
    return max(min(_MOST_KNOTS // outputs, affordable), _FEWEST_KNOTS)


def features(
    whole: Kernel, term: Kernel, knots: Float[Array, "g d"], sites: Array, new: Array
) -> tuple[Inexact[Array, "n o f"], Inexact[Array, "m o f"]]:
    """The regression's rows for the data, and for the term alone at new sites."""
    # Any projection that explains less than the whole is valid, and leaves more to the residual.
    # So the knots get a nugget, and each residual a small share, which keeps all matrices definite.
    share = float(jnp.finfo(sites.dtype).eps) ** (1 / 3)
    points, outputs = jnp.concatenate([knots, sites, new]), whole.outputs or 1
    total, own = whole(knots, points), term(knots, points)
    size, end = len(total), len(total) + len(sites) * outputs
    rounding = share**2 * jnp.diagonal(total).real

    def projected(cross: Array) -> Array:
        nugget = share * jnp.abs(jnp.diagonal(cross)) + rounding
        root = cholesky(cross[:, :size] + jnp.diag(nugget))
        return (1 - share) * whiten(root, cross[:, size:]).conj().T

    rest = projected((total - own)[:, :end])
    rest = jnp.pad(rest, ((0, len(new) * outputs), (0, 0)))
    rows = jnp.hstack([projected(own), rest]).reshape(-1, outputs, 2 * size)
    return rows[: len(sites)], rows[len(sites) :]


def of_sets(table: Inexact[Array, "n o c"], members: Members, sets: Int[Array, "b k"]) -> Array:
    """The rows of a table for each set, `(b, k o, c)`, with zeros for absent values."""
    rows = jnp.where(take(members.present, sets)[..., None], take(table, sets), 0)
    return rows.reshape(len(sets), -1, table.shape[2])


def less_projection(square: Inexact[Array, "b ko ko"], rows: Inexact[Array, "b ko f"]) -> Array:
    """The residuals' covariance matrices."""
    return square - matmul(rows, rows.conj().mT)


class Weights(NamedTuple):
    """The posterior of the regression's weights, given each column of the data."""

    factor: Inexact[Array, "f f"]
    """The Cholesky factor of their precision."""
    whitened_means: Inexact[Array, "f c"]

    @classmethod
    def of(
        cls, kernel: Kernel, members: Members, sets: Int[Array, "n k"], columns: Array, count: int
    ) -> "Weights":
        """From the likelihood's `sets`, and `columns` of which the first `count` are features."""
        outputs, width = kernel.outputs or 1, sets.shape[1]
        pairwise = kernel.pairwise(sets.size * width, members.points.dtype)

        def errors(sets: Array) -> Array:
            square = separate_matrices(pairwise, members.at(sets.T)).square
            rows = of_sets(columns, members, sets)
            filters = conditionals.error_filters(
                outputs, less_projection(square, rows[..., :count])
            )
            return matmul(filters.conj().mT, rows)

        white = map_blocks(errors, sets, rows_per_block(width * outputs))
        white = white.reshape(-1, columns.shape[2])
        products = matmul(white[:, :count].conj().T, white)
        factor = cholesky(products[:, :count] + jnp.eye(count, dtype=products.dtype))
        return cls(factor, whiten(factor, products[:, count:]))

    def applied(self, rows: Inexact[Array, "m f"], kriged: Array) -> tuple[Array, Array]:
        """The predictions, and the loadings of their shared error, as in universal kriging.

        `kriged` holds the residuals' predictions of the features, and then of the data's columns.
        """
        count = len(self.factor)
        loadings = whiten(self.factor, (rows - kriged[:, :count]).conj().T).conj().T
        return kriged[:, count:] + matmul(loadings, self.whitened_means), loadings
