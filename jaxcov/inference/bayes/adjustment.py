"""The adjustment that gives the posterior under a composite likelihood its right width.

Whittle's likelihood treats correlated Fourier coefficients as independent. Its curvature `H` then
differs from the covariance `J` of its gradient, and its maximum has the precision `H inv(J) H`. A
linear map of the coordinates about the maximum gives the log-likelihood that curvature (Chandler &
Bate 2007; Ribatet, Cooley & Davison 2012).

Here the part of the correction that all directions share is made by a power of the likelihood
(Ribatet et al.'s magnitude adjustment), and only the rest by the linear map. The curvature is the
same, but the map is close to the identity, so curved ridges stay in their place.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.inference.bayes.modes import Mode, hessian, settings_for
from jaxcov.inference.bayes.target import Adjustment, Target
from jaxcov.inference.mle.result import total_score_covariance
from jaxcov.inference.mle.scores import score_covariance
from jaxcov.inference.optimise.minimise import Evaluation, minimise, run
from jaxcov.inference.optimise.optimum import MOST_COORDINATES_FOR_CURVATURE
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.specification import Specification

# The likelihood's maximum may lie at infinity, so it is sought under a Gaussian penalty about the
# posterior's mode. This precision, a standard deviation of 3, hardly moves a finite maximum.
_PENALTY = 0.1
# In a direction with much less curvature than this (a standard error of 0.3 in a logarithm) the
# likelihood is not quadratic, and `H` is noisy. Such directions get the power but not the map.
_WEAK_CURVATURE = 10.0


def needs_adjustment(target: Target) -> bool:
    """Whether the solver says that its likelihood is a composite one."""
    if target.spec.solver.exact:
        return False
    return (
        jax.eval_shape(_score_covariance, target, np.zeros(target.size), target.values[:1])
        is not None
    )


def adjusted(target: Target, modes: Sequence[Mode]) -> Target | None:
    """The target with its likelihood adjusted; None if the likelihood's curvature is unknown."""
    if target.size > MOST_COORDINATES_FOR_CURVATURE:
        return None
    likelihood, settings = (
        functools.partial(target.evaluation, with_prior=False),
        settings_for(target),
    )

    def penalised(position: np.ndarray) -> Evaluation:
        plain, offset = likelihood(position), position - modes[0].position
        value = plain.value + _PENALTY * offset @ offset / 2
        return Evaluation(value, plain.gradient + _PENALTY * offset)

    centre = run(minimise([modes[0].position], settings), penalised).optima[0].point.position
    curvature = hessian(likelihood, centre, settings.step)
    of_one = functools.partial(_score_covariance, target, centre)
    scores = total_score_covariance(of_one, np.asarray(target.values))
    if scores is None or not (np.isfinite(curvature).all() and np.isfinite(scores).all()):
        return None
    curvature, scores = _matrix_power(curvature, 1), _matrix_power(scores, 1)
    weak = _WEAK_CURVATURE * np.eye(target.size)
    # This is the mean of H / J over the directions that the data determine, if there are any.
    h, j = (np.trace(np.linalg.solve(curvature + scores + weak, x)) for x in (curvature, scores))
    power = h / j if min(h, j) > 0 else 1.0
    matrix = np.eye(target.size)
    if len(modes) == 1:  # A linear map about one mode would move the others.
        # Among the matrices C with C' H C = H inv(power J) H, this one does not depend on the
        # choice of axes, and does not rotate.
        root, inverse_root = (_matrix_power(curvature + weak, p) for p in (0.5, -0.5))
        excess = inverse_root @ (power * scores + weak) @ inverse_root
        matrix = inverse_root @ _matrix_power(excess, -0.5) @ root
    parts = centre, matrix, np.asarray(power), np.asarray(-likelihood(centre).value)
    return dataclasses.replace(target, adjustment=Adjustment(*map(jnp.asarray, parts)))


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """A power of a symmetric matrix, with any negative eigenvalue set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) ** power @ vectors.T


@quick_jit
def _score_covariance(target: Target, position: Array, values: Array) -> Float[Array, "d d"] | None:
    """`J` for one replicate, in the coordinates of positions."""
    spec = target.spec.cast(target.values.dtype)

    def spec_at(position: Array) -> Specification:
        return target.objective.spec_at(spec, target.arguments(position))

    return score_covariance(spec_at, position, values, target.objective.gaps != "none")
