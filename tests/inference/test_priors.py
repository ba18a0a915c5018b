"""Named priors, default priors, and the map to unconstrained parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxcov as jc
from jaxcov.core.parameters import is_valid, named_parameters
from jaxcov.kernels import (
    Exponential,
    GeneralizedWhittleMatern,
    Matern,
    MittagLeffler,
    Periodic,
    PoweredExponential,
    Rotated,
    Spartan,
    Warped,
)

KEY = jax.random.key(0)
MIXED = Rotated(Matern(lengthscale=[2.0, 3.0], nu=0.7), -4.0) + 2.0 * MittagLeffler(
    alpha=0.4, beta=0.6
) * Spartan(rigidity=-1.0, dim=2)


def prior_density(model, priors, values):
    return log_density(jc.sample_parameters, (model, priors), {}, values)[0]


def test_constrain_inverts_unconstrain():
    raw = jc.unconstrain(MIXED)
    assert not any("factor" in name.split(".") for name in raw)
    np.testing.assert_allclose(raw["nu"], np.log(0.65 / 999.3))
    np.testing.assert_allclose(raw["beta"], np.log(0.2))
    back = jax.jit(jc.constrain)(MIXED, raw)
    for found, want in zip(jax.tree.leaves(back), jax.tree.leaves(MIXED), strict=True):
        np.testing.assert_allclose(found, want, rtol=1e-13)


@pytest.mark.parametrize("fixed", [(), "alpha", "beta"])
@given(numbers=st.lists(st.floats(-30, 30), min_size=13, max_size=13))
def test_any_raw_values_give_a_valid_model(fixed, numbers):
    flat, unravel = jax.flatten_util.ravel_pytree(jc.unconstrain(MIXED, fixed))
    assert is_valid(jc.constrain(MIXED, unravel(np.array(numbers[: len(flat)]))))


def test_a_value_on_a_closed_limit_keeps_a_gradient():
    kernel = GeneralizedWhittleMatern(alpha=1.0, dim=1)
    alpha, slopes = jax.value_and_grad(lambda r: jc.constrain(kernel, r).alpha)(
        jc.unconstrain(kernel)
    )
    assert 1 - 2e-7 < alpha < 1
    assert slopes["alpha"] > 0


def test_network_weights_pass_through_and_float32_stays():
    network = eqx.nn.Linear(2, 1, key=KEY, dtype=np.float32)
    kernel = Warped(Matern(nu=np.float32(2.0)), network)
    raw = jc.unconstrain(kernel)
    np.testing.assert_array_equal(raw["weight"], network.weight)
    assert jc.constrain(kernel, raw).kernel.nu.dtype == np.float32
    with pytest.raises(ValueError, match=r"must have shape \(\)"):
        jc.constrain(kernel, {"nu": np.zeros(3)})


def test_an_optax_loop_reaches_the_closed_form_variance():
    y = np.array([3.0, -1.0, 2.0])
    gp, optimiser = jc.GaussianProcess(Exponential(), [0, 100, 200]), optax.sgd(0.1)

    def step(_, carry):
        gradient = jax.grad(lambda raw: -jc.constrain(gp, raw).log_prob(y))(carry[0])
        updates, state = optimiser.update(gradient, carry[1])
        return optax.apply_updates(carry[0], updates), state

    raw = jc.unconstrain(gp, fixed="lengthscale")
    raw, _ = jax.lax.fori_loop(0, 200, step, (raw, optimiser.init(raw)))
    np.testing.assert_allclose(jc.constrain(gp, raw).kernel.variance, np.mean(y**2), rtol=1e-9)


def test_a_prior_is_truncated_to_the_range_even_with_a_traced_location():
    def found(location):
        return prior_density(Matern(), {"nu": dist.Normal(location, 2.0)}, {"nu": 0.3})

    def want(location):
        return stats.truncnorm((0.05 - location) / 2, np.inf, location, 2).logpdf(0.3)

    value, slope = jax.jit(jax.value_and_grad(found))(0.5)
    np.testing.assert_allclose([value, slope], [want(0.5), (want(0.5001) - want(0.4999)) / 2e-4])


def test_prior_draws_respect_ranges_and_floors():
    priors = {"alpha": dist.Normal(0.5, 1.0), "beta": dist.Uniform(0.0, 0.8)}
    draws = Predictive(jc.sample_parameters, num_samples=2000)(KEY, MittagLeffler(), priors)
    assert np.all((draws["alpha"] > 0) & (draws["alpha"] <= draws["beta"]) & (draws["beta"] < 0.8))
    draws = Predictive(jc.sample_parameters, num_samples=2000)(KEY, Matern(), {"nu": dist.Normal()})
    assert stats.kstest(draws["nu"], stats.truncnorm(0.05, np.inf).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "prior",
    [dist.LogNormal(), dist.LogNormal(np.zeros(2)), dist.LogNormal(np.zeros(2)).to_event()],
)
def test_a_prior_covers_each_entry_of_a_vector(prior):
    kernel, values = Exponential(lengthscale=[1.0, 1.0]), np.array([0.5, 2.0])
    found = prior_density(kernel, {"lengthscale": prior}, {"lengthscale": values})
    np.testing.assert_allclose(found, stats.lognorm(1).logpdf(values).sum())


def test_scopes_keep_two_kernels_apart_and_values_are_shared():
    def model():
        nu = numpyro.sample("nu", dist.Uniform(1.0, 2.0))
        priors = {"nu": nu, "variance": dist.LogNormal()}
        return [handlers.scope(jc.sample_parameters, name, ".")(Matern(), priors) for name in "ab"]

    with handlers.trace() as sites:
        first, second = handlers.seed(model, 0)()
    assert list(sites) == ["nu", "a.variance", "b.variance"]
    assert first.nu == second.nu == sites["nu"]["value"]
    assert first.variance != second.variance


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"nu": dist.Uniform(-2.0, -1.0)}, ValueError, r"nu must lie in \(0.05, 1000"),
        ({"nu": dist.Poisson(1.0)}, TypeError, "continuous"),
        ({"varianse": dist.LogNormal()}, ValueError, "Did you mean 'variance'"),
        ({"nu": -1.0}, ValueError, "must lie in"),
        ({"lengthscale": dist.LogNormal(np.zeros(3))}, ValueError, r"has shape \(3,\)"),
    ],
)
def test_bad_priors_are_refused(priors, error, message):
    with handlers.seed(rng_seed=0), pytest.raises(error, match=message):
        jc.sample_parameters(Matern(lengthscale=[1.0, 1.0]), priors)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_pc_prior_is_that_of_fuglstad_et_al(dim):
    priors = jc.pc_prior(lengthscale=(0.25, 0.05), sigma=(3.0, 0.01), dim=dim)
    rho, sigma = 1.7, 0.8
    first, second = -np.log(0.05) * 0.5 ** (dim / 2), -np.log(0.01) / 3
    density = dim / 2 * first * second * rho ** (-dim / 2 - 1)
    density *= np.exp(-first * rho ** (-dim / 2) - second * sigma)
    # The range is twice the lengthscale, and the variance the square of sigma.
    found = prior_density(Matern(), priors, {"lengthscale": rho / 2, "variance": sigma**2})
    np.testing.assert_allclose(found, np.log(density * 2 / (2 * sigma)))


def test_default_priors_follow_the_units_of_the_data():
    rng = np.random.default_rng(0)
    X, y = rng.uniform(size=(30, 2)), rng.normal(size=30)
    kernel = Matern() + Rotated(Spartan(lengthscale=[1.0, 1.0], dim=2)) * Exponential()
    unit, scaled = (
        jc.default_priors(jc.GaussianProcess(kernel, a * X, 0.1, trend="constant"), b * (y + 50))
        for a, b in [(1, 1), (1e6, 1e-3)]
    )
    assert len(unit) == len(named_parameters(kernel))  # One more for noise, one fewer variance.
    for name, prior in unit.items():
        ending = name.rpartition(".")[2]
        factor = {"lengthscale": 1e6, "variance": 1e-6, "noise": 1e-6}.get(ending, 1)
        np.testing.assert_allclose(scaled[name].cdf(0.4 * factor), prior.cdf(0.4), rtol=1e-9)
    np.testing.assert_allclose(unit["noise"].cdf(9 * y.var()), 0.95)


@pytest.mark.parametrize("kernel", [MIXED, Periodic(), jc.kernels.FractionalBrownian()])
def test_draws_from_default_priors_are_valid(kernel):
    X = np.random.default_rng(0).uniform(1, 2, (9, 1 if type(kernel) is Periodic else 2))
    gp = jc.GaussianProcess(kernel, X, noise=0.1)
    priors = jc.default_priors(gp, np.arange(9.0))

    def valid(key):
        return handlers.seed(jc.sample_parameters, key)(gp, priors)._spec.is_valid()

    assert jnp.all(jax.jit(jax.vmap(valid))(jax.random.split(KEY, 200)))


def test_constant_data_give_no_default_scale():
    with pytest.raises(ValueError, match="does not vary"):
        jc.default_priors(jc.GaussianProcess(Matern(), [0, 1, 2], trend="constant"), [2, 2, 2])


@pytest.mark.parametrize("location", [0.0, -3.0], ids=["hardly cut", "cut in half"])
def test_a_restricted_draw_has_the_gradient_of_its_mean(location):
    def mean(location):
        priors = {"nu": dist.LogNormal(location, 0.3).expand((20_000,))}
        with handlers.seed(rng_seed=0):
            return jnp.log(jc.sample_parameters(Matern(), priors).nu).mean()

    # The slope of a truncated normal's mean in its location is its variance over the normal's.
    expected = stats.truncnorm((np.log(0.05) - location) / 0.3, np.inf).var()
    assert jax.jit(jax.grad(mean))(location) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("kernel", "name", "prior"),
    [
        (Matern(), "nu", dist.LogNormal()),
        (Matern(), "nu", dist.Normal(1.0, 2.0)),
        (PoweredExponential(), "power", dist.LogNormal()),
    ],
)
def test_a_restricted_site_starts_as_a_plain_one_and_keeps_its_density(kernel, name, prior):
    seeded = handlers.seed(lambda: jc.sample_parameters(kernel, {name: prior}), 0)
    site = handlers.trace(seeded).get_trace()[name]["fn"]
    transform, real = dist.biject_to(site.support), np.linspace(-25, 25, 2001)
    assert 0.1 < transform(-2.0) < transform(2.0) < 8
    values = transform(real)
    np.testing.assert_allclose(transform.inv(values)[700:1300], real[700:1300], atol=1e-9)
    density = jnp.exp(site.log_prob(values) + transform.log_abs_det_jacobian(real, values))
    assert np.trapezoid(density, real) == pytest.approx(1, abs=1e-6)


def test_optax_takes_a_plain_dict_of_labels():
    raw = jc.unconstrain(Matern())
    rules = {"free": optax.sgd(1.0), "held": optax.set_to_zero()}
    labels = {"variance": "free", "lengthscale": "free", "nu": "held"}
    optimiser = optax.multi_transform(rules, labels)
    updates, _ = optimiser.update(jax.tree.map(jnp.ones_like, raw), optimiser.init(raw))
    assert updates == {"variance": -1, "lengthscale": -1, "nu": 0}
