"""Checks processes on two devices against SciPy. It needs a Python process of its own."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from scipy import stats

import jaxcov as jc
from jaxcov.solvers import Dense, Toeplitz, Vecchia, Whittle

N, SPLIT = 8, PartitionSpec("devices")
X, LENGTHS = np.arange(float(N)), np.array([1.0, 2.0])
Y = np.random.default_rng(0).normal(size=(2, N))


def process(solver=None, length=1.0, X=X):
    kernel = jc.kernels.Exponential(lengthscale=length)
    return jc.GaussianProcess(kernel, X, noise=0.1, trend="constant", solver=solver)


def density(length, y):
    steps = np.diff(np.eye(N), axis=0)
    covariance = np.exp(-np.abs(X[:, None] - X) / length) + 0.1 * np.eye(N)
    return stats.multivariate_normal(cov=steps @ covariance @ steps.T).logpdf(steps @ y)


def check_solver(solver, mesh):
    def sharded(function):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))

    def log_prob(length, y):
        return process(solver, length).log_prob(y)

    def others(length, y):
        conditioned = process(solver, length).condition(y)
        return conditioned.leave_one_out()[0], conditioned.sample(jax.random.key(0), X[:2] + 0.5)

    lengths, y = jax.device_put((LENGTHS, Y), NamedSharding(mesh, SPLIT))
    both = jax.vmap(jax.value_and_grad(log_prob))
    if solver.normalised:
        exact = np.vectorize(density, signature="(),(n)->()")
        slopes = (exact(LENGTHS + 1e-6, Y) - exact(LENGTHS - 1e-6, Y)) / 2e-6
        expected = exact(LENGTHS, Y), slopes
    else:
        expected = jax.jit(both)(LENGTHS, Y)
    assert_allclose(sharded(both)(lengths, y), expected, atol=1e-7)
    assert_allclose(jax.jit(jax.vmap(log_prob))(lengths, y), expected[0])
    assert_allclose(jax.jit(jax.vmap(process(solver).log_prob))(y), process(solver).log_prob(Y))
    assert sharded(jax.vmap(others)).eval_shape(lengths, y)[0].shape == Y.shape


def check_inputs(mesh):
    sites, y = jax.device_put((X, Y), NamedSharding(mesh, SPLIT))
    found = jax.jit(lambda sites, y: process(X=sites).log_prob(y))(sites, y)
    assert_allclose(found, [density(1.0, row) for row in Y])
    second = jax.devices()[1]
    sites, y = jax.device_put((X, Y[0]), second)
    results = [process().log_prob(y), process(X=sites).log_prob(Y[0])]
    assert_allclose(results, density(1.0, Y[0]))
    results += process().condition(y).predict(X) + process().condition(Y[0]).predict(sites)
    kernel = process().kernel
    results += [kernel(sites), kernel.diag(sites), kernel.spectral_density(sites)]
    results += [kernel.covariance(sites), *process().condition(y).predict(X)]
    assert all(result.devices() == {second} for result in results)
    assert_allclose(process().condition(y).predict(X, mesh=mesh), results[-2:])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("devices",))
    check_inputs(mesh)
    for solver in Toeplitz(), Whittle(), Dense(), Vecchia(X, N):
        check_solver(solver, mesh)
