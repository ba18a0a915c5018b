"""Solvers written by a user, with public names only, against NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcov as jc
from jaxcov.kernels import Exponential, FrequencyShifted
from jaxcov.solvers import Dense, Factorisation, Solver, Toeplitz

RNG = np.random.default_rng(0)
T, NEW = np.sort(RNG.uniform(0, 10, 14)), np.array([0.7, 4.4, 11.0])
REAL, IMAGINARY = RNG.normal(size=(2, 2, 14)) + np.sin(T) + T / 3
SEEN = ~np.isin(np.arange(14), [2, 9])
KEY = jax.random.key(0)


class Inverse(Factorisation):
    matrix: jax.Array

    def solve(self, columns):
        return jnp.linalg.solve(self.matrix, columns)

    def log_determinant(self):
        return jnp.linalg.slogdet(self.matrix)[1]


class ByElimination(Solver):
    def factorise(self, covariance, observed=None):
        return Inverse(covariance.matrix(observed))


def process(lengthscale=2.0, spin=0.0):
    kernel = Exponential(lengthscale=lengthscale)
    kernel = FrequencyShifted(kernel, spin) if spin else kernel
    return jc.GaussianProcess(kernel, T, noise=0.2, trend="linear", solver=ByElimination())


def gram(a, b, lengthscale=2.0, spin=0.0):
    lag = a[:, None] - b
    return np.exp(-abs(lag) / lengthscale) * (np.exp(1j * spin * lag) if spin else 1)


def bordered(t, lengthscale=2.0, spin=0.0):
    """The matrix of the universal kriging equations, with a linear trend."""
    design, matrix = np.vander(t, 2), gram(t, t, lengthscale, spin) + 0.2 * np.eye(len(t))
    return np.block([[matrix, design], [design.T, np.zeros((2, 2))]])


def restricted_log_likelihood(y, lengthscale=2.0, spin=0.0):
    system, y, parts = bordered(T[SEEN], lengthscale, spin), y[:, SEEN], 2 if spin else 1
    quadratic = np.einsum("ri,ij,rj->r", y.conj(), np.linalg.inv(system)[:-2, :-2], y).real
    constant = (SEEN.sum() - 2) * np.log(2 * np.pi / parts)
    return -parts / 2 * (constant + np.linalg.slogdet(system)[1] + quadratic)


def kriging(t, y, new, spin):
    right = np.vstack([gram(t, new, spin=spin), np.vander(new, 2).T])
    weights = np.linalg.solve(bordered(t, spin=spin), right)
    return y @ weights[:-2].conj(), gram(new, new, spin=spin) - right.conj().T @ weights


@pytest.mark.parametrize("spin", [0.0, 1.3], ids=["real", "complex"])
def test_solve_and_log_determinant_give_everything(spin):
    y = np.where(SEEN, REAL + 1j * IMAGINARY if spin else REAL, np.nan)
    offsets = np.array([-0.3, 0.1, 0.2])

    @jax.jit
    def results(lengthscale, y):
        given = process(lengthscale, spin).condition(y)
        slopes = jax.jacrev(lambda scale: process(scale, spin).log_prob(y))(lengthscale)
        block = given.predict(NEW[:1], block=offsets[:, None])
        value = process(lengthscale, spin).log_prob(y)
        return value, slopes, given.predict(NEW), block, given.leave_one_out()

    value, slopes, point, block, left_out = results(2.0, y)
    assert_allclose(value, restricted_log_likelihood(y, spin=spin), rtol=1e-11)
    above, below = (restricted_log_likelihood(y, 2 + step, spin) for step in (1e-5, -1e-5))
    assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-6)

    means, errors = kriging(T[SEEN], y[:, SEEN], NEW, spin)
    assert_allclose(point[0], means, rtol=1e-10)
    assert_allclose(point[1][0], np.diag(errors).real, rtol=1e-10)
    means, errors = kriging(T[SEEN], y[:, SEEN], NEW[0] + offsets, spin)
    assert_allclose(block[0][:, 0], means.mean(axis=1), rtol=1e-10)
    assert_allclose(block[1], errors.mean().real, rtol=1e-10)

    assert np.isnan(left_out[0][:, ~SEEN]).all()
    for site in np.flatnonzero(SEEN):
        others = SEEN & (np.arange(14) != site)
        means, errors = kriging(T[others], y[:, others], T[[site]], spin)
        assert_allclose(left_out[0][:, site], means[:, 0], rtol=1e-10)
        assert_allclose(left_out[1][:, site], errors[0, 0].real + 0.2, rtol=1e-10)


def test_draws_have_the_prior_and_the_conditional_covariance():
    # The standard error of a covariance of about 1 from 40,000 draws is under 0.01.
    draws = process().sample(KEY, 40_000)
    assert_allclose(np.cov(draws.T), gram(T, T) + 0.2 * np.eye(14), atol=0.04)
    draws = process().condition(REAL[0]).sample(KEY, NEW, 40_000)
    means, errors = kriging(T, REAL[0], NEW, 0.0)
    assert_allclose(draws.mean(axis=0), means, atol=0.03)
    assert_allclose(np.cov(draws.T), errors, atol=0.04)


def test_fit_finds_the_optimum_of_the_numpy_likelihood():
    y = np.where(SEEN, REAL, np.nan)
    fit = jc.fit(process(), y, fixed=["noise", "kernel.variance"], method="reml")
    best = optimize.minimize_scalar(
        lambda scale: -restricted_log_likelihood(y, scale).sum(), bounds=(0.01, 20)
    )
    assert_allclose(fit.params["kernel.lengthscale"], best.x, rtol=1e-3)
    assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-8)


@pytest.mark.parametrize("solver", [Dense(), Toeplitz()], ids=["dense", "toeplitz"])
def test_users_can_solve(solver):
    t = np.arange(14.0)
    gp = jc.GaussianProcess(Exponential(lengthscale=2.0), t, noise=0.2, solver=solver)
    matrix, factorisation = gram(t, t) + 0.2 * np.eye(14), gp.solver.factorise(gp.covariance)
    for columns in (REAL[0].tolist(), (REAL + 1j * IMAGINARY).T):
        assert_allclose(factorisation.solve(columns), np.linalg.solve(matrix, columns), rtol=1e-10)
    assert_allclose(factorisation.log_determinant(), np.linalg.slogdet(matrix)[1], rtol=1e-12)
    with pytest.raises(ValueError, match=r"columns must have shape \(14,\)"):
        factorisation.solve(np.ones(13))


def test_what_cannot_be_factorised_is_refused():
    class Untyped(Solver):
        def factorise(self, covariance, observed=None):
            return eqx.nn.Identity()

    regular = jc.GaussianProcess(Exponential(), jc.Grid(14)).covariance
    with pytest.raises(ValueError, match="1-D Grid"):
        Toeplitz().factorise(process().covariance)
    with pytest.raises(ValueError, match="observed=None"):
        Toeplitz().factorise(regular, SEEN)
    with pytest.raises(NotImplementedError, match="Whittle solver has no factorisation"):
        jc.solvers.Whittle().factorise(regular)
    with pytest.raises(TypeError, match="must return a Factorisation, got Identity"):
        jc.GaussianProcess(Exponential(), T, solver=Untyped()).log_prob(REAL)


def test_a_solver_written_for_the_first_release_still_works():
    from jaxcov.solvers.base import Solver, Terms

    class Independent(Solver):
        exact = False
        handles_missing = False

        def terms(self, covariance, data):
            variances = covariance.kernel.diag(covariance.points) + covariance.noise_by_row
            weighted, p = data.columns / variances[:, None], data.design.shape[1]
            return Terms.of(data.count, jnp.log(variances).sum(), data.columns, weighted, p)

        def predictor(self, covariance, data):
            return Dense().predictor(covariance, data)

        def sample(self, key, covariance, draws):
            return jnp.ones((covariance.size, draws))

    gp = jc.GaussianProcess(Exponential(), [0.0, 1.0], solver=Independent())
    assert_allclose(gp.log_prob([1.0, 2.0]), -np.log(2 * np.pi) - 2.5)
    assert_allclose(gp.condition([1.0, 2.0]).predict(2.0)[0], 2 / np.e)
    with pytest.raises(ValueError, match=r"missing.*Independent"):
        gp.log_prob([1.0, np.nan])
    with pytest.raises(ValueError, match="normalised density"):
        jc.StudentTProcess(Exponential(), [0.0, 1.0], 5.0, solver=Independent())
    large = jc.GaussianProcess(Exponential(), jc.Grid(5000), solver=Independent())
    assert (large.sample(KEY) == 1).all()
