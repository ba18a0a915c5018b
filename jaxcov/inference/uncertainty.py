"""The covariance of maximum-likelihood estimates."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxcov.inference.problem import Objective
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.model import Model


class Curvature(NamedTuple):
    """What a search learned of the likelihood round its optimum."""

    objective: Objective
    estimates: Float[np.ndarray, " q"]
    inverse_information: Float[np.ndarray, "q q"]
    unknown: list[int]
    """The estimates that have no standard error."""

    def covariance(self, model: Model, y: np.ndarray) -> Float[np.ndarray, "q q"]:
        """The inverse information, or the sandwich if the solver's likelihood needs one."""
        covariance = self.inverse_information.copy()
        if not model.solver.exact and covariance.size and np.isfinite(covariance).all():
            replicates = y.reshape(-1, model.covariance.size)
            scores = _score_covariance(self.objective, model, replicates, self.estimates)
            if scores is not None:
                covariance = covariance @ (len(replicates) * np.asarray(scores, float)) @ covariance
        covariance[self.unknown] = covariance[:, self.unknown] = np.nan
        return covariance


@functools.partial(quick_jit, static_argnums=0)
def _score_covariance(
    objective: Objective, model: Model, values: Array, flat: Array
) -> Array | None:
    model = model.cast(values.dtype)
    data, _ = model.data(values[:1], objective.gaps != "none")
    flat = flat.astype(model.sites.points.dtype)
    return model.solver.score_covariance(
        lambda x: objective.model_at(model, x).covariance, flat, data
    )
