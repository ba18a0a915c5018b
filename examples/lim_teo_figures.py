"""Redraw Figures 2 and 3 of Lim & Teo (2009): the two ends of the generalized Matérn kernel.

Far away the covariance falls as a power that depends on alpha alone. Close by, the variogram rises
as a power that depends on alpha * gamma alone. Each curve is divided by its predicted coefficient,
so it must meet the dashed reference line.
"""

import argparse
import math
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcov as jc

DIM, LAM = 2, 1.5
from_spde = jc.kernels.GeneralizedWhittleMatern.from_spde


def tail_coefficient(alpha, gamma):
    """Their eq. 17, in which the power of lambda should read -2 gamma - 2."""
    gammas = math.gamma(alpha + 1) * math.gamma(alpha + DIM / 2)
    scale = 4**alpha * gamma * LAM ** (-2 * gamma - 2) / math.pi ** (DIM / 2 + 1)
    return scale * gammas * math.sin(math.pi * alpha)


def cusp_coefficient(order):
    """Their eq. 27 for order = alpha * gamma, halved because they use the full variogram."""
    return -math.gamma(DIM / 2 - order) / (4**order * math.pi ** (DIM / 2) * math.gamma(order))


def draw_power(ax, lags, exponent):
    style = {"color": "black", "linestyle": "--", "linewidth": 1}
    jc.plot.field(lags, lags**exponent, label=f"lag ^ {exponent:g}", ax=ax, **style)


def draw_tails(axes, count):
    lags = np.geomspace(0.1, 1e3, count)
    for ax, alpha in zip(axes, (0.4, 0.8), strict=True):
        for gamma in (3.0, 5.0, 8.0):
            kernel = 1 / tail_coefficient(alpha, gamma) * from_spde(alpha, gamma, LAM, DIM)
            jc.plot.covariance(kernel, lags=lags, label=f"gamma = {gamma:g}", ax=ax)
        draw_power(ax, lags, -2 * alpha - DIM)
        ax.set(title=f"Figure 2, alpha = {alpha}", ylabel="covariance / coefficient")


def draw_cusps(axes, count):
    lags = np.geomspace(1e-5, 10, count)
    for ax, order in zip(axes, (1.25, 1.6), strict=True):
        for alpha in (0.3, 0.6, 1.0):
            kernel = 1 / cusp_coefficient(order) * from_spde(alpha, order / alpha, LAM, DIM)
            jc.plot.variogram(kernel, lags=lags, label=f"alpha = {alpha:g}", ax=ax)
        draw_power(ax, lags, 2 * order - DIM)
        ax.set(title=f"Figure 3, alpha gamma = {order}", ylabel="variogram / coefficient")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw fewer lags")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
    count = 20 if args.quick else 200
    draw_tails(axes[0], count)
    draw_cusps(axes[1], count)
    for ax in axes.flat:
        ax.set(xscale="log", yscale="log")
    figure.suptitle(f"Generalized Whittle-Matérn kernel in {DIM} dimensions, lambda = {LAM}")

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "lim_teo_figures.png"
    figure.savefig(path, dpi=150)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
