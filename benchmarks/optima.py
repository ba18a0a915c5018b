"""How often does `fit` reach the best known optimum from default values?

    python -m benchmarks.optima [--repeats 6] [--seed 0] [kind ...]

Each problem is simulated in random units, at uneven sites with a random origin. The best known
optimum is the highest that local searches reach from the true values and from perturbations of
them, or that a global search with many more starts reaches.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov as jc
from jaxcov import kernels as k
from jaxcov.inference.report import format_table

SE, SIZE = k.SquaredExponential, 140
# A fit counts as a success if it ends within this many log units of the best known optimum.
SLACK = 1.0


class DampedCosine(k.Kernel):
    """A user's kernel that declares no unit but that of its variance."""

    variance: float = k.parameter(default=1.0, unit="variance")
    cycles: float = k.parameter(default=1.0)
    memory: float = k.parameter(default=1.0)

    def evaluate(self, x1, x2):
        lag = jnp.abs(x1[0] - x2[0])
        return self.variance * jnp.exp(-lag / self.memory) * jnp.cos(2 * jnp.pi * self.cycles * lag)


class Seasonal(k.Kernel):
    """A user's quasi-periodic kernel, whose period is declared as a plain length."""

    variance: float = k.parameter(default=1.0, unit="variance")
    repeat: float = k.parameter(default=1.0, unit="length")
    decay: float = k.parameter(default=1.0, unit="length")
    sharpness: float = k.parameter(default=1.0)

    def evaluate(self, x1, x2):
        lag = x1[0] - x2[0]
        cycle = self.sharpness * jnp.sin(jnp.pi * lag / self.repeat) ** 2
        return self.variance * jnp.exp(-cycle - (lag / self.decay) ** 2 / 2)


