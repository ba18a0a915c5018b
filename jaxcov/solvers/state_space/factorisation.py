"""The Cholesky factor of a series' covariance matrix, kept as the steps of its filter."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel
from jaxcov.solvers.factorised import Factorisation, as_columns
from jaxcov.solvers.state_space import recursions
from jaxcov.solvers.state_space.recursions import Sensitivity, Step
from jaxcov.solvers.state_space.series import Layout, Series, series_of
from jaxcov.solvers.types import Covariance, Singularity

# A draw is refused if an approximation errs by more than this share of the kernel's variance.
DRAW_TOLERANCE = 1e-6


class FilterSteps(Factorisation):
    """Every product with the factor or its inverse takes one pass over the steps."""

    steps: Step
    layout: Layout
    variances: Float[Array, " n"]
    """The diagonal of the matrix, or zero where nothing was observed."""

    def log_determinant(self) -> Float[Array, ""]:
        return recursions.log_determinant(jnp.diagonal(self.steps.whitener, 0, 1, 2))

    @standard_promotion
    def solve(self, columns: Array) -> Array:
        checked = as_columns(columns, len(self.variances))
        return _by_row(recursions.solve, self, checked).reshape(np.shape(columns))

    @standard_promotion
    def quadratic_factors(self, columns: Array) -> tuple[Array, Array]:
        whitened = _by_row(recursions.whiten, self, columns)
        return whitened, whitened

    @standard_promotion
    def inverse_diagonal(self) -> Float[Array, " n"]:
        return _inverse_diagonal(self)

    def _singularity(self) -> Singularity:
        whitener, variances = self.steps.whitener, self.layout.gather(self.variances)
        squares = (whitener * whitener.conj()).real
        worst = (jnp.max(x * variances) for x in (squares.diagonal(0, 1, 2), squares.sum(axis=2)))
        return Singularity(*(1 / jnp.maximum(x, 1) for x in worst))


@jit(static_argnums=(2, 3))
def factorised(
    covariance: Covariance, observed: Bool[Array, " n"] | None, states: int, tolerance: float
) -> FilterSteps:
    """The factorisation, which is NaN if an approximation is not within the tolerance."""
    series = series_from(covariance, observed, states)
    steps, sensitivity = steps_of(series)
    usable = series.unless_inaccurate(sensitivity, tolerance)
    variances = series.variance + covariance.noise_by_row.astype(series.variance.dtype)
    variances = variances if observed is None else jnp.where(observed, variances, 0)
    return FilterSteps(steps._replace(whitener=steps.whitener * usable), series.layout, variances)


def series_from(covariance: Covariance, observed: Array | None, states: int) -> Series:
    """The series of `covariance.matrix(observed)`."""
    times, noise = covariance.points[:, 0], covariance.noise[:, 0]
    return series_of(covariance.kernel, times, noise, observed, states)


def steps_of(series: Series) -> tuple[Step, Sensitivity]:
    """The steps of the filter, without data."""
    nothing = jnp.zeros_like(series.variance, shape=(*series.seen.shape, 0))
    return recursions.forward(series.chain, nothing, lambda found: (found.step, found.sensitivity))


def draws_of(
    kernel: Kernel,
    times: Float[Array, " n"],
    noise: Float[Array, " #n"] | None,
    white: Inexact[Array, "n draws"],
    states: int,
) -> Inexact[Array, "n draws"]:
    """Draws from `white` noise. With `noise=None`, tied times are equal."""
    count, first, wanted = len(times), None, None
    if noise is None:
        order = jnp.argsort(times)
        first = order[jnp.searchsorted(times[order], times)]
        noise, wanted = jnp.zeros_like(times[:1]), first == jnp.arange(count)
    series = series_of(kernel, times, noise, wanted, states, is_draw=True)
    values = recursions.colour(steps_of(series)[0], series.layout.gather(white))
    values = series.layout.scatter(values, count)
    if series.error is not None:
        values *= jnp.where(series.error <= DRAW_TOLERANCE * series.variance, 1.0, math.nan)
    return values if first is None else values[first]


@jit(static_argnums=0)
def _by_row(function: Any, own: FilterSteps, columns: Array) -> Array:
    return own.layout.scatter(function(own.steps, own.layout.gather(columns)), len(columns))


@jit
def _inverse_diagonal(own: FilterSteps) -> Float[Array, " n"]:
    return own.layout.scatter(recursions.inverse_diagonal(own.steps), len(own.variances))
