"""A whole Vecchia fit beside GPBoost, and the growth to a million sites."""

import numpy as np

import jaxcov as jc
from benchmarks.harness import Row, Timing, check_agreement, time_once, time_script

NEIGHBORS = 30
NAMES = ("noise", "variance", "lengthscale", "nu")  # In GPBoost's order.


def simulated(size):
    """A Matérn field with nu = 1 and lengthscale 0.1, plus noise, from 20,000 random waves."""
    rng, waves = np.random.default_rng(0), 20_000
    X = rng.uniform(size=(size, 2))
    # Its frequencies have Student's distribution with 2 nu degrees of freedom.
    omega = rng.normal(size=(2, waves)) / np.sqrt(rng.chisquare(2, waves) / 2) / 0.1
    phase = rng.uniform(0, 2 * np.pi, waves)
    field = [np.cos(part @ omega + phase).sum(axis=1) for part in np.array_split(X, size // 100)]
    return X, np.concatenate(field) * np.sqrt(2 / waves) + np.sqrt(0.1) * rng.normal(size=size)


def whole_fit(size=20_000):
    X, y = simulated(size)

    def ours():
        solver = jc.solvers.Vecchia(X, NEIGHBORS)
        gp = jc.GaussianProcess(jc.kernels.Matern(), X, noise=0.1, solver=solver)
        return jc.fit(gp, y, progress=False)

    first, again = time_once(ours), time_once(ours)
    fit = first.result
    assert fit.converged

    import gpboost

    def theirs():
        model = gpboost.GPModel(
            gp_coords=X,
            cov_function="matern_estimate_shape",
            gp_approx="vecchia",
            num_neighbors=NEIGHBORS,
        )
        model.fit(y)
        return np.ravel(model.get_cov_pars())

    peer = time_once(theirs)._replace(megabytes=None)
    # The orderings differ, and so do the two approximations, by less than the data can tell.
    errors = np.array([fit.stderr[name] for name in NAMES])
    gaps = (np.array([fit.params[name] for name in NAMES]) - peer.result) / errors
    check_agreement(gaps, 0, rtol=0, atol=1)
    work = f"Vecchia fit, N = {size:,}, `nu` free, with search and compilation"
    note = (
        f"estimates within {np.abs(gaps).max():.2f} standard errors; "
        f"a second fit takes {again.seconds:.1f} s"
    )
    yield Row(work, first, "GPBoost", peer, note=note)


GROWTH = """
import json, time
import jax, numpy as np
import jaxcov as jc
from benchmarks.harness import time_jax
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X, y = rng.uniform(size=({size}, 2)), rng.normal(size={size})
start = time.perf_counter()
gp = jc.GaussianProcess(jc.kernels.Matern(), X, solver=jc.solvers.Vecchia(X, {neighbors}))
search = time.perf_counter() - start
def log_likelihood(parameters, solver, X, y):
    kernel, noise = parameters
    return jc.GaussianProcess(kernel, X, noise, trend="constant", solver=solver).log_prob(y)
parameters = jc.kernels.Matern(nu=1.0, lengthscale=0.1), 0.1
timing = time_jax(jax.value_and_grad(log_likelihood), parameters, gp.solver, X, y, repeats=2)
assert np.isfinite(jax.tree.leaves(timing.result)).all()
print(json.dumps([search, timing.seconds, timing.compile_seconds]))
"""


def growth(sizes=(100_000, 1_000_000)):
    for size in sizes:
        whole = time_script(GROWTH.format(size=size, neighbors=NEIGHBORS))
        search, seconds, compile_seconds = whole.result
        yield Row(f"Vecchia's search, N = {size:,}", Timing(search))
        yield Row(
            f"Vecchia likelihood and gradients, N = {size:,}",
            Timing(seconds, compile_seconds, whole.megabytes),
            note="peak memory of the whole process",
        )


CASES = [whole_fit, growth]
