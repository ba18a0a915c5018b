"""Prints Vecchia's results on a mesh as JSON: `python on_a_mesh.py DEVICES [RANK PORT]`.

With a rank, this is one of two processes on the loopback interface.
"""

import json
import sys

import jax
import numpy as np

import jaxcov as jc
from jaxcov.numerics.sharding import map_sharded


def results(mesh):
    rng = np.random.default_rng(0)
    X, new = rng.uniform(size=(600, 2)), rng.uniform(size=(11, 2))  # Five blocks.
    y = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + 0.3 * rng.normal(size=600)
    y[::17] = np.nan
    solver = jc.solvers.Vecchia(X, 7, mesh=mesh)

    def process(parameters):
        kernel = jc.kernels.Matern(nu=parameters[0], lengthscale=parameters[1])
        return jc.GaussianProcess(kernel, X, parameters[2], trend="constant", solver=solver)

    start = np.array([1.0, 0.2, 0.1])
    # After one step of an optimiser, the parameters too live on the mesh.
    placed = jax.jit(lambda p: map_sharded(lambda rows: rows, p, mesh))(start)
    value, gradient = jax.jit(jax.value_and_grad(lambda p: process(p).log_prob(y)))(placed)
    fit = jc.fit(process(start), y, fixed="nu", progress=False)
    assert fit.converged
    exact = jc.GaussianProcess(jc.kernels.Exponential(), X[1:16], 0.1)
    series = y[1:86].reshape(5, 17)[:, :15]
    many = jc.fit_many(exact, series, fixed="noise", progress=False, mesh=mesh)
    tabulated = jc.GaussianProcess(jc.kernels.Matern(nu=placed[0]), X[18:34], 0.1)
    found = {
        "many": many.log_likelihood,
        "blocks": process(start).condition(y).predict(new, block=0.1),
        "exact prediction": tabulated.condition(y[18:34]).predict(X[:200], mesh=mesh),
        "value": value,
        "gradient": gradient,
        "maximum": fit.log_likelihood,
        "estimates": list(fit.params.values()),
        "prediction": process(start).condition(y).predict(new),
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    devices, *place = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    if place:
        address = f"127.0.0.1:{place[1]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=place[0],
            coordinator_bind_address=address,  # The default listens on every interface.
            cluster_detection_method="deactivate",  # The default probes for a cluster.
            initialization_timeout=60,
        )
    mesh = jax.make_mesh((2, jax.device_count() // 2), ("across", "within"))
    print(json.dumps(results(mesh) | {"devices": mesh.size, "hosts": jax.process_count()}))
