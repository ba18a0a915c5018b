"""The interface between processes and the linear algebra that serves them."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcov.core.inputs import AnyArray
from jaxcov.solvers.types import Covariance, Data, Predictor, Terms, block_averages, white_noise

__all__ = ["Covariance", "Data", "Predictor", "Solver", "Terms", "block_averages", "white_noise"]


class Solver(eqx.Module):
    """A way to do linear algebra with a `Covariance`. Numerical failure is NaN."""

    exact: ClassVar[bool] = True
    needs_grid: ClassVar[bool] = False
    handles_missing: ClassVar[bool] = True

    def prepared(self, covariance: Covariance) -> "Solver":
        """The solver, set up for a new process; an error if it cannot serve that process.

        Concrete points and parameters arrive as NumPy arrays.
        """
        return self

    @abc.abstractmethod
    def terms(self, covariance: Covariance, data: Data) -> Terms:
        """The terms of the likelihood, differentiable in the covariance and the data."""

    @abc.abstractmethod
    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        """Factorise once for any number of predictions."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        """Centred Gaussian draws with covariance `K`, of shape `(n, draws)`."""

    def for_observed(self, observed: Bool[AnyArray, " sites"]) -> "Solver":
        """The solver, set up for concrete data that have a value at these sites only."""
        return self

    def pilot(self) -> "tuple[Solver, float] | None":
        """A solver of the same shapes that weighs only a share of the data, and that share.

        `fit` finds that likelihood's optimum and curvature first, with the same compiled code.
        """
        return None

    def adapted(self, covariance: Covariance) -> "Solver | None":
        """A better approximation for a fitted, concrete covariance, if there is one."""
        return None

    def comparable(self, other: "Solver") -> bool:
        """Whether a difference between the two solvers' likelihoods is due to the models alone."""
        return (self.exact and other.exact) or bool(eqx.tree_equal(self, other))

    def score_covariance(
        self, covariance_at: Callable[[Array], Covariance], position: Array, data: Data
    ) -> Float[Array, "q q"] | None:
        """The covariance of one replicate's log-likelihood gradient in `position`.

        None says that it equals the information, as it does for a true likelihood. Otherwise
        standard errors take the sandwich form.
        """
        return None
