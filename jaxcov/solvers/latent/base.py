"""What Laplace's approximation asks of a solver.

The field `f` has one value for each distinct site and output, and the covariance `K`. Near its
mode the data add a diagonal precision `W`, which may have zeros. `K` may be singular, or known only
through its inverse, so each solver chooses coordinates `x` that give both `f` and `inv(K) f`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcov.core.inputs import AnyArray
from jaxcov.core.repeats import Repeats, repeats_of
from jaxcov.numerics.design import namespace
from jaxcov.solvers.base import Covariance, Predictor, Solver

Columns = Float[Array, "n k"]
Inverse = Callable[[Columns], Columns]


class Field(NamedTuple):
    """Values `f` of the field, in columns, with their weights `inv(K) f`."""

    values: Columns
    weights: Columns


class Tolerances(NamedTuple):
    """Where Newton's method stops, as squared distances in posterior standard deviations."""

    mode: Any
    trend: float


class Prior(eqx.Module):
    """The distribution of the field, at given parameters."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of coordinates, and of values."""

    @abc.abstractmethod
    def field(self, x: Columns) -> Field:
        """A linear function of the coordinates, differentiable in the covariance."""

    def preconditioner(self, precisions: Float[Array, " n"] | None, last: Any = None) -> Any:
        """What `inverse` can reuse while `W` changes little. For None, a blank of the same type."""
        return None

    @abc.abstractmethod
    def inverse(
        self, precisions: Float[Array, " n"], preconditioner: Any, precise: bool
    ) -> Inverse:
        """The linear map from `(inv(K) + W) f` to `x`, to a few digits unless `precise`."""

    @abc.abstractmethod
    def log_determinant(self, precisions: Float[Array, " n"]) -> Float[Array, ""]:
        """`log det(I + K W)`, differentiable in both."""

    @abc.abstractmethod
    def predictor(self, precisions: Float[Array, " n"], field: Field) -> Predictor:
        """Extends each column to new sites, with the errors of a posterior of this `W`."""

    @property
    def tolerances(self) -> Tolerances:
        """No more accuracy than this is worth its cost. Zero asks for all that rounding allows."""
        return Tolerances(0.0, 0.0)


class LatentSolver(Solver):
    """A user's solver, which works on the distinct sites of a process that has them all."""

    inner: Solver
    repeats: Repeats | None = None
    rough: Float[AnyArray, ""] = eqx.field(default_factory=lambda: np.zeros(()))
    """1 in a pilot, whose trend joins the field in the mode. It is a number, as `grad` needs."""

    @abc.abstractmethod
    def prior(self, covariance: Covariance) -> Prior:
        """The field's distribution, given the covariance of all the process's rows."""

    def rows(self, covariance: Covariance) -> Int[Array, " rows"] | None:
        """The position in a `Field` of each row of the process, or None if they are the same."""
        return self.distinct_rows(covariance)

    def distinct_rows(self, covariance: Covariance) -> Int[Array, " rows"] | None:
        """Likewise its position among the rows of `distinct`."""
        return None if self.repeats is None else self.repeats.rows(covariance.kernel.outputs or 1)

    def distinct(self, covariance: Covariance) -> Covariance:
        """The covariance at the distinct sites, with a noise of zero for each."""
        points = covariance.points
        if self.repeats is not None:
            points = namespace(points, self.repeats.first).asarray(points)[self.repeats.first]
        noise = namespace(points).zeros((len(points), covariance.kernel.outputs or 1), points.dtype)
        return dataclasses.replace(covariance, points=points, noise=noise)

    def for_sites(self, covariance: Covariance) -> Self:
        """The solver with the repeats of these sites, not yet `prepared` for them."""
        repeats = None if covariance.grid else repeats_of(covariance.points)
        return dataclasses.replace(self, repeats=repeats)

    def distinct_observed(self, observed: Bool[AnyArray, " sites"]) -> np.ndarray:
        """Which distinct sites have any observation."""
        if self.repeats is None:
            return np.asarray(observed)
        return np.bincount(self.repeats.index, observed) > 0

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        field = self.inner.sample(key, self.distinct(covariance), draws)
        rows = self.distinct_rows(covariance)
        return field if rows is None else jnp.asarray(field)[rows]

    def pilot(self) -> tuple[Solver, float]:
        # Besides being cheaper, the pilot lacks a false optimum. Where events are rare, a huge
        # variance with a very low intercept gains more from Laplace's error than it loses in fit.
        return dataclasses.replace(self, rough=np.ones(())), 1.0

    def difference_from(self, other: Solver) -> str | None:
        return self.inner.difference_from(other.inner if isinstance(other, LatentSolver) else other)
