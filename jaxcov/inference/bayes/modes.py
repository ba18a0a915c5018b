"""The modes of a posterior, each with its Laplace approximation."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # It loads scipy.signal, half a second's work, on first use.
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jaxcov.core.parameters import named_parameters
from jaxcov.core.promotion import jit
from jaxcov.core.transforms import unflatten
from jaxcov.inference.bayes.importance import MOST_COORDINATES
from jaxcov.inference.bayes.mixture import Mixture
from jaxcov.inference.bayes.restricted import Restricted, support_of
from jaxcov.inference.bayes.symmetries import symmetries
from jaxcov.inference.bayes.target import Chart, Target
from jaxcov.inference.mle.search import find_modes
from jaxcov.inference.optimise.minimise import Evaluation, minimise, run
from jaxcov.inference.optimise.optimum import MOST_COORDINATES_FOR_CURVATURE, Settings
from jaxcov.kernels.structure import geometries
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.specification import Specification

# A sampler need only start near a mode, so a search stops after this many iterations, or when it
# can gain no more than this, which is a twentieth of a standard deviation away.
_ITERATIONS, _TOLERANCE = 100, 1e-3
# Coordinates are logarithms, so a standard deviation taken from the Hessian is capped at about 3.
_LEAST_CURVATURE = 0.1
# The variance of each coordinate where the Hessian is unknown.
_GUESSED_VARIANCE = 0.01
# A mode is dropped if Laplace's method gives it less than exp(-12) of the heaviest one's mass. That
# leaves room for the method to be wrong by a factor of a thousand.
_NEGLIGIBLE = 12.0
# A point with this much more energy than the best is taken to be near no mode that holds weight.
_WORTH_A_SEARCH = 2 * _NEGLIGIBLE
# Enough for every order of four like terms, and a few more. With too many coordinates to sample
# them all, a few are enough to warn of them.
MOST_MODES, _MOST_FOR_WARNING = 32, 4
# Up to this many values, thousands of evaluations take about a second, and minor peaks hold weight.
_MOST_ROWS_SCANNED = 150
# Two modes are one if they are less than half a standard deviation apart.
_SAME = 0.5
# Laplace's method, from modes located this roughly, cannot rank masses that differ by a tenth.
_TIE = 0.1


class Mode(NamedTuple):
    """A local minimum of the energy."""

    position: Float[np.ndarray, " d"]
    energy: float
    covariance: Float[np.ndarray, "d d"]
    """The inverse Hessian, or a guess."""
    curved: bool
    """Whether the Hessian was measured, and is that of a minimum."""

    @property
    def log_mass(self) -> float:
        """Laplace's approximation of the mass round the mode, up to a constant."""
        return float(np.linalg.slogdet(self.covariance).logabsdet / 2 - self.energy)

    def is_near(self, position: np.ndarray) -> bool:
        """Whether a position is at this mode, within a small part of its width."""
        offset = position - self.position
        return bool(offset @ np.linalg.solve(self.covariance, offset) < _SAME**2)


def laplace_mixture(modes: Sequence[Mode]) -> Mixture:
    """A component at each mode, with its covariance and an equal share."""
    centres, scales = zip(*((mode.position, mode.covariance) for mode in modes), strict=True)
    return Mixture(np.full(len(modes), 1 / len(modes)), np.array(centres), np.array(scales))


def settings_for(target: Target) -> Settings:
    """The tolerances of a search for a mode."""
    settings = Settings.of(target.values.dtype, target.values.size, _ITERATIONS)
    return settings._replace(
        target=_TOLERANCE, acceptable=max(settings.acceptable, 10 * _TOLERANCE)
    )


def search(target: Target, spec: Specification, values: np.ndarray) -> list[np.ndarray]:
    """Positions near the modes, from the global search of `fit`. `spec` is the concrete model."""
    priors, parameters = target.chart.priors.by_name, named_parameters(spec)
    given = {name: np.asarray(parameters[name].value, float) for name in priors}
    means = {name: _mean(priors[name]) + 0 * value for name, value in given.items()}
    bounds = {name: support_of(prior).with_infinities() for name, prior in priors.items()}

    def log_prior(flat: np.ndarray) -> tuple[Any, Any]:
        return jax.device_get(_log_prior(target.objective.shapes, target.chart, flat))

    found = find_modes(target.objective, spec, values, log_prior, bounds=bounds, guesses=[means])
    found = [mode for mode in found if mode.log_density > found[0].log_density - _WORTH_A_SEARCH]
    # If it found nothing, as it may where a support is not a box, `Chart` moves these inside.
    guesses = [m.params for m in found] or [given, means]
    positions = [_position(target, guess) for guess in guesses]
    return positions + list(_other_periods(target, spec, guesses[0]))


