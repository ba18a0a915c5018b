"""Forecast tomorrow's wind at 11 Irish stations from the three days before.

Five models of space and time are fitted to 1961-70, and one is chosen by AIC. The forecasts are for
1971-78. The last model was designed knowing the others' scores on those years.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jaxcov as jc
from jaxcov.kernels import Advected, GeneralizedCauchy, Gneiting, Matern, OnAxes, White

# The 3652 training days are taken as 166 independent runs of this length, which share one exact
# factorisation. That ignores the correlation across the cuts, which is little after a few days.
RUN = 22
MEMORY = 3


def models():
    separable = OnAxes(Matern(), (0, 1)) * OnAxes(GeneralizedCauchy(), 2)
    weather = Advected(Matern(lengthscale=[1.0, 1.0, 1.0]), velocity=[0.0, 0.0])
    return {
        "separable": separable,
        "Gneiting": Gneiting(Matern()),
        "Gneiting + advected": Gneiting(Matern()) + weather,
        "Gneiting with nugget + advected": Gneiting(Matern() + White()) + weather,
        "two-scale Gneiting + advected": Gneiting(Matern() + Matern() + White()) + weather,
    }


def load():
    """The stations' codes and places in km, their anomalies, and the number of training days."""
    wind, table = jc.datasets.irish_wind(), jc.datasets.irish_wind_stations()
    kept = table["code"] != "ROS"
    east = 111.2 * np.cos(np.deg2rad(53.5)) * (table["lon"] + 8)
    stations = np.c_[east, 111.2 * (table["lat"] - 53.5)][kept]
    roots = np.sqrt([wind[code] * 1852 / 3600 for code in table["code"][kept]])
    split = int(np.sum(wind["date"] < np.datetime64("1971")))
    phase = np.outer(np.arange(roots.shape[1]), [1, 2, 3]) * 2 * np.pi / 365.25
    season = np.c_[np.ones(len(phase)), np.cos(phase), np.sin(phase)]
    roots -= season @ np.linalg.lstsq(season[:split], roots[:, :split].mean(axis=0))[0]
    return table["code"][kept], stations, roots - roots[:, :split].mean(axis=1)[:, None], split


def fit_all(kernels, stations, training, run):
    runs = training[:, : training.shape[1] // run * run].reshape(len(stations), -1, run)
    X = jc.ProductGrid(stations, jc.Grid(run))
    return {
        name: jc.fit(jc.GaussianProcess(kernel, X, noise=0.1), runs.swapaxes(0, 1))
        for name, kernel in kernels.items()
    }


def windows(values):
    """Each day's values `(days, stations)`, after those before it `(days, stations, MEMORY)`."""
    each = sliding_window_view(values, MEMORY + 1, axis=1).swapaxes(0, 1)
    return each[..., :-1], each[..., -1]


def forecast(fit, stations, before):
    past = jc.ProductGrid(stations, jc.Grid(MEMORY))
    given = jc.GaussianProcess(fit.model.kernel, past, noise=fit.params["noise"]).condition(before)
    mean, variance = given.predict(jc.ProductGrid(stations, [MEMORY]), include_noise=True)
    return mean[..., 0], variance[..., 0]


def by_regression(training, before):
    """The best linear forecast on the training days, with a free weight for every value."""
    inputs, outputs = windows(training)
    weights = np.linalg.lstsq(inputs.reshape(len(inputs), -1), outputs)[0]
    return before.reshape(len(before), -1) @ weights


def draw(fit, stations, training, codes, errors):
    figure, axes = plt.subplots(
        1, 3, figsize=(14, 5.2), width_ratios=[3, 3, 4], layout="constrained"
    )
    below = {"frameon": False, "ncols": 2, "loc": "upper center", "bbox_to_anchor": (0.5, -0.15)}
    X = jc.ProductGrid(stations, jc.Grid(training.shape[1]))
    for ax, (side, angle) in zip(axes, {"east": 0.0, "west": np.pi}.items(), strict=False):
        options = {"max_lag": 360, "direction": angle, "tolerance": np.pi / 4}
        jc.plot.variogram(fit, jc.empirical.space_time_variogram(X, training, 6, **options), ax=ax)
        ax.set(title=f"1961-70, later value to the {side}", xlabel="distance (km)")
        ax.legend(title="lines: model; dots: data", **below)
    axes[1].sharey(axes[0])
    for (name, rmse), marker in zip(errors.items(), "osD^v<", strict=False):
        style = "k-" if name == "regression" else marker
        axes[2].plot(codes, rmse - errors["regression"], style, fillstyle="none", label=name)
    axes[2].set(title="1971-78", xlabel="station", ylabel="RMSE less that of the regression")
    axes[2].legend(**below)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one model, on 120 days")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    codes, stations, anomalies, split = load()
    training = anomalies[:, : 120 if args.quick else split]
    kernels = {"Gneiting": Gneiting(GeneralizedCauchy())} if args.quick else models()
    fits = fit_all(kernels, stations, training, 4 if args.quick else RUN)
    chosen = min(fits, key=lambda name: fits[name].aic)
    for name, fit in fits.items():
        print(f"{name:<34}AIC {fit.aic:9.1f}")
    print(f"\nChosen on 1961-70: {chosen}\n{fits[chosen]}\n")

    before, after = windows(anomalies[:, split - MEMORY :])
    forecasts = {name: forecast(fit, stations, before) for name, fit in fits.items()}
    means = {name: mean for name, (mean, _) in forecasts.items()}
    means["regression"] = by_regression(training, before)
    errors = {name: np.sqrt(np.mean((mean - after) ** 2, axis=0)) for name, mean in means.items()}
    for name, rmse in errors.items():
        print(f"{name:<34}mean RMSE of the stations, 1971-78: {rmse.mean():.4f}")
    print(f"\n{chosen}: {jc.empirical.scores(after, *forecasts[chosen])}")

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "wind_forecast.png"
    draw(fits[chosen], stations, training, codes, errors).savefig(path, dpi=100)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
