"""Vecchia's approximation of a field without noise, as a linear map of white noise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.parameters import with_dtype
from jaxcov.core.promotion import jit
from jaxcov.kernels.base import Kernel
from jaxcov.solvers.base import Covariance, Data
from jaxcov.solvers.vecchia.latent import with_nugget
from jaxcov.solvers.vecchia.precision import Precision
from jaxcov.solvers.vecchia.prediction import PredictionSets, prediction_sets
from jaxcov.solvers.vecchia.schedule import schedule_of
from jaxcov.solvers.vecchia.solver import Vecchia


class VecchiaField(eqx.Module):
    """A real, scalar field at distinct, concrete sites.

    Neighbours are the nearest in the coordinates as given. If they followed the kernel, the same
    noise would mean one field under `jit`, where the parameters are hidden, and another outside.
    """

    solver: Vecchia
    covariance: Covariance

    @classmethod
    def of(cls, kernel: Kernel, points: Float[np.ndarray, "n d"], neighbors: int) -> "VecchiaField":
        noise = np.zeros((1, 1), points.dtype)
        covariance = Covariance(kernel, points, noise, None, False)  # type: ignore[arg-type]
        dtype = jax.dtypes.canonicalize_dtype(points.dtype)
        return cls(
            Vecchia(points, neighbors, selection="distance"),
            with_nugget(with_dtype(covariance, dtype)),
        )

    def colour(self, white: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """The field, from white noise at each site."""
        schedule = schedule_of(self.solver._layout, self.solver._points, self.solver.seed)
        return _coloured(self, schedule._replace(pairs=schedule.pairs[:0]), white)

    def extended(self, field: Array, points: Float[np.ndarray, "m d"], white: Array) -> Array:
        """The field at new sites, given its values and white noise at each new site."""
        solver, order = self.solver, np.asarray(self.solver._layout.order)
        sets = prediction_sets(solver._points, order, points, solver.neighbors, solver.seed)
        return _extended(self, sets, field, points.astype(field.dtype), white)


@jit
def _coloured(own: VecchiaField, schedule: Any, white: Array) -> Array:
    precision, columns = Precision.of(own.solver, schedule, own.covariance), _columns(white)
    by_slot = jnp.zeros((precision.precisions.size, columns.shape[1]), white.dtype)
    values = precision.colour(by_slot.at[schedule.slots].set(columns))
    return values[schedule.slots].T.reshape(white.shape)


@jit
def _extended(
    own: VecchiaField, sets: PredictionSets, field: Array, points: Array, white: Array
) -> Array:
    columns = _columns(field)
    kriging: Any = own.solver.predictor(own.covariance, Data(columns[:, :0], columns, None))
    regressions = kriging._conditionals(sets, points, None)
    found = regressions.solved(_columns(white)[:, None])
    return (found.means + found.errors).T.reshape(white.shape)


def _columns(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1]).T
