"""Batched factorisations must finish when XLA's pool has only two threads."""

import os
import subprocess
import sys

import pytest

SET_UP = """
import jax, numpy as np
import jaxcov as jc
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", {devices})
rng = np.random.default_rng(0)
X, y = rng.uniform(0, 10, (600, 2)), rng.normal(size=600)

def process(lengthscale, solver=None):
    kernel = jc.kernels.Exponential(lengthscale=lengthscale)
    return jc.GaussianProcess(kernel, X, 0.1, trend="linear", solver=solver)

def repeat(function, argument):
    function = jax.jit(function)
    for _ in range(20):
        assert np.isfinite(jax.tree.leaves(function(argument))[0]).all()
"""
ONE_DEVICE = """
repeat(jax.vmap(jax.grad(lambda scale: process(scale).log_prob(y))), np.array([1.0, 2.0]))
solver = jc.solvers.Vecchia(X)
repeat(jax.hessian(lambda scales: process(scales, solver).log_prob(y)), np.array([1.0, 2.0]))
"""
TWO_DEVICES = """
solver = jc.solvers.Vecchia(X, mesh=jax.make_mesh((2,), ("devices",)))
repeat(jax.grad(lambda scale: process(scale, solver).log_prob(y)), 1.0)
repeat(lambda scale: process(scale, solver).condition(y).predict(X[:100] + 0.1), 1.0)
"""


@pytest.mark.parametrize(("devices", "work"), [(1, ONE_DEVICE), (2, TWO_DEVICES)], ids=["1", "2"])
def test_no_deadlock(devices, work):
    command = [sys.executable, "-c", SET_UP.format(devices=devices) + work]
    # A deadlock never ends, so the limit only has to be generous.
    finished = subprocess.run(command, env=os.environ | {"PJRT_NPROC": "2"}, timeout=300)
    assert finished.returncode == 0
