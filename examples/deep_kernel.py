"""A neural feature map with a Matérn head, trained by optax.

The signal jumps once and then oscillates ever faster, so no single lengthscale suits it. A small
network moves the sites to where a stationary kernel does. Its weights, the
Matérn's smoothness and the noise are one pytree, trained together on the exact likelihood.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxcov as jc


def observe(rng, x):
    signal = np.where(x < -0.3, -1 + 0.5 * np.sin(3 * x), 0.5 + 0.7 * np.sin(12 * (x + 0.3) ** 2))
    return signal + 0.08 * rng.normal(size=x.shape)


def train(gp, y, steps):
    """Adam on the negative log-likelihood, with every parameter mapped to the real line."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def loss(raw):
        return -jc.constrain(gp, raw).log_prob(y) / len(y)

    @jax.jit
    def step(raw, state):
        updates, state = optimiser.update(jax.grad(loss)(raw), state)
        return optax.apply_updates(raw, updates), state

    raw = jc.unconstrain(gp)
    state = optimiser.init(raw)
    for _ in range(steps):
        raw, state = step(raw, state)
    return jc.constrain(gp, raw)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer sites and steps")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    sites, steps = (40, 30) if args.quick else (150, 1000)
    rng = np.random.default_rng(0)
    x, x_test = rng.uniform(-1, 1, sites), np.linspace(-1, 1, 400)
    y, y_test = observe(rng, x), observe(rng, x_test)

    network = eqx.nn.MLP(1, 2, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    head = jc.kernels.Matern(lengthscale=0.3, nu=1.5)
    plain = jc.fit(jc.GaussianProcess(head, x, noise=0.05), y).model
    deep = train(jc.GaussianProcess(jc.kernels.Warped(head, network), x, noise=0.05), y, steps)

    figure, axes = plt.subplots(3, 1, figsize=(7, 7.5), sharex=True, layout="constrained")
    models = [("Matérn", plain, plain.kernel), ("network and Matérn", deep, deep.kernel.kernel)]
    for ax, (name, gp, matern) in zip(axes, models, strict=False):
        conditioned = gp.condition(y)
        scores = jc.empirical.scores(y_test, *conditioned.predict(x_test, include_noise=True))
        print(f"{name}: nu {matern.nu:.2f}, log-likelihood {gp.log_prob(y):.1f}")
        print(f"  on new data: {scores}")
        jc.plot.prediction(conditioned, x_test, include_noise=True, ax=ax)
        ax.set(title=name, ylabel="y")
    marks = [*axes[0].lines, *axes[0].collections]
    figure.legend(marks, ["mean", "data", "90% interval"], loc="outside upper center", ncols=3)
    features = deep.kernel.function(jnp.asarray(x_test)[:, None]) / deep.kernel.kernel.lengthscale
    jc.plot.field(x_test, features.T, ax=axes[2]).set(
        title="the network's two features", xlabel="x", ylabel="feature, in lengthscales"
    )

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "deep_kernel.png"
    figure.savefig(path, dpi=150)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
