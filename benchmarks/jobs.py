"""Whole jobs as users run them, cold and warm: each library in a fresh process, after import."""

import tempfile

import numpy as np
from scipy.linalg import lapack

import jaxcov as jc
from benchmarks.harness import Row, Timing, check_agreement, time_call, time_once, time_script

DATA = """
import json, time, warnings
import numpy as np

def simulated(size):
    rng = np.random.default_rng(size)
    X = rng.uniform(0, 10, (size, 2))
    x = np.linalg.norm(X[:, None] - X, axis=-1) * 3**0.5 / 2
    matrix = (1 + x) * np.exp(-x) + 0.05 * np.eye(size)
    return X, np.linalg.cholesky(matrix) @ rng.normal(size=size), rng.uniform(0, 10, (size // 2, 2))
"""
OURS = """
import jax, jaxcov as jc
jax.config.update("jax_enable_x64", True)

def job(X, y, X_new):
    fit = jc.fit(jc.GaussianProcess(jc.kernels.Matern(), X, noise=0.1), y, progress=False)
    jax.block_until_ready(fit.predict(X_new))
    return fit.log_likelihood
"""
DISK_CACHE = """
jax.config.update("jax_compilation_cache_dir", {folder!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
"""
SCIKIT_LEARN = """
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
warnings.simplefilter("ignore")

def job(X, y, X_new):
    model = GaussianProcessRegressor(1.0 * kernels.Matern() + kernels.WhiteKernel(0.1)).fit(X, y)
    model.predict(X_new, return_std=True)
    return model.log_marginal_likelihood_value_
"""
GPBOOST = """
import gpboost

def job(X, y, X_new):
    model = gpboost.GPModel(gp_coords=X, cov_function="matern_estimate_shape")
    model.fit(y)
    model.predict(gp_coords_pred=X_new, predict_var=True)
    return -model.get_current_neg_log_likelihood()
"""
RUN = """
results = []
for size in {sizes}:
    problem, start = simulated(size), time.perf_counter()
    log_likelihood = float(job(*problem))
    results.append([time.perf_counter() - start, log_likelihood])
print(json.dumps(results))
"""
FIXED = "scikit-learn, `nu` fixed, one start"


def run(library, sizes):
    """The time and the maximum of each job, all in one fresh process."""
    whole = time_script(DATA + library + RUN.format(sizes=list(sizes)))
    return [Timing(seconds, None, whole.megabytes, value) for seconds, value in whole.result]


def cold_and_warm(size):
    ours, fixed, free = run(OURS, [size] * 2), run(SCIKIT_LEARN, [size]), run(GPBOOST, [size])
    # The data have the smoothness that scikit-learn assumes, so freeing it gains little.
    check_agreement(ours[0].result, free[0].result, 0, atol=0.05)
    check_agreement(ours[0].result, fixed[0].result + 2.5, 0, atol=2.5)
    for which, timing in zip(("First", "Second"), ours, strict=True):
        work = f"{which} fit and prediction, N = {size}, `nu` free"
        yield Row(work, timing, FIXED, fixed[0])
        yield Row(work, timing, "GPBoost, one start", free[0])


def small():
    yield from cold_and_warm(170)
    with tempfile.TemporaryDirectory() as folder:
        (cold,), (cached,) = (run(OURS + DISK_CACHE.format(folder=folder), [170]) for _ in range(2))
    check_agreement(cached.result, cold.result, 0)
    yield Row("First fit and prediction, N = 170, from the disk cache", cached, "without it", cold)


def medium():
    yield from cold_and_warm(600)


def many_sizes():
    def total(library):
        each = run(library, range(100, 130))
        return each[0]._replace(seconds=sum(timing.seconds for timing in each))

    work = "30 fits and predictions, N = 100 to 129, compilation included"
    yield Row(work, total(OURS), FIXED, total(SCIKIT_LEARN))


def large(size=2000):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (size, 2))
    matrix = np.asfortranarray(jc.kernels.Matern(lengthscale=2.0)(X) + 0.05 * np.eye(size))
    y = np.linalg.cholesky(matrix) @ rng.normal(size=size)
    gp = jc.GaussianProcess(jc.kernels.Matern(), X, noise=0.1)
    jc.fit(gp, y, starts="given", max_iterations=1, progress=False)
    ours = time_once(lambda: jc.fit(gp, y, progress=False))
    assert ours.result.converged
    theirs = time_call(lambda: lapack.dpotri(lapack.dpotrf(matrix, 1)[0], 1, overwrite_c=True))
    each = ours._replace(seconds=ours.seconds / ours.result.evaluations)
    work = f"Dense fit, N = {size}, `nu` free, for each of {ours.result.evaluations} evaluations"
    yield Row(work, each, "LAPACK `potrf` + `potri` alone", theirs)


def light_curve(rng):
    """A damped oscillator at about 1000 random times, with error bars, jitter and an offset."""
    size, period, quality = rng.integers(900, 1100), rng.uniform(1, 10), rng.uniform(1, 5)
    t, errors = np.sort(rng.uniform(0, 80, size)), rng.uniform(0.05, 0.15, size)
    # Its covariance is Re[c exp(rate |lag|)], which is an outer product below the diagonal.
    rate = np.pi / period * (1j * np.sqrt(4 * quality**2 - 1) - 1) / quality
    phasors = np.exp(rate * (t - 40))
    lower = np.outer((1 + 1j * rate.real / rate.imag) * phasors, 1 / phasors).real
    factor = lapack.dpotrf(lower + np.diag(errors**2 + 0.01), lower=True)[0]
    return t, 5 + factor @ rng.normal(size=size), errors, period


def light_curves(count=200):
    rng = np.random.default_rng(0)
    times, ys, errors, periods = zip(*(light_curve(rng) for _ in range(count)), strict=True)

    def job():
        kernel = jc.kernels.DampedOscillator()
        gps = [
            jc.GaussianProcess(kernel, t, noise=0.1, known_noise=error**2, trend="constant")
            for t, error in zip(times, errors, strict=True)
        ]
        return jc.fit_many(gps, ys, progress=False)

    ours = time_once(job)
    check_agreement(np.median(ours.result.params["period"] / periods), 1, 0.03)
    work = f"{count} light curves of 900 to 1100 points, an oscillator each, compilation included"
    yield Row(work, ours, note=f"{ours.result.converged.sum()} converged")


CASES = [small, medium, many_sizes, large, light_curves]
