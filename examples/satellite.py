"""Fill the clouds in a satellite image of land surface temperature.

The data are those of Heaton et al. (2019), "A case study competition among methods for analyzing
large spatial data": NASA MODIS temperatures in degrees Celsius on a 500 x 300 grid. PATH is a CSV
file, optionally gzipped, with columns ix, iy, temp and split (0 training, 1 test, 2 no value).

AIC on the training cells chooses the kernel, and then the trend. Training cells beside the clouds
calibrate the variances. The test cells' temperatures only score the result; see docs/large-data.md.
"""

import argparse
import itertools
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

import jaxcov as jc
from jaxcov.kernels import Exponential, Matern, Rotated

TRAINING, TEST = 0, 1
# A few neighbours settle the parameters. Prediction deep inside a cloud gains from more.
FITTING_NEIGHBORS, PREDICTING_NEIGHBORS = 15, 30
# Candidate covariates: the width of the blur in cells, and the share at which its effect stops.
WIDTHS, CEILINGS = (1.0, 1.5, 2.0), (0.4, 0.6, 1.0)
# The best entry on each score. These come from a second-hand copy of the competition's table.
COMPETITION = "MAE 1.10, RMSE 1.53, CRPS 0.83"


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


def fit_kernels(X, y):
    """Ever richer kernels, each started from the last. Lengthscales are in cells."""
    solver = jc.solvers.Vecchia(X, FITTING_NEIGHBORS)

    def attempt(name, kernel):
        fit = jc.fit(jc.GaussianProcess(kernel, X, trend="linear", solver=solver), y)
        print(f"{name}: AIC {fit.aic:.1f}. {fit.message}")
        return fit

    yield (fit := attempt("Exponential", Exponential(lengthscale=10.0)))
    axes = fit.params["lengthscale"] * np.array([1.2, 0.8])
    yield (fit := attempt("Rotated exponential", Rotated(Exponential(lengthscale=axes), 0.5)))
    axes, angle = fit.params["lengthscale"], fit.params["angle"]
    two_scales = Matern(lengthscale=axes / 10) + Exponential(variance=2.0, lengthscale=3 * axes)
    yield attempt("Rotated Matérn + exponential", Rotated(two_scales, angle))


def as_image(X, values):
    image = np.zeros(X.max(axis=0) + 1)
    image[tuple(X.T)] = values
    return image


def trends(X, hidden):
    """A plane, alone or with the share of hidden cells round each cell.

    Training cells are warmer the more clouds surround them, so the gaps are not at random.
    """
    plane = np.column_stack([np.ones(len(X)), X])
    yield "Linear trend", plane
    for width, ceiling in itertools.product(WIDTHS, CEILINGS):
        cover = np.minimum(gaussian_filter(as_image(X, hidden), width)[tuple(X.T)], ceiling)
        yield f"With cloud cover over {width} cells, up to {ceiling}", np.c_[plane, cover]


def choose(X, split, y, quick):
    """The fit to `y`, the temperatures of the training cells, and its trend at every cell."""
    training = split == TRAINING
    fits = fit_kernels(X[training], y)
    model = (next(fits) if quick else min(fits, key=lambda fit: fit.aic)).model

    def fit_with(trend, fixed=()):
        options = {"trend": trend[training], "solver": model.solver}
        return jc.fit(jc.GaussianProcess(model.kernel, X[training], **options), y, fixed=fixed)

    def aic(candidate):
        name, trend = candidate
        value = fit_with(trend, fixed=list(jc.unconstrain(model))).aic
        print(f"{name}: AIC {value:.1f}, with the kernel held")
        return value

    name, trend = min(trends(X, split == TEST), key=aic)
    print(f"Chosen: {name}")
    return fit_with(trend), trend


def predict(kernel, X, residuals, X_new):
    solver = jc.solvers.Vecchia(X, PREDICTING_NEIGHBORS)
    return jc.GaussianProcess(kernel, X, solver=solver).condition(residuals).predict(X_new)


def variance_factor(kernel, X, split, residuals):
    """The ratio of squared error to predicted variance on the training cells beside the clouds.

    The image is rougher there than on average. The clouds are widened by their median depth.
    """
    training, test = split == TRAINING, split == TEST
    depth, distance = (
        distance_transform_edt(as_image(X, ~cells))[tuple(X.T)] for cells in (training, test)
    )
    sites, rim = X[training], distance[training] <= np.median(depth[test])
    mean, variance = predict(kernel, sites[~rim], residuals[~rim], sites[rim])
    return float(np.mean((residuals[rim] - mean) ** 2 / variance))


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
        ax.set(title=title, xticks=[], yticks=[])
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
    best, trend = choose(X, split, y, options.quick)
    print(best)
    kernel, level = best.model.kernel, trend @ np.asarray(best.coefficients)
    factor = variance_factor(kernel, X, split, y - level[training])
    print(f"Beside the clouds, errors have {factor:.2f} times the predicted variance")
    mean, variance = predict(kernel, sites, y - level[training], X[test])
    mean, variance = level[test] + mean, factor * variance
    print(jc.empirical.scores(temperature[test], mean, variance))
    if not options.quick:
        print(f"The competition's best, from a second-hand copy of its table: {COMPETITION}")
    print(f"{time.perf_counter() - start:.0f} s in all")

    options.output.mkdir(parents=True, exist_ok=True)
    draw(X, temperature, split, mean, variance, options.output / "satellite.png")


if __name__ == "__main__":
    main()
