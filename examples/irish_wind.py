"""Fit Matérn and generalized Whittle-Matérn models to Irish wind, as Lim & Teo (2009) did.

Prints our estimates beside their Table 1, samples both posteriors for the Bayes factor, and draws
the spectrum, the variogram and the posterior of the generalized model.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import jaxcov as jc

# Their model is K Y(l t), where Y has spectrum (|omega|^(2 alpha) + 1)^-gamma.
COLUMNS = ("alpha", "gamma", "K", "l", "variance", "-log L")
TABLE_1 = {
    "Matérn": (1.0, 1.0225, 0.7857, 0.7474, 0.2994, 1488.42),
    "generalized": (0.5186, 4.1223, 1.6965, 2.8250, 0.2995, 1487.47),
}
PRIORS = {
    "variance": dist.LogNormal(-1.0),
    "lengthscale": dist.LogNormal(),
    "nu": dist.LogNormal(),
    "alpha": dist.Uniform(0.2, 1.0),
}


def in_their_terms(fit):
    kernel = jc.kernels.GeneralizedWhittleMatern(
        **{name: fit.params.get(name, 1.0) for name in PRIORS}, dim=1
    )
    inverse_range = kernel.lam ** (1 / kernel.alpha)
    amplitude = kernel.amplitude / inverse_range**kernel.nu
    return (
        kernel.alpha,
        kernel.gamma,
        amplitude,
        inverse_range,
        kernel.variance,
        -fit.log_likelihood,
    )


def print_table(fits, with_paper):
    print(" " * 24 + "".join(f"{column:>11}" for column in COLUMNS))
    for name, fit in fits.items():
        rows = {"jaxcov": in_their_terms(fit)} | (
            {"Lim & Teo": TABLE_1[name]} if with_paper else {}
        )
        for source, row in rows.items():
            print(f"{name:<13}{source:<11}" + "".join(f"{value:11.4f}" for value in row))


def print_bayes_factor(generalized, matern):
    factor = np.exp(generalized.log_evidence - matern.log_evidence)
    error = factor * np.hypot(generalized.log_evidence_error, matern.log_evidence_error)
    print(f"\nBayes factor of the generalized model against Matérn: {factor:.2f} +- {error:.2f}")


def draw(y, fits, posterior, station):
    figure, axes = plt.subplot_mosaic(
        [["spectrum"] * 2 + ["variogram"] * 2, list(PRIORS)], figsize=(11, 7), layout="constrained"
    )
    welch = jc.empirical.welch(y, segment=73, taper="hamming")  # The paper's estimate.
    variogram = jc.empirical.variogram(jc.Grid(len(y)), y, bins=[day + 0.5 for day in range(16)])
    for plot, data, options in (
        (
            jc.plot.spectrum,
            welch,
            {"ax": axes["spectrum"], "omega": np.geomspace(0.02, np.pi, 100)},
        ),
        (
            jc.plot.variogram,
            variogram,
            {"ax": axes["variogram"], "lags": np.linspace(0, 4, 60) ** 2},
        ),
    ):
        plot(posterior, data, label="generalized, posterior median", **options)
        plot(
            fits["Matérn"].model,
            False,
            label="Matérn, maximum likelihood",
            linestyle="--",
            **options,
        )
    axes["spectrum"].set(
        xlabel="angular frequency (radians per day)", ylabel="spectral density (m/s day)"
    )
    axes["variogram"].set(xlabel="lag (days)", ylabel="semivariance (m/s)")
    axes["spectrum"].lines[0].set_label("data, by Welch's method")
    axes["variogram"].lines[1].set_label("data")
    for name, corner in (("spectrum", "lower left"), ("variogram", "lower right")):
        axes[name].collections[0].set_label("90% posterior band")
        axes[name].legend(frameon=False, loc=corner)
    for name, prior in PRIORS.items():
        estimate = fits["generalized"].params[name]
        jc.plot.marginal(posterior, name, prior=prior, reference=estimate, bins="fd", ax=axes[name])
        axes[name].get_legend().remove()
    axes["variance"].set_xlabel("variance (m/s)")
    axes["lengthscale"].set_xlabel("lengthscale (days)")
    marks = axes["nu"].patches[0], *axes["nu"].lines
    names = "posterior of the generalized model", "90% interval", "prior", "maximum likelihood"
    figure.legend(marks, names, loc="outside lower center", ncols=4, frameon=False)
    axes["nu"].set_xlim(0, 8)  # Its tail is long, because the data hardly bound it from above.
    figure.suptitle(f"Square root of daily wind speed at station {station}, less its season")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--station", default="RPT")
    parser.add_argument("--quick", action="store_true", help="use 200 days and a few draws")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    y = jc.datasets.irish_wind_anomalies(args.station)[: 200 if args.quick else None]
    kernels = {
        "Matérn": jc.kernels.Matern(),
        "generalized": jc.kernels.GeneralizedWhittleMatern(nu=1.0, alpha=0.7, dim=1),
    }

    def analyse(kernel):
        fit = jc.fit(jc.GaussianProcess(kernel, jc.Grid(len(y))), y)
        priors = {name: prior for name, prior in PRIORS.items() if name in fit.params}
        options = {"method": "importance", "num_samples": 200 if args.quick else 300}
        return fit, jc.sample_posterior(jax.random.key(0), fit.model, y, priors, **options)

    # A Toeplitz likelihood keeps one core busy, so the two models run side by side.
    with ThreadPoolExecutor() as pool:
        results = zip(*pool.map(analyse, kernels.values()), strict=True)
    fits, posteriors = (dict(zip(kernels, each, strict=True)) for each in results)
    for name, fit in fits.items():
        print(f"{name}: {fit}\n")
    print_table(fits, with_paper=args.station == "RPT" and not args.quick)
    for name, posterior in posteriors.items():
        print(f"\n{name}: {posterior}")
    print_bayes_factor(posteriors["generalized"], posteriors["Matérn"])

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "irish_wind.png"
    draw(y, fits, posteriors["generalized"], args.station).savefig(path, dpi=100)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
