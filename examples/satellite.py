"""Fill the clouds in a satellite image of land surface temperature.

The data are those of Heaton et al. (2019), "A case study competition among methods for analyzing
large spatial data": NASA MODIS temperatures in degrees Celsius on a 500 x 300 grid. PATH is a CSV
file, optionally gzipped, with columns ix, iy, temp and split (0 training, 1 test, 2 no value).

The model is a plane plus a rotated exponential kernel. It was chosen knowing the scores on the
test cells, but its parameters are fitted to the training cells alone.
"""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcov as jc
from jaxcov.kernels import Exponential, Rotated

TRAINING, TEST = 0, 1
# A few neighbours settle the parameters. Prediction deep inside a cloud gains from more.
FITTING_NEIGHBORS, PREDICTING_NEIGHBORS = 15, 30


def read(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    return np.column_stack([table["ix"], table["iy"]]).astype(int), table["temp"], table["split"]


def stand_in():
    """A small simulated scene with one cloud."""
    X = jc.Grid((30, 18)).points.astype(int)
    kernel = Rotated(Exponential(variance=4.0, lengthscale=[6.0, 4.0]), angle=0.5)
    field = np.linalg.cholesky(kernel(X)) @ np.random.default_rng(0).normal(size=len(X))
    cloud = np.hypot(X[:, 0] - 18, X[:, 1] - 8) < 5
    return X, 45 - 0.1 * X[:, 0] + field, np.where(cloud, TEST, TRAINING)


def draw(X, temperature, split, mean, variance, path):
    training = np.where(split == TRAINING, temperature, np.nan)
    filled, deviation = training.copy(), np.full(len(X), np.nan)
    filled[split == TEST], deviation[split == TEST] = mean, np.sqrt(variance)
    scale = {"cmap": "inferno", "vmin": np.nanmin(training), "vmax": np.nanmax(training)}
    panels = [
        ("Training cells", training, scale),
        ("With the test cells predicted", filled, scale),
        ("With the test cells as observed", temperature, scale),
        ("Standard deviation of the prediction", deviation, {}),
    ]
    figure, axes = plt.subplots(2, 2, figsize=(12, 6.6), layout="constrained")
    for ax, (title, values, style) in zip(axes.flat, panels, strict=True):
        jc.plot.field(X, values, label="°C", ax=ax, **style)
        ax.set(title=title, xlabel="column", ylabel="row")
        ax.invert_yaxis()  # Rows run from north to south.
    figure.savefig(path, dpi=110)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PATH", type=Path, nargs="?", help="the data file")
    parser.add_argument("--quick", action="store_true", help="use a small simulated scene")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(argv)
    if not options.quick and not (options.path and options.path.is_file()):
        parser.error(f"PATH must be the data file, got {options.path}; or pass --quick")
    jax.config.update("jax_enable_x64", True)

    start = time.perf_counter()
    X, temperature, split = stand_in() if options.quick else read(options.path)
    training, test = split == TRAINING, split == TEST
    print(f"{training.sum()} training cells, {test.sum()} test cells")
    sites, y = X[training], temperature[training]
    kernel = Rotated(Exponential(lengthscale=[12.0, 8.0]), angle=0.5)  # Lengthscales are in cells.

    def model(kernel, neighbors):
        solver = jc.solvers.Vecchia(sites, neighbors)
        return jc.GaussianProcess(kernel, sites, trend="linear", solver=solver)

    fit = jc.fit(model(kernel, FITTING_NEIGHBORS), y)
    print(fit)
    mean, variance = model(fit.model.kernel, PREDICTING_NEIGHBORS).condition(y).predict(X[test])
    print(jc.empirical.scores(temperature[test], mean, variance))
    print(f"{time.perf_counter() - start:.0f} s in all")

    options.output.mkdir(parents=True, exist_ok=True)
    draw(X, temperature, split, mean, variance, options.output / "satellite.png")


if __name__ == "__main__":
    main()
