"""Model particles in two-dimensional turbulence, after Lilly et al. (2017), section 6.

Forced, damped quasigeostrophic flow (their eq. 90) carries particles for three years. The half
that spin least are each fitted with a Matérn process by the debiased Whittle likelihood, and new
velocities are drawn from the fits. The output is their Figures 2 and 3, and the diffusivities. The
grid is 384 x 384, where the paper's is 1024 x 1024. Units are kilometres and days.
"""

import argparse
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.stats import sem

import jaxcov as jc
from jaxcov.kernels import Matern

DOMAIN, FORCING_SCALE, DRAG = 2500.0, 117.0, 1.5e-8 * 86400
# The paper does not give these. They make speeds like its own, of up to about 16 km a day.
DEFORMATION_RADIUS, FORCING = 60.0, 0.002
# The forcing must change more slowly than a particle's velocity, which lasts about a week. A faster
# one stamps its own frequencies on the spectrum's slope, which then no longer has the Matérn shape.
FORCING_TIME = 50.0
# The energy takes about this many days to settle.
SPIN_UP = 3000
# A step a day for every so many cells of an axis keeps the fastest water under a cell a step.
CELLS_PER_STEP = 128
TAPER, BAND = ("dpss", 10), (-1.5, 1.5)
# By this many days a particle has lost most of the memory of its velocity.
EARLY = 50
STYLES = "-", "--", "-.", ":"


class Flow:
    """A pseudo-spectral model. Its state is the potential vorticity's FFT and the particles."""

    def __init__(self, size, forcing_time, rng):
        self.size, self.cell = size, DOMAIN / size
        self.steps_per_day = max(math.ceil(size / CELLS_PER_STEP), 2)
        self.kx = 2 * np.pi * np.fft.fftfreq(size, self.cell)[:, None]
        self.ky = 2 * np.pi * np.fft.rfftfreq(size, self.cell)
        self.k = np.hypot(self.kx, self.ky)
        # This removes the enstrophy that reaches the grid scale, before it can alias.
        self.filter = np.exp(-36 * (self.k * self.cell / (0.8 * np.pi)) ** 16)
        # A coarse grid is forced at the smallest scale that it resolves well.
        ring = np.abs(self.k * DOMAIN / (2 * np.pi) - min(DOMAIN / FORCING_SCALE, size / 8)) < 1
        self.forced = np.nonzero(ring & (self.ky > 0))
        # Each forced wave turns at its own rate, so that the forcing is smooth in time.
        count = len(self.forced[0])
        self.rates = rng.normal(0, 1 / forcing_time, count)
        self.waves = FORCING * size**2 / np.sqrt(2 * count) * np.exp(2j * np.pi * rng.random(count))

    def tendency(self, state, time):
        vorticity, positions = state
        stream = -vorticity / (self.k**2 + DEFORMATION_RADIUS**-2)
        velocity = jnp.stack([-1j * self.ky * stream, 1j * self.kx * stream])
        flux = jnp.fft.rfft2(jnp.fft.irfft2(velocity) * jnp.fft.irfft2(vorticity))
        change = -1j * (self.kx * flux[0] + self.ky * flux[1]) + DRAG * self.k**2 * stream
        change = change.at[self.forced].add(self.waves * jnp.exp(1j * self.rates * time))
        return change, None if positions is None else self.interpolate(velocity, positions)

    def interpolate(self, velocity, positions):
        """`u + i v` by cubic splines; linear interpolation's kinks would flatten the spectra."""
        gain = (2 + np.cos(self.kx * self.cell)) * (2 + np.cos(self.ky * self.cell)) / 9
        u, v = jnp.fft.irfft2(velocity / gain)
        place = jnp.stack([positions.real, positions.imag])[..., None] / self.cell
        nodes = jnp.floor(place) + np.arange(-1, 3)
        gap = jnp.abs(place - nodes)
        wx, wy = ((2 - gap) ** 3 - 4 * jnp.maximum(1 - gap, 0) ** 3) / 6
        i, j = nodes.astype(int) % self.size
        near = (i[:, :, None], j[:, None, :])
        return jnp.einsum("pi,pj,pij->p", wx, wy, u[near] + 1j * v[near])

    def step(self, state, time):
        """One classical Runge-Kutta step. It also gives the particles' velocities."""
        dt = 1 / self.steps_per_day

        def moved(state, slope, share):
            return jax.tree.map(lambda x, rate: x + share * dt * rate, state, slope)

        def stage(carry, shares):
            (result, slope), (ahead, weight) = carry, shares
            slope = self.tendency(moved(state, slope, ahead), time + ahead * dt)
            return (moved(result, slope, weight), slope), slope[1]

        shares = (np.array([0, 0.5, 0.5, 1]), np.array([1, 2, 2, 1]) / 6)
        ((vorticity, positions), _), velocities = jax.lax.scan(stage, (state, state), shares)
        return (vorticity * self.filter, positions), None if positions is None else velocities[0]


