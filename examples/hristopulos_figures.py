"""Redraw Figures 1, 2 and 5 of Hristopulos, "Radial covariance functions motivated by spatial
random field models with local interactions".

Figure 1 is the Spartan covariance in the plane, Figure 2 the Bessel-Lommel correlation in several
dimensions, and Figure 5 the Spartan spectrum of correlation scales.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcov as jc
from jaxcov.kernels import BesselLommel, Spartan


def draw_spartan(ax, count, rigidities):
    h = np.linspace(0, 10, count)
    for eta1 in rigidities:
        kernel = Spartan.from_amplitude(eta0=1.0, eta1=eta1, xi=1.0, dim=2)
        jc.plot.covariance(kernel, lags=h, label=f"η₁ = {eta1:g}", marker="o", markevery=[0], ax=ax)
    ax.set(
        title="Figure 1: Spartan covariance, $d$ = 2",
        xlabel=r"$h = r / \xi$",
        ylabel="covariance (dots: the variance)",
    )


def draw_bessel_lommel(ax, count, dims):
    r = np.linspace(0, 10, count)
    for dim in dims:
        kernel = BesselLommel.from_amplitude(eta0=1.0, eta1=2.0, xi=1.0, dim=dim, kc=2.0)
        jc.plot.covariance(1 / kernel.variance * kernel, lags=r, label=f"d = {dim}", ax=ax)
    ax.set(title="Figure 2: Bessel-Lommel correlation", xlabel="distance $r$", ylabel="correlation")


@jax.jit
def scales(rigidities, alphas):
    """One row of correlation scales for each rigidity."""

    def row(rigidity):
        kernel = Spartan(lengthscale=5.0, rigidity=rigidity, dim=2)
        return jc.properties.correlation_spectrum(kernel, alphas)

    return jax.vmap(row)(rigidities)


def draw_family(ax, x, curves, values, label):
    colours = plt.cm.ScalarMappable(plt.Normalize(values[0], values[-1]), "viridis")
    for curve, value in zip(curves, values, strict=True):
        jc.plot.field(x, curve, color=colours.to_rgba(value), ax=ax)
    ax.figure.colorbar(colours, ax=ax, label=label)
    ax.set_ylabel(r"correlation scale $\lambda_c^{(\alpha)}$")


def draw_scales(by_order, by_rigidity, count):
    few, many = np.linspace(-1.9, 5, 10), np.linspace(0, 1, count)
    draw_family(by_order, many, scales(few, many), few, r"$\eta_1$")
    by_order.set(title=r"Figure 5a: correlation spectrum, $\xi$ = 5", xlabel=r"$\alpha$")
    many, few = np.linspace(-1.9, 5, count), np.linspace(0.05, 0.95, 10)
    draw_family(by_rigidity, many, scales(many, few).T, few, r"$\alpha$")
    by_rigidity.set(title=r"Figure 5b: the same against $\eta_1$", xlabel=r"$\eta_1$")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw fewer, coarser curves")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    count = 10 if args.quick else 200
    draw_spartan(axes[0, 0], count, [-1.9, -1.5, -1, 0, 2, 5])
    draw_bessel_lommel(axes[0, 1], count, [2] if args.quick else [2, 3, 4, 5])
    draw_scales(*axes[1], count)
    for ax in axes[0]:
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "hristopulos_figures.png"
    figure.savefig(path, dpi=90)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
