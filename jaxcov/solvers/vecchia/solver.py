"""The Vecchia solver."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcov.core.inputs import AnyArray, as_count, as_points, far_centre, fill_rows, is_traced
from jaxcov.core.messages import brief
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.metrics import has_metric
from jaxcov.numerics.sharding import as_mesh
from jaxcov.numerics.xla.buckets import padded_rows
from jaxcov.numerics.xla.platform import on_cpu
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver, Terms
from jaxcov.solvers.types import Trial
from jaxcov.solvers.vecchia import check, greedy, host, likelihood, metric
from jaxcov.solvers.vecchia.information import information
from jaxcov.solvers.vecchia.layout import Layout, layout_of, padded_layout
from jaxcov.solvers.vecchia.prediction import PredictionSets, VecchiaPredictor, prediction_sets
from jaxcov.solvers.vecchia.selection import Selection

_ORDERINGS, _SELECTIONS = ("maxmin", "random"), ("auto", "distance", "covariance")
# Each site factorises a matrix of this side, so that far below it `Dense` is already faster.
_MOST_NEIGHBORS = 2000
# Choosing this many from the covariance takes 20 ms a site, and that grows as their cube.
_MOST_CHOSEN = 200
# The limit on sites times neighbours. There the sets take 8 GB to find, and their gradient 50 GB.
_MOST_ENTRIES = 2**31
# Beyond this many sites a fit runs for far longer than it compiles, and padding would copy much.
_MOST_PADDED = 2**16
# A pilot fit uses every `stride`-th block, with at least this many sites in all, which is enough to
# estimate a few parameters. A shorter stride would save no time, and at the longest the pilot's
# cost is already negligible.
_PILOT_SITES = 2500
_SHORTEST_PILOT_STRIDE, _LONGEST_PILOT_STRIDE = 4, 32
# Neighbours are chosen afresh from the covariance if that gains this much log-likelihood at each
# site, and this much in all. Less does not repay the search, nor the slower likelihood.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.005, 1.0


class Vecchia(Solver):
    """Conditions each site on a few earlier sites only: O(N m^3) time, O(N m) memory.

    The density becomes the product of `p(y[i] | y[neighbours of i])` (Vecchia 1988; Guinness
    2018). It is a valid Gaussian density, and the exact one once `neighbors >= N - 1`.

    Neighbours follow the process's kernel, and skip values that are missing, as far as those are
    concrete when the process is built and the data are given.

    Args:
        X: The sites of the process, concrete.
        neighbors: The number `m` of sites that each is conditioned on, at most 2000.
        ordering: `"maxmin"` puts each site far from all before it; or `"random"`.
        seed: Seeds the random choices in either ordering.
        mesh: Devices to spread the likelihood and prediction over.
        selection: `"distance"` takes the nearest sites in the kernel's metric. `"covariance"` takes
            those that most lower the conditional variance, in a slower search. `"auto"` does so
            if the kernel has no metric, or repeats itself, and the nearest are clearly worse.

    >>> import jaxcov as jc
    >>> X, kernel = [0.0, 1.0, 2.0], jc.kernels.Matern(nu=1.5)
    >>> gp = jc.GaussianProcess(kernel, X, noise=0.1, solver=Vecchia(X, neighbors=2))
    >>> round(float(gp.log_prob([1.0, -1.0, 0.5])), 9)
    -4.937478223
    """

    exact: ClassVar[bool] = False
    checks_itself: ClassVar[bool] = True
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
    selection: str = eqx.field(static=True, default="auto")
    # The covariance from which the neighbours were chosen, if they are not the nearest.
    _guide: greedy.Guide | None = None

    def __init__(
        self,
        X: Any,
        neighbors: int = 30,
        *,
        ordering: str = "maxmin",
        seed: int = 0,
        mesh: Mesh | None = None,
        selection: str = "auto",
    ) -> None:
        X, padding = fill_rows("X", X)
        points = as_points("X", X)
        if not isinstance(points, np.ndarray):
            raise TypeError(
                "Vecchia finds neighbours on the host, so X must be concrete, not traced; build "
                "the solver outside jit, vmap or grad and pass it in."
            )
        if not (isinstance(ordering, str) and ordering in _ORDERINGS):
            raise ValueError(f"ordering must be 'maxmin' or 'random', got {brief(ordering)}.")
        if not (isinstance(selection, str) and selection in _SELECTIONS):
            raise ValueError(
                f"selection must be 'auto', 'distance' or 'covariance', got {brief(selection)}."
            )
        self.neighbors, self.seed = as_count("neighbors", neighbors), as_count("seed", seed, 0)
        used = min(self.neighbors, len(points) - 1)
        limit = min(_MOST_NEIGHBORS, _MOST_ENTRIES // len(points))
        limit = min(limit, _MOST_CHOSEN) if selection == "covariance" else limit
        if used > limit:
            raise ValueError(
                f"neighbors must be at most {limit} for {len(points)} sites, got {neighbors}; "
                "30 to 60 are usually enough, and Dense() is exact."
            )
        self.ordering, self.selection, self.mesh = ordering, selection, as_mesh(mesh)
        self._points, self._metric, self._guide = points, None, None
        self._observed = np.ones(len(points), bool) if padding is None else ~np.ravel(padding)
        self._layout = self._layout_for(None, self._observed)

    def prepared(self, covariance: Covariance) -> Solver:
        self._check_sites(covariance)
        return self.adapted(covariance) or self

    def adapted(self, covariance: Covariance) -> Self | None:
        if is_traced(self) or (is_traced(covariance.kernel) and self._metric is not None):
            return None
        if self._guide is not None and is_traced((covariance.kernel, covariance.noise)):
            return None
        solver, guide = self, self._guide_from(covariance)
        if guide is None or self._guide is None:
            kernel = metric.concrete_geometry(covariance.kernel)
            sites = self._sites(covariance.kernel)
            if self._guide is not None or metric.disagree(kernel, self._metric, sites):
                solver = self._rebuilt(kernel, self._observed)
        if guide is not None and solver._would_gain(guide):
            solver = self._rebuilt(metric.neutral(self._points), self._observed, guide)
        return None if solver is self else solver

    def neutral(self, covariance: Covariance) -> Self | None:
        if not self._may_follow(covariance.kernel):
            return None
        kernel = metric.neutral(np.asarray(self._points))
        if self._guide is None and not metric.disagree(kernel, self._metric, self._sites(None)):
            return self
        return self._rebuilt(kernel, self._observed)

    def information(self, covariances: Sequence[Covariance]) -> Float[np.ndarray, "k k"] | None:
        try:
            return information(self._layout, np.asarray(self._observed), covariances)
        except np.linalg.LinAlgError:
            return None

    def approximation_error(
        self, trials: Sequence[Trial], response: Float[np.ndarray, "q k"]
    ) -> Float[np.ndarray, " q"]:
        if self.neighbors >= np.sum(np.asarray(self._observed)) - 1:
            return np.zeros(len(response))
        coordinates = metric.coordinates(self._metric, self._sites(self._metric))
        try:
            return check.shifts(self._layout, coordinates, trials, response)
        except np.linalg.LinAlgError:  # More neighbours would be singular.
            return np.full(len(response), np.nan)

    def for_observed(self, observed: Bool[AnyArray, " sites"]) -> Solver:
        if is_traced(self) or not observed.any() or np.array_equal(observed, self._observed):
            return self
        return self._rebuilt(self._metric, np.asarray(observed), self._guide)

    def padded(self, covariance: Covariance) -> Solver | None:
        # With fewer sites than this, the size of a new site's set depends on their number.
        is_usual = 2 * self.neighbors + 3 < len(self._points) <= _MOST_PADDED
        if not is_usual or self.mesh is not None or type(self) is not Vecchia:
            return None
        size, guide = len(covariance.points), self._guide
        if guide is not None and len(guide.noise) > 1:
            guide = guide._replace(noise=padded_rows(guide.noise, size))
        return self._with(
            _points=padded_rows(self._points, size),
            _observed=np.pad(self._observed, (0, size - len(self._points))),
            _guide=guide,
            _layout=padded_layout(self._layout, size),
        )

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
        if isinstance(other, Vecchia) and (other._guide is None) != (self._guide is None):
            return (
                "only one has Vecchia's neighbours chosen from its covariance, which raises a "
                'likelihood; give both selection="covariance"'
            )
        return None

    def _prediction_sets(self, covariance: Covariance, points: AnyArray) -> PredictionSets | None:
        """The conditioning sets of new points, or None if anything they depend on is traced."""
        if is_traced((self, covariance.points, points)):
            return None
        kernel: Kernel | None = covariance.kernel
        both, selection = np.concatenate([covariance.points, points]), None
        if self._guide is not None:
            kernel, guide = self._metric, self._guide_from(covariance) or self._guide
            # A new site has no noise.
            noise = np.broadcast_to(guide.noise, (len(covariance.points), guide.noise.shape[1]))
            guide = guide._replace(noise=np.pad(noise, ((0, len(points)), (0, 0))))
            selection = self._selection(guide, both)
        elif is_traced(kernel):
            kernel = self._metric or metric.concrete_geometry(covariance.kernel)
        sites, new = np.split(metric.coordinates(kernel, both), [len(covariance.points)])
        order = np.asarray(self._layout.order)
        observed = order[np.asarray(self._observed)[order]]
        return prediction_sets(sites, observed, new, self.neighbors, self.seed, selection)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        return likelihood.sample(key, self._layout, self.mesh, covariance, draws)

    def __repr__(self) -> str:
        mesh = "" if self.mesh is None else f", devices={self.mesh.size}"
        chosen = "" if self.selection == "auto" else f", selection={self.selection!r}"
        options = f"neighbors={self.neighbors}, ordering={self.ordering!r}{mesh}{chosen}"
        return f"Vecchia(sites={self._points.shape[-2]}, {options})"

    def _sites(self, kernel: Kernel | None) -> np.ndarray:
        """The points, centred if that does not change the kernel's geometry."""
        points = np.asarray(self._points)
        return points - far_centre(points) if kernel is None or kernel.intrinsic else points

    def _may_follow(self, kernel: Kernel) -> bool:
        """Whether neighbours may be chosen from this kernel's covariance."""
        most = min(np.sum(np.asarray(self._observed)) - 2, _MOST_CHOSEN)
        if self.selection == "distance" or self.neighbors > most:
            return False
        return self.selection == "covariance" or not has_metric(kernel)

    def _guide_from(self, covariance: Covariance) -> greedy.Guide | None:
        """The covariance as a guide to neighbours, if it is concrete and may be one."""
        guide = greedy.Guide(covariance.kernel, covariance.noise)  # type: ignore[arg-type]
        if is_traced(guide) or not self._may_follow(guide.kernel):
            return None
        return (
            jax.tree.map(np.asarray, guide)
            if host.can_evaluate(guide.kernel, self._points.shape[1])
            else None
        )

    def _would_gain(self, guide: greedy.Guide) -> bool:
        """Whether to choose the neighbours afresh from `guide`."""
        if self._guide is None and self.selection == "covariance":
            return True
        if eqx.tree_equal(guide, self._guide):
            return False
        gain = self._selection(guide, self._sites(guide.kernel)).gain(self.neighbors)
        return gain > max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / np.sum(np.asarray(self._observed)))

    def _selection(self, guide: greedy.Guide, points: np.ndarray) -> Selection:
        """The layout with a guide, at `points` that start with the sites."""
        count = int(np.sum(np.asarray(self._observed)))
        kernel = metric.neutral(self._points) if self._guide is None else self._metric
        coordinates = metric.coordinates(kernel, points)
        return Selection(self._layout, count, coordinates, greedy.Field.of(guide, points))

    def _layout_for(
        self, kernel: Kernel | None, observed: np.ndarray, guide: greedy.Guide | None = None
    ) -> Layout:
        points = metric.coordinates(kernel, self._sites(kernel))
        field = None if guide is None else greedy.Field.of(guide, self._sites(guide.kernel))
        options = self.neighbors, self.ordering, self.seed
        return layout_of(points, np.asarray(observed), *options, field)

    def _rebuilt(
        self, kernel: Kernel | None, observed: np.ndarray, guide: greedy.Guide | None = None
    ) -> Self:
        layout = self._layout_for(kernel, observed, guide)
        return self._with(_metric=kernel, _observed=observed, _guide=guide, _layout=layout)

    def _with(self, **changes: Any) -> Self:
        solver = copy.copy(self)
        for name, value in changes.items():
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
