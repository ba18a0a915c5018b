import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

from jaxcov.core.parameters import named_parameters
from jaxcov.kernels import LimTeoNonstationary, NonstationaryMatern

X = np.random.default_rng(0).uniform(-1, 2, (40, 2))
gram = jax.jit(lambda kernel, X: kernel(X))


def lengthscales(x):
    return jnp.exp(jnp.array([x[0], -x[1]]))


def smoothness(x):
    return 0.1 + 3 * x[0] ** 2


def steins_formula(ranges, nu):
    """With local matrices diag(ranges^2), normalised to unit variance."""
    mean_square, order = (ranges[:, None] ** 2 + ranges**2) / 2, (nu[:, None] + nu) / 2
    x = np.sqrt(((X[:, None] - X) ** 2 / mean_square).sum(-1)) + np.eye(len(X))
    shape = np.where(np.eye(len(X)), gamma(order) / 2, (x / 2) ** order * kv(order, x))
    covariance = shape / np.sqrt(mean_square.prod(-1))
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


@pytest.mark.parametrize("nu", [smoothness, 0.8])
def test_matches_steins_formula_and_is_positive_definite(nu):
    orders = smoothness(X.T) if callable(nu) else np.full(len(X), nu)
    ranges = np.exp(X * [1, -1]) / np.sqrt(2 * orders)[:, None]
    found = gram(NonstationaryMatern(variance=2.0, lengthscale=lengthscales, nu=nu), X)
    assert_allclose(found, 2 * steins_formula(ranges, orders), rtol=1e-11)
    assert np.linalg.eigvalsh(found).min() > 0


def test_constants_give_the_matern_kernel():
    x = np.sqrt(3) * np.linalg.norm(X[:, None] - X, axis=-1) / 0.7
    assert_allclose(gram(NonstationaryMatern(lengthscale=0.7), X), (1 + x) * np.exp(-x), rtol=1e-11)


def test_a_network_is_among_the_parameters():
    network = eqx.nn.MLP(2, "scalar", 3, 1, final_activation=jnp.exp, key=jax.random.key(0))
    kernel = NonstationaryMatern(lengthscale=network, nu=0.8)
    assert {"variance", "nu"} < set(named_parameters(kernel))
    slopes = jax.tree.leaves(jax.jit(jax.grad(lambda k: k(X[:8]).sum()))(kernel))
    assert len(slopes) == len(named_parameters(kernel)) == 6
    assert all(np.isfinite(slope).all() and np.any(slope) for slope in slopes)


def test_functions_out_of_range_are_refused_or_give_nan():
    kernel = NonstationaryMatern(lengthscale=lambda x: x[0])
    with pytest.raises(ValueError, match=r"lengthscale\(X\) must lie in"):
        kernel([1.0, -1.0])
    assert np.isnan(gram(kernel, np.array([1.0, -1.0]))).tolist() == [[False, True], [True, True]]
    with pytest.raises(ValueError, match="nu gives 2 numbers"):
        NonstationaryMatern(nu=lengthscales)(X)


@pytest.mark.parametrize("count", [3, 70])
def test_lim_and_teos_equation_5(count):
    t = np.geomspace(1e-6, 1e3, count)
    q = 1.5 * (t[:, None] + t) / 2
    for nu in (0.0, 0.8, 12.0):
        found = gram(LimTeoNonstationary(nu=nu, lam=1.5), t)
        assert_allclose(found, q**-nu * kv(nu, 2 * np.sqrt(q)), rtol=1e-11)


def test_times_must_be_positive():
    with pytest.raises(ValueError, match="t must be positive"):
        LimTeoNonstationary()([1.0, 0.0])
    assert np.isnan(gram(LimTeoNonstationary(), np.array([1.0, 2.0, -0.5]))[0, 2])
