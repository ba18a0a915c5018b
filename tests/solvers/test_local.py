"""Block kriging from neighbours against the dense answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels.multivariate import Coregionalized

SCALAR = jc.kernels.Exponential(lengthscale=0.3)
VECTOR = Coregionalized(SCALAR, [[1.0, 0.5], [0.5, 2.0]])


@pytest.mark.parametrize(
    ("kernel", "shape", "tolerance"), [(VECTOR, (10, 2), 1e-9), (SCALAR, (400,), 0.02)]
)
def test_vecchia_blocks_are_exact_with_all_neighbours_and_close_with_few(kernel, shape, tolerance):
    rng = np.random.default_rng(0)
    X, y, new = rng.random((shape[0], 2)), rng.normal(size=shape) / 10, rng.random((3, 2))
    y.flat[3] = np.nan
    dense, vecchia = (
        jc.GaussianProcess(kernel, X, 0.05, trend="linear", solver=solver)
        .condition(y)
        .predict(new, block=0.1)
        for solver in (None, jc.solvers.Vecchia(X, 20))
    )
    assert_allclose(vecchia[0], dense[0], atol=tolerance * np.sqrt(dense[1].min()))
    assert_allclose(vecchia[1], dense[1], rtol=tolerance)
