"""Random features against closed forms and the kernels' own Gram matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import Matern as ReferenceMatern

from jaxcov import kernels
from jaxcov.core.parameters import with_parameters
from jaxcov.properties.features import fourier_features

X = np.random.default_rng(0).normal(size=(5, 2))
KEYS = jax.random.split(jax.random.key(0), 200)


@jax.jit
def estimates(kernel, points):
    features = jax.vmap(lambda key: fourier_features(key, kernel, points, 200))(KEYS)
    return features @ features.conj().mT


def assert_unbiased(draws, exact, largest_deviation):
    draws = np.asarray(draws)
    deviation = draws.std(axis=0)
    assert deviation.max() < largest_deviation
    assert (abs(draws.mean(axis=0) - exact) <= 4.5 * deviation / np.sqrt(len(draws)) + 1e-12).all()


class Ring(kernels.Radial):
    """A user's kernel in the plane, with the spectrum `w^2 exp(-w^2 / 2)`."""

    def correlation(self, r):
        return (1 - r**2 / 2) * jnp.exp(-(r**2) / 2)


@given(nu=st.floats(0.05, 30.0), length=st.floats(0.1, 10.0))
def test_matern_matches_scikit_learn_however_heavy_its_tail(nu, length):
    draws = estimates(kernels.Matern(variance=2.0, lengthscale=length, nu=nu), X)
    assert_unbiased(draws, 2 * ReferenceMatern(length, nu=nu)(X), 0.3)


@pytest.mark.parametrize(
    ("kernel", "dim"),
    [
        (kernels.BesselLommel(rigidity=-1.0, cutoff=2.0, dim=3), 2),
        (Ring(), 2),
        (
            0.5 * kernels.Rotated(kernels.SquaredExponential(lengthscale=[3.0, 0.5]), 0.6)
            + kernels.Constant(variance=0.2)
            + kernels.OnAxes(kernels.Exponential(), 0) * kernels.Periodic(lengthscale=3.0),
            2,
        ),
        (kernels.OscillatoryMatern(nu=0.8, spin=2.0), 1),
        (kernels.FractionalGaussianNoise(hurst=0.8), 1),
    ],
    ids=["band-limited", "user-defined", "composite", "complex", "long memory"],
)
def test_any_spectrum_is_unbiased(kernel, dim):
    assert_unbiased(estimates(kernel, X[:, :dim]), kernel(X[:, :dim]), 0.2)


def test_gradients_are_those_of_the_values_and_unbiased():
    def build(p):
        return with_parameters(kernels.Matern(), {"lengthscale": p[0], "nu": p[1]})

    def entry(p, key):
        features = fourier_features(key, build(p), X[:2], 200)
        return features[0] @ features[1]

    both = jax.jit(jax.vmap(jax.value_and_grad(entry), (None, 0)))
    p, steps = np.array([1.3, 0.9]), 1e-7 * np.eye(2)
    with jax.debug_nans(True):
        gradients = both(p, KEYS)[1]
    exact = [
        np.subtract(*(ReferenceMatern(q[0], nu=q[1])(X[:2])[0, 1] for q in (p + h, p - h))) / 2e-7
        for h in steps
    ]
    assert_unbiased(gradients, exact, 0.5)
    differences = np.array([(both(p + h, KEYS)[0] - both(p - h, KEYS)[0]) / 2e-7 for h in steps])
    # A few keys draw so high a frequency that the step turns its phase by a radian.
    assert np.median(abs(differences.T - gradients)) < 1e-7


def test_features_of_a_point_do_not_depend_on_the_others_and_keep_float32():
    points, kernel = X.astype(np.float32), kernels.SquaredExponential()
    features, reversed_ = (
        fourier_features(KEYS[0], kernel, x, 2000) for x in (points, points[::-1])
    )
    assert features.dtype == np.float32
    np.testing.assert_allclose(features, reversed_[::-1], atol=1e-6)
    exact = np.exp(-np.square(X[:, None] - X).sum(axis=-1) / 2)
    np.testing.assert_allclose(features @ features.T, exact, atol=0.08)


def test_a_traced_parameter_out_of_range_gives_nan():
    kernel = with_parameters(kernels.Matern(), {"nu": np.array(0.01)})
    assert np.isnan(estimates(kernel, X)).all()


@pytest.mark.parametrize(
    ("kernel", "count", "message"),
    [
        (kernels.Matern(), 7, "must be even"),
        (kernels.Matern(), 0, "num_features must be an integer"),
        (kernels.Linear(), 8, "stationary kernel with a spectrum"),
        (kernels.White() + kernels.Matern(), 8, "stationary kernel with a spectrum"),
        (kernels.Matern() + kernels.Matern(), 2, "sum of 2 terms"),
        (kernels.Spartan(rigidity=1.0, dim=1), 8, "valid up to dimension 1"),
    ],
)
def test_bad_input_is_refused(kernel, count, message):
    with pytest.raises(ValueError, match=message):
        fourier_features(KEYS[0], kernel, X, count)


def test_a_spectrum_that_misses_part_of_the_variance_is_refused():
    class Offset(kernels.Radial):
        def correlation(self, r):
            return (1 + jnp.exp(-r)) / 2

        def radial_spectrum(self, w, dim):
            return 1 / (1 + w**2)

    with pytest.raises(ValueError, match="does not integrate to the variance"):
        fourier_features(KEYS[0], Offset(), X[:, 0], 8)
