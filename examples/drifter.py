"""Find the inertial oscillation in the velocity of an ocean drifter.

The model is a Matérn background plus a damped oscillation, whose spin should lie near minus the
Coriolis frequency (Sykulski et al. 2016, JRSS C 65, 29). PATH is a CSV file with evenly spaced
`hour`, and `lat`, `u` and `v`. Without it a record is simulated. The model leaves out any loss of
power near the Nyquist frequency, which velocities from differences of positions can have.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcov as jc
from jaxcov.kernels import Matern, OscillatoryMatern

EARTH_RADIANS_PER_HOUR = 7.2921e-5 * 3600


def inertial_frequency(latitude):
    return -2 * EARTH_RADIANS_PER_HOUR * np.sin(np.deg2rad(latitude))


def read(path, first, count):
    table = np.genfromtxt(path, delimiter=",", names=True)[first : first + count]
    if len(table) < count:
        raise SystemExit(
            f"{path} has {len(table)} rows from row {first}; lower --first or --count."
        )
    return table["hour"], table["u"] + 1j * table["v"], inertial_frequency(table["lat"].mean())


def simulate(count):
    grid, spin = jc.Grid(count, spacing=2.0), inertial_frequency(30.0)
    kernel = Matern.from_damping(15.0, 1.2, 0.03) + OscillatoryMatern.from_damping(
        10, 1, 0.01, spin
    )
    return grid.axes[0], jc.simulate.circulant(jax.random.key(0), kernel, grid), spin


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, metavar="PATH")
    parser.add_argument("--first", type=int, default=0, help="the first row to use, from 0")
    parser.add_argument("--count", type=int, default=600, help="the number of rows")
    parser.add_argument("--quick", action="store_true", help="use 150 rows")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    count = 150 if args.quick else args.count
    hours, z, inertial = read(args.path, args.first, count) if args.path else simulate(count)
    kernel = Matern() + jc.kernels.FrequencyShifted(jc.kernels.Exponential(), inertial)
    gp = jc.GaussianProcess(kernel, hours, solver=jc.solvers.Toeplitz())
    fit = jc.fit(gp, z - z.mean())
    print(fit)
    print(f"Spin {fit.params['spin']:.4f} rad/h; the inertial frequency is {inertial:.4f} rad/h.")

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    jc.plot.spectrum(fit, label="fitted model", ax=ax)
    ax.lines[0].set_label("multitaper estimate")
    for band in ax.collections:
        band.set_label("90% band")
    ax.axvline(inertial, color="0.4", linestyle=":", label="inertial frequency")
    ax.set(xlabel="angular frequency (rad/h)", ylabel="spectral density (speed² h)")
    ax.set_title("Rotary spectrum of the velocity")
    ax.legend(frameon=False, loc="upper right")
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "drifter.png"
    figure.savefig(path, dpi=150)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
