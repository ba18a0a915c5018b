"""Which parameters of a kernel tune an oscillation, and how.

A declared period or frequency does. Others are found by evaluating the covariance: if it falls and
then rises again, the lag of that second peak is a period, and the parameter to which that lag is
proportional tunes it. This finds a period that is declared as a plain length or not at all, and a
family that oscillates only for some values of a shape parameter.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxcov.core.parameters import Parameter, with_parameters
from jaxcov.inference.mle.starts import Starts, Values, shifted
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.structure import walk
from jaxcov.numerics.xla.compilation import quick_jit

# The power of a period that each unit is.
_POWERS: dict[str | None, float] = {"length": 1.0, "frequency": -1.0}
# The lags are about 2% apart over eight decades, which resolves the peak of a narrow pulse.
_LAGS = np.geomspace(1e-4, 1e4, 1024)
# A smaller rise of the correlation could be the error of a numerical transform, and matters little.
_LEAST_RISE = 0.05
# A correlation that revives to less than this has a broad spectrum, which a periodogram's peaks do
# not locate. Its period is then also searched as a length.
_LEAST_HEIGHT = 0.1


class Oscillator(NamedTuple):
    """One number in a model that tunes an oscillation."""

    name: str
    entry: tuple[int, ...]
    """The index of that number in the parameter."""
    times: np.ndarray
    """The coordinates along which it oscillates, as columns."""
    frequency: float
    """The angular frequency at `values`."""
    values: Mapping[str, float]
    powers: Mapping[str, float]
    """The power of the period that each of `values` is."""
    always: bool
    """Whether it rings at the model's own shape, so that the parameter is no decay length."""

    @property
    def key(self) -> tuple[str, tuple[int, ...]]:
        """Which number this is. Oscillators that differ only in their shapes share it."""
        return self.name, self.entry

    def tuned(self, start: Values, frequency: float) -> Values:
        """`start`, set to oscillate at this frequency, which is not zero."""
        result = dict(start)
        for name, value in self.values.items():
            result[name] = np.array(start[name])
            result[name][self.entry] = value * abs(self.frequency / frequency) ** self.powers[name]
        result[self.name][self.entry] *= np.sign(frequency)
        return result

    def frequency_at(self, start: Values) -> float:
        """The frequency at these values."""
        return self.frequency_of(start[self.name][self.entry])

    def frequency_of(self, value: float) -> float:
        """The frequency when the tuning number has this value."""
        ratio = np.float64(value) / self.values[self.name]
        with np.errstate(divide="ignore"):  # A period of zero is an infinite frequency.
            return math.copysign(
                self.frequency * abs(ratio) ** (-1 / self.powers[self.name]), ratio
            )


def declared(starts: Starts) -> Iterator[Oscillator]:
    """The periods, and the frequencies taken as angular. A positive one may be a rate instead."""
    for name, geometry in starts.geometry.items():
        value, declaration = starts.parameters[name]
        if declaration.is_period or declaration.unit == "frequency":
            is_period, shape = declaration.is_period, np.shape(value)
            per_axis = shape == geometry.points.shape[1:]
            always = is_period or declaration.range.lower < 0
            for index in np.ndindex(shape):
                times = geometry.points[:, index] if per_axis else geometry.points
                frequency, powers = (
                    2 * math.pi if is_period else 1.0,
                    {name: _POWERS[declaration.unit]},
                )
                yield Oscillator(name, index, times, frequency, {name: 1.0}, powers, always)


def probed(starts: Starts) -> Iterator[Oscillator]:
    """The oscillations that the covariance of each real part of the kernel shows, along a line."""
    for path, part in walk(starts.spec.kernel):
        own = {
            name: parameter
            for name, parameter in starts.parameters.items()
            if name.rpartition(".")[0] == path
            and name in (*starts.geometry, *starts.shapes)
            and np.ndim(parameter.value) == 0
        }
        geometries = [starts.geometry[name].points for name in own if name in starts.geometry]
        times = geometries[0] if geometries else np.asarray(starts.spec.sites.points, float)
        declarations = [parameter.declaration for parameter in own.values()]
        could_tune = geometries or any(math.isinf(each.range.upper) for each in declarations)
        is_known = part.complex_valued or any(each.is_period for each in declarations)
        if could_tune and times.shape[1] == 1 and not is_known:
            # A part inside a transform may take other points than these, and then refuses them.
            with contextlib.suppress(ValueError, TypeError):
                yield from _Probe(part, path, own, times).oscillators()


