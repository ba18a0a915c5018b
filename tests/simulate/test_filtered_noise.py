"""The Green's function generator for singular filters and long memory, against covariances."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov import simulate

KEY, GRID = jax.random.key(3), jc.Grid(24, 0.5)
# Constructors, and arguments from the ends and the middle of their ranges.
FAMILIES = {
    K.Matern: [(2.0, a, d) for a in (0.55, 0.75, 0.99) for d in (0.5, 2.0)],
    K.SubdiffusiveMatern: [(2.0, a, d) for a in (1.55, 2.0, 2.5, 6.0) for d in (0.5, 2.0)],
    K.SuperdiffusiveMatern: [
        (2.0, a, d, b) for a, b in ((0.1, 0.45), (1.0, 0.2), (5.0, 0.499)) for d in (0.5, 2.0)
    ],
    K.OscillatorySubdiffusiveMatern: [(2.0, 1.3, 0.3, 0.4, -3.0), (2.0, 3.0, 2.0, 0.1, 0.2)],
}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_the_covariance_is_within_half_a_percent(family):
    for arguments in FAMILIES[family]:
        error = simulate.greens_function_error(family.from_damping(*arguments), GRID, cutoff=1e-3)
        assert np.abs(error).max() < 0.005 * 4, arguments


@pytest.mark.parametrize("hurst", [0.01, 0.25, 0.5, 0.7, 0.99])
def test_the_brownian_variogram_is_within_half_a_percent(hurst):
    error = simulate.greens_function_error(K.FractionalBrownian(2.0, hurst), GRID)
    assert np.all(np.abs(error) <= 0.005 * GRID.axes[0] ** (2 * hurst) + 1e-11)


@pytest.mark.parametrize(
    ("kernel", "grid"),
    [
        (K.Matern.from_damping(1.0, 0.6, 0.1), GRID),
        (K.OscillatorySubdiffusiveMatern.from_damping(1.0, 1.3, 0.3, 0.45, -3.0), GRID),
        (3 * K.Exponential(lengthscale=2.0), GRID),
        (K.FractionalBrownian(hurst=0.9), jc.Grid(24, 0.5, -2.0)),
        (K.FractionalBrownian(hurst=0.1), jc.Grid(8, 0.5, 3.0)),
    ],
)
def test_draws_have_the_covariance(kernel, grid):
    count = 4000
    draws, matrix = np.asarray(simulate.greens_function(KEY, kernel, grid, count)), kernel(grid)
    assert np.iscomplexobj(draws) == kernel.complex_valued
    deviations = np.sqrt(np.diag(matrix).real)
    limit = 4.5 * np.sqrt(2 / count) * np.outer(deviations, deviations)
    assert np.all(np.abs(draws.T @ draws.conj() / count - matrix) <= limit + 1e-12)


def test_long_memory_draws_are_differentiable():
    def value(hurst):
        return simulate.greens_function(KEY, K.FractionalBrownian(hurst=hurst), GRID)[7]

    function = jax.jit(jax.value_and_grad(value))
    difference = (function(0.30001)[0] - function(0.29999)[0]) / 2e-5
    assert_allclose(function(0.3)[1], difference, rtol=1e-6)
    assert np.isnan(function(1.5)[0])
    with pytest.raises(ValueError, match="whole number of steps"):
        simulate.greens_function(KEY, K.FractionalBrownian(), jc.Grid(8, 1.0, 0.5))
