"""What Python, JAX and Equinox users expect of names, hashes and pytrees."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov as jc
from jaxcov import kernels as K

GP = jc.GaussianProcess(K.Matern(nu=2.0), [0.0, 1.0, 3.0], noise=0.1, trend="linear")


@pytest.mark.parametrize(
    ("mistake", "error", "meant"),
    [
        (lambda: K.RBF, AttributeError, "SquaredExponential"),
        (lambda: K.WhiteKernel, AttributeError, "White"),
        (lambda: K.Matern(length_scale=2.0), TypeError, "lengthscale"),
        (lambda: K.Periodic(period=2.0), TypeError, "lengthscale"),
        (lambda: K.White(sill=2.0), TypeError, "variance"),
        (lambda: jc.unconstrain(K.Periodic(), fixed="period"), ValueError, "lengthscale"),
    ],
)
def test_a_name_from_another_library_gets_our_spelling(mistake, error, meant):
    with pytest.raises(error, match=f"Did you mean '{meant}'"):
        mistake()


def test_a_traced_parameter_is_shown_without_its_tracer():
    with pytest.raises(ValueError, match=r"Linear\(variance=<traced>\)"):
        jax.jit(lambda variance: K.Linear(variance=variance).covariance(1.0))(1.0)


def test_equal_kernels_hash_alike_whatever_holds_their_numbers():
    kernel = K.Matern(lengthscale=[1.0, 2.0])
    one, other = (jax.tree.map(jnp.array, kernel) for _ in range(2))
    assert hash(one) == hash(other) == hash(kernel) != hash(K.Matern())


def test_a_process_inside_a_pytree_has_the_parameters_that_it_has_alone():
    class Holder(eqx.Module):
        gp: jc.GaussianProcess

    alone = jc.unconstrain(GP)
    for tree in ({"gp": GP}, Holder(GP)):
        raw = jc.unconstrain(tree)
        assert raw == {f"gp.{name}": value for name, value in alone.items()}
    moved = jc.constrain(tree, jax.tree.map(lambda value: value - 9, raw)).gp
    np.testing.assert_array_equal(moved.X, GP.X)
    assert moved.noise == pytest.approx(0.1 * np.exp(-9))
