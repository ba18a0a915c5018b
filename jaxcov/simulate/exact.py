"""Exact draws on a grid in O(N log N)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_count, is_traced
from jaxcov.core.parameters import is_valid
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.structure import as_brownian
from jaxcov.simulate.brownian import fractional_brownian, lattice_obstacle
from jaxcov.simulate.embedding import (
    Shape,
    candidate_shapes,
    embed,
    padded_shape,
    positive_embedding,
    positive_root,
    require_stationary,
    synthesise,
)
from jaxcov.simulate.request import TRACED_SIZES, Request, check_size, first_success


@standard_promotion
def circulant(
    key: PRNGKeyArray,
    kernel: Kernel,
    grid: Grid,
    sample_shape: Any = (),
    complex_valued: bool = False,
    *,
    padding: int | None = None,
) -> Inexact[Array, "..."]:
    """Exact draws by circulant embedding, of shape `sample_shape + grid.shape`.

    The embedding grows until it is positive. If none is, concrete parameters raise a `ValueError`
    and traced ones give NaN; eigenvalues are never clipped beyond rounding error.

    Args:
        key: The random key.
        kernel: A stationary kernel, `FractionalBrownian`, or a sum of such kernels.
        grid: A grid of 1 to 3 dimensions.
        sample_shape: The leading axes of independent draws.
        complex_valued: Whether to draw a proper complex field. A complex kernel implies it.
        padding: The points added to each axis before embedding, in place of the search. A fixed
            size compiles faster, and makes the draw smooth in the parameters everywhere.

    >>> from jaxcov.kernels import Matern
    >>> circulant(jax.random.key(0), Matern(lengthscale=5.0), Grid((64, 32)), (3,)).shape
    (3, 64, 32)
    """
    request = Request.of(kernel, grid, sample_shape, complex_valued)
    shapes = None
    if padding is not None:
        shapes = (padded_shape(grid, as_count("padding", padding, 0)),)
        check_size(shapes[0])
    return exact_draws(key, kernel, request, 0.0, shapes)


def can_embed(kernel: Kernel, grid: Grid) -> bool:
    """Whether `circulant` applies to this kind of kernel and grid."""
    return grid.ndim <= 3 and all(
        term.stationary or (as_brownian(term) is not None and not lattice_obstacle(grid))
        for _, term in kernel.additive_terms()
    )


def exact_draws(
    key: PRNGKeyArray, kernel: Kernel, request: Request, nugget: Any, shapes: Any = None
) -> Array:
    """`circulant` plus white noise of variance `nugget`, which helps an embedding be positive."""
    if kernel.stationary:
        return _stationary(key, kernel, request, nugget, shapes)
    terms = kernel.additive_terms()
    noise_key, *keys = jax.random.split(key, 1 + len(terms))
    draws = []
    for own_key, (weight, term) in zip(keys, terms, strict=True):
        if (motion := as_brownian(term)) is not None:
            field = fractional_brownian(own_key, motion, request)
        else:
            require_stationary(term)
            field = _stationary(own_key, term, request, 0.0, shapes)
        draws.append(jnp.sqrt(jnp.asarray(weight, request.dtype)) * field)
    field = total(draws) * jnp.where(is_valid(kernel), 1, math.nan)
    return field + white_draws(noise_key, request, nugget)


def white_draws(key: PRNGKeyArray, request: Request, variance: Any) -> Array:
    """Independent noise, whose variance broadcasts against the draws."""
    deviation = positive_root(jnp.asarray(variance, request.dtype))
    return deviation * jax.random.normal(key, request.shape, request.value_dtype)


def _stationary(
    key: PRNGKeyArray, kernel: Kernel, request: Request, nugget: Any, shapes: Any
) -> Array:
    shapes = tuple(shapes or candidate_shapes(request.grid))
    if is_traced((kernel, nugget)):
        return _search_and_draw(key, kernel, nugget, request, shapes[:TRACED_SIZES])
    roots = positive_embedding(kernel, request.grid, request.dtype, nugget, shapes)
    return _draw(key, roots, request)


@jit(static_argnums=2)
def _draw(key: PRNGKeyArray, roots: Array, request: Request) -> Array:
    return request.draw(
        key, roots.shape[1:], lambda white: synthesise(roots, white, request.grid.shape)
    )


@jit(static_argnums=(3, 4))
def _search_and_draw(
    key: PRNGKeyArray, kernel: Kernel, nugget: Any, request: Request, shapes: tuple[Shape, ...]
) -> Array:
    covariance = kernel.pairwise(math.prod(shapes[-1]), request.dtype)
    nugget = jnp.asarray(nugget, request.dtype)

    def attempt(shape: Shape) -> tuple[Array, Array]:
        roots, positive = embed(kernel, covariance, request.grid, shape, nugget)
        return _draw(key, roots, request), positive

    return first_success(attempt, shapes)
