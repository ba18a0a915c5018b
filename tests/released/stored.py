"""Objects that users store, and the answers that they must give when they are opened again.

To pin a release, run this file with that release importable, and name the folder to write:

    PYTHONPATH=<checkout of the release> python tests/released/stored.py tests/released/<commit>

Beside each pickle, `<name>.saved.npz` is what `jc.save` wrote, and `<name>.npz` holds the
release's answers. The folder `format_1` pins the first release that had `jc.save`.
"""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov.kernels import multivariate as mv

TIMES, NEW_TIMES = np.arange(1.0, 41.0), np.array([2.5, 17.25, 43.0])
LINE, PLANE = NEW_TIMES[:, None] / 20, np.array([[0.1, 0.2], [0.9, 0.4], [0.3, 1.5]])


def kernels():
    """Every exported kernel, by the points that it takes."""
    beta, theta = [[1.6, 2.9], [2.9, 3.4]], [[0.05, 0.9], [0.9, 0.7]]
    power, ellipse = mv.PowerVariogram(1.4), K.Exponential(lengthscale=[1.4, 0.9])
    plain = (
        "Constant Exponential FractionalBrownian FractionalGaussianNoise GeneralizedCauchy "
        "LimTeoNonstationary Linear Matern MittagLeffler OscillatoryMatern Periodic "
        "OscillatorySubdiffusiveMatern PoweredExponential RationalQuadratic Shkarofsky Spherical "
        "SquaredExponential SubdiffusiveMatern SuperdiffusiveMatern Wendland White"
    )
    on_line = [getattr(K, name)() for name in plain.split()]
    on_line += [K.FrequencyShifted(K.Exponential(), 2.0), K.NonstationaryMatern(lengthscale=abs)]
    on_plane = [
        K.BesselLommel(dim=2),
        K.GeneralizedWhittleMatern(dim=2),
        K.Spartan(dim=2),
        2.0 * K.Rotated(ellipse, 0.5) + K.OnAxes(K.Exponential(), 1) * K.Linear(),
        K.OnSphere(K.Exponential(lengthscale=100.0)),
        K.Warped(K.Exponential(), eqx.nn.Linear(2, 2, key=jax.random.key(0))),
        jc.properties.Derivatives.value_and_gradient(K.SquaredExponential(), 2),
        mv.Coregionalized(ellipse, [[2.0, -1.0], [-1.0, 1.0]]),
        mv.ParsimoniousMatern([0.6, 1.4], dim=2),
        mv.EuclideanMittagLeffler(beta, theta),
        mv.ManhattanMittagLeffler(beta, theta, dim=2),
        mv.MatrixBetaMittagLeffler(power, beta),
        mv.AdditiveBetaMittagLeffler(power, 0.6, [0.4, 1.7]),
        mv.ShiftedMittagLeffler(power, theta),
        mv.CoshOfSum([sum, sum]),
        *(c(power, theta) for c in (mv.CoshRatio, mv.SinhRatio)),
        *(c(power, theta) for c in (mv.ReciprocalSinhc, mv.ReciprocalCosh)),
    ]
    return on_line, on_plane


def objects():
    kernel, grid = K.Exponential(lengthscale=3.0), jc.Grid(40, origin=1.0)
    gp = jc.GaussianProcess(kernel, TIMES, noise=0.1, trend="constant")
    y, other = np.asarray(gp.sample(jax.random.key(0), 2))
    solvers = {
        "dense": (TIMES, jc.solvers.Dense()),
        "toeplitz": (grid, jc.solvers.Toeplitz()),
        "whittle": (grid, jc.solvers.Whittle(taper="hann")),
        "vecchia": (TIMES, jc.solvers.Vecchia(TIMES, 5)),
    }
    models = {
        name: jc.GaussianProcess(kernel, X, noise=0.1, trend="constant", solver=solver)
        for name, (X, solver) in solvers.items()
    }
    fits = {f"fit_{name}": jc.fit(model, y, fixed="noise") for name, model in models.items()}
    elliptical = [
        jc.StudentTProcess(kernel, TIMES, 5.0, noise=0.1),
        jc.MittagLefflerProcess(kernel, TIMES, 0.7, 1.2, noise=0.1),
    ]
    variogram = jc.empirical.variogram(TIMES, y)
    options = {"num_warmup": 30, "num_samples": 20, "num_chains": 2}
    priors = jc.default_priors(gp, y)
    return fits | {
        "kernels": kernels(),
        "processes": (y, [*models.values(), *elliptical]),
        "conditioned": [model.condition(y) for model in models.values()],
        "fits": jc.fit_many(gp, np.stack([y, other]), fixed="noise"),
        "comparison": jc.compare({"free": jc.fit(gp, y), "held": fits["fit_dense"]}),
        "variogram_fit": jc.fit_variogram(kernel, variogram),
        "estimates": (variogram, jc.empirical.periodogram(y), jc.empirical.autocovariance(y)),
        "posterior": jc.sample_posterior(jax.random.key(1), gp, y, priors, **options),
        "sklearn_kernel": jc.interop.to_sklearn(kernel),
    }


