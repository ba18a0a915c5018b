"""Draw fields like those of Lim & Teo (2009), Figure 1, and Hristopulos (2015), Figures 7 and 9.

Every panel uses the same random waves, so only the kernel differs. The parameters in the rows'
names are the paper's; the others are chosen here.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxcov as jc
from jaxcov.kernels import BesselLommel, GeneralizedWhittleMatern, Spartan


def rows():
    """Each row's kernels by title, under the row's name."""
    from_spde = GeneralizedWhittleMatern.from_spde
    return {
        "Generalized Whittle-Matérn": {
            f"alpha = {alpha}, gamma = {gamma}": from_spde(alpha, gamma, lam=0.05**alpha, dim=2)
            for alpha, gamma in [(0.5, 2.5), (0.5, 5.0), (1.0, 1.25), (1.0, 2.5)]
        },
        "Spartan, eta0 = 10, xi = 10": {
            f"eta1 = {eta1:g}": Spartan.from_amplitude(10.0, eta1, 10.0, dim=2)
            for eta1 in [-1.9, 0.0, 2.0, 15.0]
        },
        "Bessel-Lommel, eta0 = 0.01, eta1 = 1, xi = 2": {
            f"kc = {kc:g}": BesselLommel.from_amplitude(0.01, 1.0, 2.0, dim=2, kc=kc)
            for kc in [0.05, 0.1, 0.2, 0.4]
        },
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a 64 x 64 grid")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    grid = jc.Grid((64, 64), spacing=4.0) if args.quick else jc.Grid((512, 512))
    figure = plt.figure(figsize=(14, 9), layout="constrained")
    for row, (name, kernels) in zip(figure.subfigures(3), rows().items(), strict=True):
        row.suptitle(name, fontweight="bold")
        for ax, (title, kernel) in zip(row.subplots(1, 4), kernels.items(), strict=True):
            field = jc.simulate.spectral(jax.random.key(0), kernel, grid)
            reach = float(abs(field).max())
            jc.plot.field(grid, field, label="value", cmap="RdBu_r", vmin=-reach, vmax=reach, ax=ax)
            ax.set(title=title, xlabel="x", ylabel="y")

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "random_fields.png"
    figure.savefig(path, dpi=60 if args.quick else 80)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
