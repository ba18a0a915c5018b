"""One output of a vector model, against that model's diagonal and closed forms."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcov import kernels as K
from jaxcov import properties as P
from jaxcov.kernels import multivariate as mv

BETA, THETA = [[1.5, 2.5], [2.5, 3.0]], [[0.5, 1.5], [1.5, 2.0]]
POWER = mv.PowerVariogram(1.5, lengthscale=2.0)
SHARED = mv.Coregionalized(K.Exponential(), [[4.0, -1.0], [-1.0, 2.0]])
LAGS = np.array([[0.0, 0.0], [0.3, -0.2], [2.0, 5.0]])
# Each model, with the smoothness and the tail exponent of its second output.
MODELS = [
    (mv.ParsimoniousMatern([0.5, 1.7], dim=2, scales=[1.0, -3.0]), 1.7, np.inf),
    (mv.EuclideanMittagLeffler(BETA, THETA, 0.8), 0.4, 0.8),
    (mv.ManhattanMittagLeffler(BETA, THETA, 0.8, dim=2), 0.4, 0.8),
    (mv.MatrixBetaMittagLeffler(POWER, BETA), 0.75, 1.5),
    (mv.AdditiveBetaMittagLeffler(POWER, 0.6, [0.4, 0.9]), 0.75, 1.5),
    (mv.ShiftedMittagLeffler(POWER, THETA, 0.6, 0.6), 0.75, 3.0),
    (mv.CoshRatio(POWER, THETA), 0.75, np.inf),
    (K.Rotated(2.0 * SHARED * K.SquaredExponential(lengthscale=[1.0, 2.0]), 0.4), 0.5, np.inf),
    (SHARED + mv.Coregionalized(K.White(), [[1.0, 0.0], [0.0, 0.0]]), 0.5, np.inf),
]


@pytest.mark.parametrize(("model", "nu", "tail"), MODELS, ids=lambda x: type(x).__name__)
def test_a_component_is_the_diagonal_and_knows_its_exponents(model, nu, tail):
    kernel = mv.component(model, 1)
    assert_allclose(kernel.covariance(LAGS), model.covariance(LAGS)[:, 1, 1], rtol=1e-11)
    assert_allclose([P.smoothness_index(kernel), P.memory(kernel).exponent], [nu, tail])


def test_ranges_and_their_gradients_reach_the_vector_model():
    def integral_range(theta):
        model = mv.ReciprocalCosh(mv.PowerVariogram(2.0), theta * np.ones((2, 2)))
        return P.integral_range(mv.component(model, -1))

    def exact(theta):
        ratio = lambda r: mp.cosh(mp.sqrt(theta)) / mp.cosh(mp.sqrt(r * r + theta))  # noqa: E731
        return 2 * mp.quad(ratio, [0, 5, 60])

    found = jax.jit(lambda theta: jax.jvp(integral_range, (theta,), (1.0,)))(0.5)
    assert_allclose(found, [float(mp.diff(exact, 0.5, n)) for n in (0, 1)], rtol=1e-8)


def test_a_model_on_a_bounded_variogram_keeps_its_smoothness():
    kernel = mv.component(mv.ReciprocalCosh(K.Exponential(), THETA), 0)
    assert P.fractal_dimension(kernel) == 1.5
    expected = 1 / np.cosh(np.sqrt(0.5)) - 1 / np.cosh(np.sqrt(1.5 - np.exp(-2)))
    assert_allclose(kernel.variogram(2.0), expected, rtol=1e-12)


def test_each_derivative_is_one_order_rougher():
    model = P.Derivatives(K.Matern(nu=2.5, lengthscale=[1.0, 2.0]), [(0, 0), (0, 1), (1, 1)])
    assert [P.smoothness_index(mv.component(model, i)) for i in range(3)] == [2.5, 1.5, 0.5]


def test_bad_arguments():
    with pytest.raises(ValueError, match="several outputs"):
        mv.component(K.Matern(), 0)
    with pytest.raises(ValueError, match="below the number of outputs, 2"):
        mv.component(SHARED, 2)
    with pytest.raises(ValueError, match="no variance"):
        mv.component(mv.Coregionalized(K.White(), [[1.0, 0.0], [0.0, 0.0]]), 1)
    with pytest.raises(ValueError, match=r"component\(kernel, index\)"):
        P.practical_range(SHARED)