class Line(eqx.Module):
    slope: float

    def __call__(self, t):
        return self.slope * t


# The foreign classes and functions that the objects hold.
LIKE = [abs, sum, eqx.nn.Linear, Line]


def later_objects():
    """What came with `jc.save`. No object here is pickled, since that would need this module."""
    kernel, y = K.Matern32(lengthscale=3.0), np.sin(TIMES / 3)
    counts, network = np.round(3 + 2 * y), jc.ProductGrid(np.sqrt(TIMES[:5]), TIMES[:8])
    on_line = [K.Matern32(), K.Matern52(), K.Cosine(), K.DampedOscillator()]
    on_plane = [K.Gneiting(K.Exponential(), dim=1), K.Advected(K.Exponential(), [0.5])]
    options = {"known_noise": TIMES / 100, "mean": Line(0.01), "solver": jc.solvers.StateSpace()}
    separable = K.OnAxes(K.Exponential(), 0) * K.OnAxes(K.Exponential(), 1)
    families = jc.likelihoods.NegativeBinomial(), jc.likelihoods.Binomial(6), jc.likelihoods.Gamma()
    latent = [jc.LatentProcess(kernel, TIMES, family) for family in families]
    poisson, solver = jc.likelihoods.Poisson(), jc.solvers.Vecchia(TIMES, 5)
    latent.append(jc.LatentProcess(kernel, TIMES, poisson, solver=solver))
    gp = jc.GaussianProcess(K.Exponential(), TIMES, noise=0.1, trend="constant")
    key = jax.random.key(2)
    return {
        "kernels.later": (on_line, on_plane),
        "processes.series": (y, [jc.GaussianProcess(kernel, TIMES, 0.1, **options)]),
        "processes.network": (y.reshape(5, 8), [jc.GaussianProcess(separable, network, 0.1)]),
        "processes.latent": (counts, latent),
        "fit_latent": jc.fit(
            jc.LatentProcess(kernel, TIMES, poisson, trend="constant"), 9 * counts
        ),
        "importance": jc.sample_posterior(key, gp, y, "default", 0, 10, method="importance"),
    }


def answers(name, stored):
    """What users would ask of a stored object, as a list of arrays."""
    name = name.partition(".")[0]
    if name == "kernels":
        values = [k(X) for group, X in zip(stored, (LINE, PLANE), strict=True) for k in group]
    elif name == "processes":
        values = [gp.log_prob(stored[0]) for gp in stored[1]]
    elif name == "conditioned":
        values = [(c.predict(NEW_TIMES), c.leave_one_out(), c.coefficients) for c in stored]
    elif name == "fits":
        values = [dict(stored.params), dict(stored.stderr), stored[1].predict(NEW_TIMES)]
    elif name == "comparison":
        values = [dict(stored.delta), dict(stored.weights)]
    elif name == "variogram_fit":
        values = [dict(stored.params), stored.kernel.variogram(NEW_TIMES), stored.residual]
    elif name == "estimates":
        values = [stored[0].gamma, stored[1].density, stored[2].covariance]
    elif name == "posterior":
        values = [dict(stored.samples), dict(stored.ess), stored.predict(NEW_TIMES)]
        values += [stored.mcmc.get_samples()]
    elif name == "importance":
        values = [dict(stored.samples), stored.log_evidence, stored.predict(NEW_TIMES)]
    elif name == "sklearn_kernel":
        values = [stored(LINE), stored.theta]
    else:
        values = [dict(stored.params), stored.predict(NEW_TIMES), stored.log_likelihood]
        values += [stored.model.log_prob(stored.y), dict(stored.stderr)]
    return [np.asarray(leaf) for leaf in jax.tree.leaves(values)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    folder.mkdir()
    pickled = objects()
    for name, value in (pickled | later_objects()).items():
        # Storing first keeps out whatever an object caches when it is asked.
        if name in pickled:
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
        if name not in ("conditioned", "estimates", "sklearn_kernel"):
            jc.save(folder / f"{name}.saved.npz", value)
        np.savez(folder / f"{name}.npz", *answers(name, value))
