"""Unconditional draws of a process."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxcov.processes.model import Model


@functools.partial(jax.jit, static_argnums=2)
def draw(key: PRNGKeyArray, model: Model, draws: int) -> Inexact[Array, "draws n"]:
    """Flattened realisations round the known mean; NaN if the model is not valid."""
    model = model.cast(model.sites.points.dtype)
    field_key, factor_key = jax.random.split(key)
    field = model.solver.sample(field_key, model.covariance, draws)
    values = model.flat_mean() + jnp.sqrt(model.draw_factor(factor_key, (draws,))) * field
    return jnp.where(model.is_valid(), values, jnp.nan).T
