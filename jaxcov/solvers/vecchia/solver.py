"""The Vecchia solver."""

import copy
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcov.core.inputs import AnyArray, as_count, as_points, far_centre, fill_rows, is_traced
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.sharding import as_mesh
from jaxcov.numerics.xla.platform import on_cpu
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver, Terms
from jaxcov.solvers.vecchia import likelihood, metric
from jaxcov.solvers.vecchia.layout import Layout, layout_of
from jaxcov.solvers.vecchia.prediction import PredictionSets, VecchiaPredictor, prediction_sets

_ORDERINGS = ("maxmin", "random")
# Each site factorises a matrix of this side, so that far below it `Dense` is already faster.
_MOST_NEIGHBORS = 2000
# The limit on sites times neighbours. There the sets take 8 GB to find, and their gradient 50 GB.
_MOST_ENTRIES = 2**31
# A pilot fit uses every `stride`-th block, with at least this many sites in all, which is enough to
# estimate a few parameters. A shorter stride would save no time, and at the longest the pilot's
# cost is already negligible.
_PILOT_SITES = 2500
_SHORTEST_PILOT_STRIDE, _LONGEST_PILOT_STRIDE = 4, 32


class Vecchia(Solver):
    """Conditions each site on its nearest earlier sites only: O(N m^3) time, O(N m) memory.

    The density becomes the product of `p(y[i] | y[neighbours of i])` (Vecchia 1988; Guinness
    2018). It is a valid Gaussian density, and the exact one once `neighbors >= N - 1`.

    Neighbours follow the geometry of the process's kernel, and skip values that are missing, as
    far as those are concrete when the process is built and the data are given.

    Args:
        X: The sites of the process, concrete.
        neighbors: The number `m` of sites that each is conditioned on, at most 2000.
        ordering: `"maxmin"` puts each site far from all before it; or `"random"`.
        seed: Seeds the random choices in either ordering.
        mesh: Devices to spread the likelihood and prediction over.

    >>> import jaxcov as jc
    >>> X, kernel = [0.0, 1.0, 2.0], jc.kernels.Matern(nu=1.5)
    >>> gp = jc.GaussianProcess(kernel, X, noise=0.1, solver=Vecchia(X, neighbors=2))
    >>> round(float(gp.log_prob([1.0, -1.0, 0.5])), 9)
    -4.937478223
    """

    exact: ClassVar[bool] = False
    normalised: ClassVar[bool] = True

    neighbors: int = eqx.field(static=True)
    ordering: str = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    _points: Float[np.ndarray, "n d"]
    # What the layout was made for: the kernel that measured distance, if any, and the gaps.
    _metric: Kernel | None
    _observed: Bool[np.ndarray, " n"]
    _layout: Layout

    def __init__(
        self,
        X: Any,
        neighbors: int = 30,
        *,
        ordering: str = "maxmin",
        seed: int = 0,
        mesh: Mesh | None = None,
    ) -> None:
        X, padding = fill_rows("X", X)
        points = as_points("X", X)
        if not isinstance(points, np.ndarray):
            raise TypeError(
                "Vecchia finds neighbours on the host, so X must be concrete, not traced; build "
                "the solver outside jit, vmap or grad and pass it in."
            )
        if not (isinstance(ordering, str) and ordering in _ORDERINGS):
            raise ValueError(f"ordering must be 'maxmin' or 'random', got {ordering!r}.")
        self.neighbors, self.seed = as_count("neighbors", neighbors), as_count("seed", seed, 0)
        used = min(self.neighbors, len(points) - 1)
        limit = min(_MOST_NEIGHBORS, _MOST_ENTRIES // len(points))
        if used > limit:
            raise ValueError(
                f"neighbors must be at most {limit} for {len(points)} sites, got {neighbors}; "
                "30 to 60 are usually enough, and Dense() is exact."
            )
        self.ordering, self.mesh = ordering, as_mesh(mesh)
        self._points, self._metric = points, None
        self._observed = np.ones(len(points), bool) if padding is None else ~np.ravel(padding)
        self._layout = self._layout_for(None, self._observed)

    def prepared(self, covariance: Covariance) -> Solver:
        self._check_sites(covariance)
        return self.adapted(covariance) or self

    def adapted(self, covariance: Covariance) -> Self | None:
        if is_traced(self) or (is_traced(covariance.kernel) and self._metric is not None):
            return None
        kernel = metric.concrete_geometry(covariance.kernel)
        if not metric.disagree(kernel, self._metric, self._sites(covariance.kernel)):
            return None
        return self._rebuilt(kernel, self._observed)

    def for_observed(self, observed: Bool[AnyArray, " sites"]) -> Solver:
        if is_traced(self) or not observed.any() or np.array_equal(observed, self._observed):
            return self
        return self._rebuilt(self._metric, np.asarray(observed))

    def pilot(self) -> tuple[Solver, float] | None:
        stride = min(int(np.sum(self._observed)) // _PILOT_SITES, _LONGEST_PILOT_STRIDE)
        if stride < _SHORTEST_PILOT_STRIDE or not on_cpu():  # An accelerator skips no block.
            return None
        active = np.arange(len(self._layout.blocks.active)) % stride == stride // 2
        return eqx.tree_at(lambda s: s._layout.blocks.active, self, active), float(active.mean())

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        return likelihood.terms(self._layout.blocks, self.mesh, covariance, data)

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        terms, blocks = self.terms(covariance, data), self._layout.blocks
        return VecchiaPredictor(terms, covariance, data, blocks, None, self.neighbors, self.mesh)

    def comparable(self, other: Solver) -> bool:
        return isinstance(other, Vecchia) and other.neighbors == self.neighbors

    def difference_from(self, other: Solver) -> str | None:
        if isinstance(other, Vecchia) and (other.ordering, other.seed) != (
            self.ordering,
            self.seed,
        ):
            return "their Vecchia solvers order the sites differently; use one ordering and seed"
        return None

    def _prediction_sets(self, covariance: Covariance, points: AnyArray) -> PredictionSets | None:
        """The conditioning sets of new points, or None if anything they depend on is traced."""
        if is_traced((self, covariance.points, points)):
            return None
        kernel: Kernel | None = covariance.kernel
        if is_traced(kernel):
            kernel = self._metric or metric.concrete_geometry(covariance.kernel)
        both = metric.coordinates(kernel, np.concatenate([covariance.points, points]))
        sites, new = np.split(both, [len(covariance.points)])
        order = np.asarray(self._layout.order)
        observed = order[np.asarray(self._observed)[order]]
        return prediction_sets(sites, observed, new, self.neighbors, self.seed)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        return likelihood.sample(key, self._layout, self.mesh, covariance, draws)

    def __repr__(self) -> str:
        mesh = "" if self.mesh is None else f", devices={self.mesh.size}"
        options = f"neighbors={self.neighbors}, ordering={self.ordering!r}{mesh}"
        return f"Vecchia(sites={self._points.shape[-2]}, {options})"

    def _sites(self, kernel: Kernel | None) -> np.ndarray:
        """The points, centred if that does not change the kernel's geometry."""
        points = np.asarray(self._points)
        return points - far_centre(points) if kernel is None or kernel.intrinsic else points

    def _layout_for(self, kernel: Kernel | None, observed: np.ndarray) -> Layout:
        points = metric.coordinates(kernel, self._sites(kernel))
        return layout_of(points, np.asarray(observed), self.neighbors, self.ordering, self.seed)

    def _rebuilt(self, kernel: Kernel | None, observed: np.ndarray) -> Self:
        solver, layout = copy.copy(self), self._layout_for(kernel, observed)
        for name, value in (("_metric", kernel), ("_observed", observed), ("_layout", layout)):
            object.__setattr__(solver, name, value)
        return solver

    def _check_sites(self, covariance: Covariance) -> None:
        points, fix = covariance.points, "give the same X to both"
        if points.shape != self._points.shape:
            raise ValueError(
                f"The Vecchia solver was built for X of shape {self._points.shape}, but the "
                f"process has X of shape {points.shape}; {fix}."
            )
        if is_traced((self._points, points)):
            return
        # Either may have been rounded to float32.
        eps = max(np.finfo(array.dtype).eps for array in (points, self._points))
        slack = 4 * eps * np.abs(self._points).max(axis=0)
        # The process may or may not have centred the sites of an intrinsic field.
        centred = points - far_centre(points) if covariance.kernel.intrinsic else points
        differ = (np.abs(self._sites(covariance.kernel) - centred) > slack).any(axis=1)
        if differ.any():
            raise ValueError(
                f"The Vecchia solver was built for other sites than the process's X: "
                f"{differ.sum()} differ, first row {differ.argmax()}; {fix}, in the same order."
            )
