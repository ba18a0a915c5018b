"""Each adapter in its real host: the likelihood, and the host's optimiser on `nu`."""

import pickle
import sys

import gpjax as gpx
import jax
import numpy as np
import paramax
import pytest
import scipy.optimize
import scipy.stats
import tinygp
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import jaxcov as jc
from jaxcov import interop, kernels
from jaxcov.core.parameters import is_valid

NOISE = 0.01
RNG = np.random.default_rng(3)
X = RNG.uniform(0, 4, (60, 2))
COVARIANCE = sk.Matern(1.5, nu=1.1)(X) + NOISE * np.eye(len(X))
Y = np.linalg.cholesky(COVARIANCE) @ RNG.normal(size=len(X))
LOG_LIKELIHOOD = scipy.stats.multivariate_normal(cov=COVARIANCE).logpdf(Y)
TRUE = kernels.Matern(lengthscale=1.5, nu=1.1)
START = kernels.Matern(nu=2.5)


@pytest.fixture(scope="module")
def ours():
    return jc.fit(jc.GaussianProcess(START, X, noise=NOISE), Y, fixed="noise")


def gpjax_model(kernel):
    prior = gpx.gps.Prior(mean_function=gpx.mean_functions.Zero(), kernel=kernel, jitter=0.0)
    return prior * paramax.non_trainable(gpx.likelihoods.Gaussian(obs_stddev=NOISE**0.5))


def gpjax_loss(model, data):
    return -gpx.objectives.conjugate_mll(model, data)


def test_tinygp_likelihood_and_training(ours):
    @jax.jit
    @jax.value_and_grad
    def loss(raw):
        kernel = interop.to_tinygp(jc.constrain(START, raw))
        return -tinygp.GaussianProcess(kernel, X, diag=NOISE).log_probability(Y)

    start, unravel = jax.flatten_util.ravel_pytree(jc.unconstrain(START))
    assert -loss(jc.unconstrain(TRUE))[0] == pytest.approx(LOG_LIKELIHOOD, abs=1e-9, rel=0)

    def flat_loss(x):
        value, gradient = loss(unravel(x))
        return value, jax.flatten_util.ravel_pytree(gradient)[0]

    best = scipy.optimize.minimize(flat_loss, start, jac=True)
    assert jc.constrain(START, unravel(best.x)).nu == pytest.approx(ours.params["nu"], rel=1e-3)


def test_tinygp_composes_and_predicts_on_scalar_points():
    x, y, new = X[:, 0], Y, np.linspace(0, 4, 7)
    kernel = 2.0 * interop.to_tinygp(TRUE) + tinygp.kernels.ExpSquared(0.7)
    predict = jax.jit(
        lambda k: tinygp.GaussianProcess(k, x, diag=0.1).predict(y, new, return_var=True)
    )
    reference = 2.0 * sk.Matern(1.5, nu=1.1) + sk.RBF(0.7)
    regressor = GaussianProcessRegressor(reference, alpha=0.1, optimizer=None).fit(x[:, None], y)
    mean, deviation = regressor.predict(new[:, None], return_std=True)
    # tinygp adds 1.5e-8 to the predicted variance.
    np.testing.assert_allclose(predict(kernel), [mean, deviation**2], atol=1e-7)


def test_gpjax_likelihood_and_training(ours):
    data = gpx.Dataset(X, Y[:, None])
    value = jax.jit(gpjax_loss)(gpjax_model(interop.to_gpjax(TRUE)), data)
    assert -value == pytest.approx(LOG_LIKELIHOOD, abs=1e-9, rel=0)
    model = gpjax_model(interop.to_gpjax(START))
    model, _ = gpx.fit_scipy(model=model, objective=gpjax_loss, train_data=data, verbose=False)
    assert model.prior.kernel.kernel.nu == pytest.approx(ours.params["nu"], rel=1e-3)


def test_gpjax_composes_slices_and_freezes():
    kernel = interop.to_gpjax(3.0 * kernels.Exponential(), fixed="variance", active_dims=[1])
    exact = 3 * np.exp(-abs(X[:, None, 1] - X[:, 1]))
    np.testing.assert_allclose(kernel.cross_covariance(X, X[:3]), exact[:, :3], rtol=1e-13)
    np.testing.assert_allclose(kernel.diagonal(X).as_matrix(), 3 * np.eye(len(X)))
    total = (kernel + gpx.kernels.RBF()).gram(X).as_matrix()
    np.testing.assert_allclose(total, exact + sk.RBF()(X), rtol=1e-12)
    gradient = jax.grad(lambda k: k.gram(X).as_matrix().sum())(kernel)
    assert [bool(leaf) for leaf in jax.tree.leaves(gradient)] == [False, True, False]


