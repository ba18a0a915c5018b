"""A log-Gaussian Cox process: counts on a grid whose log-intensity is a Spartan field.

The counts are simulated, so the recovered field and parameters can be compared with the truth. A
negative rigidity gives the clusters a typical spacing, but so small a grid says little about it.
Laplace's approximation integrates the field out, which leaves only three parameters to sample.
Importance sampling is the quicker way; `--method nuts` runs two chains instead.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import jaxcov as jc

TRUTH = {"variance": 0.8, "lengthscale": 1.1, "rigidity": -0.8}
LOG_RATE = 0.5
PRIORS = {
    "variance": dist.LogNormal(-0.5, 0.7),
    "lengthscale": dist.Uniform(0.5, 1.5),
    "rigidity": dist.Uniform(-1.3, 2.0),
}


def draw_figure(grid, truth, counts, estimate, post):
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    colours = {"vmin": truth.min(), "vmax": truth.max(), "label": "log-intensity"}
    jc.plot.field(grid, truth, ax=axes[0, 0], **colours).set_title("Truth")
    jc.plot.field(grid, counts, ax=axes[0, 1], label="events", cmap="Greys").set_title("Counts")
    jc.plot.field(grid, estimate, ax=axes[0, 2], **colours).set_title("Estimate")
    for ax, (name, prior) in zip(axes[1], PRIORS.items(), strict=True):
        jc.plot.marginal(post, name, prior=prior, reference=TRUTH[name], ax=ax)
        ax.get_legend().remove()
    for ax in axes[0]:
        ax.set(xlabel="x", ylabel="y")
    marks = axes[1, 0].patches[0], *axes[1, 0].lines
    names = "posterior", "90% interval", "prior", "truth"
    figure.legend(marks, names, loc="outside lower center", ncols=4, frameon=False)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="a tiny grid and a few draws")
    parser.add_argument("--method", choices=["importance", "nuts"], default="importance")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    side, warmup, draws = (6, 10, 10) if args.quick else (16, 150, 300)

    grid, kernel = jc.Grid((side, side)), jc.kernels.Spartan(**TRUTH, dim=2)
    truth = LOG_RATE + np.asarray(jc.simulate.circulant(jax.random.key(0), kernel, grid))
    counts = np.random.default_rng(0).poisson(np.exp(truth))
    print(f"{counts.sum()} events in {grid.size} cells; truth: {TRUTH}")

    poisson = jc.likelihoods.Poisson()
    gp = jc.LatentProcess(jc.kernels.Spartan(dim=2), grid, poisson, trend="constant")
    post = jc.sample_posterior(
        jax.random.key(1), gp, counts, PRIORS, warmup, draws, method=args.method
    )
    print(post)
    print(jc.check_laplace(jax.random.key(2), post))
    mean, variance = map(np.asarray, post.predict(grid, num_draws=50))
    inside = np.abs(truth - mean) < 1.645 * np.sqrt(variance)
    print(f"90% intervals hold the truth in {inside.mean():.0%} of cells")

    args.output.mkdir(parents=True, exist_ok=True)
    figure = draw_figure(grid, truth, counts, mean, post)
    figure.savefig(args.output / "cox_process.png", dpi=120, bbox_inches="tight")
    plt.close(figure)


if __name__ == "__main__":
    main()
