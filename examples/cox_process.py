"""A log-Gaussian Cox process: counts on a grid whose log-intensity is a Spartan field.

The counts are simulated, so the recovered field and parameters can be compared with the truth. A
negative rigidity gives the clusters a typical spacing, but so small a grid says little about it.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxcov as jc

TRUTH = {"variance": 0.8, "lengthscale": 1.1, "rigidity": -0.8}
LOG_RATE = 0.5
PRIORS = {
    "variance": dist.LogNormal(-0.5, 0.7),
    "lengthscale": dist.Uniform(0.5, 1.5),
    "rigidity": dist.Uniform(-1.3, 2.0),
}
# Enough for the longest, most oscillating kernel of the prior: see jc.simulate.embedding_shape.
PADDING = 8


def model(grid, counts=None):
    kernel = jc.sample_parameters(jc.kernels.Spartan(dim=2), PRIORS)
    log_rate = numpyro.sample("log_rate", dist.Normal(0.0, 2.0))
    field = jc.latent("field", kernel, grid, "fft", padding=PADDING)
    numpyro.sample("counts", dist.Poisson(jnp.exp(log_rate + field)).to_event(), obs=counts)


def draw_figure(grid, truth, counts, samples):
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    estimate = samples["field"].mean(axis=0) + samples["log_rate"].mean()
    colours = {"vmin": truth.min(), "vmax": truth.max(), "label": "log-intensity"}
    jc.plot.field(grid, truth, ax=axes[0, 0], **colours).set_title("Truth")
    jc.plot.field(grid, counts, ax=axes[0, 1], label="events", cmap="Greys").set_title("Counts")
    jc.plot.field(grid, estimate, ax=axes[0, 2], **colours).set_title("Posterior mean")
    for ax, (name, prior) in zip(axes[1], PRIORS.items(), strict=True):
        jc.plot.marginal(samples, name, prior=prior, reference=TRUTH[name], ax=ax)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="a tiny grid and a few draws")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    side, draws, depth = (12, 10, 3) if args.quick else (16, 200, 6)

    grid, kernel = jc.Grid((side, side)), jc.kernels.Spartan(**TRUTH, dim=2)
    truth = LOG_RATE + np.asarray(jc.simulate.circulant(jax.random.key(0), kernel, grid))
    counts = np.random.default_rng(0).poisson(np.exp(truth))

    start = init_to_value(values={"variance": 0.3, "lengthscale": 1.0, "log_rate": 0.0})
    sampler = NUTS(model, init_strategy=start, max_tree_depth=depth)
    mcmc = MCMC(sampler, num_warmup=draws, num_samples=draws, progress_bar=not args.quick)
    mcmc.run(jax.random.key(1), grid, counts, extra_fields=["~z.field_white"])
    samples = {name: np.asarray(values) for name, values in mcmc.get_samples().items()}

    print(f"{counts.sum()} events in {grid.size} cells; truth: {TRUTH}, log_rate {LOG_RATE}")
    numpyro.diagnostics.print_summary({n: samples[n][None] for n in [*PRIORS, "log_rate"]})
    log_intensity = samples["field"] + samples["log_rate"][:, None, None]
    low, high = np.quantile(log_intensity, [0.05, 0.95], axis=0)
    print(f"90% intervals hold the truth in {np.mean((low < truth) & (truth < high)):.0%} of cells")
    print(f"{mcmc.get_extra_fields()['diverging'].sum()} divergences")

    args.output.mkdir(parents=True, exist_ok=True)
    figure = draw_figure(grid, truth, counts, samples)
    figure.savefig(args.output / "cox_process.png", dpi=120, bbox_inches="tight")
    plt.close(figure)


if __name__ == "__main__":
    main()
