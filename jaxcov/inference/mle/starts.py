"""The natural sizes of parameters in the units of the data, from which starts are built."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcov.core.parameters import Parameter
from jaxcov.core.repeats import repeats_of
from jaxcov.core.transforms import Limits, flatten
from jaxcov.inference.mle.mean import MeanFit, fit_mean
from jaxcov.inference.mle.velocities import typical_speed
from jaxcov.kernels.structure import geometries, scaling
from jaxcov.processes.specification import Specification

Values = dict[str, np.ndarray]

# Larger arrays, such as a network's weights, keep their given values in every start.
_MOST_VARIED_ENTRIES = 4


class Starts:
    """The roles and sizes of one model's free parameters, given any data of its shape."""

    def __init__(
        self, spec: Specification, parameters: Mapping[str, Parameter], free: list[str]
    ) -> None:
        self.spec, self.parameters = spec, parameters
        self.given = {name: np.asarray(parameters[name].value, float) for name in free}
        points = np.asarray(spec.sites.points, float)
        found = {n: g for n, g in geometries(spec.kernel, points) if n in free}
        self.geometry = {n: g for n, g in found.items() if self._unit(n) != "velocity"}
        self.velocities = {n: g.points for n, g in found.items() if n not in self.geometry}
        scales = scaling(spec.kernel, free, points)
        self.terms = [(names, self._unit_variance(kernel, names)) for kernel, names in scales.terms]
        self.scales = [name for names, _ in self.terms for name in names]
        self.scales += ["noise"] if "noise" in free else []
        fixed_noise = [spec.known_noise, None if "noise" in free else spec.own_noise]
        self.scalable = scales.complete and not any(map(np.any, fixed_noise))
        """Whether `rescaled` multiplies the whole covariance matrix."""
        self.lengths = {name: self._lengths(name) for name in self.geometry}
        self.angles = [name for name in free if self._unit(name) == "angle"]
        self.shapes = [
            name
            for name, value in self.given.items()
            if name.startswith("kernel.")
            and self._unit(name) is None
            and parameters[name].declaration.ndim is not None
            and value.size <= _MOST_VARIED_ENTRIES
        ]
        """The declared parameters of the kernel that have no unit."""
        self.mean = MeanFit({}, {}, spec.mean)
        """The mean that `spread` removes, and what `for_data` has learned of its parameters."""

    def for_data(self, values: np.ndarray, bounds: Mapping[str, Any] | None = None) -> "Starts":
        """The starts with the parameters of a mean function at their least-squares values."""
        if not self.spec.has_fitted_mean:
            return self
        starts, values = copy.copy(self), self.spec.on_field_scale(values)
        starts.mean = fit_mean(self.spec, self.parameters, list(self.given), bounds or {}, values)
        starts.given = self.given | starts.mean.estimates
        return starts

    def spread(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The data less their mean and least-squares trend, and the variance of each output.

        The residuals have shape `(replicates, sites, outputs)`.
        """
        basis, values = np.asarray(self.spec.trend.basis, float), self.spec.on_field_scale(values)
        residuals = values.reshape(len(values), len(basis), -1) - np.asarray(self.mean.values)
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
        units |= {name: np.asarray(typical_speed(x)) for name, x in self.velocities.items()}
        for name, (spacing, extent) in self.lengths.items():
            middle = np.sqrt(spacing * extent)
            units[name] = 1 / middle if self._unit(name) == "frequency" else middle
        return units | self.mean.units

    def rescaled(self, flat: np.ndarray, factor: float) -> np.ndarray:
        """Flat parameters with their variances multiplied by `factor`."""
        powers = {
            n: np.full(v.shape, self.power(n) * (n in self.scales)) for n, v in self.given.items()
        }
        return flat * factor ** flatten(powers, powers)

    def with_shares(
        self, start: Values, shares: Sequence[float], noise: float, variances: np.ndarray
    ) -> Values:
        """`start`, with these shares of the data's variance in its terms and in its noise."""
        start = dict(start)
        terms = [*self.terms, (["noise"] if "noise" in start else [], 1.0)]
        for (names, unit_variance), share in zip(terms, [*shares, noise], strict=True):
            for name in names:
                size = self._target(name, variances * share / unit_variance / len(names))
                start[name] = self._direction(name) * size
        return start

    def length_at(self, name: str, level: Any) -> np.ndarray:
        """A length, or its inverse for a rate. Level 0 is the spacing and 1 half the extent."""
        spacing, extent = self.lengths[name]
        is_signed = self.parameters[name].declaration.range.lower < 0
        if is_signed and self._unit(name) == "length" and not self.spec.kernel.intrinsic:
            # A signed length in such a kernel is a position, such as that of a change point.
            least = self.geometry[name].points.min(axis=0)
            least = least if least.shape == extent.shape else least.min()
            return np.asarray(least + extent * np.clip(level, 0.1, 0.9))
        # In more dimensions the typical distance between two sites is longer than along one axis.
        longest = extent * np.sqrt(self.geometry[name].points.shape[1]) / 2
        length = spacing * (longest / spacing) ** level
        return np.asarray(1 / length if self._unit(name) == "frequency" else length)

    def in_term(self, term: int | None, names: Iterable[str]) -> list[str]:
        """Those of `names` that belong to a term, or for None to no single one."""
        return [name for name in names if self.term_of(name) == term]

    def term_of(self, name: str) -> int | None:
        """The index of the term that holds a parameter; None if it is shared, as by a factor."""
        paths = [name.rsplit(".", cut)[0] + "." for cut in range(1, name.count(".") + 1)]
        depths = [sum(map(names[0].startswith, paths)) for names, _ in self.terms]
        deepest = [index for index, depth in enumerate(depths) if depth == max(depths)]
        return deepest[0] if len(deepest) == 1 else None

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
        # A station counts once, however often it was visited.
        distinct = len(repeats.first if (repeats := repeats_of(points)) else points)
        per_side = max(distinct ** (1 / max(int(np.count_nonzero(extents)), 1)), 4)
        extent = np.broadcast_to(extent, self.given[name].shape)
        return extent / per_side, extent


def shifted(parameter: Parameter, value: np.ndarray, change: float | np.ndarray) -> np.ndarray:
    """A dimensionless value, moved by `change` in its logarithm or logit."""
    valid = parameter.declaration.range
    limits = Limits.of(valid.lower, valid.upper)
    # A value on a closed limit has an infinite logit, from which no change would move it.
    raw = np.nan_to_num(limits.to_real(value), posinf=2.0, neginf=-2.0)
    return np.asarray(limits.from_real(raw + change))
