"""The base class of solvers, which do all the linear algebra of a process."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcov.core.inputs import AnyArray
from jaxcov.core.moved import renaming
from jaxcov.solvers.factorised import ExactPredictor, Factorisation, dense_draws
from jaxcov.solvers.types import (
    Covariance,
    Data,
    Predictor,
    Terms,
    Trial,
    block_averages,
    white_noise,
)

__all__ = ["Covariance", "Data", "Predictor", "Solver", "Terms", "block_averages", "white_noise"]


class Solver(eqx.Module):
    """A way to do linear algebra with a `Covariance`. Numerical failure is NaN.

    A subclass defines `factorise`, from which `terms` and `predictor` follow, or else those two.
    """

    __setstate__ = renaming()

    exact: ClassVar[bool] = True
    """Whether `terms` are those of `K` itself, up to rounding."""
    needs_grid: ClassVar[bool] = False
    """Whether the sites must be a `Grid`. Evenly spaced numbers are converted to one."""
    handles_missing: ClassVar[bool] = True
    """Whether the solver honours a mask of observed rows. If not, it is never given one."""
    forms_matrix: ClassVar[bool] = False
    """Whether it takes O(N^2) memory and O(N^3) time, for fitting to plan its work by."""
    checks_itself: ClassVar[bool] = False
    """Whether it defines `approximation_error`."""
    prefers_embedding: ClassVar[bool] = False
    """Whether a process on a large grid should draw by circulant embedding rather than `sample`."""

    @property
    def normalised(self) -> bool:
        """Whether `terms` are those of some Gaussian density, as an elliptical process requires."""
        return self.exact

    @property
    def takes_increments(self) -> bool:
        """Whether `terms` are those of differenced data, and so depend on the variogram alone."""
        return False

    @property
    def gap_limit(self) -> float:
        """The most values that a replicate may lack, if the solver handles missing ones."""
        return math.inf

    # Linear algebra, which runs under `jit`.

    def factorise(
        self, covariance: Covariance, observed: Bool[Array, " n"] | None = None
    ) -> Factorisation:
        """Factorise `covariance.matrix(observed)`, differentiably in the covariance."""
        raise NotImplementedError(
            f"The {type(self).__name__} solver has no factorisation; use Dense().factorise. A new "
            "solver must define factorise, or else both terms and predictor."
        )

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        """The terms of the likelihood, differentiable in the covariance and the data."""
        return self.predictor(covariance, data).terms

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        """Factorise once for any number of predictions."""
        return ExactPredictor(covariance, self.factorise(covariance, data.observed), data)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        """Centred Gaussian draws with covariance `K`, `(n, draws)`. The default takes O(N^3)."""
        return dense_draws(key, covariance, draws)

    # Set-up, which runs outside `jit`. Concrete points and parameters arrive as NumPy arrays.

    def prepared(self, covariance: Covariance) -> "Solver":
        """The solver, set up for a new process; an error if it cannot serve that process."""
        return self

    def for_gaps(self, count: int | None) -> "Solver":
        """The solver, set up for replicates that lack at most `count` values; None if traced."""
        return self

    def for_observed(self, observed: Bool[AnyArray, " sites"]) -> "Solver":
        """The solver, set up for concrete data that have a value at these sites only."""
        return self

    def for_constants(self, covariance: Covariance, free: Collection[str] = ()) -> "Solver":
        """The solver, for calls that vary no concrete parameter but the `free` ones."""
        return self

    def for_draws(self, covariance: Covariance) -> "Solver":
        """The solver whose `sample` makes the process's draws."""
        return self

    def explain_failure(
        self, covariance: Covariance, observed: Any = None, new_points: Any = None
    ) -> str | None:
        """Why an approximation gives NaN at or near these concrete values, if it knows a reason."""
        return None

    def padded(self, covariance: Covariance) -> "Solver | None":
        """The solver for its process with copies of the last site appended, or None if it has none.

        Those are never `observed`. Eager calls add them so that problems of similar sizes share a
        compilation. `covariance` is concrete and holds them, but its `grid` is the original one.
        """
        return None

    # What fitting asks of an approximation. An exact solver keeps these defaults.

    def pilot(self) -> "tuple[Solver, float] | None":
        """A solver of the same shapes that uses only a fraction of the data, and that fraction.

        `fit` finds that likelihood's optimum and curvature first, with the same compiled code.
        """
        return None

    def information(self, covariances: Sequence[Covariance]) -> Float[np.ndarray, "k k"] | None:
        """One replicate's rough Fisher information, if that costs less than a gradient.

        Its axes are the steps from the first of these concrete covariances to each of the others.
        With it, and a `pilot`, `fit` starts each search by Fisher scoring.
        """
        return None

    def adapted(self, covariance: Covariance) -> "Solver | None":
        """A better approximation for a fitted, concrete covariance, if there is one."""
        return None

    def neutral(self, covariance: Covariance) -> "Solver | None":
        """If the approximation rests on the values of the parameters, one that does not.

        `fit` starts with it, since given values may be far off, and then asks for `adapted` ones.
        """
        return None

    def approximation_error(
        self, trials: Sequence[Trial], response: Float[np.ndarray, "q k"]
    ) -> Float[np.ndarray, " q"]:
        """The likely size of `response @ changes`, which is how far estimates would move.

        `changes` has an entry for each of the `trials` after the first: its log-likelihood less
        the first's under a better approximation, less that difference under this one.
        """
        raise NotImplementedError

    def comparable(self, other: "Solver") -> bool:
        """Whether a difference between the two solvers' likelihoods is due to the models alone."""
        return (self.exact and other.exact) or bool(eqx.tree_equal(self, other))

    def difference_from(self, other: "Solver") -> str | None:
        """A warning for `comparable` solvers whose likelihoods still differ a little, or None."""
        return None

    def score_covariance(
        self, covariance_at: Callable[[Array], Covariance], position: Array, data: Data
    ) -> Float[Array, "q q"] | None:
        """The covariance of one replicate's log-likelihood gradient in `position`.

        None says that it equals the information, as it does for a true likelihood. Otherwise
        standard errors take the sandwich form.
        """
        return None
