"""The 12 Irish wind stations in one hierarchical model, which shares `nu` and `alpha`.

Each station has a generalized Whittle-Matérn covariance with a variance and a lengthscale of its
own, drawn round common values. The wind forgets within a week, so each series is cut into seasons
that count as replicates. The stations are taken as independent although they share their weather,
so the intervals of the shared parameters are too narrow.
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

SEASON = 73  # Days; a fifth of a year.
SHAPE_PRIORS = {"nu": dist.LogNormal(), "alpha": dist.Uniform(0.2, 1.0)}
START = {"nu": 1.0, "alpha": 0.7, "variance_centre": -1.3, "lengthscale_centre": 0.3}


def by_station(name, count):
    """Positive values round a common centre. Offsets that sum to zero keep the two apart."""
    centre = numpyro.sample(f"{name}_centre", dist.Normal(0.0, 1.5))
    spread = numpyro.sample(f"{name}_spread", dist.HalfNormal(0.5))
    offsets = numpyro.sample(f"{name}_offsets", dist.ZeroSumNormal(spread, (count,)))
    return numpyro.deterministic(name, jnp.exp(centre + offsets))


def log_likelihood(shape, own, y):
    kernel = jc.kernels.GeneralizedWhittleMatern(**shape, **own, dim=1)
    return jc.GaussianProcess(kernel, jc.Grid(SEASON)).log_prob(y).sum()


# With the shape left out of the map, the stations share the work that depends on it alone.
by_station_log_likelihood = jax.jit(jax.vmap(log_likelihood, in_axes=(None, 0, 1)))


def model(y):
    """`y` has the axes season, station, day."""
    shared = jc.sample_parameters(jc.kernels.GeneralizedWhittleMatern(dim=1), SHAPE_PRIORS)
    shape = {"nu": shared.nu, "alpha": shared.alpha}
    own = {name: by_station(name, y.shape[1]) for name in ("variance", "lengthscale")}
    numpyro.factor("y", by_station_log_likelihood(shape, own, y).sum())


def draw_figure(codes, samples):
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    for ax, (name, prior) in zip(axes[0], SHAPE_PRIORS.items(), strict=True):
        jc.plot.marginal(samples, name, prior=prior, ax=ax)
        marks = ax.patches[0], *ax.lines
        ax.set_ylim(top=1.3 * ax.get_ylim()[1])  # Room for the legend.
        ax.legend(marks, ["posterior", "90% interval", "prior"], frameon=False, loc="upper right")
    for ax, name, unit in zip(axes[1], ("variance", "lengthscale"), ("m/s", "days"), strict=True):
        jc.plot.intervals(samples, name, entries=codes, ax=ax)
        ax.set_xlabel(f"{name} ({unit}): median and 90% interval")
        ax.set_ylabel("station")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="one season and a few draws")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    seasons, draws, depth = (1, 10, 2) if args.quick else (30, 150, 5)

    codes = [str(code) for code in jc.datasets.irish_wind_stations()["code"]]
    y = np.stack([jc.datasets.irish_wind_anomalies(code).reshape(-1, SEASON) for code in codes], 1)
    offsets = {f"{name}_offsets": np.zeros(len(codes)) for name in ("variance", "lengthscale")}
    sampler = NUTS(
        model,
        init_strategy=init_to_value(values=START | offsets),
        dense_mass=[("alpha", "lengthscale_centre", "nu")],  # These three trade off.
        max_tree_depth=depth,
    )
    mcmc = MCMC(sampler, num_warmup=draws, num_samples=4 * draws, progress_bar=not args.quick)
    mcmc.run(jax.random.key(0), y[:seasons])
    samples = {name: np.asarray(values) for name, values in mcmc.get_samples().items()}

    shown = [name for name, values in samples.items() if values.ndim == 1]
    numpyro.diagnostics.print_summary({name: samples[name][None] for name in shown})
    print(f"{mcmc.get_extra_fields()['diverging'].sum()} divergences")

    args.output.mkdir(parents=True, exist_ok=True)
    figure = draw_figure(codes, samples)
    path = args.output / "wind_hierarchy.png"
    figure.savefig(path, dpi=120)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
