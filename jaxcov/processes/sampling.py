"""Unconditional draws of a process."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxcov.core.inputs import working_dtype
from jaxcov.processes.model import Model
from jaxcov.simulate.embedding import NotPositiveError
from jaxcov.simulate.exact import can_embed, exact_draws, white_draws
from jaxcov.simulate.request import Request
from jaxcov.solvers.toeplitz import Toeplitz
from jaxcov.solvers.whittle import Whittle

# Up to the first size a factorisation is quick, and unlike an embedding it suits every kernel. Up
# to the second (512 MB a matrix) it stands in for an embedding that fails.
_MOST_ALWAYS_DENSE = 2**11
_MOST_EVER_DENSE = 2**13


def draw(key: PRNGKeyArray, model: Model, draws: int) -> Inexact[Array, "draws n"]:
    """Flattened realisations round the known mean; NaN if the model is not valid.

    A large grid is drawn by circulant embedding, unless the user chose a solver that can draw.
    """
    field_key, factor_key = jax.random.split(key)
    field = _by_embedding(field_key, model, draws) if _suits_embedding(model) else None
    return _finished(
        factor_key, model, _by_solver(field_key, model, draws) if field is None else field
    )


def _suits_embedding(model: Model) -> bool:
    grid = model.sites.grid
    return (
        grid is not None
        and (model.solver_is_default or isinstance(model.solver, Toeplitz | Whittle))
        and model.covariance.size > _MOST_ALWAYS_DENSE
        and can_embed(model.kernel, grid)
    )


def _by_embedding(key: PRNGKeyArray, model: Model, draws: int) -> Inexact[Array, "n draws"] | None:
    request = Request.of(model.kernel, model.sites.grid, (draws,), model.complex_valued)
    request = request._replace(dtype=working_dtype(model.sites.points))
    field_key, noise_key = jax.random.split(key)
    try:
        field = exact_draws(
            field_key, model.kernel, request, 0.0 if model.noise is None else model.noise
        )
    except NotPositiveError:
        if model.covariance.size > _MOST_EVER_DENSE:
            raise
        return None
    if model.site_noise is not None:
        field += white_draws(noise_key, request, model.site_noise.reshape(model.event_shape))
    return field.reshape(draws, model.covariance.size).T


@functools.partial(jax.jit, static_argnums=2)
def _by_solver(key: PRNGKeyArray, model: Model, draws: int) -> Inexact[Array, "n draws"]:
    model = model.cast(model.sites.points.dtype)
    return model.solver.sample(key, model.covariance, draws)


@jax.jit
def _finished(key: PRNGKeyArray, model: Model, field: Inexact[Array, "n draws"]) -> Array:
    model = model.cast(model.sites.points.dtype)
    values = model.flat_mean() + jnp.sqrt(model.draw_factor(key, field.shape[1:])) * field
    return jnp.where(model.is_valid(), values, jnp.nan).T
