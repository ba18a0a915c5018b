import numpy as np
import pytest
from scipy.special import erfcx, gamma

from jaxcov.kernels import MittagLeffler

LAGS = np.geomspace(1e-12, 1e12, 600)


def test_closed_forms_keep_relative_accuracy():
    half = MittagLeffler(alpha=0.5, beta=1.0, power=0.7)
    np.testing.assert_allclose(half.covariance(LAGS), erfcx(LAGS**0.7), rtol=1e-11)
    stretched = MittagLeffler(alpha=1.0, beta=1.0, power=1.5)
    np.testing.assert_allclose(stretched.variogram(LAGS), -np.expm1(-(LAGS**1.5)), rtol=1e-12)


def test_value_and_slope_from_ma():
    kernel = MittagLeffler(alpha=0.6, beta=1.4, power=1.0)
    assert kernel.covariance(np.full(600, 2.0))[0] == pytest.approx(
        gamma(1.4) * 0.352683947801, rel=1e-11
    )
    assert kernel.variogram(LAGS)[0] / LAGS[0] == pytest.approx(0.8872638175031, rel=1e-11)


@pytest.mark.parametrize(("beta", "power"), [(1.4, 1.5), (0.6, 0.8)])
def test_spectrum_at_zero_is_the_mellin_transform(beta, power):
    s = 1 / power
    want = 2 * gamma(s) * gamma(1 - s) * gamma(beta) / (power * gamma(beta - 0.6 * s))
    got = MittagLeffler(alpha=0.6, beta=beta, power=power).spectral_density(0.0)
    assert got == pytest.approx(want, rel=1e-9)


def test_beta_below_alpha_is_refused():
    with pytest.raises(ValueError, match="beta must be at least alpha"):
        MittagLeffler(alpha=0.6, beta=0.5)