class Draws:
    """Random ingredients of a problem whose sites span `extent`."""

    def __init__(self, rng):
        self.rng, self.extent = rng, 10 ** rng.uniform(-2, 4)

    def between(self, low, high, size=None):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def length(self, low, high, size=None):
        return self.extent * self.between(low, high, size)

    def smooth(self, low, high, variance=1.0):
        return SE(variance=variance, lengthscale=self.length(low, high))

    def cycle(self, widths=(0.6, 2.0), variance=1.0, periods=(0.02, 0.25)):
        return k.Periodic.from_period(self.length(*periods), self.between(*widths), variance)

    def sites(self, dim):
        x = self.rng.uniform(size=(4 * SIZE, dim))
        if dim == 1 and (pattern := self.rng.integers(3)) == 1:  # Observing seasons.
            x = x[(x[:, 0] * self.rng.uniform(3, 6)) % 1 < 0.6]
        elif dim == 1 and pattern == 2:  # A regular record with gaps.
            x = self.rng.permutation(SIZE * 5 // 4)[:, None] / (SIZE * 5 // 4)
        return self.extent * (x[:SIZE] + self.rng.choice([0, 30]))


class Kind(NamedTuple):
    """A model at its default values, and a way to draw the kernel that generates its data."""

    model: k.Kernel
    truth: Callable[[Draws], k.Kernel]
    dim: int = 1
    trend: str | None = None


def two_scales(d):
    return d.smooth(0.1, 0.4) + d.smooth(0.005, 0.02, d.between(0.02, 0.5))


def rotated(d):
    lengths = d.length(0.2, 0.8) * np.array([1, d.between(0.04, 0.3)])
    return k.Rotated(SE(lengthscale=lengths), d.rng.uniform(0, np.pi))


def few_relevant(d):
    return SE(lengthscale=d.rng.permutation([*d.length(0.12, 0.6, 2), *[1e4 * d.extent] * 3]))


def damped_cosine(d):
    period = d.length(0.02, 0.2)
    return DampedCosine(cycles=1 / period, memory=period * d.between(1, 20))


def seasonal(d):
    period = d.length(0.03, 0.2)
    return Seasonal(repeat=period, decay=period * d.between(2, 15), sharpness=d.between(0.5, 6))


KINDS = {
    "two scales, one term": Kind(SE(), two_scales),
    "two scales, Matérn": Kind(k.Matern(), two_scales, trend="constant"),
    "two scales in a plane": Kind(
        SE() + SE(), lambda d: d.smooth(0.2, 0.6) + d.smooth(0.03, 0.08, d.between(0.05, 1)), 2
    ),
    "three scales": Kind(
        SE() + SE() + SE(),
        lambda d: d.smooth(0.25, 0.6, 5) + d.smooth(0.04, 0.1) + d.smooth(0.006, 0.015, 0.2),
    ),
    "unlike terms": Kind(
        k.RationalQuadratic() + k.Exponential(),
        lambda d: (
            k.RationalQuadratic(lengthscale=d.length(0.01, 0.3))
            + k.Exponential(variance=d.between(0.1, 3), lengthscale=d.length(0.01, 0.5))
        ),
    ),
    "period": Kind(k.Periodic(), lambda d: d.cycle(periods=(0.008, 0.3))),
    "harmonics": Kind(k.Periodic(), lambda d: d.cycle((0.15, 0.5)), trend="linear"),
    "quasi-periodic": Kind(k.Periodic() * SE(), lambda d: d.cycle() * d.smooth(0.15, 1)),
    "trend and weak cycle": Kind(
        SE() + k.Periodic(), lambda d: d.smooth(0.05, 0.4) + d.cycle(variance=d.between(0.02, 0.5))
    ),
    "two periods": Kind(
        k.Periodic() + k.Periodic(), lambda d: d.cycle() + d.cycle(variance=d.between(0.1, 1))
    ),
    "trend, cycle and weather": Kind(
        SE() + k.Periodic() * SE() + k.Exponential(),
        lambda d: (
            d.smooth(0.3, 1, 20)
            + d.cycle() * d.smooth(0.4, 2)
            + k.Exponential(variance=0.1, lengthscale=d.length(0.01, 0.05))
        ),
    ),
    "oscillator": Kind(
        k.Spartan(dim=1),
        lambda d: k.Spartan(
            dim=1, lengthscale=d.length(0.003, 0.03), rigidity=d.between(0.003, 0.5) - 2
        ),
    ),
    "anisotropy": Kind(k.Rotated(SE(lengthscale=[1.0, 1.0])), rotated, 2, "constant"),
    "irrelevant inputs": Kind(SE(lengthscale=[1.0] * 5), few_relevant, 5),
    "period on one axis": Kind(
        k.OnAxes(k.Periodic(), 0) * k.OnAxes(SE(), 1),
        lambda d: k.OnAxes(d.cycle(periods=(0.05, 0.3)), 0) * k.OnAxes(d.smooth(0.3, 1), 1),
        2,
    ),
    "own kernel, no units": Kind(DampedCosine(), damped_cosine),
    "own kernel, period as a length": Kind(Seasonal(), seasonal),
}


class Problem(NamedTuple):
    """A process at its default values, its data, and that process near the truth if it can be."""

    default: jc.GaussianProcess
    y: np.ndarray
    informed: list[jc.GaussianProcess]


def simulate(name, seed):
    kind, d = KINDS[name], Draws(np.random.default_rng([seed, *name.encode()]))
    X, truth, size = d.sites(kind.dim), kind.truth(d), d.between(1e-3, 1e3)
    noise = d.between(0.002, 0.2)
    matrix = np.asarray(truth(X)) + noise * np.eye(SIZE)
    y = size * np.linalg.cholesky(matrix) @ d.rng.normal(size=SIZE)
    y += size * (kind.trend is not None) * 10
    same = jax.tree.structure(truth) == jax.tree.structure(kind.model)
    starts = [truth] if same else [type(kind.model)(lengthscale=t.lengthscale) for t in truth.terms]
    informed = []
    for start in starts:
        raw = jc.unconstrain(start)
        for spread in (0.0, 0.02, 0.3):
            moved = {n: v + spread * d.rng.normal(size=v.shape) for n, v in raw.items()}
            moved |= {n: v + 2 * np.log(size) for n, v in moved.items() if n.endswith("variance")}
            moved |= {n: raw[n] for n in raw if n.endswith("factors.1.variance")}
            kernel = jc.constrain(start, moved)
            informed.append(jc.GaussianProcess(kernel, X, noise * size**2, trend=kind.trend))
    return Problem(jc.GaussianProcess(kind.model, X, 0.1, trend=kind.trend), y, informed)


def best_known(problem):
    fits = [jc.fit(gp, problem.y, starts="given") for gp in problem.informed]
    fits.append(jc.fit(problem.default, problem.y, starts=10))
    return max(fit.log_likelihood for fit in fits)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--repeats", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [("problem", "auto", "given", "evaluations")]
    for name in args.kinds:
        reached, evaluations = np.zeros(2, int), []
        for seed in range(args.seed, args.seed + args.repeats):
            problem = simulate(name, seed)
            fits = [jc.fit(problem.default, problem.y, starts=s) for s in ("auto", "given")]
            best = max(best_known(problem), fits[0].log_likelihood)
            reached += [fit.log_likelihood > best - SLACK for fit in fits]
            evaluations.append(fits[0].evaluations)
        rows.append(
            (name, *(f"{n}/{args.repeats}" for n in reached), f"{np.median(evaluations):.0f}")
        )
    print(format_table(rows))


if __name__ == "__main__":
    main()
