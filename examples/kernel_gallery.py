"""Draw every scalar kernel: its correlation for a few parameter values, and a draw from each.

Run with `--output docs/figures` to redraw the pictures of the kernel gallery.
"""

import argparse
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from jaxcov import kernels as k
from jaxcov import plot


class Growth(eqx.Module):
    """An exponential function of one point."""

    rate: float

    def __call__(self, x):
        return 0.5 * jnp.exp(self.rate * x[0])


def stretching(rate):
    return k.NonstationaryMatern(lengthscale=Growth(np.array(rate)), nu=1.5)


def warped(rate):
    return k.Warped(k.SquaredExponential(lengthscale=0.3), Growth(np.array(rate)))


# For each picture, its panels: a title, a constructor, the parameter to vary and its values.
PICTURES = {
    "matern": [
        ("Matern", k.Matern, "nu", [0.3, 1.0, 5.0]),
        (
            "GeneralizedWhittleMatern",
            partial(k.GeneralizedWhittleMatern, dim=1),
            "alpha",
            [0.5, 0.75, 1.0],
        ),
        ("Shkarofsky, nu = 0.3", partial(k.Shkarofsky, nu=0.3), "core", [0.0, 0.1, 1.0]),
        (
            "MittagLeffler, power = 1.5",
            partial(k.MittagLeffler, power=1.5),
            "alpha",
            [0.2, 0.7, 1.0],
        ),
    ],
    "classical": [
        ("Exponential", k.Exponential, "lengthscale", [0.3, 1.0, 3.0]),
        ("SquaredExponential", k.SquaredExponential, "lengthscale", [0.3, 1.0, 3.0]),
        ("PoweredExponential", k.PoweredExponential, "power", [0.5, 1.2, 1.9]),
        ("RationalQuadratic", k.RationalQuadratic, "alpha", [0.1, 0.5, 5.0]),
        ("GeneralizedCauchy", k.GeneralizedCauchy, "decay", [0.3, 1.0, 3.0]),
        ("Spherical", k.Spherical, "lengthscale", [1.0, 2.5, 5.0]),
        ("Wendland, lengthscale = 4", partial(k.Wendland, lengthscale=4.0), "order", [0, 1, 3]),
    ],
    "oscillating": [
        ("Spartan, dim = 1", partial(k.Spartan, dim=1), "rigidity", [-1.9, 0.0, 20.0]),
        ("Spartan, dim = 3", partial(k.Spartan, dim=3), "cutoff", [1.0, 3.0, 10.0]),
        ("BesselLommel, dim = 2", partial(k.BesselLommel, dim=2), "cutoff", [1.0, 2.0, 5.0]),
        (
            "Periodic, lengthscale = 3",
            partial(k.Periodic, lengthscale=3.0),
            "width",
            [0.3, 1.0, 2.0],
        ),
    ],
    "markov": [
        ("Matern32", k.Matern32, "lengthscale", [0.3, 1.0, 3.0]),
        ("Matern52", k.Matern52, "lengthscale", [0.3, 1.0, 3.0]),
        (
            "DampedOscillator, period = 2",
            partial(k.DampedOscillator, period=2.0),
            "quality",
            [0.2, 1.0, 10.0],
        ),
        ("Cosine", k.Cosine, "period", [4.0, 10.0]),
    ],
    "series": [
        ("FractionalGaussianNoise", k.FractionalGaussianNoise, "hurst", [0.2, 0.5, 0.85]),
        ("OscillatoryMatern", k.OscillatoryMatern, "spin", [0.0, 2.0, 6.0]),
        ("SubdiffusiveMatern", k.SubdiffusiveMatern, "nu", [0.5, 1.5, 5.0]),
        ("SuperdiffusiveMatern", k.SuperdiffusiveMatern, "beta", [0.0, 0.2, 0.4]),
        ("OscillatorySubdiffusiveMatern", k.OscillatorySubdiffusiveMatern, "spin", [0.5, 2.0, 6.0]),
    ],
    "nonstationary": [
        ("FractionalBrownian", k.FractionalBrownian, "hurst", [0.2, 0.5, 0.85]),
        ("NonstationaryMatern", stretching, "rate", [-0.2, 0.0, 0.3]),
        ("LimTeoNonstationary", k.LimTeoNonstationary, "nu", [0.0, 1.0, 4.0]),
        ("Warped", warped, "rate", [0.15, 0.25, 0.35]),
    ],
    "elementary": [
        ("White", k.White, "variance", [1.0]),
        ("Constant", k.Constant, "variance", [1.0]),
        ("Linear", k.Linear, "variance", [1.0]),
    ],
}
# These families differ in their tails, so their correlations are drawn on logarithmic axes.
BY_TAIL = (
    k.GeneralizedWhittleMatern,
    k.MittagLeffler,
    k.RationalQuadratic,
    k.GeneralizedCauchy,
    k.SuperdiffusiveMatern,
)
COLUMNS = 4


