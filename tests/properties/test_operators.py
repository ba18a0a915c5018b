"""Matrix-free products on a grid, against matrices built in NumPy."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov import properties as P

GRID = jc.Grid((5, 4), spacing=(0.5, 0.3), origin=7.0)
RANDOM = np.random.default_rng(0)
FIELDS = RANDOM.normal(size=(2, 5, 4))


def lags(grid):
    return grid.points[:, None] - grid.points


def test_covariance_product_and_its_gradient():
    def product(length):
        kernel = K.Exponential(lengthscale=length) + K.White(variance=0.5)
        return P.covariance_product(kernel, GRID, FIELDS).reshape(2, -1)

    distance, rows = np.linalg.norm(lags(GRID), axis=-1), FIELDS.reshape(2, -1)
    value, slope = jax.jit(lambda length: jax.jvp(product, (length,), (1.0,)))(2.0)
    assert_allclose(value, rows @ np.exp(-distance / 2) + 0.5 * rows, atol=1e-13)
    assert_allclose(slope, rows @ (np.exp(-distance / 2) * distance / 4), atol=1e-13)


def test_covariance_product_of_a_complex_vector_kernel_in_four_dimensions():
    grid, spin, matrix = jc.Grid((3, 2, 1, 2)), np.array([1, -2, 0, 0.5]), [[2, -1], [-1, 1]]
    shared = K.multivariate.Coregionalized(K.Exponential(), matrix)
    scalar = np.exp(1j * lags(grid) @ spin - np.linalg.norm(lags(grid), axis=-1))
    field = RANDOM.normal(size=(*grid.shape, 2))
    found = P.covariance_product(K.FrequencyShifted(shared, spin), grid, field)
    assert_allclose(
        found, (np.kron(scalar, matrix) @ field.ravel()).reshape(field.shape), atol=1e-13
    )


@pytest.mark.parametrize("boundary", ["reflecting", "periodic"])
def test_energy_precision_and_density(boundary):
    eta0, eta1, xi = 2.0, -1.5, np.array([0.8, 1.3])
    differences = []
    for axis, (count, step) in enumerate(zip(GRID.shape, GRID.spacing, strict=True)):
        one = (np.roll(np.eye(count), 1, 1) - np.eye(count))[: count - (boundary != "periodic")]
        factors = [one / step if i == axis else np.eye(n) for i, n in enumerate(GRID.shape)]
        differences.append(xi[axis] * functools.reduce(np.kron, factors))
    gradient = np.vstack(differences)
    curvature, level = gradient.T @ gradient, 0.15 / (eta0 * xi.prod())
    precision = level * (np.eye(20) + eta1 * gradient.T @ gradient + curvature @ curvature)

    arguments = K.Spartan.from_amplitude(eta0, eta1, xi, dim=2), GRID, FIELDS, boundary
    rows = FIELDS.reshape(2, -1)
    assert_allclose(P.precision_product(*arguments).reshape(2, -1), rows @ precision, rtol=1e-11)
    assert_allclose(P.energy(*arguments), np.sum(rows @ precision * rows, 1) / 2, rtol=1e-12)
    density = scipy.stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(rows)
    assert_allclose(P.gibbs_log_density(*arguments), density, rtol=1e-10)


def test_the_precision_inverts_the_covariance_on_a_fine_grid():
    kernel, grid = K.Spartan.from_amplitude(3.0, 0.5, 2.0, dim=1), jc.Grid(2000, 0.05, -50.0)
    bump = np.exp(-(grid.axes[0] ** 2) / 8)
    found = P.covariance_product(kernel, grid, P.precision_product(kernel, grid, bump))
    assert_allclose(found, bump, atol=3e-4)


def test_traced_parameters():
    def density(p):
        return P.gibbs_log_density(K.Spartan(rigidity=p[0], cutoff=p[1], dim=2), GRID, FIELDS[0])

    function, point = jax.jit(jax.value_and_grad(density)), np.array([2.0, 11.0])
    steps = [(function(point + h)[0] - function(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(function(point)[1], steps, rtol=1e-6)
    assert function(np.array([-3.0, 11.0]))[0] == function(np.array([2.0, 5.0]))[0] == -np.inf


@pytest.mark.parametrize(
    ("function", "arguments", "error", "message"),
    [
        (P.energy, (K.Matern(), GRID, FIELDS), TypeError, "must be a Spartan"),
        (P.energy, (K.Spartan(dim=3), GRID, FIELDS), ValueError, "dim=2"),
        (P.energy, (K.Spartan(dim=2, cutoff=5.0), GRID, FIELDS), ValueError, "pi / spacing"),
        (P.energy, (K.Spartan(dim=2), GRID, FIELDS, "free"), ValueError, "boundary must"),
        (P.covariance_product, (K.Linear(), GRID, FIELDS), ValueError, "stationary"),
        (P.covariance_product, (K.Matern(), GRID, FIELDS.T), ValueError, "must end in"),
        (P.covariance_product, (K.Matern(), GRID.points, FIELDS), TypeError, "must be a Grid"),
    ],
)
def test_bad_arguments(function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(*arguments)
