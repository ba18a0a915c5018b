"""What NUTS learns before it starts: in which coordinates to move, and which modes hold weight."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcov.inference.bayes.basins import Basins, joined_mode
from jaxcov.inference.bayes.importance import (
    MOST_COORDINATES,
    Adaptation,
    WeightedSample,
)
from jaxcov.inference.bayes.modes import Mode, laplace_mixture, modes_near
from jaxcov.inference.bayes.nuts import Preconditioner
from jaxcov.inference.bayes.target import Target
from jaxcov.inference.bayes.transport import Transport
from jaxcov.inference.optimise.optimum import MOST_COORDINATES_FOR_CURVATURE

# A transition takes at least five gradients, so the pilot adds at most 60% to the cheapest run.
_DRAWS_PER_TRANSITION = 3
# By then the pilot has found the ends of a ridge, and a better map would save little.
_MOST_ROUNDS = 8
# From this many transitions on, the pilot may take well over a thousand draws.
_LONG = 500
# If the first round, drawn from the curvature at the mode, is this efficient, the posterior is
# close to Gaussian and needs no map. On a curved ridge the efficiency is below a half.
_NEARLY_GAUSSIAN = 0.7
# A transport map is fitted only to a pilot worth at least this many draws for each coordinate.
_FEWEST_EFFECTIVE = 15
# How many draws per coordinate a first mass matrix counts for in the warm-up, by its origin.
_PILOT_WEIGHT, _HESSIAN_WEIGHT, _GUESS_WEIGHT = 25.0, 5.0, 1.0
# How many draws in all a guessed diagonal matrix counts for, as in Stan.
_DIAGONAL_WEIGHT = 5.0


def run_pilot(
    rng: np.random.Generator,
    target: Target,
    looped: Target,
    modes: Sequence[Mode],
    transitions: int,
    tick: Callable[[int], Any],
) -> Basins:
    """The basins, with an importance sample if the chains are long and the coordinates few."""
    # A latent field's gradient is so costly that a long pilot repays a compilation without it.
    many = not target.spec.is_gaussian and transitions >= _LONG and target.size <= MOST_COORDINATES
    log_density = functools.partial((looped if many else target).log_density, tick=tick, many=many)
    if target.size > MOST_COORDINATES:
        # Laplace's method has to weigh the modes, and cannot without their curvature.
        weighed = [mode for mode in modes if mode.curved] if modes[0].curved else modes[:1]
        return Basins.of(weighed, log_density, None)
    adaptation = Adaptation(rng, log_density, laplace_mixture(modes))
    for _ in range(min(_DRAWS_PER_TRANSITION * transitions // adaptation.round_size, _MOST_ROUNDS)):
        adaptation.advance()
        is_first = adaptation.count == adaptation.round_size and len(modes) == 1
        if is_first and adaptation.pooled().ess > _NEARLY_GAUSSIAN * adaptation.count:
            return Basins.of(modes, log_density, None)
    if adaptation.pooled().ess < _FEWEST_EFFECTIVE * target.size:
        return Basins.of(modes, log_density, None)
    # The proposal's tails may have reached a mode that the search missed.
    if apart := [x for x in adaptation.peaks() if joined_mode(x, modes, log_density) is None]:
        modes = modes_near(target, apart, known=modes)
    return Basins.of(modes, log_density, adaptation.pooled())


def preconditioner(target: Target, basins: Basins) -> Preconditioner:
    """The coordinates and the first mass matrix for chains in the main basin."""
    size, main = target.size, basins.main
    if basins.sample is not None:
        inside = basins.label(basins.sample.positions) == main
        own = WeightedSample(*(array[inside] for array in basins.sample))
        if own.ess >= _FEWEST_EFFECTIVE * size:
            transport, origin = Transport.fit(own), np.zeros(size)
            if np.isfinite(target.evaluation(transport(origin, np)[0]).value):
                return Preconditioner(transport, origin, np.eye(size), _PILOT_WEIGHT * size)
    # With the identity for a map, runs with and without a pilot share their compilation.
    identity, mode = (
        Transport.identity(size) if size <= MOST_COORDINATES else None,
        basins.modes[main],
    )
    if size > MOST_COORDINATES_FOR_CURVATURE:  # A warm-up has too few draws for a full matrix.
        return Preconditioner(
            None, mode.position, mode.covariance, _DIAGONAL_WEIGHT, is_diagonal=True
        )
    weight = _HESSIAN_WEIGHT if mode.curved else _GUESS_WEIGHT
    return Preconditioner(identity, mode.position, mode.covariance, weight * size)
