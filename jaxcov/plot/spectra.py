"""Spectra against the frequency."""

from typing import Any

import numpy as np

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_count, as_finite
from jaxcov.core.promotion import standard_promotion
from jaxcov.empirical.model_spectra import aliased_spectrum, expected_periodogram
from jaxcov.empirical.spectra import Spectrum, multitaper, periodogram
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.multivariate.components import SpectralComponent
from jaxcov.kernels.structure import checked_dim, factors, has_spectrum_formula, spins
from jaxcov.plot.canvas import Axes, axes, check_output, curve, finish, plain
from jaxcov.plot.subject import Subject, longest_length, site_points, thinning

_SAMPLES = 300
# Each frequency of an aliased spectrum costs thousands of terms, and a posterior has many draws.
_POSTERIOR_SAMPLES = 60
# Shorter series get a periodogram: Slepian tapers would smooth over a quarter of the band.
_SHORTEST_SMOOTHED = 64
# This taper has low spectral leakage, which the steep spectra of fields need.
_TAPER = "hann"
# The vertical axis reaches down to at most this fraction of the spectrum's peak.
_DEPTH = 1e-10


@standard_promotion
def spectrum(
    source: Any,
    data: Any = None,
    *,
    omega: Any = None,
    dim: int | None = None,
    output: int | None = None,
    level: float | None = 0.9,
    label: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A model's spectral density against the data's, in angular frequency, on logarithmic axes.

    For evenly spaced sites the model is drawn as the data would show it, with aliasing and noise.
    The data's is then an adaptive multitaper estimate for a series, and for an image a tapered
    periodogram, averaged like the model over rings of equal wavenumber. For a bare kernel or
    scattered sites it is the kernel's own density along the first axis. Complex models are drawn
    at both signs of the frequency, on a linear axis.

    Args:
        source: A kernel, a process, a fit, a posterior, or a `Spectrum` from `jaxcov.empirical`.
        data: Values on the process's grid, a `Spectrum`, or False for none. A fit or a posterior
            brings its own. Replicates are averaged.
        omega: The frequencies at which to draw the model.
        dim: The dimension of a bare kernel's spectrum; by default its own, or else one.
        output: Which output of a vector kernel; by default the first.
        level: The probability of the pointwise band, as in `variogram`. None draws none.
        label: The name of the curve in the legend.
        ax: The axes to draw on.
        style: Passed to matplotlib's `plot`.
    """
    ax = axes(ax)
    if isinstance(source, Spectrum):
        omega, density = _profile(source)
        curve(ax, omega, density, None, label, style)
        return _finish(ax, omega)
    subject = Subject.of(source)
    column, grid = check_output("output", output, subject.kernel.outputs), subject.grid
    estimate = _estimate(subject, data, column)
    if subject.spec is not None:
        sites_dim = site_points(subject.spec).shape[1]
        if dim is not None and as_count("dim", dim) != sites_dim:
            raise ValueError(f"dim is {dim}, but the sites have dimension {sites_dim}; omit it.")
        dim = sites_dim
    dim = checked_dim(subject.kernel, dim)
    omega = _frequencies(omega, subject, estimate)

    omitted: set[str] = set()

    def model_curve(kernel: Kernel, noise: np.ndarray) -> Any:
        kernel = kernel if kernel.outputs is None else SpectralComponent(kernel, column)
        if grid is None:
            return _continuous_density(kernel, omega[:, None] * np.eye(dim)[0], omitted)
        # Only a formula is cheap enough to be summed over thousands of aliases.
        if grid.ndim == 1 and (not kernel.stationary or has_spectrum_formula(kernel, 1)):
            return aliased_spectrum(kernel, omega, grid, noise[column])
        blurred = expected_periodogram(kernel, grid, _TAPER, noise[column], omega.min() < 0)
        known, density = _profile(blurred)
        # Interpolate linearly on logarithmic axes, and leave NaN beyond the Fourier frequencies.
        x, xs = (np.arcsinh(w / (1e-3 * np.abs(known).min())) for w in (omega, known))
        with np.errstate(all="ignore"):
            return np.exp(np.interp(x, xs, np.log(density), np.nan, np.nan))

    if estimate is not None:
        ax.plot(*estimate, color="0.6", linewidth=0.8, zorder=0.5)
    density, band = subject.curve(model_curve, level, positive=True)
    curve(ax, omega, density, band, label, style)
    if omitted:
        note = plain(f"not drawn: {', '.join(sorted(omitted))}")
        ax.text(0.02, 0.02, note or "", transform=ax.transAxes, fontsize="small", color="0.4")
    _finish(ax, omega)
    # Rounding errors and exponential tails would squeeze all else into a line.
    peak = np.max(density[np.isfinite(density)], initial=0)
    if estimate is None and ax.get_ylim()[0] < _DEPTH * peak / 10:
        ax.set_ylim(_DEPTH * peak, 3 * max(peak, ax.dataLim.y1))
    return ax


def _continuous_density(kernel: Kernel, omega: np.ndarray, omitted: set[str]) -> Any:
    """The density of the terms that have one. The names of the others are added to `omitted`."""
    densities = []
    for weight, term in kernel.additive_terms():
        try:
            densities.append(weight * term.spectral_density(omega))
        except ValueError:
            omitted.add(" * ".join(type(factor).__name__ for factor in factors(term)))
    # With nothing to draw, the kernel's own error says why.
    return sum(densities) if densities else kernel.spectral_density(omega)


def _estimate(subject: Subject, data: Any, column: int) -> tuple[np.ndarray, np.ndarray] | None:
    if isinstance(data, Spectrum):
        return _profile(data)
    grid = subject.grid
    if (data is None and grid is None) or (values := subject.residuals(data)) is None:
        return None
    if grid is None:
        raise ValueError("A spectrum of data needs evenly spaced sites; use plot.variogram.")
    values = values.reshape(len(values), *grid.shape, -1)[..., column]
    if grid.ndim == 1 and grid.size >= _SHORTEST_SMOOTHED:
        return _profile(multitaper(values, grid, adaptive=True, demean=False))
    return _profile(periodogram(values, grid, _TAPER, demean=False))


def _profile(estimate: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """The density away from zero frequency, averaged over replicates and, for an image, rings."""
    omega = np.asarray(estimate.omega)
    shape = omega.shape if omega.ndim == 1 else omega.shape[:-1]
    density = np.nanmean(np.reshape(estimate.density, (-1, *shape)), axis=0)
    if omega.ndim == 1:
        return omega[omega != 0], density[omega != 0]
    vectors = np.abs(omega.reshape(-1, omega.shape[-1]))
    # The rings are one step of the coarsest axis wide, and end at the lowest Nyquist frequency.
    width = np.min(vectors, axis=0, where=vectors > 0, initial=np.inf).max()
    wavenumber = np.linalg.norm(vectors, axis=1)
    ring = np.round(wavenumber / width).astype(int)
    kept = (ring > 0) & (wavenumber <= vectors.max(axis=0).min())
    count, *sums = (
        np.bincount(ring[kept], x[kept]) for x in (ring**0, wavenumber, density.ravel())
    )
    return sums[0][count > 0] / count[count > 0], sums[1][count > 0] / count[count > 0]


def _frequencies(omega: Any, subject: Subject, estimate: Any) -> np.ndarray:
    if omega is not None:
        array = np.asarray(as_finite("omega", omega), float)
        if array.ndim != 1 or array.size == 0:
            raise ValueError(f"omega must be a 1-D array of frequencies, got shape {array.shape}.")
        return array
    count = _POSTERIOR_SAMPLES if subject.grid and thinning(subject.result) else _SAMPLES
    signed = (subject.spec or subject.kernel).complex_valued
    grid: Grid | None = subject.grid
    if estimate is not None:
        low, high = np.abs(estimate[0]).min(), np.abs(estimate[0]).max()
        signed = estimate[0].min() < 0
    elif grid is not None:
        low, high = (
            2 * np.pi / np.multiply(grid.shape, grid.spacing).min(),
            np.pi / max(grid.spacing),
        )
    else:
        unit = 1 / longest_length(subject.kernel)
        low, high = unit / 30, unit * (10 if signed else 100)
    peaks = [float(np.ravel(spin)[0]) for spin in spins(subject.kernel)]
    if not signed or (grid is not None and grid.ndim > 1):
        return np.geomspace(low, high, count)
    high += max(map(abs, peaks), default=0) * (grid is None and estimate is None)
    # The frequencies are densest near zero and near each spin, where the peaks are.
    offsets = np.geomspace(low, 2 * high, count // 2)
    dense = np.unique([centre + sign * offsets for centre in (0, *peaks) for sign in (-1, 1)])
    return np.concatenate([[-high], dense[np.abs(dense) < high], [high]])


def _finish(ax: Axes, omega: np.ndarray) -> Axes:
    from matplotlib.ticker import FuncFormatter

    ax.set(xscale="linear" if omega.min() < 0 else "log", yscale="log")
    # Over a decade or less, matplotlib's own labels for the minor ticks run into each other.
    narrow = omega.max() < 30 * omega.min()
    ax.xaxis.set_minor_formatter(
        FuncFormatter(lambda x, _: f"{x:g}" if narrow and f"{x:.0e}"[0] in "25" else "")
    )
    return finish(ax, "angular frequency", "spectral density")
