"""Latent fields: each is linear in its noise, so its covariance can be read off exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats

import jaxcov as jc
from jaxcov import latent
from jaxcov.kernels import Exponential, Rotated, SquaredExponential, White

POINTS = np.random.default_rng(0).uniform(0, 3, (7, 2))
NEW = np.vstack([POINTS[:1], [[1.0, 1.0], [2.0, 0.5]]])


def traced(*args, **options):
    return handlers.trace(handlers.seed(latent, 0)).get_trace("f", *args, **options)


def covariance(*args, **options):
    """The covariance of the fields, and their complementary covariance."""
    sites = traced(*args, **options)
    white = {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}
    flat, unravel = jax.flatten_util.ravel_pytree(white)

    def fields(flat):
        result = handlers.substitute(latent, unravel(flat))("f", *args, **options)
        return jnp.concatenate([field.ravel() for field in jax.tree.leaves(result)])

    rows = np.asarray(jax.jit(jax.vmap(fields))(np.eye(len(flat))))
    return rows.T @ rows.conj(), rows.T @ rows


def distances(points, lengthscale=1.0):
    return np.linalg.norm((points[:, None] - points) / lengthscale, axis=-1)


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (POINTS, {}),
        (jc.Grid((3, 4), 0.7), {}),
        (jc.Grid((3, 4), 0.7), {"method": "fft"}),
        (POINTS[[0, 1, 0, 2, 3, 3]], {}),
    ],
)
def test_exact_methods_have_the_kernels_covariance_at_old_and_new_sites(X, options):
    found, _ = covariance(Exponential(variance=2.0), X, X_new=NEW, **options)
    points = np.vstack([getattr(X, "points", X), NEW])
    np.testing.assert_allclose(found, 2 * np.exp(-distances(points)), atol=1e-12)


@pytest.mark.parametrize("method", ["cholesky", "fft"])
def test_complex_fields_are_proper(method):
    kernel = jc.kernels.OscillatoryMatern(nu=0.5, spin=1.3)
    found, complementary = covariance(kernel, jc.Grid(4), method, X_new=[0.5])
    lags = np.subtract.outer(*[[0, 1, 2, 3, 0.5]] * 2)
    np.testing.assert_allclose(found, np.exp(1.3j * lags - np.abs(lags)), atol=1e-11)
    np.testing.assert_allclose(complementary, 0, atol=1e-12)


@pytest.mark.parametrize("angle", [None, 0.6])
def test_the_hilbert_basis_converges_to_the_kernel(angle):
    lengthscale, turn = np.array([0.9, 0.5]), angle or 0.0
    kernel = SquaredExponential(lengthscale=lengthscale)
    kernel = kernel if angle is None else Rotated(kernel, angle)
    options = {"basis": 36, "boundary": 3.0, "X_new": NEW + 1e6}
    found, _ = covariance(kernel, POINTS + 1e6, "hilbert", **options)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    want = np.exp(-(distances(np.vstack([POINTS, NEW]) @ axes, lengthscale) ** 2) / 2)
    np.testing.assert_allclose(found, want, atol=1e-4)


@pytest.mark.parametrize("lengthscale", [0.02, 5.0])
def test_a_basis_that_is_too_small_says_so(lengthscale):
    arguments = (SquaredExponential(lengthscale=lengthscale), POINTS[:, 0], "hilbert")
    with pytest.warns(UserWarning, match="basis is too small"):
        error = traced(*arguments, basis=16)["f_error"]["value"]
    with pytest.warns(UserWarning, match="basis is too small"):
        found, _ = covariance(*arguments, basis=16)
    np.testing.assert_allclose(error, np.abs(np.diag(found) - 1).max(), rtol=1e-10)


def test_a_rotated_term_is_beyond_the_basis():
    term = SquaredExponential(lengthscale=[0.9, 0.4])
    with pytest.warns(UserWarning, match="rotated term"):
        traced(Rotated(term, 0.7) + term, POINTS, "hilbert", basis=36, boundary=3.0)


def test_the_gradient_survives_a_spectrum_that_underflows():
    def loss(lengthscale):
        kernel = SquaredExponential(lengthscale=lengthscale)
        return handlers.seed(latent, 0)("f", kernel, POINTS[:, 0], "hilbert", basis=200).sum()

    loss = jax.jit(loss)
    slope = (loss(0.5 + 1e-6) - loss(0.5 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(loss)(0.5), slope, rtol=1e-6)


@pytest.mark.parametrize("method", ["cholesky", "fft", "hilbert", "vecchia"])
def test_plates_give_independent_fields(method):
    kernel = SquaredExponential(lengthscale=0.7)
    with handlers.seed(rng_seed=0), numpyro.plate("replicates", 2):
        field, new = latent("f", kernel, jc.Grid(9), method, X_new=[0.0, 0.5])
    assert (field.shape, new.shape) == ((2, 9), (2, 2))
    np.testing.assert_allclose(new[:, 0], field[:, 0], atol=1e-4 if method == "vecchia" else 1e-6)
    assert not np.allclose(field[0], field[1])


def test_vecchia_with_all_neighbours_has_the_kernels_covariance():
    X = POINTS[[0, 1, 0, 2, 3, 4, 5, 6, 3]]
    found, _ = covariance(Exponential(variance=2.0), X + 1e6, X_new=NEW + 1e6, neighbors=6)
    np.testing.assert_allclose(found, 2 * np.exp(-distances(np.vstack([X, NEW]))), atol=1e-8)


@pytest.mark.parametrize("method", ["cholesky", "vecchia"])
def test_a_centred_field_has_the_normal_density_of_its_distinct_sites(method):
    rows, values = [0, 1, 0, 2, 3, 4, 5, 6, 3], np.cos(np.arange(7))

    def model():
        return latent("f", Exponential(), POINTS[rows], method, centred=True, mean=0.7, X_new=NEW)

    given = {"f_values": values, "f_new_white": np.zeros(3)}
    sites = handlers.trace(handlers.substitute(model, given)).get_trace()
    joint = np.exp(-distances(np.vstack([POINTS, NEW])))
    want = stats.multivariate_normal(np.full(7, 0.7), joint[:7, :7]).logpdf(values)
    np.testing.assert_allclose(sites["f_values"]["fn"].log_prob(values), want, atol=1e-7)
    np.testing.assert_allclose(sites["f"]["value"], values[rows], atol=1e-15)
    kriged = 0.7 + joint[7:, :7] @ np.linalg.solve(joint[:7, :7], values - 0.7)
    np.testing.assert_allclose(sites["f_new"]["value"], kriged, atol=1e-7)


@pytest.mark.parametrize("method", ["cholesky", "fft", "hilbert", "vecchia"])
def test_gradients_need_no_implicit_promotion(method):
    def total(lengthscale):
        kernel, X = Exponential(lengthscale=lengthscale), jc.Grid(5)
        return handlers.seed(latent, 0)("f", kernel, X, method).sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        both = jax.jit(jax.value_and_grad(total))
        change = (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6
        np.testing.assert_allclose(both(1.0)[1], change, rtol=1e-6)


def test_the_default_is_the_fft_on_a_large_grid():
    sites = traced(Exponential(), jc.Grid((24, 20)))
    assert (sites["f"]["value"].shape, sites["f_white"]["value"].shape) == ((24, 20), (72, 64))


@pytest.mark.usefixtures("standard_promotion")
def test_nuts_and_predictive_reproduce_kriging():
    y = np.sin(POINTS.sum(axis=1))

    def model(X_new=None):
        fields = latent("f", Exponential(), POINTS, X_new=X_new)
        numpyro.sample("y", dist.Normal(jax.tree.leaves(fields)[0], 0.5).to_event(), obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    new = Predictive(model, mcmc.get_samples())(jax.random.key(1), NEW)["f_new"]
    joint = np.exp(-distances(np.vstack([POINTS, NEW])))
    gain = joint[7:, :7] @ np.linalg.inv(joint[:7, :7] + 0.25 * np.eye(7))
    np.testing.assert_allclose(new.mean(axis=0), gain @ y, atol=0.08)
    np.testing.assert_allclose(new.var(axis=0), 1 - np.diag(gain @ joint[:7, 7:]), rtol=0.15)


@pytest.mark.parametrize(
    ("kernel", "X", "options", "message"),
    [
        (Exponential(), POINTS, {"method": "svd"}, "method must be"),
        (Exponential(), POINTS, {"method": "fft"}, "needs X as a Grid"),
        (Exponential(), POINTS, {"basis": 8}, "basis is for method='hilbert'"),
        (Exponential(), POINTS, {"X_new": [1.0]}, "X_new must have shape"),
        (Exponential(), POINTS, {"method": "hilbert", "boundary": 1}, "boundary must exceed"),
        (Exponential(), POINTS, {"method": "hilbert", "basis": [1, 2, 3]}, "basis must be one"),
        (Exponential(), [0, 1], {"method": "hilbert", "X_new": [9]}, "outside the box"),
        (SquaredExponential(), np.arange(9) / 1e3, {}, "singular"),
        (Exponential(), POINTS, {"method": "hilbert", "centred": True}, "centred=True needs"),
        (Exponential(), np.zeros(2), {"mean": [1.0, 2.0]}, "repeated sites and X_new cannot"),
        (SquaredExponential(lengthscale=9.0), jc.Grid(9), {"padding": 0}, "Raise padding"),
    ],
)
def test_refusals(kernel, X, options, message):
    with pytest.raises(ValueError, match=message):
        traced(kernel, X, **options)


def test_a_nugget_makes_a_smooth_kernel_usable():
    X = np.linspace(0, 1, 30)
    found, _ = covariance(SquaredExponential() + White(variance=1e-6), X)
    np.testing.assert_allclose(found, np.exp(-((X[:, None] - X) ** 2) / 2) + 1e-6 * np.eye(30))