def _other_periods(
    target: Target, spec: Specification, best: Mapping[str, Any]
) -> Iterator[np.ndarray]:
    """The peaks along each period through the best mode that may hold weight, highest first.

    `fit` keeps a few optima and drops aliases, but a posterior needs all that its prior allows.
    """
    parameters = named_parameters(spec)
    for name, geometry in geometries(spec.kernel, np.asarray(spec.sites.points, float)):
        times = np.unique(geometry.points)
        is_single = name in best and np.size(best[name]) == 1 == geometry.points.shape[1]
        if not (is_single and parameters[name].declaration.is_period and len(times) > 2):
            continue
        rate, own = 1 / np.median(np.diff(times)), 1 / np.ravel(best[name])[0]
        if spec.covariance.size <= _MOST_ROWS_SCANNED:
            # Eight steps to a Fourier frequency resolve the narrower peaks of harmonics too.
            count = min(int(16 * rate * np.ptp(times)), 16 * _MOST_ROWS_SCANNED)
            frequencies = np.linspace(0, 2 * rate, count + 1)[1:]
        else:  # With more data only exact aliases rival the best frequency.
            frequencies = np.abs(np.add.outer(rate * np.arange(3), [-own, own])).ravel()
        low, high = support_of(target.chart.priors.by_name[name]).with_infinities()
        periods = [p for p in 1 / frequencies[frequencies > 0] if np.all((low < p) & (p < high))]
        trials = [best | {name: np.full_like(best[name], p)} for p in [1 / own, *periods]]  # type: ignore[operator]
        positions = np.array([_position(target, trial) for trial in trials])
        heights = np.nan_to_num(target.log_density(positions, int, many=False), nan=-np.inf)
        peaks = np.arange(1, len(heights))
        if spec.covariance.size <= _MOST_ROWS_SCANNED:
            peaks = scipy.signal.find_peaks(np.pad(heights[1:], 1, constant_values=-np.inf))[0]
        peaks = peaks[heights[peaks] > heights[0] - _NEGLIGIBLE]
        yield from positions[peaks[np.argsort(-heights[peaks])]]


@functools.partial(quick_jit, static_argnums=0)
@functools.partial(jax.value_and_grad, argnums=2)
def _log_prior(shapes: Any, chart: Chart, flat: Array) -> Array:
    """The log-prior of the parameters' position, so that the modes found are those of positions."""
    position = chart.position(unflatten(dict(shapes), flat), outside=jnp.nan)
    return chart.parameters(position)[1]


def modes_near(
    target: Target, positions: Sequence[np.ndarray], known: Sequence[Mode] = ()
) -> list[Mode]:
    """The modes near `positions` and their mirror images, heaviest first, if they hold weight."""
    modes, waiting, settings = list(known), list(positions), settings_for(target)
    images = _mirror(target, positions[0])
    most = MOST_MODES if target.size <= MOST_COORDINATES else _MOST_FOR_WARNING
    while waiting and len(modes) < most:
        start = waiting.pop(0)
        if any(mode.is_near(start) for mode in modes):
            continue
        point = run(minimise([start], settings), target.evaluation).optima[0].point
        if not np.isfinite(point.value) or any(mode.is_near(point.position) for mode in modes):
            continue
        mode = _with_curvature(target, point.position, point.value)
        if all(mode.log_mass > other.log_mass - _NEGLIGIBLE for other in modes):
            modes.append(mode)
            waiting += images(mode)
    if not modes:
        raise ValueError(
            "The posterior density is zero at every start, because the covariance matrix is "
            "singular or not positive definite there; add noise, or start from a rougher kernel."
        )
    modes.sort(key=lambda mode: -mode.log_mass)
    # Of mirror images that weigh the same, the one nearest to the model's own values comes first.
    given = _position(target, {n: p.value for n, p in named_parameters(target.spec).items()})
    tied = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _TIE]
    modes[: len(tied)] = sorted(tied, key=lambda mode: np.sum((mode.position - given) ** 2))
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def hessian(objective: Callable[[np.ndarray], Evaluation], at: np.ndarray, step: float) -> Any:
    """Central differences of a gradient. They are not finite next to an invalid region."""

    def gradient(position: np.ndarray) -> np.ndarray:
        evaluation = objective(position)
        return np.where(np.isfinite(evaluation.value), evaluation.gradient, np.nan)

    rows = np.array([gradient(at + h) - gradient(at - h) for h in step * np.eye(len(at))])
    return (rows + rows.T) / (4 * step)


def _with_curvature(target: Target, position: np.ndarray, energy: float) -> Mode:
    if target.size <= MOST_COORDINATES_FOR_CURVATURE:
        matrix = hessian(target.evaluation, position, settings_for(target).step)
        if np.isfinite(matrix).all():
            curvatures, directions = np.linalg.eigh(matrix)
            covariance = directions / np.maximum(abs(curvatures), _LEAST_CURVATURE) @ directions.T
            return Mode(position, energy, covariance, bool(curvatures[0] > 0))
    return Mode(position, energy, _GUESSED_VARIANCE * np.eye(target.size), False)


def _mirror(target: Target, position: np.ndarray) -> Callable[[Mode], Iterator[np.ndarray]]:
    """A function that gives a mode's images under the symmetries that hold at `position`."""
    parameters, shapes = named_parameters(target.spec), dict(target.objective.shapes)

    def flat_at(position: np.ndarray) -> np.ndarray:
        return np.asarray(target.points(position[None]).parameters[0], float)

    # Sums taken in another order differ by rounding, which an ill-conditioned matrix amplifies.
    tolerance = math.sqrt(np.finfo(target.values.dtype).eps) * target.values.size
    free = {name: parameters[name] for name in shapes}
    found = symmetries(free, flat_at(position), target.solver_log_likelihood, tolerance)

    def images(mode: Mode) -> Iterator[np.ndarray]:
        for symmetry in found:
            image = _position(target, unflatten(shapes, symmetry(flat_at(mode.position))))
            # If the priors tell the two apart, the image lies a little off its own mode.
            if target.evaluation(image).value < mode.energy + _WORTH_A_SEARCH:
                yield image

    return images


def _position(target: Target, values: Mapping[str, Any]) -> np.ndarray:
    with jax.debug_nans(False):  # A guess may lie outside its prior's support.
        values = {name: np.asarray(values[name], float) for name in target.chart.priors.names}
        return np.asarray(_compiled_position(target.chart, values), float)


_compiled_position = jit(Chart.position)


def _mean(prior: Distribution) -> np.ndarray:
    """A prior's mean before any restriction, or NaN if it states none."""
    try:
        return np.asarray((prior.parts[0] if isinstance(prior, Restricted) else prior).mean, float)
    except NotImplementedError:
        return np.asarray(np.nan)
