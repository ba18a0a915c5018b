"""Starting values that follow the units of the data."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from jaxcov.core.parameters import Parameter
from jaxcov.core.transforms import flatten
from jaxcov.kernels.structure import Geometry, geometries, scaling
from jaxcov.processes.specification import Specification

Values = dict[str, np.ndarray]

# How many lengthscales are tried between the spacing of the sites and half their extent.
_NUM_LENGTHS = 4
# Terms of a sum start this far apart in lengthscale; equal terms would stay equal.
_STAGGER = 4.0
# The part of the data's variance given to the noise at first.
_NOISE_SHARE = 0.1


class Starts:
    """Proposes starts for one model, given any data of its shape."""

    def __init__(
        self, spec: Specification, parameters: Mapping[str, Parameter], free: list[str]
    ) -> None:
        self.spec, self.parameters = spec, parameters
        self.given = {name: np.asarray(parameters[name].value, float) for name in free}
        points = np.asarray(spec.sites.points, float)
        self.geometry = {n: g for n, g in geometries(spec.kernel, points) if n in free}
        scales = scaling(spec.kernel, free, points)
        self.terms = [(names, self._unit_variance(kernel, names)) for kernel, names in scales.terms]
        self.scales = [name for names, _ in self.terms for name in names]
        self.scales += ["noise"] if "noise" in free else []
        no_known_noise = "noise" in free or not np.any(spec.covariance.noise)
        self.scalable = scales.complete and no_known_noise
        """Whether `rescaled` multiplies the whole covariance matrix."""
        self.lengths = {name: self._lengths(name) for name in self.geometry}

    def spread(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The data less their mean and least-squares trend, and the variance of each output.

        The residuals have shape `(replicates, sites, outputs)`.
        """
        basis = np.asarray(self.spec.trend.basis, float)
        residuals = values.reshape(len(values), len(basis), -1) - np.asarray(self.spec.mean)
        for series in residuals.swapaxes(1, 2) if basis.size else ():
            for output in series:
                seen = ~np.isnan(output)
                output -= basis @ np.linalg.lstsq(basis[seen], output[seen])[0]
        counts = np.sum(~np.isnan(residuals), axis=(0, 1))
        squares = np.nansum(np.abs(residuals) ** 2, axis=(0, 1))
        # Removing a trend leaves a few roundings of the data's size.
        rounding = (16 * np.finfo(values.dtype).eps) ** 2 * np.nansum(np.abs(values) ** 2.0)
        return residuals, (squares.sum() > rounding) * squares / np.maximum(counts, 1)

    def units(self, variances: np.ndarray) -> dict[str, Any]:
        """The natural size of each parameter, given the variance of each output."""
        units = {name: self._target(name, variances) for name in self.scales}
        for name, (spacing, extent) in self.lengths.items():
            middle = np.sqrt(spacing * extent)
            units[name] = middle if self._unit(name) == "length" else 1 / middle
        return units

    def rescaled(self, flat: np.ndarray, factor: float) -> np.ndarray:
        """Flat parameters with their variances multiplied by `factor`."""
        powers = {
            n: np.full(v.shape, self.power(n) * (n in self.scales)) for n, v in self.given.items()
        }
        return flat * factor ** flatten(powers, powers)

    def candidates(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Values]:
        """Starts with the data's variance, at several lengthscales and likely frequencies."""
        signed = [
            name
            for name in self.scales
            if self._unit(name) == "amplitude" and self.given[name].shape == variances.shape != (1,)
        ]
        signs = _signs(residuals, variances) if signed else np.ones(1)
        for start in self._by_length_and_frequency(residuals, variances):
            yield start
            # A search cannot take an output's scale through zero, so the data's signs are tried.
            if any(np.ptp(np.sign(start[name]) * signs) for name in signed):
                yield start | {name: np.abs(start[name]) * signs for name in signed}

    ladder = candidates

    def _by_length_and_frequency(
        self, residuals: np.ndarray, variances: np.ndarray
    ) -> Iterator[Values]:
        start = dict(self.given)
        share = (1 - _NOISE_SHARE * ("noise" in start)) / max(len(self.terms), 1)
        for names, unit_variance in self.terms:
            for name in names:
                size = self._target(name, variances * share / unit_variance / len(names))
                start[name] = self._direction(name) * size
        if "noise" in start:
            start["noise"] = self._direction("noise") * self._target(
                "noise", variances * _NOISE_SHARE
            )
        lengths = [name for name in self.geometry if self._unit(name) == "length"]
        frequencies = [name for name in self.geometry if name not in lengths]
        terms = [self.geometry[name].term for name in lengths]
        middle = np.mean(terms) if terms else 0
        peaks = [_peaks(self.geometry[name], residuals) for name in frequencies]
        for fraction, order, peak in itertools.product(
            np.linspace(0, 1, _NUM_LENGTHS) if lengths else [0],
            (1, -1) if len(set(terms)) > 1 else (1,),
            range(max(map(len, peaks), default=1)),
        ):
            for name, term in zip(lengths, terms, strict=True):
                spacing, extent = self.lengths[name]
                stagger = _STAGGER ** (order * (term - middle))
                start[name] = spacing * (extent / 2 / spacing) ** fraction * stagger
            for offset, (name, found) in enumerate(zip(frequencies, peaks, strict=True)):
                if found:
                    frequency = found[(peak + offset) % len(found)]
                    valid = self.parameters[name].declaration.range.contains(frequency)
                    start[name] = np.full_like(start[name], frequency if valid else abs(frequency))
            yield dict(start)

    def _unit(self, name: str) -> str | None:
        return self.parameters[name].declaration.unit

    def power(self, name: str) -> float:
        """The power of a variance that a scale parameter is."""
        return 0.5 if self._unit(name) == "amplitude" else 1.0

    def _by_output(self, name: str) -> bool:
        return self.given[name].shape[:1] == (self.spec.kernel.outputs,)

    def _target(self, name: str, variances: np.ndarray) -> np.ndarray:
        """The size at which a scale parameter gives these variances."""
        by_row = variances.reshape(-1, *[1] * (self.given[name].ndim - 1))
        return (by_row if self._by_output(name) else variances.mean()) ** self.power(name)

    def _direction(self, name: str) -> np.ndarray:
        """A scale parameter at unit size: its signs, and the proportions within each row."""
        value = self.given[name]
        rows = value.reshape(len(value) if self._by_output(name) else 1, -1)
        rows = np.where(rows.any(axis=1, keepdims=True), rows, 1.0)
        order = 2 if self._unit(name) == "amplitude" else 1
        return (rows / np.linalg.norm(rows, order, axis=1, keepdims=True)).reshape(value.shape)

    def _unit_variance(self, kernel: Any, names: list[str]) -> float:
        """A term's mean variance at unit scale. A stationary one's is 1, or a known factor."""
        if kernel.stationary or len(names) != 1 or self.given[names[0]].ndim:
            return 1.0
        points = np.asarray(self.spec.sites.points)
        try:
            variance = float(np.mean(kernel.diag(points[:: len(points) // 256 + 1])))
        except ValueError:  # A term inside a transform takes other points.
            return 1.0
        scale = abs(float(self.given[names[0]])) ** (1 / self.power(names[0]))
        return variance / scale if 0 < variance < np.inf else 1.0

    def _lengths(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The typical spacing and the extent of the sites, per axis if the parameter is."""
        points = self.geometry[name].points
        extents = np.ptp(points, axis=0)
        largest = extents.max() or 1.0
        per_axis = self.given[name].shape == extents.shape
        extent = np.where(extents > 0, extents, largest) if per_axis else largest
        distinct = min(
            len(points), np.prod([len(np.unique(axis)) for axis in points.T], dtype=float)
        )
        per_side = max(distinct ** (1 / max(int(np.count_nonzero(extents)), 1)), 4)
        extent = np.broadcast_to(extent, self.given[name].shape)
        return extent / per_side, extent


def _signs(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The sign of each output in the data's first principal component."""
    standard = np.nan_to_num(residuals.real).reshape(-1, len(variances)) / np.sqrt(variances)
    loadings = np.linalg.eigh(standard.T @ standard)[1][:, -1]
    return np.where(loadings * loadings[0] < 0, -1.0, 1.0)


def _peaks(geometry: Geometry, residuals: np.ndarray) -> list[float]:
    """The angular frequencies at which a series, and its differences, have most power."""
    seen = ~np.isnan(residuals[0, :, 0])
    if geometry.points.shape[1] > 1 or len(np.unique(geometry.points[seen])) < 8:
        return []
    order = np.argsort(geometry.points[seen, 0])
    times = geometry.points[seen, 0][order]
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    series = np.interp(even, times, residuals[0, seen, 0][order])
    omega = 2 * np.pi * np.fft.fftfreq(len(series), step)
    # Differences bring out a peak that a red background hides. Smoothing discounts lone spikes.
    powers = (np.abs(np.fft.fft(x, len(series))) ** 2 for x in (series, np.diff(series)))
    return [float(omega[uniform_filter1d(power, 3, mode="wrap").argmax()]) for power in powers]
