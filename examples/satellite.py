"""Fill the clouds in a satellite image of land surface temperature.

The data are those of Heaton et al. (2019), "A case study competition among methods for analyzing
large spatial data": NASA MODIS temperatures in degrees Celsius on a 500 x 300 grid. PATH is a CSV
file, optionally gzipped, with columns ix, iy, temp and split (0 training, 1 test, 2 no value).

AIC on the training cells chooses between an isotropic and a rotated exponential. See
docs/large-data.md for a richer model that fits the training cells better and predicts worse.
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
# The best entry on each score. These come from a second-hand copy of the competition's table.
COMPETITION = "MAE 1.10, RMSE 1.53, CRPS 0.83"


def read(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    return np.column_stack([table["ix"], table["iy"]]), table["temp"], table["split"]


def stand_in():
    """A small simulated scene with one cloud."""
    X = jc.Grid((30, 18)).points
    kernel = Rotated(Exponential(variance=4.0, lengthscale=[6.0, 4.0]), angle=0.5)
    field = np.linalg.cholesky(kernel(X)) @ np.random.default_rng(0).normal(size=len(X))
    cloud = np.hypot(X[:, 0] - 18, X[:, 1] - 8) < 5
    return X, 45 - 0.1 * X[:, 0] + field, np.where(cloud, TEST, TRAINING)


def fit_candidates(X, y):
    """An isotropic model, and an anisotropic one started from it. Lengthscales are in cells."""
    solver = jc.solvers.Vecchia(X, FITTING_NEIGHBORS)

    def attempt(name, kernel):
        fit = jc.fit(jc.GaussianProcess(kernel, X, trend="linear", solver=solver), y)
        print(f"{name}: AIC {fit.aic:.1f}. {fit.message}")
        return fit

    isotropic = attempt("Exponential", Exponential(lengthscale=10.0))
    yield isotropic
    axes = isotropic.params["lengthscale"] * np.array([1.2, 0.8])
    yield attempt("Rotated exponential", Rotated(Exponential(lengthscale=axes), angle=0.5))


def draw(X, temperature, split, mean, variance, path):
    def image(values):
        cells = np.full(X.max(axis=0).astype(int)[::-1] + 1, np.nan)
        cells[X[:, 1].astype(int), X[:, 0].astype(int)] = values
        return cells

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
        figure.colorbar(ax.imshow(image(values), **style), label="°C", shrink=0.85)
        ax.set(title=title, xticks=[], yticks=[])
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
    fits = fit_candidates(sites, y)
    best = next(fits) if options.quick else min(fits, key=lambda fit: fit.aic)
    print(best)
    solver = jc.solvers.Vecchia(sites, PREDICTING_NEIGHBORS)
    gp = jc.GaussianProcess(best.model.kernel, sites, trend="linear", solver=solver)
    mean, variance = gp.condition(y).predict(X[test])
    print(jc.empirical.scores(temperature[test], mean, variance))
    if not options.quick:
        print(f"The competition's best, from a second-hand copy of its table: {COMPETITION}")
    print(f"{time.perf_counter() - start:.0f} s in all")

    options.output.mkdir(parents=True, exist_ok=True)
    draw(X, temperature, split, mean, variance, options.output / "satellite.png")


if __name__ == "__main__":
    main()
