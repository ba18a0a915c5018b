"""The covariance of a composite likelihood's gradient: the middle of the sandwich."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov.kernels.on_grid import covariance_product
from jaxcov.numerics.linalg import matmul
from jaxcov.processes.specification import Regression, Specification
from jaxcov.solvers.base import Covariance, Data


def score_covariance(
    spec_at: Callable[[Array], Specification],
    position: Float[Array, " q"],
    values: Inexact[Array, "1 n"],
    masked: bool,
) -> Float[Array, "q q"] | None:
    """That of one replicate with the gaps of `values`; None if it is the information."""
    spec = spec_at(position).cast(values.dtype)
    data, _ = spec.data(values, masked)
    scores = spec.solver.score_covariance(lambda x: spec_at(x).covariance, position, data)
    if scores is None or not spec.has_fitted_mean:
        return scores
    # A mean's score is linear in the data, and so uncorrelated with the covariance's quadratic one.
    slopes = jax.jacfwd(lambda x: spec_at(x).flat_mean()[:, 0])(position).astype(values.dtype)
    weights = _weighted(spec, data, slopes)
    variance = matmul(weights.conj().T, _times(spec.covariance, weights))
    return scores + spec.real_parts * variance.real


def _weighted(spec: Specification, data: Data, columns: Array) -> Inexact[Array, "n q"]:
    """`A @ columns`, where `y' A y` is the solver's quadratic form with the trend profiled out."""

    def half_quadratic(columns: Array) -> Array:
        seen = columns if data.observed is None else jnp.where(data.observed[:, None], columns, 0)
        terms = spec.solver.terms(spec.covariance, data._replace(values=seen))
        return Regression.of(terms).residual.sum() / 2

    return jax.grad(half_quadratic)(columns).conj()


def _times(covariance: Covariance, columns: Inexact[Array, "n q"]) -> Inexact[Array, "n q"]:
    if covariance.grid is None or not covariance.kernel.intrinsic:
        return matmul(covariance.matrix(), columns)
    product = covariance_product(covariance.kernel, covariance.grid, columns)
    return product + covariance.noise_by_row[:, None] * columns
