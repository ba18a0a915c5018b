import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcov.kernels import FractionalBrownian, FractionalGaussianNoise

LAGS = np.array([0.0, 1e-9, 0.2499, 0.25, 0.6, 1.0, -1.0, 1.0001, 3.0, 4.001, 1e3, 1e8, 1e15])


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.5 - 1e-9, 0.5, 0.75, 0.99])
def test_noise_keeps_its_relative_accuracy(hurst):
    with mp.workdps(70):
        a = 2 * mp.mpf(hurst)
        exact = [(abs(t + 1) ** a + abs(t - 1) ** a) / 2 - abs(t) ** a for t in map(mp.mpf, LAGS)]
        expected = np.array([(rho, 1 - rho) for rho in exact], float).T
    kernel = FractionalGaussianNoise(hurst=hurst, step=2.0)
    assert_allclose(kernel.covariance(2 * LAGS), expected[0], rtol=1e-12, atol=1e-50)
    assert_allclose(kernel.variogram(2 * LAGS), expected[1], rtol=1e-12)


def test_noise_has_a_gradient_on_its_own_grid():
    slope = jax.jit(jax.grad(lambda h: FractionalGaussianNoise(hurst=h).covariance(1.0)))(0.3)
    assert_allclose(slope, np.log(2) * 2**0.6, rtol=1e-13)


def test_lillys_parameters():
    motion = FractionalBrownian.from_slope(amplitude=1.0, alpha=0.8)
    assert_allclose(motion.variance, 1.383376321946, rtol=1e-12)
    assert_allclose(motion([3.0], [2.0]), 1.693874176958, rtol=1e-12)
    assert_allclose(motion.variogram(-2.0), 1.383376321946 / 2 * 2**0.6, rtol=1e-12)
    assert_allclose(motion.spectral_density([0.0, -3.0]), [np.inf, 3**-1.6], rtol=1e-13)
    noise = FractionalGaussianNoise.from_slope(amplitude=1.0, alpha=1.3, step=1.0)
    assert_allclose(noise.covariance([3.0, 100.0]), [0.3700575094072, 0.09053209672029], rtol=1e-11)


@given(st.floats(0.51, 1.49), st.sampled_from([0.25, 1.0, 3.0]))
def test_noise_is_the_increments_of_the_motion(alpha, step):
    motion = FractionalBrownian.from_slope(2.0, alpha)
    noise = FractionalGaussianNoise.from_slope(2.0, alpha, step)
    t = step * np.arange(6)
    increments = np.diff(np.diff(motion(t), axis=0), axis=1)
    assert_allclose(noise(t[1:]), increments, rtol=0, atol=1e-12 * noise.variance)
    assert_allclose([noise.amplitude, motion.amplitude, noise.alpha], [2.0, 2.0, alpha], rtol=1e-12)


def test_noise_spectrum_at_zero_shows_its_memory():
    found = [FractionalGaussianNoise(hurst=h).spectral_density(0.0) for h in (0.3, 0.5, 0.7)]
    assert_allclose(found, [0.0, 1.0, np.inf], rtol=1e-14)


def test_noise_refuses_bad_input():
    with pytest.raises(ValueError, match="step must lie in"):
        FractionalGaussianNoise(step=0.0)
    with pytest.raises(ValueError, match="dimension 1 only"):
        FractionalGaussianNoise()(np.ones((3, 2)))
