"""Every kind of kernel with every solver: each task works, or the pair is refused by name."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import softmax

import jaxcov as jc
from jaxcov import kernels as k

SIZE = 24
GRID, NEW = jc.Grid(SIZE), np.array([3.5, 30.0])
SITES = np.concatenate([np.arange(SIZE), NEW])
MIXING = np.array([[1.0, 0.6], [0.6, 2.0]])
NOISE = 0.2


class Cauchy(k.Radial):
    def correlation(self, r):
        return 1 / (1 + r**2)


def decay(lag):
    return np.exp(-abs(lag))


def warp(x):
    return 4 * (x + 1) ** 0.5


class Kind(NamedTuple):
    kernel: k.Kernel
    of_lags: Callable
    """The covariance matrix, from the matrix of lags."""
    coordinates: Callable = np.asarray
    """The coordinates in which those lags are taken."""

    def matrix(self, sites):
        x = self.coordinates(sites)
        return self.of_lags(x[:, None] - x)


KINDS = {
    "scalar": Kind(k.Exponential(), decay),
    "sum": Kind(k.Exponential() + k.SquaredExponential(), lambda h: decay(h) + decay(h**2 / 2)),
    "product": Kind(k.Exponential() * k.SquaredExponential(), lambda h: decay(h) * decay(h**2 / 2)),
    "wrapped, stationary": Kind(k.OnAxes(k.Exponential(), 0), decay),
    "wrapped, not stationary": Kind(k.Warped(k.Exponential(), warp), decay, warp),
    "complex": Kind(
        k.FrequencyShifted(k.Exponential(), 0.5), lambda h: decay(h) * np.exp(0.5j * h)
    ),
    "vector": Kind(
        k.multivariate.Coregionalized(k.Exponential(), MIXING), lambda h: np.kron(decay(h), MIXING)
    ),
    "user-defined": Kind(Cauchy(), lambda h: 1 / (1 + h**2)),
}
SOLVERS = {
    "Dense": jc.solvers.Dense,
    "Toeplitz": jc.solvers.Toeplitz,
    "StateSpace": jc.solvers.StateSpace,
    "Whittle": jc.solvers.Whittle,
    "Vecchia": lambda: jc.solvers.Vecchia(GRID, neighbors=SIZE + 2),
}


def status(kind, solver):
    needs_stationarity = solver not in ("Dense", "Vecchia") and kind == "wrapped, not stationary"
    if needs_stationarity or (solver in ("Toeplitz", "StateSpace") and kind == "vector"):
        return "refused"
    return "yes, without gaps" if solver == "Toeplitz" else "yes"


def kriging(matrix, y, noise, outputs):
    """The restricted likelihood, mean and variance under a constant trend, by the textbook."""
    design = np.tile(np.eye(outputs), (len(matrix) // outputs, 1))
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


def log_noise_posterior(matrix, y, outputs, prior):
    """The posterior mean and standard deviation of the log noise, by quadrature."""
    logs = np.linspace(-3, 5, 81)
    likelihood = np.array([kriging(matrix, y, noise, outputs)[0] for noise in np.exp(logs)])
    mass = softmax(likelihood - ((logs - prior.loc) / prior.scale) ** 2 / 2)
    mean = mass @ logs
    return mean, np.sqrt(mass @ (logs - mean) ** 2)


def maxmin_order(x):
    """The most central point first, and then always the farthest from those before it."""
    order = [np.argmin(abs(x - x.mean()))]
    while len(order) < len(x):
        order.append(np.argmax(abs(x[:, None] - x[order]).min(axis=1)))
    return np.array(order)


def vecchia_covariance(matrix, x, neighbors):
    """The covariance of the density that conditions each site on its nearest earlier ones."""
    rows, order = np.arange(len(matrix)).reshape(len(x), -1), maxmin_order(x)
    precision = np.zeros_like(matrix)
    for place, site in enumerate(order):
        earlier = order[:place]
        near = rows[earlier[np.argsort(abs(x[earlier] - x[site]))[:neighbors]]].ravel()
        # The conditional density is the joint density of the set over that of the neighbours.
        for members, sign in ((np.append(near, rows[site]), 1), (near, -1)):
            block = np.ix_(members, members)
            precision[block] += sign * np.linalg.inv(matrix[block])
    return np.linalg.inv(precision)


@pytest.mark.filterwarnings("ignore:.*(R-hat|ffective)")  # The chain is short.
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", KINDS)
def test_combination(kind, solver):
    kernel, matrix = KINDS[kind].kernel, KINDS[kind].matrix(SITES)

    def build():
        return jc.GaussianProcess(kernel, GRID, NOISE, trend="constant", solver=SOLVERS[solver]())

    if status(kind, solver) == "refused":
        with pytest.raises(ValueError, match=solver):
            build()
        return
    gp, outputs = build(), kernel.outputs or 1
    draws = np.asarray(gp.sample(jax.random.key(0), (4000,))).reshape(4000, -1)
    rows = SIZE * outputs
    expected = matrix[:rows, :rows] + NOISE * np.eye(rows)
    error = draws.T @ draws.conj() / len(draws) - expected
    assert abs(error).max() < 0.1 * abs(expected).max()  # Over four standard errors.

    y = draws[0] + 5
    if solver != "Toeplitz":
        y[[2, 11]] = np.nan
    log_likelihood, mean, variance = kriging(matrix, y, NOISE, outputs)
    y = y.reshape(gp.event_shape)
    value = gp.log_prob(y)
    # Whittle's likelihood is an approximation on the same scale.
    assert value == pytest.approx(log_likelihood, rel=0.1 if solver == "Whittle" else 1e-10)
    for got, wanted in zip(gp.condition(y).predict(NEW), (mean, variance), strict=True):
        np.testing.assert_allclose(np.ravel(got), wanted, rtol=1e-8)

    fit = jc.fit(gp, y, method="reml")
    assert fit.log_likelihood > value
    assert fit.model.log_prob(y) == pytest.approx(fit.log_likelihood)

    # Tripled data call for far more noise than the prior expects. The posterior lies between the
    # two, so a sampler that ignored either would miss it.
    prior = dist.LogNormal(0.0, 0.4)
    centre, sd = log_noise_posterior(matrix, 3 * y.ravel(), outputs, prior)
    assert centre - prior.loc > 3 * sd
    posterior = jc.sample_posterior(
        jax.random.key(1), gp, 3 * y, {"noise": prior}, 50, 200, 1, progress=False
    )
    logs = np.log(posterior.samples["noise"])
    # About four standard errors each, at an effective sample size of 70.
    assert np.mean(logs) == pytest.approx(centre, abs=0.5 * sd)
    assert np.std(logs) == pytest.approx(sd, rel=0.35)


@pytest.mark.parametrize("kind", KINDS)
def test_vecchia_with_two_neighbours_follows_its_definition(kind):
    (kernel, _, coordinates), rng = KINDS[kind], np.random.default_rng(0)
    # Irregular sites leave no ties. On so few, the solver's approximate max-min order is exact.
    sites, outputs = rng.uniform(0, 6, 10), kernel.outputs or 1
    solver = jc.solvers.Vecchia(sites, neighbors=2)
    gp = jc.GaussianProcess(kernel, sites, NOISE, trend="constant", solver=solver)
    y = 5 + rng.normal(size=(len(sites), outputs))
    if kernel.complex_valued:
        y = y + 1j * rng.normal(size=y.shape)
    y[0] = np.nan

    seen, values = sites[1:], y[1:].ravel()
    exact = KINDS[kind].matrix(seen) + NOISE * np.eye(len(values))
    implied = vecchia_covariance(exact, coordinates(seen), neighbors=2)
    expected = kriging(implied, values, 0, outputs)[0]
    assert expected != pytest.approx(kriging(exact, values, 0, outputs)[0], rel=1e-6)
    assert gp.log_prob(y.reshape(gp.event_shape)) == pytest.approx(expected, rel=1e-10)


def test_the_manual_shows_this_table():
    page = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text()
    assert "| Kernel | " + " | ".join(f"`{solver}`" for solver in SOLVERS) + " |" in page
    for kind in KINDS:
        assert (
            f"| {kind} | " + " | ".join(status(kind, solver) for solver in SOLVERS) + " |" in page
        )