def particle_velocities(flow, side, spin_up, days):
    """Daily velocities of `side^2` particles released on a lattice, as `(particles, days)`."""
    times = np.arange(-spin_up * flow.steps_per_day, days * flow.steps_per_day) / flow.steps_per_day
    rest = jnp.zeros(flow.k.shape, complex)
    (vorticity, _), _ = jax.lax.scan(flow.step, (rest, None), times[times < 0])
    positions = jc.Grid((side, side), DOMAIN / side).points @ np.array([1, 1j])
    _, velocities = jax.lax.scan(flow.step, (vorticity, positions), times[times >= 0])
    return np.asarray(velocities[:: flow.steps_per_day].T, complex)


def stochastic_models(kernels, typical, grid):
    """A Matérn draw from each fit, and draws that match only the low or the high frequencies."""
    first, second, third = jax.random.split(jax.random.key(0), 3)
    matern = [
        jc.simulate.circulant(key, kernel, grid, complex_valued=True)
        for key, kernel in zip(jax.random.split(first, len(kernels)), kernels, strict=True)
    ]
    levels = np.array([kernel.spectral_density([0.0]) for kernel in kernels])
    white = np.sqrt(levels) * jax.random.normal(second, (len(kernels), grid.size), complex)
    # The typical fit's slope, carried down to a damping too weak to be felt within the record.
    # Filtering noise resolves this spectrum's range, which a covariance's rounding would hide.
    weak = 2 * np.pi / grid.size
    sigma = typical.sigma * (typical.damping / weak) ** typical.nu
    steep = Matern.from_damping(sigma, typical.alpha, weak)
    power_law = jc.simulate.greens_function(third, steep, grid, len(kernels), True, cutoff=1e-12)
    return {"Matérn": np.array(matern), "White noise": white, "Power law": power_law}


def final_distance(z):
    return np.sqrt(jc.empirical.dispersion(z)[-1])


def draw_dispersion(velocities):
    figure, axes = plt.subplots(2, 2, figsize=(9, 9), layout="constrained")
    figure.suptitle(
        "Trajectories; the circles mark the root-mean-square distance at six even times"
    )
    for ax, (name, z) in zip(axes.flat, velocities.items(), strict=True):
        jc.plot.trajectories(z, linewidth=0.3, ax=ax)
        limit = 3 * final_distance(z if name == "Power law" else velocities["Turbulence"])
        ax.set(title=name, xlim=(-limit, limit), ylim=(-limit, limit))
        ax.set(xlabel="x (km)", ylabel="y (km)")
    return figure


def diffusivities(z, kernels):
    """Each particle's diffusivity against time, and that of its fit, over half the record.

    Half the integral of the autocovariance (eq. B4) uses every day as a release, so it is less
    noisy than the growth of the distance from one release.
    """
    lag, observed = jc.empirical.autocovariance(
        z, max_lag=z.shape[1] // 2, unbiased=True, demean=False
    )
    fitted = np.array([kernel.covariance(lag) for kernel in kernels])
    return [cumulative_trapezoid(np.real(each), initial=0) / 2 for each in (observed, fitted)]


