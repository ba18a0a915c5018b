"""The Mittag-Leffler and Student-t processes against series, quadrature and SciPy."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxcov as jc
from jaxcov.kernels import Exponential, White
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.processes.elliptical.mixing_draws import draw_log_mixing, draw_log_mixing_given
from jaxcov.special.mixing_integral import log_mixing_integral

X, Y = np.array([0.0, 0.7, 2.0]), np.array([1.0, -1.5, 0.5])
K = np.exp(-abs(X[:, None] - X)) + 0.1 * np.eye(3)
KEY = jax.random.key(0)


def series(alpha, beta, k, log_y):
    """`log E[U^-k exp(-y / U)]` as the sum of its residues, for half an odd `k`."""
    y, total = mp.exp(log_y), 0
    for j in range(60 + 4 * int(y + k)):
        own = mp.gamma(k - 1 - j) * y ** (1 + j - k) * mp.rgamma(beta - alpha * (j + 1))
        other = y**j * mp.gamma(1 - j - k) * mp.rgamma(beta - alpha * (j + k))
        total += (-1) ** j * (own + other) / mp.factorial(j)
    return mp.log(mp.gamma(beta) * total)


def half_normal_mean(function, k, y):
    """`log E[function(U) U^-k exp(-y / U)]` at alpha = 1/2, beta = 1, where U is half normal."""
    x = np.linspace(-30, 6, 200_001)
    u = np.exp(x)
    logs = (1 - k) * x - y / u - u**2 / 4
    return special.logsumexp(logs, b=function(u)) + math.log((x[1] - x[0]) / math.sqrt(math.pi))


@jax.jit
def with_slopes(alpha, beta, k, log_y):
    return jax.value_and_grad(log_mixing_integral, (0, 1, 3))(alpha, beta, k, log_y)


@pytest.mark.parametrize(
    ("alpha", "beta"),
    [(0.6, 1.4), (0.05, 0.05), (0.3, 40.0), (0.9, 0.9), (1, 1.3), (0.9999, 1), (1 - 1e-12, 1)],
)
def test_integral_and_gradient_match_the_residue_series(alpha, beta):
    mean = math.exp(math.lgamma(beta) - math.lgamma(alpha + beta))
    for k, ratio in [(-0.5, 1), (0.5, 1e-6), (1.5, 1e-9), (2.5, 3), (40.5, 0.1), (40.5, 1.1)]:
        point = np.array([alpha, beta, k, math.log(ratio * abs(k) * mean)])
        value, slopes = with_slopes(*point)
        with mp.workdps(120):
            exact = [mp.mpf(x) for x in point]
            expected = series(*exact)
            moved = [
                [x + mp.mpf("1e-30") * (i == j) for j, x in enumerate(exact)] for i in (0, 1, 3)
            ]
            differences = [float((series(*p) - expected) * mp.mpf("1e30")) for p in moved]
        assert_allclose(value, float(expected), rtol=1e-12, atol=1e-12)
        assert_allclose(slopes[2], differences[2], rtol=1e-9, atol=1e-10)
        if beta > alpha or ratio > 1e-6:  # On the edge these grow as 1 / y.
            assert_allclose(slopes[:2], differences[:2], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("k", [1.0, 2.0, 2500.0, 1e5])
def test_integral_holds_for_any_number_of_observations(k):
    for y in k * np.array([1e-4, 0.3, 1.0, 8.0]):
        expected = half_normal_mean(np.ones_like, k, y)
        point = np.array([0.5, 1.0, k, math.log(y)])
        assert_allclose(with_slopes(*point)[0], expected, rtol=1e-11, atol=1e-11)


def test_gaussian_limit_is_exact_even_far_from_the_typical_norm():
    for k, y in [(0.5, 1e-20), (2500.0, 10.0), (2500.0, 2500.0), (2500.0, 1e6)]:
        with jax.debug_nans(True):
            value, slopes = with_slopes(*np.array([1.0, 1.0, k, math.log(y)]))
        assert_allclose([value, slopes[2]], -y, rtol=1e-13, atol=1e-15)
        assert np.isfinite(slopes).all()


def test_density_matches_the_check_values():
    # Independent coordinates with a squared norm of 2. Gaps give each replicate its own dimension.
    y = np.array([np.where(np.arange(10) < n, math.sqrt(2 / n), np.nan) for n in (1, 2, 3, 10)])
    y = np.vstack([y, 0 * y[:2]])
    field = jc.MittagLefflerProcess(White(), np.arange(10), 0.6, 1.4)
    density = np.exp(jax.jit(lambda field: field.log_prob(y))(field))
    expected = [0.1074179083513, 0.04069143451671, 0.01671502970568, 0.0003758683136869]
    assert_allclose(density[:4], expected, rtol=1e-11)
    at_zero = math.sqrt(0.8872638175031 / 2) * math.gamma(1.4) / math.gamma(1.1)
    assert_allclose(density[4:], [at_zero, np.inf], rtol=1e-11)


@jax.jit
def summaries(alpha, beta):
    field = jc.MittagLefflerProcess(Exponential(), X, alpha, beta, noise=0.1, trend="constant")
    given = field.condition(Y)
    return field.log_prob(Y), given.predict([1.0]), given.leave_one_out()


def test_process_is_gaussian_at_one_and_rescales_its_variances_elsewhere():
    gp = jc.GaussianProcess(Exponential(), X, noise=0.1, trend="constant")
    given = gp.condition(Y)
    gaussian = gp.log_prob(Y), given.predict([1.0]), given.leave_one_out()
    for got, expected in zip(*map(jax.tree.leaves, (summaries(1.0, 1.0), gaussian)), strict=True):
        assert_allclose(got, expected, rtol=1e-12)

    def factor(kept):
        # The constant is integrated out, so only the contrasts speak about U.
        contrasts = np.diff(np.eye(3)[kept], axis=0)
        z = contrasts @ Y
        norm = z @ np.linalg.solve(contrasts @ K @ contrasts.T, z)
        mean = 2 / math.sqrt(math.pi)
        first, zeroth = (
            half_normal_mean(f, len(z) / 2, mean * norm / 2) for f in (np.abs, np.ones_like)
        )
        return math.exp(first - zeroth) / mean

    _, (mean, variance), (_, left_out) = summaries(0.5, 1.0)
    assert_allclose(mean, gaussian[1][0], rtol=1e-12)
    assert_allclose(variance, gaussian[1][1] * factor([0, 1, 2]), rtol=1e-10)
    others = np.array([factor(kept) for kept in ([1, 2], [0, 2], [0, 1])])
    assert_allclose(left_out, gaussian[2][1] * others, rtol=1e-10)


@pytest.mark.parametrize(("alpha", "beta"), [(0.0, 1.0), (1.1, 2.0), (0.6, 0.5), (np.nan, 1.0)])
def test_bad_parameters_are_refused_or_give_no_probability(alpha, beta):
    with pytest.raises(ValueError, match="alpha"):
        jc.MittagLefflerProcess(Exponential(), X, alpha, beta)
    assert summaries(alpha, beta)[0] == -np.inf


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match=r"df must lie in \(2, inf\)"):
        jc.StudentTProcess(Exponential(), X, 2.0)
    with pytest.raises(ValueError, match="exact solver, got Whittle"):
        jc.StudentTProcess(Exponential(), jc.Grid(16), 5.0, solver=jc.solvers.Whittle())
    with pytest.raises(ValueError, match="omega has shape"):
        jc.StudentTProcess(Exponential(), X, 5.0).characteristic_function([1.0, 2.0])


OMEGA = np.outer([0.0, 0.3, 0.8, 2.0], [1.0, -0.5, 0.3, 0.2, -0.4, 0.6]).reshape(4, 3, 2)
MATRIX, MEAN = np.array([[1.0, -0.5], [-0.5, 2.0]]), np.array([0.5, -1.0])
DRAWS = 100_000


@jax.jit
def vector_field(alpha, beta):
    field = jc.MittagLefflerProcess(
        Coregionalized(Exponential(), MATRIX), X, alpha, beta, noise=[0.1, 0.2], mean=MEAN
    )
    return field.sample(KEY, (DRAWS,)), field.characteristic_function(OMEGA)


@pytest.mark.parametrize(("alpha", "beta"), [(0.6, 1.4), (0.4, 0.4), (1.0, 2.5), (1.0, 1.0)])
def test_samples_have_the_papers_characteristic_function(alpha, beta):
    samples, function = vector_field(alpha, beta)
    covariance = np.kron(K - 0.1 * np.eye(3), MATRIX) + np.diag([0.1, 0.2] * 3)
    omega = OMEGA.reshape(4, 6)
    arguments = special.poch(beta, alpha) / 2 * np.sum(omega @ covariance * omega, axis=1)
    with mp.workdps(60):
        a, b = mp.mpf(alpha), mp.mpf(beta)
        moduli = [
            float(mp.gamma(b) * sum(mp.mpf(-x) ** j * mp.rgamma(a * j + b) for j in range(400)))
            for x in arguments
        ]
    expected = moduli * np.exp(1j * omega @ np.tile(MEAN, 3))
    assert_allclose(function, expected, rtol=1e-11)
    observed = np.exp(1j * np.asarray(samples).reshape(DRAWS, 6) @ omega.T).mean(axis=0)
    assert_allclose(observed, expected, rtol=0, atol=4 / math.sqrt(DRAWS))


def test_draws_of_the_mixing_variable_have_the_right_derivatives():
    def mean_log(parameters):
        return draw_log_mixing(KEY, *parameters, (20_000,)).mean()

    value, slopes = jax.jit(jax.value_and_grad(mean_log))(jnp.array([0.6, 1.4]))
    # The mean of log U is psi(1) - alpha psi(beta); the tolerance is four standard errors.
    expected = [special.psi(1) - 0.6 * special.psi(1.4), -special.psi(1.4), -0.6 * 1.0253566]
    assert_allclose([value, *slopes], expected, atol=0.04)


@jax.jit
def draws_given(alpha, beta, k, y):
    return jnp.exp(draw_log_mixing_given(KEY, alpha, beta, k[None], jnp.log(y)[None], DRAWS))[:, 0]


@pytest.mark.parametrize(
    ("alpha", "beta", "k", "y"),
    [(0.5, 1.0, 0.5, 0.1), (0.5, 1.0, 200.0, 900.0), (1.0, 1.05, 1.5, 0.6), (1.0, 3.0, 10.0, 14.0)],
)
def test_draws_given_data_follow_the_posterior(alpha, beta, k, y):
    def integral(power):
        if alpha < 1:
            return half_normal_mean(lambda u: u**power, k, y)
        weight = {"weight": "alg", "wvar": (0, beta - 2), "epsabs": 0}
        return math.log(
            integrate.quad(lambda u: u ** (power - k) * np.exp(-y / u), 1e-4, 1, **weight)[0]
        )

    draws = np.asarray(draws_given(*np.array([alpha, beta, k, y])))
    for power in (-0.5, 1, 2):
        values, expected = draws**power, math.exp(integral(power) - integral(0))
        assert abs(values.mean() - expected) < 4 * values.std() / math.sqrt(DRAWS)


def test_fit_recovers_the_parameters_from_replicates():
    sites = jc.Grid(30)
    truth = jc.MittagLefflerProcess(Exponential(variance=2.0, lengthscale=3.0), sites, 0.6, 0.8)
    start = jc.MittagLefflerProcess(Exponential(), sites, 0.3, 2.0)
    fit = jc.fit(start, truth.sample(KEY, (300,)))
    assert fit.converged
    for name, value in {"variance": 2.0, "lengthscale": 3.0, "alpha": 0.6, "beta": 0.8}.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < value


def test_second_derivatives_match_differences_of_the_gradient():
    def gradient(p):
        slopes = jax.grad(lambda p: log_mixing_integral(p[0], p[1], 4.0, p[2]))(p)
        return slopes, slopes

    program, point = jax.jit(jax.jacfwd(gradient, has_aux=True)), np.array([0.6, 1.4, 1.0])
    moved = [(program(point + h)[1] - program(point - h)[1]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(program(point)[0], moved, rtol=1e-7)


def test_float32_and_export(float32):
    def everything(alpha):
        field = jc.MittagLefflerProcess(White(), [0.0, 1.0], alpha, 1.4)
        given = field.condition(np.ones(2))
        return field.log_prob(np.ones(2)), field.sample(KEY), given.sample(KEY, [2.0], (4000,))

    density, prior, draws = jax.jit(everything)(0.6)
    assert density.dtype == prior.dtype == draws.dtype == np.float32
    assert_allclose(np.exp(density), 0.04069143451671, rtol=1e-4)
    # Given two coordinates, the variance of a third is 1.1933 by the residue series.
    assert abs(np.var(draws) - 1.1933) < 0.15
    exported = jax.export.export(jax.jit(everything), platforms=("cuda", "tpu"))(0.6)
    assert "callback" not in exported.mlir_module()


def test_student_t_matches_scipy():
    field = jc.StudentTProcess(Exponential(), X, 5.0, noise=0.1)
    joint, marginal = (stats.multivariate_t(shape=0.6 * K[:n, :n], df=5) for n in (3, 2))
    assert_allclose(field.log_prob(Y), joint.logpdf(Y), rtol=1e-13)

    def moment(function):
        total = integrate.quad(lambda z: function(z) * joint.pdf([*Y[:2], z]), -np.inf, np.inf)[0]
        return total / marginal.pdf(Y[:2])

    mean = moment(lambda z: z)
    variance = moment(lambda z: (z - mean) ** 2)
    assert_allclose(np.array(field.condition(Y).leave_one_out())[:, 2], [mean, variance], rtol=1e-7)
    given = field.condition([*Y[:2], np.nan])
    draws = given.sample(KEY, X[2:], (20_000,), include_noise=True)[:, 0]
    assert stats.kstest(draws, stats.t(7, mean, math.sqrt(variance * 5 / 7)).cdf).pvalue > 0.01

    spread = math.sqrt(0.6 * Y @ K @ Y)
    assert stats.kstest(field.sample(KEY, (20_000,)) @ Y, stats.t(5, 0, spread).cdf).pvalue > 0.01
    x = math.sqrt(5) * spread
    expected = [(1 + x + x * x / 3) * math.exp(-x), 1]
    assert_allclose(field.characteristic_function([Y, 0 * Y]), expected, rtol=1e-12)


def test_complex_values_are_pairs_of_real_ones():
    z = Y + 1j * Y[::-1]
    field = jc.StudentTProcess(Exponential(), X, 5.0, noise=0.1, complex_valued=True)
    pairs = stats.multivariate_t(shape=0.6 * np.kron(np.eye(2), K / 2), df=5)
    assert_allclose(field.log_prob(z), pairs.logpdf([*z.real, *z.imag]), rtol=1e-13)
    x = math.sqrt(3 * (z.conj() @ K @ z).real / 2)
    assert_allclose(
        field.characteristic_function(z), (1 + x + x * x / 3) * math.exp(-x), rtol=1e-12
    )
