"""Every kind of kernel with every solver: each task works, or the pair is refused by name."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcov as jc
from jaxcov import kernels as k

SIZE = 24
GRID, NEW = jc.Grid(SIZE), np.array([3.5, 30.0])
SITES = np.concatenate([np.arange(SIZE), NEW])
LAG = SITES[:, None] - SITES
DECAY = np.exp(-abs(LAG))
MIXING = np.array([[1.0, 0.6], [0.6, 2.0]])


class Cauchy(k.Radial):
    def correlation(self, r):
        return 1 / (1 + r**2)


# Each kernel, and its matrix at the sites and the new sites.
KINDS = {
    "scalar": (k.Exponential(), DECAY),
    "sum": (k.Exponential() + k.SquaredExponential(), DECAY + np.exp(-(LAG**2) / 2)),
    "product": (k.Exponential() * k.SquaredExponential(), DECAY * np.exp(-(LAG**2) / 2)),
    "wrapped, stationary": (k.OnAxes(k.Exponential(), 0), DECAY),
    "wrapped, not stationary": (
        k.Warped(k.Exponential(), lambda x: 4 * jnp.sqrt(x + 1)),
        np.exp(-4 * abs(np.sqrt(SITES + 1)[:, None] - np.sqrt(SITES + 1))),
    ),
    "complex": (k.FrequencyShifted(k.Exponential(), 0.5), DECAY * np.exp(0.5j * LAG)),
    "vector": (k.multivariate.Coregionalized(k.Exponential(), MIXING), np.kron(DECAY, MIXING)),
    "user-defined": (Cauchy(), 1 / (1 + LAG**2)),
}
SOLVERS = {
    "Dense": jc.solvers.Dense,
    "Toeplitz": jc.solvers.Toeplitz,
    "Whittle": jc.solvers.Whittle,
    "Vecchia": lambda: jc.solvers.Vecchia(GRID, neighbors=SIZE + 2),
}


def status(kind, solver):
    needs_stationarity = solver in ("Toeplitz", "Whittle") and kind == "wrapped, not stationary"
    if needs_stationarity or (solver, kind) == ("Toeplitz", "vector"):
        return "refused"
    return "yes, without gaps" if solver == "Toeplitz" else "yes"


def kriging(matrix, y, noise, outputs):
    """The restricted likelihood, mean and variance under a constant trend, by the textbook."""
    design = np.tile(np.eye(outputs), (len(SITES), 1))
    seen, new = np.flatnonzero(~np.isnan(y)), np.arange(len(y), len(matrix))
    precision = np.linalg.inv(matrix[np.ix_(seen, seen)] + noise * np.eye(len(seen)))
    F, cross = design[seen], matrix[np.ix_(new, seen)]
    information = F.T @ precision @ F
    coefficients = np.linalg.solve(information, F.T @ precision @ y[seen])
    residual, missed = y[seen] - F @ coefficients, design[new] - cross @ precision @ F
    weight = 1 if np.iscomplexobj(y) else 1 / 2
    logs = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    logs += (len(seen) - outputs) * np.log(np.pi / weight)
    covariance = matrix[np.ix_(new, new)] - cross @ precision @ cross.conj().T
    covariance += missed @ np.linalg.solve(information, missed.conj().T)
    return (
        -weight * (logs + (residual.conj() @ precision @ residual).real),
        design[new] @ coefficients + cross @ precision @ residual,
        np.diag(covariance).real,
    )


@pytest.mark.filterwarnings("ignore:.*(R-hat|ffective)")  # The chain is short.
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", KINDS)
def test_combination(kind, solver):
    (kernel, matrix), noise = KINDS[kind], 0.2

    def build():
        return jc.GaussianProcess(kernel, GRID, noise, trend="constant", solver=SOLVERS[solver]())

    if status(kind, solver) == "refused":
        with pytest.raises(ValueError, match=solver):
            build()
        return
    gp, outputs = build(), kernel.outputs or 1
    draws = np.asarray(gp.sample(jax.random.key(0), (4000,))).reshape(4000, -1)
    rows = SIZE * outputs
    expected = matrix[:rows, :rows] + noise * np.eye(rows)
    error = draws.T @ draws.conj() / len(draws) - expected
    assert abs(error).max() < 0.1 * abs(expected).max()  # Over four standard errors.

    y = draws[0] + 5
    if solver != "Toeplitz":
        y[[2, 11]] = np.nan
    log_likelihood, mean, variance = kriging(matrix, y, noise, outputs)
    y = y.reshape(gp.event_shape)
    value = gp.log_prob(y)
    # Whittle's likelihood is an approximation on the same scale.
    assert value == pytest.approx(log_likelihood, rel=0.1 if solver == "Whittle" else 1e-10)
    for got, wanted in zip(gp.condition(y).predict(NEW), (mean, variance), strict=True):
        np.testing.assert_allclose(np.ravel(got), wanted, rtol=1e-8)

    fit = jc.fit(gp, y, method="reml")
    assert fit.log_likelihood > value
    assert fit.model.log_prob(y) == pytest.approx(fit.log_likelihood)

    # Under this prior the posterior stays near the value that generated the data.
    prior = {"noise": dist.LogNormal(np.log(noise), 0.05)}
    posterior = jc.sample_posterior(jax.random.key(1), gp, y, prior, 30, 40, 1, progress=False)
    assert np.mean(posterior.samples["noise"]) == pytest.approx(noise, rel=0.05)
    assert np.std(posterior.samples["noise"]) == pytest.approx(0.05 * noise, rel=0.6)


def test_the_manual_shows_this_table():
    page = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text()
    assert "| Kernel | " + " | ".join(f"`{solver}`" for solver in SOLVERS) + " |" in page
    for kind in KINDS:
        assert (
            f"| {kind} | " + " | ".join(status(kind, solver) for solver in SOLVERS) + " |" in page
        )
