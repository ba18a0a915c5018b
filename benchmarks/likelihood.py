"""Exact likelihoods with their gradients, and a first fit."""

import jax
import numpy as np
from scipy.linalg import lapack

import jaxcov as jc
from benchmarks.harness import Row, Timing, check_agreement, compile_jax, in_turns, time_script


def scattered(size):
    rng = np.random.default_rng(0)
    return rng.uniform(0, 10, (size, 2)), rng.normal(size=size)


@jax.value_and_grad
def ours_dense(parameters, X, y):
    variance, lengthscale, noise, nu = parameters
    kernel = jc.kernels.Matern(variance=variance, lengthscale=lengthscale, nu=nu)
    return jc.GaussianProcess(kernel, X, noise=noise).log_prob(y)


@jax.value_and_grad
def tinygp_dense(parameters, X, y):
    import tinygp

    variance, lengthscale, noise = parameters
    distance = tinygp.kernels.distance.L2Distance()
    kernel = variance * tinygp.kernels.Matern32(lengthscale, distance=distance)
    return tinygp.GaussianProcess(kernel, X, diag=noise).log_probability(y)


def beside_tinygp(size, *others):
    """The row, and the timing of each of the `others`."""
    X, y = scattered(size)
    parameters = np.array([1.0, 1.0, 0.1, 1.5])
    ours, theirs, *others = in_turns(
        compile_jax(ours_dense, parameters, X, y),
        compile_jax(tinygp_dense, parameters[:3], X, y),
        *others,
    )
    check_agreement(ours.result[0], theirs.result[0], 1e-10)
    check_agreement(ours.result[1][:3], theirs.result[1], 1e-8)
    work = f"Dense likelihood and gradients, N = {size}, `nu` free"
    return Row(work, ours, "tinygp, `nu` fixed", theirs), *others


def dense():
    X, y = scattered(2000)
    matrix = np.asfortranarray(jc.kernels.Matern(nu=1.5)(X) + 0.1 * np.eye(2000))

    def invert():
        factor, _ = lapack.dpotrf(matrix, lower=True)
        return np.log(np.diag(factor)).sum(), lapack.dpotri(factor, lower=True, overwrite_c=True)[0]

    row, theirs = beside_tinygp(2000, invert)
    yield row
    half_log_determinant, lower = theirs.result
    quadratic = 2 * y @ lower @ y - y**2 @ np.diag(lower)
    value = -quadratic / 2 - half_log_determinant - 1000 * np.log(2 * np.pi)
    check_agreement(row.ours.result[0], value, 1e-10)
    yield Row(row.work, row.ours, "LAPACK `potrf` + `potri` alone", theirs)


def small():
    yield from beside_tinygp(100)


def toeplitz():
    y = jc.datasets.irish_wind_anomalies("RPT")

    def with_solver(solver):
        def log_likelihood(kernel, y):
            return jc.GaussianProcess(kernel, jc.Grid(len(y)), solver=solver).log_prob(y)

        return compile_jax(jax.value_and_grad(log_likelihood), jc.kernels.Matern(nu=0.6), y)

    ours, theirs = in_turns(with_solver(jc.solvers.Toeplitz()), with_solver(jc.solvers.Dense()))
    check_agreement(jax.tree.leaves(ours.result), jax.tree.leaves(theirs.result), 1e-9)
    yield Row("Toeplitz likelihood and gradients, N = 2190", ours, "our `Dense`", theirs)


MEUSE = """
import json, time
import jax, numpy as np
import jaxcov as jc
jax.config.update("jax_enable_x64", True)
data, grid = jc.datasets.meuse(), jc.datasets.meuse_grid()
def job(metal):
    X = np.column_stack([data["x"], data["y"]])
    gp = jc.GaussianProcess(jc.kernels.Matern(), X, noise=0.1, trend="constant")
    fit = jc.fit(gp, np.log(data[metal]), progress=False)
    assert fit.converged
    jax.block_until_ready(fit.predict(np.column_stack([grid["x"], grid["y"]])))
job("zinc")
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
start = time.perf_counter()
job("lead")
print(json.dumps([time.perf_counter() - start, sum("backend_compile" in e for e in compiled)]))
"""


def first_fit():
    whole = time_script(MEUSE)
    again, compilations = whole.result
    work = "Meuse, Matérn with `nu` free: start Python, import, fit, predict"
    yield Row(work, whole._replace(seconds=whole.seconds - again))
    yield Row("The same for a second metal", Timing(again), note=f"{compilations} compilations")


CASES = [dense, small, toeplitz, first_fit]
