"""The Kronecker solver against NumPy and Dense, on sites whose eigenvalues repeat."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.solvers import Dense, Kronecker

# The corners of a square: its symmetry makes two eigenvalues of any isotropic kernel equal.
SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
DAYS = np.array([0.0, 1.0, 2.5, 3.0, 5.0])
X = jc.ProductGrid(SQUARE, DAYS)
RNG = np.random.default_rng(0)


def separable(lengthscale=1.3, duration=2.0, variance=1.5):
    space = K.Exponential(variance=variance, lengthscale=lengthscale)
    return K.OnAxes(space, (0, 1)) * K.OnAxes(K.Exponential(lengthscale=duration), 2)


def matrix(points, lengthscale=1.3, duration=2.0):
    lags = points[:, None] - points
    return 1.5 * np.exp(
        -np.hypot(lags[..., 0], lags[..., 1]) / lengthscale - abs(lags[..., 2]) / duration
    )


def with_gaps(shape, share=0.2):
    return np.where(RNG.uniform(size=shape) < share, np.nan, RNG.normal(size=shape))


def assert_same(ours, theirs, tolerance=1e-9):
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert_allclose(one, other, rtol=tolerance, atol=tolerance)


@jax.jit
def traced_log_prob(lengthscale, duration, noise, y):
    return jc.GaussianProcess(separable(lengthscale, duration), X, noise).log_prob(y)


@given(st.floats(0.01, 30), st.floats(0.01, 30), st.floats(0, 2), st.integers(0, 2**20 - 2))
def test_the_likelihood_is_that_of_the_observed_values(lengthscale, duration, noise, gaps):
    seen = (gaps >> np.arange(20)) % 2 == 0
    y = np.where(seen, np.sin(np.arange(20.0)), np.nan)
    covariance = (matrix(X.points, lengthscale, duration) + noise * np.eye(20))[np.ix_(seen, seen)]
    expected = multivariate_normal(cov=covariance).logpdf(y[seen])
    found = traced_log_prob(lengthscale, duration, noise, y.reshape(X.shape))
    assert found == pytest.approx(expected, rel=1e-9)


def test_two_derivatives_at_repeated_eigenvalues_with_outputs_and_gaps():
    # The derivative in one lengthscale splits the equal eigenvalues. Replicates with their own gaps
    # run in a scan, the outputs begin as equals, and the data are a parameter too.
    y = with_gaps((2, *X.shape, 2))

    def log_prob(theta, solver):
        mixing = jnp.array([[1.0, theta[3]], [theta[3], 1.0]])
        kernel = Coregionalized(separable(theta[:2], theta[2]), mixing)
        gp = jc.GaussianProcess(kernel, X, theta[4:6], theta[6], solver=solver)
        return gp.log_prob(y).sum()

    def derivatives(theta, solver):
        def gradient(theta):
            value, slope = jax.value_and_grad(log_prob)(theta, solver)
            return slope, (value, slope)

        return jax.jacfwd(gradient, has_aux=True)(theta)

    ours, theirs = (jax.jit(lambda t, s=s: derivatives(t, s)) for s in (Kronecker(), Dense()))
    for theta in ([1.3, 1.3, 2.0, 0.0, 0.2, 0.2, 0.1], [1.3, 0.7, 1e-3, 0.6, 0.0, 0.3, 0.1]):
        assert_same(ours(np.array(theta)), theirs(np.array(theta)))


def test_a_third_derivative_is_not_a_wrong_number():
    def log_determinant(noise):
        covariance = jc.GaussianProcess(separable(), X, noise).covariance
        return Kronecker().factorise(covariance).log_determinant()

    assert not np.isfinite(jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(log_determinant))))(0.1))


MODELS = {
    "outputs": (Coregionalized(separable(), [[1.0, -2.0], [-2.0, 4.0]]), X, [0.1, 0.4]),
    "three axes, complex": (
        2.0
        * K.OnAxes(K.SquaredExponential(lengthscale=[1.0, 2.0]), (1, 0))
        * K.OnAxes(K.FrequencyShifted(K.Exponential(), 0.7) + K.Constant(), 2),
        jc.ProductGrid(jc.Grid((3, 2)), DAYS),
        0.2,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_prediction_is_that_of_dense(name):
    kernel, sites, noise = MODELS[name]
    y = with_gaps(sites.shape + kernel.output_shape) * (1 + 2j if kernel.complex_valued else 1)
    scattered = RNG.uniform(0, 2, (7, 3))
    product = jc.ProductGrid(scattered[:3, :1], [0.5], [1.0, 6.0])

    def results(solver):
        gp = jc.GaussianProcess(kernel, sites, noise, trend="linear", solver=solver)
        given = gp.condition(y)
        return type(gp.solver), [
            gp.log_prob(y),
            given.predict(product),
            given.predict(scattered, term=0),
            given.predict(scattered, full_cov=True),
            given.leave_one_out(),
        ]

    (default, ours), (_, theirs) = results(None), results(Dense())
    assert default is Kronecker
    assert ours[1][0].shape == (3, 1, 2, *kernel.output_shape)
    assert_same(ours, theirs)


def test_predictions_are_differentiable_with_traced_gaps():
    y, new = with_gaps(X.shape), jc.ProductGrid([[0.2, 0.6]], [1.5, 6.0])

    def summary(lengthscale, y, solver):
        given = jc.GaussianProcess(separable(lengthscale), X, 0.1, solver=solver).condition(y)
        return sum(jnp.nansum(x) for x in (*given.predict(new), given.leave_one_out()[1]))

    slope = jax.jit(jax.value_and_grad(summary))
    assert_same(*(slope(np.full(2, 1.3), y, solver) for solver in (Kronecker(), Dense())))


def test_draws_have_the_covariance_of_the_model():
    gp, y = jc.GaussianProcess(separable(), X, noise=0.3), with_gaps(X.shape)
    draws = np.reshape(gp.sample(jax.random.key(0), 20_000), (-1, 20))
    assert_allclose(np.cov(draws.T), matrix(X.points) + 0.3 * np.eye(20), atol=0.06)

    new = jc.ProductGrid(np.r_[SQUARE[:1], RNG.uniform(size=(35, 2))], np.linspace(0, 6, 31))
    draws = np.reshape(gp.condition(y).sample(jax.random.key(1), new, 3000), (3000, -1))[:, ::37]
    seen = ~np.isnan(y.ravel())
    joint, count = matrix(np.r_[X.points[seen], new.points[::37]]), seen.sum()
    weights = np.linalg.solve(joint[:count, :count] + 0.3 * np.eye(count), joint[:count, count:])
    assert_allclose(draws.mean(axis=0), y.ravel()[seen] @ weights, atol=0.08)
    assert_allclose(
        np.cov(draws.T), joint[count:, count:] - joint[count:, :count] @ weights, atol=0.12
    )


def test_nothing_forms_the_full_matrix():
    sites = jc.ProductGrid(RNG.uniform(size=(300, 2)), jc.Grid(400))

    def everything(lengthscale, y, key):
        gp = jc.GaussianProcess(separable(lengthscale), sites, 0.1, trend="constant")
        given, slope = gp.condition(y), jax.grad(lambda y: gp.log_prob(y))(y)
        new = given.predict(sites), given.sample(key, sites), given.predict(sites.points[::997])
        return slope, new, given.leave_one_out(), gp.sample(key)

    def largest(jaxpr):
        inner = [largest(each) for each in jax.extend.core.subjaxprs(jaxpr)]
        return max([0, *inner, *(x.aval.size for step in jaxpr.eqns for x in step.outvars)])

    program = jax.make_jaxpr(everything)(1.0, np.zeros(sites.shape), jax.random.key(0))
    assert sites.size < largest(program.jaxpr) < 20 * sites.size


def test_float32_and_export(float32):
    y = with_gaps(X.shape).astype(np.float32)
    slope = jax.jit(jax.value_and_grad(traced_log_prob, (0, 1, 2)))
    exported = jax.export.export(slope, platforms=("cuda", "tpu"))(1.3, 2.0, 0.1, y)
    assert "callback" not in exported.mlir_module()
    seen = ~np.isnan(y.ravel())
    covariance = (matrix(X.points) + 0.1 * np.eye(20))[np.ix_(seen, seen)]
    value = traced_log_prob(1.3, 2.0, 0.1, y)
    assert value.dtype == np.float32
    assert value == pytest.approx(multivariate_normal(cov=covariance).logpdf(y.ravel()[seen]), 1e-5)


def test_the_ozone_network():
    # The density with gaps is from SciPy's Cholesky factor of all 13,122 observed values.
    table = np.loadtxt(Path(__file__).parents[1] / "reference/ozone.csv", delimiter=",", skiprows=1)
    stations, y = (table[:, :2] - [-88, 41]) * [85, 111], table[:, 2:]
    complete = ~np.isnan(y).any(axis=1)
    sites = jc.ProductGrid(stations[complete], jc.Grid(89))
    fit = jc.fit(jc.GaussianProcess(separable(1, 1, 1), sites, 1.0, trend="constant"), y[complete])
    assert fit.log_likelihood == pytest.approx(-21401.8746, abs=1e-4)
    assert_allclose(list(fit.params.values()), [477.59, 362.75, 1, 3.895, 21.689], rtol=1e-4)
    kernel, sites = separable(362.75, 3.895, 477.59), jc.ProductGrid(stations, jc.Grid(89))
    value = jc.GaussianProcess(kernel, sites, 21.689, 42.45).log_prob(y)
    assert value == pytest.approx(-46715.40984812894, abs=1e-8)


def test_too_many_gaps():
    y = np.where(np.arange(20).reshape(X.shape) < 3, np.nan, 1.0)
    gp = jc.GaussianProcess(separable(), X, 0.1, solver=Kronecker(max_gaps=2))
    with pytest.raises(ValueError, match=r"3 missing.*limit of 2.*Vecchia"):
        gp.log_prob(y)
    assert jax.jit(gp.log_prob)(y) == -np.inf
    large = jc.GaussianProcess(
        separable(), jc.ProductGrid(RNG.uniform(size=(500, 2)), jc.Grid(999))
    )
    with pytest.raises(ValueError, match="Vecchia"):
        large.log_prob(with_gaps(large.event_shape))


@pytest.mark.parametrize(
    ("kernel", "sites", "noise", "message"),
    [
        (separable(), X.points, 0.1, "sites on a ProductGrid"),
        (separable(), X, np.ones(X.shape), "one per site"),
        (separable() + separable(), X, 0.1, "separate axes"),
        (K.Gneiting(K.Exponential()), X, 0.1, "separate axes"),
        (K.OnAxes(K.Exponential(), 0) * K.OnAxes(K.Exponential(), (1, 2)), X, 0.1, "separate axes"),
    ],
)
def test_other_models_are_refused_and_default_to_dense(kernel, sites, noise, message):
    assert type(jc.GaussianProcess(kernel, sites, noise).solver) is Dense
    with pytest.raises(ValueError, match=f"Kronecker solver needs.*{message}"):
        jc.GaussianProcess(kernel, sites, noise, solver=Kronecker())


def test_a_product_grid_is_its_points_for_other_solvers():
    y, nested = with_gaps(X.shape), jc.ProductGrid(jc.ProductGrid([0, 1], jc.Grid(2)), DAYS)
    assert_allclose(nested.points[:, [1, 0, 2]], X.points)
    expected = traced_log_prob(1.3, 2.0, 0.1, y)
    gp = jc.GaussianProcess(separable(), X, 0.1, solver=jc.solvers.Vecchia(X, neighbors=19))
    assert gp.log_prob(y) == pytest.approx(expected)
    assert gp.X.shape == X.shape
    assert_allclose(gp.X.points, X.points)
    regular = jc.ProductGrid([0.0, 0.5, 1.0], jc.Grid((2, 4)))
    gp = jc.GaussianProcess(separable(), regular, solver=jc.solvers.Whittle())
    assert jc.Grid((3, 2, 4), (0.5, 1, 1)) == gp.X
    with pytest.raises(ValueError, match=r"factors\[1\] must be finite"):
        jc.ProductGrid(SQUARE, [0.0, np.nan])
