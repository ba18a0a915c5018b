"""Green's functions, forced responses and Rihaczek distributions, against Lilly et al. (2017)."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.signal
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov import properties as P

TIMES = np.array([1e-9, 0.3, 2.0, 17.0, 90.0, 125.0, 1.2e3, 1.4e3, 1e7])
OMEGA = np.array([-3.0, 0.01, 1.0, 2.5])
MOTION = K.FractionalBrownian.from_slope(1.0, 0.8)
SUPER = K.SuperdiffusiveMatern.from_damping(1.5, 2.0, 0.5, 0.2)
# Each kernel, with the alpha, damping, beta, spin and number of derivatives of its filter.
FILTERS = {
    "motion": (MOTION, (0.8, 0, 0, 0, 0)),
    "sub": (K.SubdiffusiveMatern.from_damping(1.5, 1.8, 0.5), (1.8, 0.5, 0, 0, 1)),
    "super": (SUPER, (2.0, 0.5, 0.2, 0, 0)),
    "shifted": (K.FrequencyShifted(SUPER, 2.0), (2.0, 0.5, 0.2, 2.0, 0)),
    "long_sub": (
        K.OscillatorySubdiffusiveMatern.from_damping(1.5, 2.0, 0.5, 0.2, 2.0),
        (2.0, 0.5, 0.2, 2.0, 1),
    ),
}


def integral_of_gamma(t, alpha, damping, beta):
    order = mp.mpf(alpha) + beta
    return t ** (order - 1) * mp.rgamma(order) * mp.hyp1f1(alpha, order, -damping * t)


def impulse(t, alpha, damping, beta, spin, derivatives):
    def plain(t):
        return mp.expj(spin * t) * integral_of_gamma(t, alpha, damping, beta)

    return mp.diff(plain, t, derivatives)


@pytest.mark.parametrize("name", FILTERS)
def test_greens_and_transfer_functions(name):
    kernel, (alpha, damping, beta, spin, m) = FILTERS[name]
    with mp.workdps(40):
        expected = [complex(impulse(mp.mpf(t), *FILTERS[name][1])) for t in TIMES[:-1]]
    found = P.greens_function(kernel, np.append(TIMES[:-1], -1.0))
    assert np.iscomplexobj(found) == kernel.complex_valued
    assert_allclose(found, [*expected, 0], rtol=1e-11, atol=1e-300)
    u = 1j * (OMEGA - spin)
    transfer = (1j * OMEGA) ** m * u**-beta * (u + damping) ** -alpha
    assert_allclose(P.transfer_function(kernel, OMEGA), transfer, rtol=1e-13)
    variance = 1.383376321946 if name == "motion" else 1.5**2
    power = variance * np.abs(P.transfer_function(kernel, OMEGA, normalised=True)) ** 2
    assert_allclose(power, kernel.spectral_density(OMEGA), rtol=1e-11)


@pytest.mark.parametrize(
    ("kernel", "alpha", "damping", "variance"),
    [
        (K.Exponential(variance=2.0, lengthscale=4.0), 1, 0.25, 2.0),
        (3 * K.Matern32(lengthscale=[3**0.5]), 2, 1.0, 3.0),
        (K.Matern52(), 3, 5**0.5, 1.0),
        (2 * MOTION, 0.8, 0, 2 * 1.383376321946),
    ],
)
def test_elementary_kernels_and_multiples(kernel, alpha, damping, variance):
    assert_allclose(P.transfer_function(kernel, OMEGA), (1j * OMEGA + damping) ** -alpha)
    power = variance * np.abs(P.transfer_function(kernel, OMEGA, normalised=True)) ** 2
    assert_allclose(power, kernel.spectral_density(OMEGA), rtol=1e-11)


def test_the_transfer_function_at_poles_and_zeros():
    at = np.array([0.0, 2.0, 2.0, 2.0])
    assert P.transfer_function(MOTION, at)[0] == P.transfer_function(SUPER, at)[0] == np.inf
    assert P.transfer_function(FILTERS["long_sub"][0], at)[:2].tolist() == [0, np.inf]


@jax.jit
def response_and_slopes(alpha, beta):
    def response(p):
        return P.greens_function(K.SuperdiffusiveMatern.from_damping(1.0, p[0], 1.0, p[1]), TIMES)

    return response(jnp.stack([alpha, beta])), jax.jacrev(response)(jnp.stack([alpha, beta]))


@pytest.mark.parametrize(("alpha", "beta"), [(0.1, 0.49), (1.0, 0.0), (990.0, 0.01)])
def test_long_memory_response_and_its_derivatives_over_the_range(alpha, beta):
    found, slopes = response_and_slopes(alpha, beta)
    with mp.workdps(40):
        for t, value, slope in zip(map(mp.mpf, TIMES), found, slopes, strict=True):
            exact = lambda a, b, t=t: integral_of_gamma(t, a, 1, b)  # noqa: E731
            a, b, h = mp.mpf(alpha), mp.mpf(beta), mp.mpf("1e-22")
            level = exact(a, b)
            expected = [level, (exact(a + h, b) - level) / h, (exact(a, b + h) - level) / h]
            assert_allclose([value, *slope], np.array(expected, float), rtol=1e-10, atol=1e-17)


STEPS = np.arange(40.0)


@given(st.floats(0.55, 300), st.floats(-6, 3))
def test_steps_and_ramps_give_incomplete_gamma_functions(alpha, log_damping):
    damping = 10**log_damping
    kernel, x = K.Matern.from_damping(1.0, alpha, damping), damping * STEPS
    found = P.forced_response(kernel, np.stack([1 + 0 * STEPS, STEPS]), normalised=True)
    level = np.sqrt(2 * np.pi / scipy.special.beta(0.5, alpha - 0.5) / damping)
    step, higher = scipy.special.gammainc(alpha, x), scipy.special.gammainc(alpha + 1, x)
    expected = level * np.stack([step, STEPS * step - alpha / damping * higher])
    assert_allclose(found, expected, rtol=0, atol=1e-10 * expected.max() + 1e-290)


def test_the_start_of_a_growing_response_keeps_its_digits():
    t = np.arange(5000.0)  # The response spans 14 decades.
    found = P.forced_response(K.Matern.from_damping(1.0, 4.0, 1e-4), np.ones(5000))
    assert_allclose(found, 1e16 * scipy.special.gammainc(4, 1e-4 * t), rtol=1e-11)


@pytest.mark.parametrize("spin", [-0.7, 300.0])
def test_an_oscillator_follows_its_differential_equation(spin):
    forcing, t = np.random.default_rng(0).normal(size=(40, 2)), 0.5 * STEPS
    system = [[-0.3, -spin], [spin, -0.3]], np.eye(2), np.eye(2), np.zeros((2, 2))
    expected = scipy.signal.lsim(system, forcing, t)[1] @ [1, 1j]
    kernel = K.OscillatoryMatern.from_damping(3.0, 1.0, 0.3, spin)
    assert_allclose(P.forced_response(kernel, forcing @ [1, 1j], 0.5), expected, atol=1e-12)


def test_a_long_memory_oscillator_integrates_its_impulse_response():
    kernel, (*shape, spin, _) = FILTERS["long_sub"]
    expected = [complex(impulse(mp.mpf(t), *shape, spin, 0)) for t in STEPS[1:]]
    assert_allclose(P.forced_response(kernel, np.ones(40))[1:], expected, atol=1e-12)


def test_brownian_motion_gives_the_fractional_integral_and_its_gradient():
    grid = jc.Grid(40, 0.25, -2.0)

    def at_end(alpha):
        kernel = K.FractionalBrownian.from_slope(1.0, alpha)
        return P.forced_response(kernel, np.ones(40), grid)[-1]

    def exact(alpha):  # Eq. 68, for a forcing that starts at -2.
        return (mp.mpf(9.75) ** alpha - 2**alpha) / mp.gamma(alpha + 1)

    found = jax.jit(jax.jacfwd(jax.value_and_grad(at_end)))(0.6)
    assert_allclose(found, [float(mp.diff(exact, 0.6, n)) for n in (1, 2)], rtol=1e-11)


def test_bad_forcing():
    with pytest.raises(ValueError, match="no gaps"):
        P.forced_response(MOTION, [1.0, np.nan])
    with pytest.raises(ValueError, match="pinned at time zero"):
        P.forced_response(MOTION, np.ones(4), jc.Grid(4, 1.0, -0.5))
    with pytest.raises(ValueError, match="smaller spacing"):
        P.forced_response(K.OscillatoryMatern(spin=1e4), np.ones(40) + 0j, 0.5)
    with pytest.raises(TypeError, match="must be a Matern"):
        P.forced_response(K.Matern() + K.Matern(), np.ones(4))


def test_rihaczek_distribution_of_brownian_motion():
    t, variance = np.array([[1.0], [-4.0]]), 1.383376321946
    spectrum = np.abs(OMEGA) ** -1.6
    density, atom = P.rihaczek_distribution(MOTION, t, OMEGA)
    assert_allclose(density, spectrum * (1 - np.exp(1j * OMEGA * t)), rtol=1e-11)  # Eq. 24.
    assert_allclose(atom, np.pi * variance * np.abs(t) ** 0.6, rtol=1e-11)

    kernel = 2 * MOTION + K.Exponential() + K.Constant(variance=3.0)
    density, atom = P.rihaczek_distribution(kernel, 1.0, np.append(OMEGA, 0), window=10.0)
    averaged = spectrum * (1 - np.exp(1j * OMEGA) * np.sinc(5 * OMEGA / np.pi))  # Eq. 25.
    assert_allclose(density[:-1], 2 * averaged + 2 / (1 + OMEGA**2), rtol=1e-11)
    assert density[-1] == np.inf
    assert_allclose(atom, 2 * np.pi * variance * 1.673157696842 + 6 * np.pi, rtol=1e-11)


class Burst(K.Kernel):
    """An Ornstein-Uhlenbeck process whose amplitude grows exponentially."""

    rate: float = K.parameter(default=0.25)

    def evaluate(self, x1, x2):
        return jnp.exp(self.rate * (x1[0] + x2[0]) - jnp.abs(x1[0] - x2[0]))


def test_rihaczek_distribution_by_quadrature():
    omega = np.append(OMEGA, 0)
    density, atom = P.rihaczek_distribution(Burst(), 1.5, omega)
    assert_allclose(density, np.exp(0.75) * 2 / (1 - (0.25 - 1j * omega) ** 2), rtol=1e-11)
    assert atom == 0
    with pytest.raises(ValueError, match="decay"):
        P.rihaczek_distribution(Burst(rate=1.0), 1.5, omega)
    with pytest.raises(ValueError, match="omit it"):
        P.rihaczek_distribution(Burst(), 1.5, omega, window=1.0)
    with pytest.raises(ValueError, match="do not broadcast"):
        P.rihaczek_distribution(MOTION, [1.0, 2.0], omega)
