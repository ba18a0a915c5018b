"""Time series and grids: Whittle and state-space likelihoods, and FFT simulation."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import jax
import numpy as np

import jaxcov as jc
from benchmarks.harness import (
    Row,
    Timing,
    check_agreement,
    compile_jax,
    in_turns,
    peak_megabytes,
    time_call,
    time_jax,
    time_once,
    time_script,
)
from jaxcov.kernels import Matern, Matern32
from jaxcov.solvers import StateSpace, Whittle

PLANE = jc.Grid((512, 512))


def draw(kernel, grid, *arguments):
    return np.asarray(jc.simulate.circulant(jax.random.key(0), kernel, grid, *arguments))


def many_fits():
    grid = jc.Grid(1095)
    z = draw(Matern.from_damping(1.0, alpha=4.0, damping=0.1), grid, (512,), True)
    solver = Whittle(taper=("dpss", 10), band=(-1.5, 1.5))
    gp = jc.GaussianProcess(Matern(), grid, solver=solver, complex_valued=True)
    ours = time_once(lambda: jc.fit_many(gp, z, progress=False))
    alpha = np.median(ours.result.params["nu"]) + 0.5
    check_agreement(alpha, 4.0, 0.03)
    work = "512 debiased Whittle fits, N = 1095, compilation included"
    yield Row(work, ours, note=f"median alpha {alpha:.3f} for a true 4")


def whittle_gradient(size):
    grid, kernel = jc.Grid(size), Matern(nu=0.8, lengthscale=10.0)

    def log_likelihood(kernel, y):
        return jc.GaussianProcess(kernel, grid, solver=Whittle()).log_prob(y)

    ours = time_jax(jax.value_and_grad(log_likelihood), kernel, draw(kernel, grid))
    # At the true model the whitened data have unit variance, so this slope is about zero.
    check_agreement(ours.result[1].variance / size**0.5, 0, 0, atol=4)
    return Row(f"Whittle likelihood and gradients, N = {size:,}", ours)


def long_series():
    yield whittle_gradient(2**20)


def field():
    import gstools

    kernel = Matern(nu=0.8, lengthscale=10.0)
    first = time_once(lambda: draw(kernel, PLANE))
    ours = time_call(lambda: draw(kernel, PLANE))
    ours = ours._replace(compile_seconds=first.seconds - ours.seconds, megabytes=first.megabytes)
    model = gstools.Matern(dim=2, nu=0.8, len_scale=10.0 / np.sqrt(2))
    theirs = time_call(
        lambda: gstools.SRF(model, seed=1).structured(PLANE.axes), seconds=0, repeats=1
    )
    for values in (ours.result, theirs.result):
        semivariance = np.mean((values[5:] - values[:-5]) ** 2) / 2
        check_agreement(semivariance, kernel.variogram(5.0), 0.2)
    note = "ours is exact; the peer sums 1000 random waves"
    yield Row("A 512 x 512 Matérn field", ours, "GSTools `SRF`", theirs, note=note)


PEER_FIT = """
import json, time
import numpy as np
from debiased_spatial_whittle.grids.base import RectangularGrid
from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
from debiased_spatial_whittle.models.univariate import ExponentialModel
y = np.load({path!r})
start = time.perf_counter()
periodogram = Periodogram()
expected = ExpectedPeriodogram(RectangularGrid(y.shape), periodogram)
model = Estimator(DebiasedWhittle(periodogram, expected))(ExponentialModel(), y)
print(json.dumps([time.perf_counter() - start, float(model.sigma) ** 2, float(model.rho)]))
"""


def peer_python():
    """debiased-spatial-whittle pins NumPy 1, so it gets an environment of its own."""
    folder = Path(__file__).parent.parent / ".venv-whittle-peer"
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not (folder / "installed").exists():
        venv.create(folder, with_pip=True)
        install = ["-m", "pip", "install", "--quiet", "debiased-spatial-whittle==2.2.0"]
        subprocess.run([python, *install], check=True)
        (folder / "installed").touch()
    return python


def plane_fit():
    y = draw(jc.kernels.Exponential(variance=2.0, lengthscale=10.0), PLANE)
    gp = jc.GaussianProcess(jc.kernels.Exponential(), PLANE, solver=Whittle())
    first = time_once(lambda: jc.fit(gp, y, progress=False))
    ours = time_call(lambda: jc.fit(gp, y, progress=False), repeats=2)
    ours = ours._replace(compile_seconds=first.seconds - ours.seconds, megabytes=first.megabytes)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "field.npy")
        np.save(path, y)
        whole = time_script(PEER_FIT.format(path=path), peer_python())
    seconds, *estimates = whole.result
    check_agreement(
        [ours.result.params[name] for name in ("variance", "lengthscale")], estimates, 5e-3
    )
    theirs = Timing(seconds, megabytes=whole.megabytes)
    work = "Debiased Whittle fit, 512 x 512, exponential kernel"
    yield Row(work, ours, "debiased-spatial-whittle", theirs)


def irregular_series(size):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, size, size))
    return t, np.sin(t / 5) + 0.3 * rng.normal(size=size)


def irregular_gradient(kernel, t, y):
    def log_likelihood(kernel, noise, t, y):
        return jc.GaussianProcess(kernel, t, noise, solver=StateSpace()).log_prob(y)

    return compile_jax(jax.value_and_grad(log_likelihood, (0, 1)), kernel, 0.1, t, y)


def irregular():
    import celerite2.jax
    import tinygp

    def by_tinygp(theta, t, y):
        kernel = tinygp.kernels.quasisep.Matern32(theta[1], theta[0] ** 0.5)
        return tinygp.GaussianProcess(kernel, t, diag=theta[2], assume_sorted=True).log_probability(
            y
        )

    def by_celerite(theta, t, y):
        term = celerite2.jax.terms.Matern32Term(sigma=theta[0] ** 0.5, rho=theta[1], eps=1e-5)
        gp = celerite2.jax.GaussianProcess(term)
        gp.compute(t, diag=theta[2] + 0 * t, check_sorted=False)
        return gp.log_likelihood(y)

    data, theta = irregular_series(100_000), np.array([1.0, 10.0, 0.1])
    kernels = Matern32(lengthscale=10.0), Matern(lengthscale=10.0, nu=1.5)
    works = [irregular_gradient(kernel, *data) for kernel in kernels]
    works += [compile_jax(jax.value_and_grad(f), theta, *data) for f in (by_tinygp, by_celerite)]
    markov, free, tiny, celerite = in_turns(*works, turns=2)
    for ours in (markov, free):
        value, (slopes, by_noise) = ours.result
        for theirs in (tiny, celerite):
            found = [value, slopes.variance, slopes.lengthscale, by_noise]
            check_agreement(found, np.hstack(theirs.result), 1e-6)
    work = "likelihood and gradients, 100,000 irregular times"
    yield Row(f"`Matern32` {work}", markov, "tinygp quasiseparable", tiny)
    yield Row(f"`Matern32` {work}", markov, "celerite2", celerite, note="the peer is C++")
    note = "the peer has `nu = 3/2` fixed"
    yield Row(f"`Matern` with `nu` free, {work}", free, "tinygp quasiseparable", tiny, note=note)


def irregular_growth():
    for kernel in (Matern32(lengthscale=10.0), Matern(lengthscale=10.0, nu=1.3)):
        for size in (100_000, 1_000_000):
            timing = irregular_gradient(kernel, *irregular_series(size)).timed(
                seconds=0.5, repeats=1
            )
            assert np.isfinite(timing.result[0])
            assert peak_megabytes() < 4000
            work = f"`StateSpace` likelihood and gradients, `{type(kernel).__name__}`, N = {size:,}"
            yield Row(work, timing, note=f"the process peaks at {peak_megabytes() / 1000:.1f} GB")


CASES = [many_fits, long_series, field, plane_fit, irregular, irregular_growth]