class _Revival(NamedTuple):
    """The first peak of a correlation after its first trough."""

    lag: float
    height: float


class _Probe:
    """Evaluates one part of a kernel at trial values of its own scalar parameters."""

    def __init__(
        self, part: Kernel, path: str, own: dict[str, Parameter], times: np.ndarray
    ) -> None:
        self.part, self.path, self.own, self.times = part, path, own, times
        self.units = {n: p.declaration.unit for n, p in own.items() if p.declaration.unit}

    def oscillators(self) -> Iterator[Oscillator]:
        base = {n: 1.0 if n in self.units else float(p.value) for n, p in self.own.items()}
        at_base = self._revival(base)
        trials = [(base, at_base)] if at_base else []
        if len(self.own) > 1 and not (at_base and at_base.height > 0.9):
            for name, parameter in self.own.items():
                for change in (-5.0, -3.0, 3.0):
                    values = base | {name: float(shifted(parameter, np.array(base[name]), change))}
                    trials += [(values, found)] if (found := self._revival(values)) else []
        # One sharp resonance and one damped one are enough, as a search adjusts the damping.
        always = at_base is not None and at_base.height > _LEAST_HEIGHT
        heights = np.array([found.height for _, found in trials])
        for index in dict.fromkeys(np.abs(heights - h).argmin() for h in (1.0, 0.4) if trials):
            values, found = trials[index]
            if tuning := self._tuning(values, found):
                name, powers = tuning
                kept = {n: v for n, v in values.items() if n == name or n not in self.units}
                frequency = 2 * math.pi / found.lag
                yield Oscillator(name, (), self.times, frequency, kept, powers, always)

    def _tuning(self, values: dict[str, float], found: _Revival) -> tuple[str, dict] | None:
        """The parameter that sets the period, and the power of the period that each one is."""
        slopes = {}
        for name, value in values.items():
            valid = self.own[name].declaration.range
            if valid.lower in (0, -math.inf) and math.isinf(valid.upper):
                moved = self._revival(values | {name: 1.1 * value})
                slopes[name] = math.log(moved.lag / found.lag, 1.1) if moved else 0.0
        tuner = max(slopes, key=lambda name: abs(slopes[name]), default=None)
        if tuner is None or abs(slopes[tuner]) < 0.3:
            return None
        # Damping shifts the peak a little, so the power is rounded: 1, -1, or -2 for a stiffness.
        powers = {name: _POWERS.get(self.units.get(name), 0.0) for name in values}
        powers[tuner] = float(round(1 / slopes[tuner])) or 1 / slopes[tuner]

        def distortion(trial: dict[str, float]) -> float:
            slower = self._revival({n: v * 30 ** trial[n] for n, v in values.items()})
            return round(abs(slower.height - found.height), 2) if slower else math.inf

        # A parameter without a declared unit may still be a time or a rate. It has the power at
        # which the correlation keeps its shape when the period changes.
        for name in slopes:
            if name != tuner and name not in self.units:
                powers = min((powers | {name: p} for p in (0.0, 1.0, -1.0)), key=distortion)
        return tuner, powers

    def _revival(self, values: dict[str, float]) -> _Revival | None:
        arrays = {name: np.asarray(value) for name, value in values.items()}
        part = with_parameters({self.path: self.part}, arrays)[self.path]

        def correlation(lags: np.ndarray) -> np.ndarray:
            origin = np.zeros((1, 1)) if part.stationary else self.times.min(axis=0, keepdims=True)
            points = np.concatenate([origin, origin + lags[:, None]])
            found = np.asarray(_with_first(part, points), float).reshape(len(points), -1)[:, 0]
            return np.nan_to_num(found[1:] / (found[0] or np.nan), nan=0.0)

        curve = correlation(_LAGS)
        rising = curve - np.minimum.accumulate(curve) > _LEAST_RISE
        peaks = np.flatnonzero(rising[:-1] & (curve[:-1] >= curve[1:]))
        if not peaks.size:
            return None
        lags = np.linspace(_LAGS[peaks[0] - 1], _LAGS[peaks[0] + 1], len(_LAGS))
        curve = correlation(lags)
        return _Revival(float(lags[curve.argmax()]), float(curve.max()))


@quick_jit
def _with_first(kernel: Kernel, points: Array) -> Array:
    """The covariance of each point with the first."""
    return kernel.pairwise(len(points), points.dtype)(points, points[:1])
