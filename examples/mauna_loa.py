"""Split the Mauna Loa record of CO2 into a smooth rise, a seasonal cycle and irregular variation.

The terms follow Rasmussen & Williams (2006), section 5.4.3, with Markov kernels in their place, so
the likelihood and each term's prediction are exact and take linear time. The seasonal cycle is a
yearly and a half-yearly cosine, whose amplitudes and phases drift.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcov as jc
from jaxcov.kernels import Cosine, Exponential, Matern32, Matern52

NAMES = "smooth rise", "seasonal cycle", "irregular variation"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="keep the starting values")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    record = jc.datasets.mauna_loa()
    year, co2 = record["year"], record["co2"]
    cycles = Cosine(period=1.0) + Cosine(variance=0.1, period=0.5)
    seasons = Matern32(variance=4.0, lengthscale=100.0) * cycles
    kernel = Matern52(variance=2500.0, lengthscale=100.0) + seasons + Exponential(variance=0.3)
    gp = jc.GaussianProcess(
        kernel, year, noise=0.04, mean=co2.mean(), solver=jc.solvers.StateSpace()
    )
    if args.quick:
        result = gp.condition(co2)
    else:
        known = [f"kernel.terms.1.factors.1.terms.{i}.period" for i in (0, 1)]
        result = jc.fit(gp, co2, fixed=known)
        print(result)

    figure, axes = plt.subplots(4, figsize=(8, 8), sharex=True, layout="constrained")
    years = np.linspace(1958, 2010, 1500)
    jc.plot.prediction(result, years, label="mean and all terms", linewidth=1, ax=axes[0])
    axes[0].lines[-1].set_label("monthly data")
    jc.plot.terms(result, years, labels=NAMES, linewidth=0.8, ax=axes[1:])
    for ax in axes:
        ax.set(ylabel="ppm")
        ax.margins(y=0.2)
        ax.legend(frameon=False, loc="upper left")
    axes[0].set_title("CO2 at Mauna Loa, with 90% intervals")
    axes[-1].set(xlabel="year", xlim=(years[0], years[-1]))
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "mauna_loa.png"
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
