"""Predict cadmium in the Swiss Jura from cadmium, nickel and zinc, with four fitted models.

Each model is fitted to the logarithms at 259 sites. It then predicts cadmium at 100 others, where
nickel and zinc are known too: the test of Goovaerts (1997).
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcov as jc
from jaxcov.kernels import Exponential, Matern, White
from jaxcov.kernels import multivariate as mv

METALS = ("Cd", "Ni", "Zn")
SHAPE_PARAMETERS = {"nu", "alpha", "beta_excess", "power"}


def sites_and_logs(table, step):
    sites = np.column_stack([table["Xloc"], table["Yloc"]])
    return sites[::step], np.log(np.column_stack([table[metal] for metal in METALS]))[::step]


def kernels():
    """Every model has a nugget, which for the vector ones is correlated between the metals."""
    start = (np.eye(3) + 1) / 2
    nugget = mv.Coregionalized(White(), start / 50)
    short, long = (mv.Coregionalized(Exponential(lengthscale=km), start / 10) for km in (0.1, 1.0))
    outputs = {"scales": [0.5] * 3, "correlation": start}
    structure = mv.PowerVariogram(1.0, lengthscale=0.3)
    return {
        "kriging alone": White() + Matern(nu=0.5),
        "coregionalisation": nugget + short + long,
        "multivariate Matérn": nugget + mv.ParsimoniousMatern([0.5] * 3, dim=2, **outputs),
        "Mittag-Leffler": nugget
        + mv.AdditiveBetaMittagLeffler(structure, 0.7, [0.7] * 3, **outputs),
    }


def predict_cadmium(kernel, training, validation, quick):
    """The fit, and the mean and variance of log cadmium at the validation sites."""
    (X, y), (X_new, y_new) = training, validation
    columns = slice(None) if kernel.outputs else 0
    gp = jc.GaussianProcess(kernel, X, trend="constant")
    names = jc.unconstrain(gp) if quick else ()
    fixed = [name for name in names if name.rpartition(".")[2] in SHAPE_PARAMETERS]
    fit = jc.fit(gp, y[:, columns], fixed=fixed, max_iterations=5 if quick else 500)

    known = np.vstack([y, y_new * [np.nan, 1, 1]])
    everywhere = jc.GaussianProcess(fit.model.kernel, np.vstack([X, X_new]), trend="constant")
    moments = everywhere.condition(known[:, columns]).predict(X_new)
    return fit, *(np.reshape(moment, (len(X_new), -1))[:, 0] for moment in moments)


def draw_variogram(ax, fit, outputs, ylabel):
    jc.plot.variogram(fit, outputs=outputs, level=None, ax=ax).set(xlabel="lag (km)", ylabel=ylabel)
    ax.tick_params(labelleft=True)
    ax.legend(ax.lines, ["model", "data"], frameon=False, loc="lower right")
    return ax


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few sites, and fixed shapes")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    tables = jc.datasets.jura(), jc.datasets.jura_validation()
    training, validation = (sites_and_logs(table, 12 if options.quick else 1) for table in tables)
    truth = validation[1][:, 0]
    figure, axes = plt.subplots(3, 4, figsize=(14, 10), sharey="row", layout="constrained")
    rows = [f"{'model':21}{'AIC':>8}{'MAE':>8}{'RMSE':>8}{'log CRPS':>10}{'95% cover':>11}"]
    for (above, middle, below), (name, kernel) in zip(axes.T, kernels().items(), strict=True):
        fit, mean, variance = predict_cadmium(kernel, training, validation, options.quick)
        print(f"{name}\n{fit}\n", flush=True)
        # The exponential of the mean is the median, which has the least absolute error.
        errors = np.exp(mean) - np.exp(truth)
        mae, rmse = np.abs(errors).mean(), np.sqrt(np.mean(errors**2))
        scores = jc.empirical.scores(truth, mean, variance)
        # The likelihood of cadmium alone is not comparable with those of three metals.
        aic = f"{fit.aic:8.1f}" if kernel.outputs else " " * 8
        rows.append(
            f"{name:21}{aic}{mae:8.3f}{rmse:8.3f}{scores.crps:10.3f}{scores.coverage:11.2f}"
        )
        draw_variogram(above, fit, (0, 0), "semivariance of log Cd").set_title(name)
        if kernel.outputs:
            draw_variogram(middle, fit, (0, 2), "cross-semivariance of log Cd and log Zn")
        else:
            middle.set_axis_off()
        colours = {
            "cmap": "coolwarm",
            "vmin": -3,
            "vmax": 3,
            "label": "predicted less true Cd (mg/kg)",
        }
        jc.plot.field(validation[0], errors, ax=below, edgecolors="0.4", linewidths=0.3, **colours)
        below.set(title=f"MAE {mae:.3f} mg/kg", xlabel="east (km)", ylabel="north (km)")
        below.tick_params(labelleft=True)

    print("Cadmium at the validation sites; MAE and RMSE in mg/kg", *rows, sep="\n")
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "jura.png"
    figure.savefig(path, dpi=120)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