def draw_correlation(ax, kernel, x, gram, label):
    if isinstance(kernel, BY_TAIL):
        lags = np.geomspace(0.1, 1e3, len(x))
        plot.covariance(kernel, lags=lags, label=label, ax=ax)
        ax.set(xscale="log", yscale="log", ylim=(1e-6, 2), xlabel="lag", ylabel="correlation")
        return
    part = ", real part" if kernel.complex_valued else ""
    if kernel.stationary:
        plot.field(x - x[0], gram[0] / gram[0, 0], label=label, ax=ax)
        ax.set(xlabel="lag", ylabel=f"correlation{part}")
    elif isinstance(kernel, k.Linear):  # Its correlation is 1 at all positive x.
        plot.field(x, gram[len(x) // 2], label=label, ax=ax)
        ax.set(xlabel="x", ylabel=f"covariance with x = {x[len(x) // 2]:.2f}")
    else:
        middle, deviation = len(x) // 2, np.sqrt(np.diag(gram))
        plot.field(x, gram[middle] / (deviation * deviation[middle]), label=label, ax=ax)
        ax.set(xlabel="x", ylabel=f"correlation with x = {x[middle]:.2f}")
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)


def draw_panel(above, below, panel, x, noise):
    title, build, name, values = panel
    for row, value in enumerate(values):
        kernel = build(**{name: value})
        gram = np.asarray(kernel(x)).real
        draw_correlation(above, kernel, x, gram, f"{value:g}" if row else f"{name} = {value:g}")
        # The symmetric square root keeps draws from the same noise alike, and needs no jitter.
        spectrum, basis = np.linalg.eigh(gram)
        draw = basis @ (np.sqrt(np.maximum(spectrum, 0)) * (basis.T @ noise))
        plot.field(x, draw / np.abs(draw).max() - 2 * row, linewidth=0.9, ax=below)
    # The legend stands between the title and the axes, where no curve can cross it.
    above.set_title(title, fontsize=10, pad=18)
    spacing = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 0.8, "borderaxespad": 0}
    above.legend(
        frameon=False, fontsize=9, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, **spacing
    )
    below.set(yticks=[], ylim=(0.8 - 2 * len(values), 1.2), xlabel="x")
    below.set_ylabel("draws, scaled and offset")


def draw_picture(panels, size):
    rows = -(-len(panels) // COLUMNS) if len(panels) > 5 else 1
    columns = -(-len(panels) // rows)
    figure, axes = plt.subplots(
        2 * rows, columns, figsize=(3.1 * columns, 4.8 * rows), layout="constrained", squeeze=False
    )
    x, noise = np.linspace(0.1, 10, size), np.random.default_rng(0).normal(size=size)
    for index in range(rows * columns):
        row, column = divmod(index, columns)
        above, below = axes[2 * row : 2 * row + 2, column]
        if index < len(panels):
            draw_panel(above, below, panels[index], x, noise)
        else:
            above.remove()
            below.remove()
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw one coarse picture")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    args.output.mkdir(parents=True, exist_ok=True)
    for name in ["classical"] if args.quick else PICTURES:
        figure = draw_picture(PICTURES[name], 21 if args.quick else 251)
        path = args.output / f"kernels_{name}.png"
        figure.savefig(path, dpi=75)
        plt.close(figure)
        print(f"Saved {path}")


if __name__ == "__main__":
    main()
