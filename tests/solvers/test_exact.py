"""Dense and Toeplitz against textbook formulas that JAX differentiates by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import jaxcov as jc
from jaxcov.kernels import Exponential, Linear, Matern
from jaxcov.solvers import Dense, Toeplitz

SIZE = 20
T = 0.5 * np.arange(SIZE)
DESIGN = np.column_stack([np.ones(SIZE), T])
Y = np.random.default_rng(0).normal(size=(2, SIZE)) + 3


class Spinning(jc.kernels.Kernel):
    lengthscale: float = jc.kernels.parameter()
    spin: float = jc.kernels.parameter()
    stationary = complex_valued = True

    def evaluate(self, x1, x2):
        lag = x1[0] - x2[0]
        return jnp.exp(1j * self.spin * lag - (lag / self.lengthscale) ** 2)


def restricted_log_likelihood(matrix, y, parts):
    precision = jnp.linalg.inv(matrix)
    information = DESIGN.T @ precision @ DESIGN
    projected = precision - precision @ DESIGN @ jnp.linalg.solve(information, DESIGN.T @ precision)
    logs = jnp.linalg.slogdet(matrix)[1] + jnp.linalg.slogdet(information)[1]
    constant = (SIZE - 2) * np.log(2 * np.pi / parts)
    return -parts / 2 * (constant + logs + (y.conj() @ projected @ y).real)


@pytest.mark.parametrize("solver", [Dense(), Toeplitz()])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.usefixtures("standard_promotion")
def test_value_gradient_and_hessian_with_a_trend(solver, parts):
    y, lag = Y[0] if parts == 1 else Y[0] + 1j * Y[1], T[:, None] - T

    def ours(p):
        real = Exponential(lengthscale=p[0], variance=p[1])
        kernel = real if parts == 1 else Spinning(lengthscale=p[0], spin=p[1])
        gp = jc.GaussianProcess(kernel, T, noise=p[2], trend="linear", solver=solver)
        return gp.log_prob(y * p[3])

    def textbook(p):
        real = p[1] * jnp.exp(-abs(lag) / p[0])
        matrix = real if parts == 1 else jnp.exp(1j * p[1] * lag - (lag / p[0]) ** 2)
        return restricted_log_likelihood(matrix + p[2] * np.eye(SIZE), y * p[3], parts)

    def derivatives(function):
        def first(p):
            value, gradient = jax.value_and_grad(function)(p)
            return gradient, (value, gradient)

        return jax.jit(jax.jacfwd(first, has_aux=True))(np.array([1.3, 0.8, 0.2, 1.1]))

    for got, expected in zip(
        *map(jax.tree.leaves, map(derivatives, (ours, textbook))), strict=True
    ):
        np.testing.assert_allclose(got, expected, rtol=1e-9)


@given(st.floats(0.05, 20), st.floats(0.1, 10), st.floats(1e-3, 1))
def test_both_solvers_match_scipy(nu, lengthscale, noise):
    from sklearn.gaussian_process import kernels

    matrix = kernels.Matern(lengthscale, nu=nu)(T[:, None]) + noise * np.eye(SIZE)
    np.fill_diagonal(matrix, 1 + noise)  # scikit-learn evaluates the diagonal at a small distance.
    kernel = Matern(nu=nu, lengthscale=lengthscale)
    for solver in (Dense(), Toeplitz()):
        got = jc.GaussianProcess(kernel, T, noise, mean=3, solver=solver).log_prob(Y)
        np.testing.assert_allclose(got, multivariate_normal(cov=matrix).logpdf(Y - 3), rtol=1e-9)


def test_the_default_is_the_fastest_exact_solver_that_applies():
    def default(kernel, X, **options):
        return type(jc.GaussianProcess(kernel, X, **options).solver)

    assert default(Exponential(), jc.Grid(4)) is Toeplitz
    assert default(Exponential(), [0, 1, 2, 3]) is Dense
    assert default(Exponential(), jc.Grid((2, 2))) is Dense
    assert default(Exponential(), jc.Grid(4), noise=[1, 2, 3, 4]) is Dense
    assert default(Linear(), jc.Grid(4)) is Dense


@pytest.mark.parametrize(
    ("kernel", "X", "noise", "words"),
    [
        (Exponential(), [0, 1, 3], None, "irregular"),
        (Exponential(), [2, 0, 1], None, "irregular"),
        (Exponential(), jc.Grid((2, 2)), None, "1-D Grid"),
        (Exponential(), jc.Grid(2), [1, 2], "one noise variance"),
        (Linear(), jc.Grid(2), None, "stationary"),
    ],
)
def test_toeplitz_refuses_what_is_not_toeplitz(kernel, X, noise, words):
    with pytest.raises(ValueError, match=words):
        jc.GaussianProcess(kernel, X, noise, solver=Toeplitz())


def test_toeplitz_names_a_solver_for_gaps():
    gp = jc.GaussianProcess(Exponential(), jc.Grid(3), solver=Toeplitz())
    with pytest.raises(ValueError, match=r"missing.*Dense"):
        gp.log_prob([1, np.nan, 2])


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match=r"1,000,000.*Whittle"):
        jc.GaussianProcess(jc.kernels.Spherical(), jc.Grid(10**6)).log_prob(np.zeros(10**6))
    with pytest.raises(ValueError, match=r"GB.*Whittle"):
        jc.GaussianProcess(Exponential(), jc.Grid((1000, 1000))).log_prob(np.zeros((1000, 1000)))
    with pytest.raises(ValueError, match=r"kernel\(X\).*GB"):
        Exponential()(np.arange(10**6))


def test_toeplitz_memory_is_linear_with_gradients():
    size = 20_000
    gradient = jax.grad(lambda k, y: jc.GaussianProcess(k, jc.Grid(size)).log_prob(y))
    compiled = jax.jit(gradient).lower(Exponential(), np.zeros(size)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * size


def test_dense_memory_is_within_five_matrices_with_gradients():
    size = 2000
    gradient = jax.grad(lambda k, X, y: jc.GaussianProcess(k, X, noise=0.1).log_prob(y))
    compiled = jax.jit(gradient).lower(Matern(), np.zeros((size, 2)), np.zeros(size)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5 * 8 * size**2


@pytest.mark.parametrize("solver", [Dense(), Toeplitz()])
def test_likelihood_gradients_lower_for_accelerators(solver):
    def log_likelihood(kernel, y):
        return jc.GaussianProcess(kernel, jc.Grid(300), noise=0.1, solver=solver).log_prob(y)

    function = jax.jit(lambda nu, y: jax.grad(lambda nu: log_likelihood(Matern(nu=nu), y))(nu))
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(1.3, np.zeros(300))
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
