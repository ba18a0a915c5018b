"""The coordinates in which NUTS moves, and the devices on which its chains run."""

import subprocess
import sys

import jax
import numpy as np
from scipy import stats

from jaxcov.inference.bayes.importance import WeightedSample
from jaxcov.inference.bayes.transport import Transport


def test_a_transport_map_straightens_a_skewed_and_curved_funnel():
    rng = np.random.default_rng(0)
    wide = 2 * stats.loggamma(3).rvs(4000, rng) - 2
    narrow = np.hypot(1, wide) + 0.05 * np.exp(np.tanh(wide)) * rng.normal(size=4000)
    transport = Transport.fit(WeightedSample(np.column_stack([narrow, wide]), np.zeros(4000)))
    z = rng.normal(size=(4000, 2))
    (narrow, wide), log_jacobians = (x.T for x in transport(z, np))
    log_target = stats.loggamma(3).logpdf(wide / 2 + 1) - np.log(2)
    log_target += stats.norm.logpdf(narrow, np.hypot(1, wide), 0.05 * np.exp(np.tanh(wide)))
    # The Kullback-Leibler divergence. For the Gaussian of the same moments it is above 100.
    assert 0 < np.mean(stats.norm.logpdf(z).sum(axis=1) - log_jacobians - log_target) < 0.1
    jacobian, slopes = jax.jit(jax.jacobian(transport))(z[0])
    np.testing.assert_allclose(np.linalg.slogdet(jacobian).logabsdet, log_jacobians[0])
    for found, want in zip(transport.derivatives(z[0]), (jacobian, slopes), strict=True):
        np.testing.assert_allclose(found, want, atol=1e-12)


# Vecchia factorises batches of matrices, which is what can deadlock on several CPU devices.
ON_TWO_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import numpy as np, numpyro.distributions as dist, jaxcov as jc
from jaxcov.inference.bayes import nuts

rng = np.random.default_rng(0)
X, y = rng.uniform(size=(200, 2)), rng.normal(size=200)
gp = jc.GaussianProcess(jc.kernels.Exponential(), X, 1.0, solver=jc.solvers.Vecchia(X, 20))
widths, block = set(), nuts._block_of_each
nuts._block_of_each = lambda mesh, *rest: (widths.add(mesh and mesh.size), block(mesh, *rest))[1]
arguments = jax.random.key(0), gp, y, {"noise": dist.LogNormal()}, 5, 10, 3
together = jc.sample_posterior(*arguments)
jax.local_devices = lambda: jax.devices()[:1]
in_turn = jc.sample_posterior(*arguments)
assert widths == {2, None}
draws = together.samples["noise"].reshape(3, 10)
np.testing.assert_allclose(draws.ravel(), in_turn.samples["noise"], rtol=1e-8)
assert len({tuple(chain) for chain in draws}) == 3 and abs(np.log(draws).mean()) < 0.3
assert together.mcmc.last_state.z["noise"].shape == (3,)
"""


def test_chains_run_on_several_devices_with_the_same_draws():
    result = subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES], capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
