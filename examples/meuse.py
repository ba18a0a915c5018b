"""Zinc in the flood plain of the Meuse: from a variogram to maps of mean and uncertainty."""

import argparse
import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcov as jc

THRESHOLD = 500.0  # mg/kg


def sites_and_trend(table):
    """The coordinates in kilometres, and a trend in the root of the distance to the river."""
    root = np.sqrt(table["dist"])
    return np.c_[table["x"], table["y"]] / 1000, np.c_[np.ones_like(root), root]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one kernel, and few draws")
    parser.add_argument("--output", type=pathlib.Path, default="output", help="figure folder")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    soil = jc.datasets.meuse()
    y = np.log(soil["zinc"])
    X, trend = sites_and_trend(soil)
    cells, cell_trend = sites_and_trend(jc.datasets.meuse_grid())

    variogram = jc.empirical.variogram(X, y, trend=trend)
    by_squares = jc.fit_variogram(jc.kernels.Exponential(), variogram)
    print(f"Weighted least squares\n{by_squares}\n")

    kernels = {"exponential": by_squares.kernel}
    if not options.quick:
        kernels |= {"Gaussian": jc.kernels.SquaredExponential(), "Matérn": jc.kernels.Matern()}
    fits = {
        name: jc.fit(jc.GaussianProcess(kernel, X, by_squares.noise, trend=trend), y, method="reml")
        for name, kernel in kernels.items()
    }
    ranking = jc.compare(fits)
    fit = fits[ranking.best]
    print(f"{ranking}\n\n{fit}\n")
    print(f"Leave-one-out: {jc.empirical.scores(y, *fit.conditioned.leave_one_out())}")

    step, count = (20, 50) if options.quick else (1, 500)
    draws = fit.conditioned.sample(jax.random.key(0), cells[::step], count, cell_trend[::step])
    low, high = np.quantile((np.exp(draws) > THRESHOLD).mean(axis=1), [0.05, 0.95])
    print(f"Area above {THRESHOLD:g} mg/kg: {low:.1%} to {high:.1%}, with probability 0.9")

    figure, (left, *maps) = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
    jc.plot.variogram(by_squares, label="exponential, least squares", ax=left)
    jc.plot.variogram(
        fit, data=False, lags=variogram.edges[-1], label=f"{ranking.best}, REML", ax=left
    )
    left.set(title="Variogram of log zinc, less its trend", xlabel="lag (km)")
    left.lines[1].set_label("data")
    left.collections[0].set_label("90% band of the REML fit")
    left.legend(frameon=False, loc="lower right")
    for ax, show, title in zip(maps, ("mean", "std"), ("Mean", "Standard deviation"), strict=True):
        jc.plot.prediction(fit, cells, show=show, trend=cell_trend, label="log(mg/kg)", ax=ax)
        ax.legend(ax.collections, ["samples"], frameon=False, loc="upper left", markerscale=2)
        ax.set(title=f"{title} of log zinc", xlabel="east (km)", ylabel="north (km)")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "meuse.png", dpi=100)
    plt.close(figure)


if __name__ == "__main__":
    main()
