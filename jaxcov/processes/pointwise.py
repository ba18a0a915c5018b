"""The density of each observation given all the others."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.processes.conditioned import Conditioned
from jaxcov.processes.kriging import State, leave_one_out, trend_variance


def leave_one_out_log_density(conditioned: Conditioned) -> Float[Array, "..."]:
    """`log p(y_i | all other y)` for any elliptical process; NaN where nothing was observed."""
    shape = conditioned._batch_shape + conditioned._model.event_shape
    return conditioned._joined(_log_density).reshape(shape)


@jax.jit
def _log_density(state: State) -> Float[Array, "r n"]:
    # The joint density over that of the others. Their determinants differ by the precision.
    model, parts = state.model, state.model.real_parts
    weights, diagonal = state.predictor.precision()
    precision = diagonal - trend_variance(state, weights[:, : len(state.trend_weights)])
    errors = state.values - leave_one_out(state)[0]
    norm, dimension = (value[:, None] for value in state.evidence)
    others = norm - parts * (errors.conj() * errors).real * precision
    remaining = jnp.broadcast_to(dimension - parts, others.shape)
    ratio = model.log_generator(norm, dimension) - model.log_generator(others, remaining)
    return ratio + parts * jnp.log(parts * precision) / 2
