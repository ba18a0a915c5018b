"""The global search, against SciPy's local searches from the values that generated the data."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.signal import lombscargle
from scipy.stats import multivariate_normal

import jaxcov as jc
from jaxcov import kernels
from jaxcov.inference.mle.periodogram import Periodogram
from jaxcov.inference.mle.problem import Problem
from jaxcov.inference.mle.search import find_modes
from jaxcov.kernels import Exponential, Periodic, SquaredExponential, parameter
from jaxcov.processes.process import spec_of

# Uneven times in awkward units, far from the origin. The problems share their compilations.
T = 5e4 + np.sort(np.random.default_rng(0).uniform(0, 700, 90))
LAG = T[:, None] - T


def smooth(variance, lengthscale, lag=LAG):
    return variance * np.exp(-((lag / lengthscale) ** 2) / 2)


def cycle(variance, period, width, lag=LAG):
    return variance * np.exp(-2 * np.sin(np.pi * lag / period) ** 2 / width**2)


def simulate(matrix, noise, seed=0):
    factor = np.linalg.cholesky(matrix + noise * np.eye(len(matrix)))
    return factor @ np.random.default_rng(seed).normal(size=len(matrix))


def local_maximum(model, start, y):
    """The log-likelihood that SciPy reaches from `start`, whose last entry is the noise."""

    def loss(logarithms):
        *values, noise = np.exp(logarithms)
        factor = np.linalg.cholesky(model(*values) + (noise + 1e-10) * np.eye(len(y)))
        white = scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum()

    simplex = np.log(start) + 1e-3 * np.eye(len(start) + 1, len(start))
    options = {"initial_simplex": simplex, "fatol": 1e-6, "xatol": 1e-3}
    return -scipy.optimize.minimize(loss, np.log(start), method="Nelder-Mead", options=options).fun


def process(kernel, noise=0.1):
    return jc.GaussianProcess(kernel, T, noise)


TWO_SCALES = simulate(smooth(1, 90) + smooth(0.15, 9), 0.02)


@pytest.fixture(scope="module")
def two_scales():
    return jc.fit(process(SquaredExponential()), TWO_SCALES)


def test_both_optima_of_two_scales_are_listed_best_first(two_scales):
    expected = [local_maximum(smooth, start, TWO_SCALES) for start in ([1, 90, 0.2], [1, 12, 0.02])]
    assert abs(expected[0] - expected[1]) > 2
    found = [optimum.log_likelihood for optimum in two_scales.optima]
    assert_allclose(found, sorted(expected, reverse=True), atol=1e-4)
    assert two_scales.message == "Converged."
    variance, lengthscale, noise = two_scales.optima[1].params.values()
    density = multivariate_normal(cov=smooth(variance, lengthscale) + noise * np.eye(len(T)))
    assert density.logpdf(TWO_SCALES) == pytest.approx(found[1], abs=1e-8)


def test_given_starts_stay_in_their_basin_and_more_leave_it(two_scales):
    best, second = two_scales.optima
    gp = process(
        SquaredExponential(lengthscale=1.1 * second.params["lengthscale"]), second.params["noise"]
    )
    given, several = (jc.fit(gp, TWO_SCALES, starts=starts) for starts in ("given", 4))
    assert [o.log_likelihood for o in given.optima] == pytest.approx([second.log_likelihood])
    assert several.log_likelihood == pytest.approx(best.log_likelihood)


def test_a_close_rival_is_mentioned():
    y = simulate(smooth(1, 90) + smooth(0.15, 9), 0.06, seed=3)
    long, short = (local_maximum(smooth, start, y) for start in ([1, 90, 0.2], [1, 12, 0.05]))
    assert 0.1 < abs(long - short) < 2
    fit = jc.fit(process(SquaredExponential()), y)
    assert f"Another optimum is only {abs(long - short):.2g} lower" in fit.message


@pytest.mark.parametrize(
    ("period", "width"),
    [(37.0, 1.0), (61.0, 0.25), (5.3, 1.5)],
    ids=["smooth", "harmonics", "shorter than the mean gap"],
)
def test_an_unknown_period_is_found(period, width):
    y = simulate(cycle(1e4, period, width), 500)
    fit = jc.fit(process(Periodic()), y)
    assert fit.params["lengthscale"] == pytest.approx(period, rel=0.01)
    assert fit.log_likelihood > local_maximum(cycle, [1e4, period, width, 500], y) - 1e-4


def test_bounds_direct_the_search_to_a_weak_period():
    waves = [3 * np.cos(2 * np.pi * T / period) for period in (170, 95, 61, 47)]
    y = sum(waves) + 2.5 * np.cos(2 * np.pi * T / 8.3) + simulate(0 * LAG, 0.1)
    fit = jc.fit(process(Periodic()), y, bounds={"lengthscale": (6, 10)})
    assert fit.params["lengthscale"] == pytest.approx(8.3, rel=0.005)


def test_a_given_period_is_not_left():
    y = simulate(cycle(1e4, 11.0, 0.7), 500)
    fit = jc.fit(process(Periodic.from_period(11.0)), y, starts="given")
    assert fit.params["lengthscale"] == pytest.approx(11.0, rel=0.002)


def test_a_regular_record_gives_the_period_and_not_an_alias():
    t = np.arange(90.0)
    y = simulate(cycle(1, 12, 1, t[:, None] - t), 0.1)
    fit = jc.fit(
        jc.GaussianProcess(Periodic.from_period(12 / 13), t + 0.0, 0.1, solver=jc.solvers.Dense()),
        y,
    )
    assert fit.params["lengthscale"] == pytest.approx(12, rel=0.01)


def test_a_weak_cycle_is_found_under_a_trend():
    def model(variance, lengthscale, *others):
        return smooth(variance, lengthscale) + cycle(*others)

    truth = [30, 120, 0.1, 23, 1.2]
    y = simulate(model(*truth), 0.02)
    fit = jc.fit(process(SquaredExponential() + Periodic()), y)
    assert fit.params["terms.1.lengthscale"] == pytest.approx(23, rel=0.01)
    assert fit.log_likelihood > local_maximum(model, [*truth, 0.02], y) - 1e-4


def test_a_weak_cycle_is_found_beside_the_harmonics_of_a_strong_one():
    def model(*values):
        return cycle(*values[:3]) + cycle(*values[3:])

    truth = [2, 37, 0.6, 0.03, 23, 1.2]
    y = simulate(model(*truth), 0.005)
    fit = jc.fit(process(Periodic() + Periodic()), y)
    assert fit.log_likelihood > local_maximum(model, [*truth, 0.005], y) - 1e-4


class Ringing(kernels.Kernel):
    """Neither the frequency nor the damping time declares a unit."""

    variance: float = parameter(default=1.0, unit="variance")
    pitch: float = parameter(default=1.0)
    memory: float = parameter(default=1.0)

    def evaluate(self, x1, x2):
        lag = jnp.abs(x1[0] - x2[0])
        return self.variance * jnp.exp(-lag / self.memory) * jnp.cos(2 * jnp.pi * self.pitch * lag)


class Rippling(kernels.Radial):
    """The lengthscale sets the period, and at the default damping nothing oscillates."""

    damping: float = parameter(default=2.0)

    def correlation(self, r):
        return jnp.exp(-self.damping * r) * jnp.cos(r)


@pytest.mark.parametrize("kernel", [Ringing(), Rippling()], ids=lambda k: type(k).__name__)
def test_the_oscillation_of_a_users_kernel_is_found(kernel):
    def model(variance, period, memory):
        return variance * np.exp(-np.abs(LAG) / memory) * np.cos(2 * np.pi * LAG / period)

    y = simulate(model(1, 13, 600), 0.05)
    fit = jc.fit(process(kernel), y)
    assert fit.log_likelihood == pytest.approx(
        local_maximum(model, [1, 13, 600, 0.05], y), abs=1e-3
    )


class ChangePoint(kernels.Kernel):
    """Two independent levels, joined by a ramp."""

    variance: float = parameter(default=1.0, unit="variance")
    time: float = parameter(kernels.Interval(), 0.0, unit="length")

    def evaluate(self, x1, x2):
        a, b = (jnp.tanh((x[0] - self.time) / 20) for x in (x1, x2))
        return self.variance * (1 + a * b)


def test_a_position_is_sought_among_the_sites():
    y = np.tanh((T - 50_230) / 20) + simulate(0 * LAG, 0.01)
    assert jc.fit(process(ChangePoint()), y).params["time"] == pytest.approx(50_230, abs=5)


def test_an_irrelevant_input_is_a_converged_fit():
    X = np.c_[np.repeat(T[::2], 2), np.tile([0.0, 1.0], 45)]
    y = np.repeat(simulate(smooth(1, 30)[::2, ::2], 0.05), 2)  # The second input changes nothing.
    fit = jc.fit(jc.GaussianProcess(Exponential(lengthscale=[1.0, 1.0]), X, 0.1), y, fixed="noise")
    assert (fit.converged, fit.at_limit) == (True, ("kernel.lengthscale[1]",))
    assert "kernel.lengthscale[1] grows without limit" in fit.message
    assert np.isnan(fit.stderr["lengthscale"]).tolist() == [False, True]


def test_a_smooth_limit_is_a_converged_fit():
    y = np.sin(T / 40) + 0.05 * np.random.default_rng(0).normal(size=len(T))
    fit = jc.fit(process(kernels.RationalQuadratic()), y)
    assert (fit.converged, fit.at_limit) == (True, ("kernel.alpha",))
    assert "kernel.alpha grows without limit" in fit.message
    assert fit.log_likelihood == pytest.approx(local_maximum(smooth, [1, 80, 0.003], y), abs=1e-4)


def test_many_series_get_the_search_of_fit():
    periods = [37.0, 9.1, 140.0]
    ys = [simulate(cycle(1, period, 0.8), 0.05) for period in periods]
    fits = jc.fit_many(process(Periodic()), ys)
    assert_allclose(fits.params["lengthscale"], periods, rtol=0.01)
    assert fits[0].log_likelihood == pytest.approx(
        jc.fit(process(Periodic()), ys[0]).log_likelihood
    )


def test_many_series_adapt_their_neighbours_as_fit_does():
    X = np.random.default_rng(1).uniform(size=(150, 2))
    scaled = X / [1.0, 0.03]
    y = simulate(np.exp(-np.linalg.norm(scaled[:, None] - scaled, axis=-1)), 1e-6)
    gp = jc.GaussianProcess(Exponential(lengthscale=[1.0, 1.0]), X, solver=jc.solvers.Vecchia(X, 4))
    one, many = jc.fit(gp, y, starts="given"), jc.fit_many(gp, [y], starts="given")
    assert many[0].log_likelihood == pytest.approx(one.log_likelihood, abs=1e-6)
    unadapted = jc.GaussianProcess(one.model.kernel, X, solver=gp.solver).log_prob(y)
    assert one.log_likelihood != pytest.approx(float(unadapted), abs=1e-3)  # They did change.


def test_a_large_dense_problem_is_screened_on_a_subset(monkeypatch):
    for module in ("strategy", "surrogates"):
        monkeypatch.setattr(f"jaxcov.inference.mle.{module}.SUBSET_ROWS", 40)
    y = simulate(cycle(1, 37, 1), 0.05)
    fit = jc.fit(process(Periodic()), y)
    assert fit.log_likelihood == pytest.approx(local_maximum(cycle, [1, 37, 1, 0.05], y), abs=1e-4)


def test_a_prior_decides_between_modes(two_scales):
    spec, favoured = (
        spec_of(process(SquaredExponential())),
        two_scales.optima[1].params["lengthscale"],
    )

    def log_prior(flat):
        distance = np.log(flat[1] / favoured)
        return -20 * np.tanh(distance) ** 2, [
            0,
            -40 * np.tanh(distance) / np.cosh(distance) ** 2 / flat[1],
            0,
        ]

    objective = Problem.of(spec, "none", (), None, "ml", 100, "auto").objective
    modes = find_modes(objective, spec, TWO_SCALES[None], log_prior)
    assert modes[0].params["kernel.lengthscale"] == pytest.approx(favoured, rel=1e-3)
    assert modes[0].log_density == pytest.approx(two_scales.optima[1].log_likelihood, abs=1e-6)
    assert len(modes) == 2


def test_the_periodogram_peaks_where_scipys_does():
    y = np.cos(0.83 * T) + np.random.default_rng(0).normal(size=len(T)) / 2
    omega = np.linspace(0.01, 1.5, 20_000)
    expected = omega[lombscargle(T - T[0], y - y.mean(), omega).argmax()]
    found = Periodogram(T, y[None, :, None])
    assert found.peaks()[0] == pytest.approx(expected, abs=0.05 * 2 * np.pi / 700)
    assert found.rise_p_value() < 0.01 < Periodogram(T, TWO_SCALES[None, :, None]).rise_p_value()


@pytest.mark.parametrize("starts", ["best", 0, 2.5])
def test_bad_starts_are_named(starts):
    with pytest.raises((ValueError, TypeError), match=f"starts must be.*{starts}"):
        jc.fit(process(SquaredExponential()), TWO_SCALES, starts=starts)


def test_starts_of_a_student_t_process_are_not_ranked_by_a_gaussian_gain():
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 100, 60))
    # Replicates of very different sizes are where the two likelihoods disagree most.
    y = np.array([[1.0], [3.0], [0.3]]) * (np.sin(x) + 0.2 * rng.normal(size=60))
    fit = jc.fit(jc.StudentTProcess(jc.kernels.Periodic(), x, 5.0, noise=0.1), y, fixed="df")
    assert fit.params["lengthscale"] == pytest.approx(2 * np.pi, rel=0.01)