def test_gpjax_keeps_a_start_on_a_limit_exact_and_says_so():
    with pytest.warns(UserWarning, match="power starts on a limit"):
        kernel = interop.to_gpjax(kernels.PoweredExponential(power=2.0))
    assert kernel.kernel.power == 2
    assert kernel.free == ("variance", "lengthscale")


def test_sklearn_likelihood_and_training(ours):
    given = GaussianProcessRegressor(interop.to_sklearn(TRUE), alpha=NOISE, optimizer=None)
    value = given.fit(X, Y).log_marginal_likelihood_value_
    assert value == pytest.approx(LOG_LIKELIHOOD, abs=1e-9, rel=0)
    regressor = GaussianProcessRegressor(interop.to_sklearn(START), alpha=NOISE).fit(X, Y)
    assert regressor.kernel_.kernel.nu == pytest.approx(ours.params["nu"], rel=1e-3)
    assert regressor.kernel.kernel.nu == 2.5
    restored = pickle.loads(pickle.dumps(regressor))
    np.testing.assert_allclose(restored.predict(X + 0.1), ours.predict(X + 0.1)[0], atol=1e-3)


def test_sklearn_gradient_is_in_theta_and_in_float64_whatever_jax_uses(float32):
    inner = kernels.Rotated(kernels.SquaredExponential(lengthscale=[2.0, 0.5]), -0.6)
    kernel = interop.to_sklearn(inner, fixed="variance") + sk.WhiteKernel(0.1)
    np.testing.assert_allclose(
        kernel.theta, [np.log(2), np.log(0.5), np.arcsinh(-0.6), np.log(0.1)]
    )
    gram, gradient = kernel(X, eval_gradient=True)
    assert gram.dtype == np.float64
    for slope, step in zip(np.moveaxis(gradient, 2, 0), 1e-6 * np.eye(4), strict=True):
        above, below = (kernel.clone_with_theta(kernel.theta + h)(X) for h in (step, -step))
        np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-8)
    np.testing.assert_allclose(kernel.diag(X), np.diag(gram))


def test_every_corner_of_the_sklearn_bounds_is_a_valid_kernel():
    inner = kernels.MittagLeffler(alpha=0.6, beta=1.4, power=2.0) + kernels.Spartan(
        lengthscale=3e6, rigidity=-1.0, dim=2
    )
    kernel = interop.to_sklearn(inner + START, bounds={"nu": (0.5, 4)})
    np.testing.assert_allclose(np.exp(kernel.bounds[-1]), [0.5, 4])
    assert (kernel.bounds[:, 0] <= kernel.theta).all()
    assert (kernel.theta <= kernel.bounds[:, 1]).all()
    for side in RNG.integers(2, size=(8, kernel.n_dims)):
        theta = kernel.bounds[np.arange(kernel.n_dims), side]
        corner = kernel.clone_with_theta(theta)
        assert is_valid(corner.kernel)
        np.testing.assert_allclose(corner.theta, theta, atol=1e-9)


def test_sklearn_parameters_can_be_set_by_name():
    regressor = GaussianProcessRegressor(interop.to_sklearn(START))
    assert clone(regressor).kernel == regressor.kernel
    changed = clone(regressor).set_params(kernel__nu=0.7)
    assert changed.get_params()["kernel__nu"] == 0.7
    assert changed.kernel != regressor.kernel
    with pytest.raises(ValueError, match="nu must lie in"):
        regressor.set_params(kernel__nu=-1.0)
    with pytest.raises(ValueError, match="Did you mean 'lengthscale'"):
        regressor.set_params(kernel__length_scale=1.0)


@pytest.mark.parametrize("adapter", [interop.to_tinygp, interop.to_gpjax, interop.to_sklearn])
def test_only_real_scalar_kernels_are_adapted(adapter):
    with pytest.raises(TypeError, match="must be a jaxcov kernel"):
        adapter(sk.RBF())
    with pytest.raises(ValueError, match="real kernels with one output"):
        adapter(kernels.OscillatoryMatern(spin=1.0))


def test_a_missing_host_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        interop.to_sklearn(START)


def test_replacing_the_kernel_in_sklearn_frees_its_new_parameters():
    adapter = jc.interop.to_sklearn(jc.kernels.Exponential(), "variance", {"lengthscale": (1, 9)})
    adapter.set_params(kernel=jc.kernels.Matern(lengthscale=3.0, nu=2.0))
    np.testing.assert_allclose(adapter.theta, np.log([3, 2]))
    np.testing.assert_allclose(adapter.bounds[0], np.log([1, 9]), atol=1e-15)
