"""The vector kernels against their definitions, and their validity at any coordinates."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcov import kernels as K
from jaxcov.core.parameters import named_parameters, with_parameters
from jaxcov.kernels import multivariate as mv

BETA = mv.conditionally_negative_from_factor([1.2, 2.5, 6.0], [0.7, -0.4, 1.1])
THETA = mv.conditionally_negative_from_factor([2.0, 0.01, 0.6], [0.3, 1.0, -0.5])
BETAS, NU = [0.35, 0.7, 2.0], [0.4, 1.0, 2.8]
CORRELATION = np.array([[1.0, -0.6, 0.2], [-0.6, 1.0, 0.5], [0.2, 0.5, 1.0]])
POWER = mv.PowerVariogram(1.3)
# Enough pairs to reach the tables, with a repeated site and a very close one.
X = np.random.default_rng(0).uniform(size=(28, 2)) * 2
X[1], X[2] = X[0], X[0] + 1e-4


def E(alpha, beta, x):
    return mp.fsum(mp.mpf(x) ** n * mp.rgamma(mp.mpf(alpha) * n + beta) for n in range(300))


def on_norm(distance, exponent, i, j):
    b, t = BETA[i, j], THETA[i, j]
    return mp.gamma(b) / (b - 1) * t**-exponent * E(1, b, -((t**0.5 * distance) ** 0.7))


def matern(r, i, j):
    nu, x = (NU[i] + NU[j]) / 2, r / 0.8
    weight = mp.sqrt(NU[i] * NU[j]) / nu * CORRELATION[i, j]
    return weight * (2 ** (1 - nu) / mp.gamma(nu) * x**nu * mp.besselk(nu, x) if x else 1)


def of_root(function):
    return lambda h, r, i, j: function(mp.sqrt(r**1.3 + THETA[i, j]))


# Each model, and its entry i, j at the lag h of length r.
MODELS = {
    "theorem 3": (
        lambda: mv.EuclideanMittagLeffler(BETA, THETA, 0.7),
        lambda h, r, i, j: on_norm(r, 0.5, i, j),
    ),
    "theorem 4": (
        lambda: mv.ManhattanMittagLeffler(BETA, THETA, 0.7, dim=2),
        lambda h, r, i, j: on_norm(abs(h).sum(), 1, i, j),
    ),
    "theorem 5": (
        lambda: mv.MatrixBetaMittagLeffler(K.Exponential(variance=3.0), BETA),
        lambda h, r, i, j: (
            mp.gamma(BETA[i, j]) / (BETA[i, j] - 1) * E(1, BETA[i, j], 3 * mp.expm1(-r))
        ),
    ),
    "theorem 6": (
        lambda: mv.AdditiveBetaMittagLeffler(POWER, 0.6, BETAS),
        lambda h, r, i, j: (
            mp.gamma(BETAS[i] + BETAS[j] - 0.6) * E(0.6, BETAS[i] + BETAS[j], -(r**1.3))
        ),
    ),
    "theorem 7 and example 2": (
        lambda: mv.ShiftedMittagLeffler.from_power(THETA, 0.6, 0.9),
        lambda h, r, i, j: E(0.6, 1, -(r**0.9) - THETA[i, j]),
    ),
    "equation 10": (
        lambda: mv.CoshRatio(POWER, THETA, 0.3),
        of_root(lambda z: mp.cosh(0.3 * z) / mp.cosh(z)),
    ),
    "equation 11": (
        lambda: mv.SinhRatio(POWER, THETA, 0.3),
        of_root(lambda z: mp.sinh(0.3 * z) / mp.sinh(z)),
    ),
    "equation 12": (lambda: mv.ReciprocalSinhc(POWER, THETA), of_root(lambda z: z / mp.sinh(z))),
    "limit of 10": (lambda: mv.ReciprocalCosh(POWER, THETA), of_root(mp.sech)),
    "matern": (
        lambda: mv.ParsimoniousMatern.from_range(NU, 0.8, dim=2, correlation=CORRELATION),
        lambda h, r, i, j: matern(r, i, j),
    ),
}
gram = jax.jit(lambda kernel: kernel(X))


@functools.cache
def model(name):
    return MODELS[name][0]()


@pytest.mark.parametrize("name", MODELS)
def test_model_matches_its_definition(name):
    blocks = np.reshape(gram(model(name)), (28, 3, 28, 3))
    for site in (1, 2, 3):
        h = X[site] - X[0]
        with mp.workdps(40):
            entry = functools.partial(MODELS[name][1], h, mp.mpf(np.hypot(*h)))
            expected = [[float(entry(i, j)) for j in range(3)] for i in range(3)]
        assert_allclose(blocks[site, :, 0], expected, rtol=1e-11)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_any_coordinates_give_a_positive_definite_model(name, seed):
    random, values = np.random.default_rng(seed), {}
    for path, (value, declaration) in named_parameters(model(name)).items():
        low, high = declaration.range.lower, min(declaration.range.upper, 8.0)
        z = random.normal(size=np.shape(value))
        if declaration.range.upper < np.inf:
            z = low + (high - low) / (1 + np.exp(-2 * z))
        elif low > -np.inf:
            z = values.get(declaration.at_least, low) + np.exp(2 * z)
        values[path] = np.asarray(z)
    matrix = np.asarray(gram(with_parameters(model(name), values)))
    scales = np.tile(abs(values["scales"]), len(X))
    assert_allclose(np.diag(matrix), scales**2, rtol=1e-11)
    assert np.linalg.eigvalsh(matrix / scales / scales[:, None]).min() > -1e-11


def test_scales_are_signed_deviations_and_correlation_multiplies():
    bare, scales = np.asarray(gram(model("equation 12"))), np.array([2.0, -0.5, 3.0])
    full = mv.ReciprocalSinhc(POWER, THETA, scales=scales, correlation=CORRELATION)
    ratio = scales / np.sqrt(np.diag(bare)[:3])
    factor = np.tile(np.outer(ratio, ratio) * CORRELATION, (28, 28))
    assert_allclose(gram(full), bare * factor, rtol=1e-12)


def test_a_non_stationary_variogram_gives_a_non_stationary_model():
    kernel = mv.ReciprocalCosh(K.Warped(mv.PowerVariogram(2.0), jnp.square), [[0.0]])
    assert not kernel.stationary
    assert_allclose(kernel([1.0], [2.0]), 1 / np.cosh(3), rtol=1e-14)


def test_cosh_of_sum_matches_its_definition():
    kernel = mv.CoshOfSum([jnp.sin, jnp.square], scales=[1.0, -2.0])
    g = np.stack([np.sin(X[:, 0]), X[:, 0] ** 2], axis=1).ravel()
    scales = np.tile([1.0, -2.0], 28)
    assert_allclose(kernel(X[:, 0]), np.outer(scales, scales) * np.cosh(g[:, None] + g), rtol=1e-13)
    with pytest.raises(ValueError, match="must return 3 values"):
        mv.CoshOfSum(jnp.sin, 3)(X)


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=5), st.floats(-3, 3))
def test_the_papers_examples_are_conditionally_negative(values, offset):
    t = np.round(values, 3)
    definitions = {
        "sum": np.add.outer(t, t),
        "distance": abs(np.subtract.outer(t, t)),
        "squared_distance": np.subtract.outer(t, t) ** 2,
        "negative_product": -np.outer(t, t),
        "maximum": np.maximum.outer(t, t),
    }
    for kind, expected in definitions.items():
        assert_allclose(mv.conditionally_negative_matrix(kind, t, offset), expected + offset)
        assert mv.is_conditionally_negative_definite(expected)
        theta = expected - expected.min()
        kernel = mv.ReciprocalCosh(POWER, theta, scales=np.ones(len(t)))
        assert_allclose(kernel.theta.matrix, theta, rtol=0, atol=1e-12)


@given(st.integers(0, 2**32), st.integers(2, 5))
def test_the_check_agrees_with_the_eigenvalues_on_contrasts(seed, size):
    entries = np.random.default_rng(seed).uniform(size=(size, size))
    matrix = entries + entries.T - np.eye(size)
    contrasts = np.diff(np.eye(size), axis=0)
    expected = np.linalg.eigvalsh(contrasts @ matrix @ contrasts.T).max() <= 0
    assert mv.is_conditionally_negative_definite(matrix) == expected
    assert not mv.is_conditionally_negative_definite(matrix + np.tri(size))


@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(1, 5))
def test_coregionalized_reads_back_matrices_of_any_rank_and_units(seed, size, rank):
    random = np.random.default_rng(seed)
    units = 10.0 ** random.integers(-6, 7, size)
    root = random.normal(size=(size, rank)) * (random.uniform(size=(size, 1)) > 0.2)
    products = np.outer(units, units)
    kernel = mv.Coregionalized(K.Exponential(), root @ root.T * products)
    assert_allclose(kernel.matrix / products, root @ root.T, rtol=0, atol=1e-12)


def test_traced_matrices_keep_their_derivatives_when_singular_and_give_nan_when_invalid():
    def covariances(t):
        matrix = jnp.array([[1.0, t], [t, 1.0]])
        theta = jnp.array([[1.0, 2 - t], [2 - t, 1.0]])
        kernels = mv.Coregionalized(K.Exponential(), matrix), mv.ReciprocalCosh(POWER, theta)
        return jnp.stack([kernel.covariance(0.0)[0, 1] for kernel in kernels])

    program = jax.jit(lambda t: jax.jvp(covariances, (t,), (1.0,)))
    with jax.debug_nans(True):
        expected = [[1, 1 / np.cosh(1)], [1, np.tanh(1) / np.cosh(1) / 2]]
        assert_allclose(program(1.0), expected, rtol=1e-13)
    assert np.isnan(program(1.01)[0]).all()


@pytest.mark.parametrize(
    ("build", "condition"),
    [
        (lambda: mv.MatrixBetaMittagLeffler(POWER, [[1, 2], [2, 2]]), r"beta must lie in \(1, inf"),
        (lambda: mv.MatrixBetaMittagLeffler(POWER, [[3, 2], [2, 3]]), "conditionally negative"),
        (lambda: mv.EuclideanMittagLeffler(BETA, 0 * THETA), r"theta must lie in \(0, inf"),
        (lambda: mv.EuclideanMittagLeffler(BETA, THETA, 1.5), r"power must lie in \(0, 1\]"),
        (lambda: mv.EuclideanMittagLeffler(BETA, [[1.0]]), "same size"),
        (lambda: model("theorem 4")(np.ones((2, 3))), "valid up to dimension 2"),
        (lambda: model("matern")(np.ones((2, 3))), "valid up to dimension 2"),
        (lambda: mv.AdditiveBetaMittagLeffler(POWER, 0.6, [0.3, 1]), "exceed alpha / 2"),
        (lambda: mv.ShiftedMittagLeffler(POWER, THETA, 0.6, 0.5), "at least alpha"),
        (lambda: mv.ShiftedMittagLeffler(POWER, THETA - 1), r"theta must lie in \[0, inf"),
        (lambda: mv.CoshRatio(POWER, THETA, 1.0), r"fraction must lie in \(0, 1\)"),
        (lambda: mv.CoshRatio(POWER, [[0, 1], [2, 0]]), "symmetric"),
        (lambda: mv.CoshRatio(POWER, [0, 1]), "square matrix"),
        (lambda: mv.CoshRatio(POWER, THETA, scales=[1, 2]), "each of the 3 outputs"),
        (lambda: mv.CoshRatio(POWER, THETA, correlation=np.eye(2)), "each of the 3 outputs"),
        (lambda: mv.CoshRatio(POWER, THETA, correlation=2 * np.eye(3)), "ones on its diagonal"),
        (lambda: mv.CoshRatio(POWER.variogram, THETA), "not k.variogram"),
        (lambda: mv.Coregionalized(model("matern"), np.eye(3)), "scalar jaxcov kernel"),
        (lambda: mv.Coregionalized(POWER, [[1e12, 2], [2, 1e-12]]), "positive semi-definite"),
        (lambda: mv.Coregionalized(POWER, [[0, 1e-9], [1e-9, 1]]), "positive semi-definite"),
        (lambda: mv.Coregionalized(POWER, [[-1.0]]), "positive semi-definite"),
        (lambda: mv.Coregionalized(POWER, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: mv.conditionally_negative_matrix("difference", [1, 2]), "kind must be one of"),
        (lambda: mv.conditionally_negative_from_factor([1, 2], [1, 2]), r"shape \(1,\)"),
    ],
)
def test_invalid_models_are_refused_with_the_condition_they_break(build, condition):
    with pytest.raises((ValueError, TypeError), match=condition):
        build()
