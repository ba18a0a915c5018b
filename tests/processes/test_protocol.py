"""What NumPyro and Equinox promise of a distribution and of a pytree."""

import warnings

import equinox as eqx
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxcov as jc
from jaxcov.kernels import Exponential, FractionalBrownian, FrequencyShifted

X, Y = np.array([0.0, 1, 2, 4]), np.array([1, -1, 0.5, 0.2])
SEEN, LENGTHS = np.array([True, False, True, True]), np.array([0.5, 1, 2])


def process(length=1.0, **options):
    return jc.GaussianProcess(Exponential(lengthscale=length), X, noise=0.1, **options)


def density(length=1.0, seen=slice(None), noise=0.1):
    x = X[seen]
    covariance = np.exp(-np.abs(x[:, None] - x) / length) + noise * np.eye(len(x))
    return stats.multivariate_normal(cov=covariance).logpdf(Y[seen])


def test_real_data_with_a_complex_kernel_warn():
    gp = jc.GaussianProcess(2 * FrequencyShifted(Exponential(), 1.0), X, complex_valued=False)
    for method in gp.log_prob, gp.condition:
        with pytest.warns(UserWarning, match="use a real kernel: Exponential"):
            method(Y)
    with warnings.catch_warnings(action="error"):
        gp.log_prob(Y + 0j)


def test_a_mask_for_each_site_is_refused():
    for mask, y in (SEEN, Y), (SEEN, np.stack([Y, Y])), (np.stack([SEEN, SEEN]), np.stack([Y, Y])):
        with pytest.raises(ValueError, match="NaN"):
            process().mask(mask).log_prob(y)
    model = numpyro.handlers.mask(lambda: numpyro.sample("y", process(), obs=Y), SEEN)
    with pytest.raises(ValueError, match="NaN"):
        numpyro.infer.util.log_density(model, (), {}, {})
    # With as many replicates as sites, it is NumPyro's mask of replicates.
    assert_allclose(process().mask(SEEN).log_prob(np.tile(Y, (4, 1))), SEEN * density())


@pytest.mark.parametrize("validate", [False, True])
def test_gaps_are_inside_the_support(validate):
    weights, gp = dist.Categorical(np.array([0.3, 0.7])), process(validate_args=validate)
    y = np.where(SEEN, Y, np.nan)
    for support in None, gp.support:
        mixture = dist.MixtureGeneral(weights, [gp, gp], support=support, validate_args=validate)
        assert mixture.log_prob(y) == pytest.approx(density(seen=SEEN))
    assert not gp.support(np.where(SEEN, Y, np.inf))
    assert_allclose(dist.biject_to(gp.support)(Y), Y)


def test_a_stack_is_a_batch():
    stack, expected = jax.vmap(process)(LENGTHS), np.array([density(x) for x in LENGTHS])
    assert stack.batch_shape == (3,)
    assert stack.to_event().event_shape == (3, 4)
    assert stack.to_event(1).log_prob(np.tile(Y, (3, 1))) == pytest.approx(expected.sum())
    assert_allclose(stack.expand_by((2,)).log_prob(Y), [expected, expected])
    assert stack.expand_by((2,)).sample(jax.random.key(0)).shape == (2, 3, 4)
    assert jax.tree.map(lambda leaf: leaf[0], stack.expand((3,))).batch_shape == ()

    def model():
        numpyro.sample("field", stack)

    start = numpyro.infer.util.initialize_model(jax.random.key(0), model).param_info.z
    assert start["field"].shape == (3, 4)


def test_a_plate_inside_scan():
    def step(carry, length):
        with numpyro.plate("a", 2, dim=-1), numpyro.plate("b", 5, dim=-2):
            numpyro.sample("y", process(length), obs=np.tile(Y, (5, 2, 1)))
        return carry, None

    total, _ = numpyro.infer.util.log_density(lambda: scan(step, 0.0, LENGTHS), (), {}, {})
    assert total == pytest.approx(10 * sum(map(density, LENGTHS)))


def test_replaced_leaves():
    gp = eqx.tree_at(lambda p: (p.noise, p.kernel.lengthscale), process(), (0.2, 2))
    gp.validate_args()
    assert_allclose(gp.variance, 1.2)
    assert gp.log_prob(Y) == pytest.approx(density(2, noise=0.2))
    assert gp.condition(Y).predict(1e3, include_noise=True)[1] == pytest.approx(1.2)
    with pytest.raises(ValueError, match=r"noise must lie in \[0, inf\), got -0.2"):
        eqx.tree_at(lambda p: p.noise, gp, -0.2).validate_args()
    with pytest.raises(RuntimeError, match="inside jitted code"):
        jax.jit(lambda gp: gp.validate_args())(gp)
    far = jc.GaussianProcess(Exponential(), X + 100)
    with pytest.raises(ValueError, match="build a new process"):
        eqx.tree_at(lambda p: p.kernel, far, Exponential() * FractionalBrownian()).log_prob(Y)
