"""Kriging and draws whose covariances with the data are Kronecker products too."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from jaxcov.core.inputs import AnyArray
from jaxcov.core.memory import require_memory
from jaxcov.core.repeats import repeats_of
from jaxcov.core.sites import Axes, axis_lines
from jaxcov.kernels.separable import Separable, separated
from jaxcov.numerics.kronecker import Rows
from jaxcov.numerics.linalg import square_root
from jaxcov.numerics.xla.batches import one_after
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.solvers.factorised import ExactPredictor
from jaxcov.solvers.kronecker.gaps import KroneckerFactorisation
from jaxcov.solvers.types import Covariance, Data, Predictor, white_noise

# New sites are treated as a product if they fill at least this share of one.
_LEAST_COVER = 0.25
# The most entries in the covariance of new and old points along an axis: 256 MB in float64.
_MOST_CROSS_ENTRIES = 2**25
# Entries in the work arrays of the scattered sites that are taken at once: 32 MB.
_PART_ENTRIES = 2**22
# Up to this many new values are drawn from their covariance matrix, with `Dense`'s result for the
# same key. On a `Grid`, where `Dense` is the default for smaller data, that holds for longer.
_MOST_JOINT_ROWS, _MOST_JOINT_ROWS_ON_GRID = 2**10, 2**13
# A square root by eigenvectors holds this many matrices.
_ROOT_COPIES = 5


class Lattice(NamedTuple):
    """The smallest product that holds some points."""

    members: tuple[Int[AnyArray, " _"], ...]
    """For each axis, one of the points for each of its distinct values."""
    cells: Int[AnyArray, " m"]
    """The place of each point in the flattened product."""

    @classmethod
    def of(cls, points: np.ndarray, axes: Axes) -> "Lattice | None":
        """It is None if the points are too scattered to gain by it."""
        members, cells = [], np.zeros(len(points), int)
        ends = itertools.pairwise(np.cumsum([0, *(dim for _, dim in axes)]))
        for (count, _), (start, stop) in zip(axes, ends, strict=True):
            first, codes = repeats_of(points[:, start:stop]) or (np.arange(len(points)),) * 2
            members.append(first)
            is_sparse = _LEAST_COVER * math.prod(map(len, members)) > len(points)
            if is_sparse or count * len(first) > _MOST_CROSS_ENTRIES:
                return None
            cells = cells * len(first) + codes
        return cls(tuple(members), cells)

    def lines(self, points: Array) -> list[Array]:
        """The distinct points along each axis."""
        return [points[each] for each in self.members]

    def at_points(self, values: Array, outputs: int) -> Array:
        """From a row for each cell and output to a row for each point and output."""
        by_cell = values.reshape(len(values) // outputs, outputs, *values.shape[1:])
        return by_cell[self.cells].reshape(len(self.cells) * outputs, *values.shape[1:])


class KroneckerPredictor(ExactPredictor):
    """Exact kriging in memory linear in the data and in the new sites."""

    factorisation: KroneckerFactorisation
    axes: Axes = eqx.field(static=True)
    lattice: Lattice | None

    def __init__(
        self, covariance: Covariance, factorisation: KroneckerFactorisation, data: Data, axes: Axes
    ) -> None:
        super().__init__(covariance, factorisation, data)
        self.axes, self.lattice = axes, None

    def prepared(self, points: AnyArray, solver: Any, covariance: Covariance) -> Predictor:
        lattice = Lattice.of(points, self.axes) if isinstance(points, np.ndarray) else None
        if lattice is None:
            return self
        return eqx.tree_at(lambda own: own.lattice, self, lattice, is_leaf=lambda x: x is None)

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        if self.lattice is None:
            return super().predict(points, mesh)
        cross, kernel = self._cross(self.lattice.lines(points)), self.covariance.kernel
        means, explained = (
            self.lattice.at_points(values, kernel.outputs or 1)
            for values in (cross @ self.weights, self.factorisation.explained(cross))
        )
        return means, kernel.diag(points) - explained

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        covariance, outputs = self.covariance, self.covariance.kernel.outputs or 1
        most = _MOST_JOINT_ROWS if covariance.grid is None else _MOST_JOINT_ROWS_ON_GRID
        if self.lattice is None or len(points) * outputs <= most or not draws:
            return super().sample(key, points, draws)
        # The field is drawn on a product that holds the old sites and the new. What is left of it
        # after kriging from its own noisy values is a draw of the error (Matheron's rule).
        lattice, new = self.lattice, self.lattice.lines(points)
        both = [jnp.concatenate(pair) for pair in zip(self._lines, new, strict=True)]
        *roots, mixing = square_roots(self._separable, both)
        pairs = list(zip(roots, self._lines, strict=True))
        at_old = Rows([*(root[: len(old)] for root, old in pairs), mixing])
        at_new = Rows([*(root[len(old) :] for root, old in pairs), mixing])
        cross = self._cross(new)

        def errors(numbers: Array) -> Array:
            shape = at_old.shape[1] + covariance.size, len(numbers)
            white = white_noise(jax.random.fold_in(key, numbers[0]), shape, covariance)
            field, noise = jnp.split(white, [at_old.shape[1]])
            values = at_old @ field + jnp.sqrt(covariance.noise_by_row)[:, None] * noise
            kriged = cross @ self.factorisation.solve(self._observed_rows(values))
            return lattice.at_points(at_new @ field - kriged, outputs).T

        found = map_blocks(errors, jnp.arange(draws), at_new.part)
        return lattice.at_points(cross @ self.weights, outputs), found.T

    @property
    def _separable(self) -> Separable:
        found = separated(self.covariance.kernel, self.axes)
        assert found is not None
        return found

    @property
    def _lines(self) -> list[Array]:
        return axis_lines(self.covariance.points, tuple(count for count, _ in self.axes))

    def _cross(self, lines: list[Array]) -> Rows:
        """The covariance of a product of new points with the data."""
        return Rows(self._separable.matrices(lines, self._lines))

    def _scattered_cross(self, points: Float[Array, "m d"]) -> Rows:
        *along_axes, between = self._cross([points] * len(self.axes)).matrices
        repeated = [jnp.repeat(matrix, len(between), axis=0) for matrix in along_axes]
        return Rows([*repeated, jnp.tile(between, (len(points), 1))], paired=True)

    def _at_points(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        def krige(part: Array) -> tuple[Array, Array]:
            cross = self._scattered_cross(part)
            variances = self.covariance.kernel.diag(part) - self.factorisation.explained(cross)
            return (cross @ self.weights).reshape(len(part), -1), variances.reshape(len(part), -1)

        first, outputs = self.axes[0][0], self.covariance.kernel.outputs or 1
        entries = outputs * (first + self.weights.size // first)
        return map_blocks(krige, points, max(_PART_ENTRIES // entries, 1))

    def _jointly(self, points: Array, task: str, copies: int) -> tuple[Array, Array, Array]:
        rows, kernel = len(points) * (self.covariance.kernel.outputs or 1), self.covariance.kernel
        advice = "take fewer sites, or draw on a ProductGrid"
        require_memory(task, (rows, rows), self.covariance.dtype, copies, advice)
        cross = self._scattered_cross(points)

        def explain(index: Array) -> Array:
            columns = self._observed_rows(cross[index].adjoint())
            return (cross @ self.factorisation.solve(columns)).T

        transposed = map_blocks(explain, jnp.arange(rows), cross.part)
        return cross @ self.weights, kernel(points), (transposed.T + transposed.conj()) / 2


def square_roots(separable: Separable, lines: Sequence[Array]) -> list[Inexact[Array, "n n"]]:
    """Matrices whose Kronecker product is a square root of the kernel's matrix on a product."""
    longest, advice = max(map(len, lines)), "draw at fewer sites, or use solver=Vecchia(X)"
    require_memory("An exact draw", (longest, longest), lines[0].dtype, _ROOT_COPIES, advice)
    roots, one = [], jnp.ones((), lines[0].dtype)
    for matrix in separable.matrices(list(lines)):
        # Under vmap, two factorisations at once could deadlock, so each waits for the last.
        roots.append(square_root(one * matrix, jnp.diagonal(matrix).real.max()))
        one = one_after(roots[-1])
    return roots