def compare_at(day, observed, fitted):
    """The ratio of the mean diffusivities, with its standard error over the particles."""
    ratio = fitted[:, day].mean() / observed[:, day].mean()
    error = sem(fitted[:, day] - ratio * observed[:, day]) / observed[:, day].mean()
    return f"{ratio:.2f} ± {error:.2f} at {day} days"


def draw_diffusivity(ax, observed, fitted, verdict):
    days = np.arange(observed.shape[1])
    for name, each, style in [("Turbulence", observed, "-"), ("Matérn fits", fitted, "--")]:
        mean, error = each.mean(axis=0), sem(each)
        (line,) = ax.plot(days, mean, style, label=name)
        ax.fill_between(days, mean - error, mean + error, color=line.get_color(), alpha=0.25, lw=0)
    ax.set(xlabel="time (days)", ylabel="diffusivity (km²/day)", title=verdict)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="lower right", title="Mean and its standard error")


def draw_spectra(ax, velocities, alpha):
    for (name, z), style in zip(velocities.items(), STYLES, strict=True):
        estimate = jc.empirical.periodogram(z, taper=TAPER, demean=False)
        jc.plot.spectrum(estimate, label=name, linestyle=style, ax=ax)
    ax.set_xscale("log", nonpositive="mask")
    ax.axvline(BAND[1], color="0.7", linewidth=1, label="End of the fitted band")
    ax.set(xlabel="frequency (rad/day)", ylabel="spectrum (km²/day)")
    ax.set_title(f"Mean velocity spectra; the median fitted slope is {-2 * alpha:.1f}")
    ax.legend(frameon=False, loc="lower left")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarse flow and few particles")
    parser.add_argument("--size", type=int, default=384, help="grid points along each axis")
    parser.add_argument("--forcing-time", type=float, default=FORCING_TIME, help="in days")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    size, side, spin_up, days = (32, 3, 200, 256) if args.quick else (args.size, 32, SPIN_UP, 1095)
    print(f"Integrating {spin_up + days} days of flow on a {size} x {size} grid")
    with jax.enable_x64(False):  # Its rounding errors lie far below the end of the spectra.
        flow = Flow(size, args.forcing_time, np.random.default_rng(1))
        z = particle_velocities(flow, side, spin_up, days)
    z = z[np.argsort(np.abs(jc.empirical.spin(z)))[: len(z) // 2]]

    grid, solver = jc.Grid(days), jc.solvers.Whittle(taper=TAPER, band=BAND)
    fits = jc.fit_many(jc.GaussianProcess(Matern(), grid, solver=solver, complex_valued=True), z)
    print(fits)
    usable = np.flatnonzero([np.isfinite(fit.log_likelihood) for fit in fits])
    kernels = [fits[index].model.kernel for index in usable.tolist()]
    sigma, alpha, damping = np.median([(k.sigma, k.alpha, k.damping) for k in kernels], axis=0)
    print(f"Median alpha {alpha:.2f} and damping {damping:.3f} a day")
    typical = Matern.from_damping(sigma, alpha, damping)
    velocities = {"Turbulence": z} | stochastic_models(kernels, typical, grid)
    for name, draws in velocities.items():
        print(f"{name}: final root-mean-square distance {final_distance(draws):.3g} km")
    observed, fitted = diffusivities(z[usable], kernels)
    ratios = (compare_at(day, observed, fitted) for day in (EARLY, days // 2))
    verdict = "Diffusivity of the fits over the flow's:\n" + ", ".join(ratios)
    print(verdict)

    args.output.mkdir(parents=True, exist_ok=True)
    spectra, (left, right) = plt.subplots(1, 2, figsize=(12, 4.8), layout="constrained")
    draw_spectra(left, velocities, alpha)
    draw_diffusivity(right, observed, fitted, verdict)
    figures = {"dispersion": draw_dispersion(velocities), "spectra": spectra}
    for name, figure in figures.items():
        path = args.output / f"turbulence_{name}.png"
        figure.savefig(path, dpi=100)
        plt.close(figure)
        print(f"Saved {path}")


if __name__ == "__main__":
    main()
