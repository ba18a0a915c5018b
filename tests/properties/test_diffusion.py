import jax
import numpy as np
import pytest

from jaxcov import kernels as k
from jaxcov.properties import diffusive_class, diffusivity, memory


def test_matern_value_from_lilly():
    kernel = k.Matern.from_damping(np.sqrt(1.109331801376), 1.3, 0.5)
    assert diffusivity(kernel) == pytest.approx(1.51571656651, rel=1e-11)


def test_fractional_brownian_motion_grows_without_bound():
    kernel = k.FractionalBrownian.from_slope(1.0, 0.8)
    np.testing.assert_allclose(diffusivity(kernel, [0, 2.0]), [0, 1.048403204446], rtol=1e-11)
    assert diffusivity(kernel) == np.inf


def test_finite_times_and_their_derivatives():
    def both(length, t):
        return diffusivity(k.Exponential(lengthscale=length), t)

    t = np.array([1e-9, 1.0, 30.0, 1e12])
    value, (in_length, in_time) = jax.jit(jax.vmap(jax.value_and_grad(both, (0, 1)), (None, 0)))(
        2.0, t
    )
    decay = np.exp(-t / 2)
    np.testing.assert_allclose(value, -np.expm1(-t / 2), rtol=1e-12)
    np.testing.assert_allclose(in_length, (1 - decay - t / 2 * decay) / 2, atol=1e-12)
    np.testing.assert_allclose(in_time, decay / 2, atol=1e-12)


def test_a_kink_inside_the_interval():
    t, power = np.array([0.5, 3.0]), 1.6
    want = ((t + 1) ** power + np.sign(t - 1) * abs(t - 1) ** power - 2 * t**power) / (4 * power)
    np.testing.assert_allclose(
        diffusivity(k.FractionalGaussianNoise(hurst=0.3), t), want, rtol=1e-11
    )


@pytest.mark.parametrize(
    ("kernel", "want"),
    [
        (k.FractionalGaussianNoise(hurst=0.3), "subdiffusive"),
        (k.FractionalGaussianNoise(hurst=0.5), "diffusive"),
        (k.FractionalGaussianNoise(hurst=0.7), "superdiffusive"),
        (k.Matern() + k.White(), "diffusive"),
    ],
)
def test_classes(kernel, want):
    assert diffusive_class(kernel) == want


@pytest.mark.parametrize(
    ("kernel", "want", "long"),
    [
        (k.OscillatoryMatern(spin=2.0), "diffusive", False),
        (k.SubdiffusiveMatern(), "subdiffusive", False),
        (k.SuperdiffusiveMatern(), "superdiffusive", True),
        (k.FrequencyShifted(k.SuperdiffusiveMatern(), 2.0), "diffusive", True),
        (k.OscillatorySubdiffusiveMatern(), "subdiffusive", True),
    ],
)
def test_the_five_processes_of_lillys_table(kernel, want, long):
    assert diffusive_class(kernel) == want
    assert bool(memory(kernel).long) is long


def test_a_fast_spin():
    rate, t = 0.01 - 5j, np.array([1.0, 100, 1e5])
    kernel = k.OscillatoryMatern.from_damping(1.0, alpha=1.0, damping=0.01, spin=5.0)
    want = np.real(-np.expm1(-rate * t) / rate) / 2
    np.testing.assert_allclose(diffusivity(kernel, t), want, rtol=1e-8)
    assert diffusivity(kernel) == pytest.approx(want[-1], rel=1e-12)


def test_lobes_that_cancel_are_subdiffusive():
    class Ricker(k.Radial):
        def correlation(self, r):
            return (1 - r * r) * jax.numpy.exp(-r * r / 2)

    assert diffusive_class(Ricker()) == "subdiffusive"


def test_bad_input():
    with pytest.raises(ValueError, match="t must be at least 0"):
        diffusivity(k.Matern(), -1.0)
    with pytest.raises(ValueError, match="give t"):
        diffusivity(k.Linear())
    with pytest.raises(TypeError, match="concrete parameters"):
        jax.jit(diffusive_class)(k.Matern())
