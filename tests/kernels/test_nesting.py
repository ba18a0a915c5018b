"""Every family inside every wrapper, against the family alone at points transformed by NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import kernels as K
from jaxcov.kernels import multivariate as mv
from tests.kernels.test_conformance import CASES as SCALAR_CASES
from tests.kernels.test_interface import Forwarding
from tests.multivariate.test_conformance import CASES as VECTOR_CASES

SITES = np.random.default_rng(0).uniform(0.3, 1.5, (3, 4))
ANGLE, MATRIX = 0.4, np.array([[2.0, -1.0], [-1.0, 1.0]])


def nestings(kernel, dim):
    """Each wrapped kernel, its points, those of `kernel`, and what it does to the Gram matrix."""
    X, block = SITES[:, :dim], np.ones((kernel.outputs or 1,) * 2)
    yield 2.5 * kernel, X, X, lambda gram: 2.5 * gram
    yield Forwarding(kernel), X, X, lambda gram: gram
    yield kernel * K.Linear(), X, X, lambda gram: gram * np.kron(X @ X.T, block)
    white = mv.Coregionalized(K.White(), np.eye(len(block))) if kernel.outputs else K.White()
    yield kernel + white, X, X, lambda gram: gram + np.eye(len(gram))
    yield K.OnAxes(kernel, range(dim, 0, -1)), SITES, SITES[:, dim:0:-1], lambda gram: gram
    yield K.Warped(kernel, jnp.exp), X, np.exp(X), lambda gram: gram
    plane = SITES[:, : max(dim, 2)]
    turned = (plane[:, 0] + 1j * plane[:, 1]) * np.exp(-1j * ANGLE)
    turned = np.column_stack([turned.real, turned.imag, plane[:, 2:]])
    yield K.Rotated(kernel, ANGLE), plane, turned, lambda gram: gram
    east, north = SITES[:, :2].T
    globe = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    yield K.OnSphere(kernel, 1.0), np.rad2deg(SITES[:, :2]), globe, lambda gram: gram
    if kernel.outputs is None:
        yield mv.Coregionalized(kernel, MATRIX), X, X, lambda gram: np.kron(gram, MATRIX)
    if kernel.stationary:
        phase = np.kron(np.exp(1j * (X.sum(1)[:, None] - X.sum(1))), block)
        yield K.FrequencyShifted(kernel, np.ones(dim)), X, X, lambda gram: gram * phase


def accepts(kernel, points):
    try:
        kernel.check_points(points)
    except (ValueError, TypeError):  # The second comes from a function of another dimension.
        return False
    return True


@pytest.mark.parametrize("case", SCALAR_CASES + VECTOR_CASES, ids=str)
def test_a_family_works_inside_every_wrapper(case):
    kernel, tested = case.kernel, []
    for wrapped, X, inner, effect in nestings(kernel, case.dim):
        # A wrapper refuses points exactly when the family refuses what they become.
        assert accepts(wrapped, X) == accepts(kernel, inner), wrapped
        if accepts(wrapped, X):
            tested.append((wrapped, X, effect(np.asarray(kernel(inner)))))
    assert len(tested) >= 6
    kernels, points, expected = zip(*tested, strict=True)
    found = jax.jit(lambda ks, Xs: [k(X) for k, X in zip(ks, Xs, strict=True)])(kernels, points)
    for wrapped, gram, reference in zip(kernels, found, expected, strict=True):
        np.testing.assert_allclose(gram, reference, 1e-10, 1e-12, err_msg=repr(wrapped))


def test_a_wrapper_passes_on_the_checks_of_values():
    falling = K.NonstationaryMatern(lengthscale=lambda x: x[0])
    with pytest.raises(ValueError, match=r"lengthscale\(X\) must lie in"):
        K.Rotated(falling, np.pi)(SITES[:, :2])
    with pytest.raises(ValueError, match="t must be positive"):
        K.Warped(K.LimTeoNonstationary(), jnp.log)([0.5, 2.0])
