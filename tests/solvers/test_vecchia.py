"""Vecchia against the dense solver, and against its definition written out in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern as ReferenceMatern

import jaxcov as jc
from jaxcov.kernels import Exponential, Matern, OnSphere, OscillatoryMatern, Rotated
from jaxcov.solvers import Dense, Vecchia
from jaxcov.solvers.vecchia import solver as solver_module


def scattered(size, dim=2, seed=0):
    return np.random.default_rng(seed).uniform(size=(size, dim))


def draw(matrix, seed=1):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def exponential(X, lengthscale=0.3, noise=0.1):
    return np.exp(-cdist(X, X) / lengthscale) + noise * np.eye(len(X))


def precision_root(matrix, X, order, neighbors):
    """The rows that standardise each value given its nearest earlier ones."""
    root = np.zeros_like(matrix)
    for place, site in enumerate(order):
        near = order[np.argsort(cdist(X[[site]], X[order[:place]])[0])[:neighbors]]
        weights = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, site])
        root[site, near], root[site, site] = -weights, 1
        root[site] /= np.sqrt(matrix[site, site] - weights @ matrix[near, site])
    return root


def by_definition(matrix, y, X, order, neighbors):
    root = precision_root(matrix, X, np.asarray(order), neighbors)
    return stats.norm.logpdf(root @ y).sum() + np.log(np.diag(root)).sum()


def assert_trees_close(actual, expected, tolerance):
    for one, other in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(one, other, rtol=tolerance, atol=tolerance)


class Delayed(jc.kernels.Kernel):
    """A field and a delayed copy, whose cross-covariance is not symmetric."""

    delay: float = jc.kernels.parameter(default=0.3)
    outputs = 2

    def evaluate(self, x1, x2):
        shifts = jnp.array([0, 1]) * self.delay
        return 1 / (1 + 9 * (x1[0] - x2[0] + shifts[:, None] - shifts) ** 2)


def full_case(name):
    rng = np.random.default_rng(2)
    X, new = scattered(12, 1 + (name == "scalar")), scattered(5, 1 + (name == "scalar"), 1)
    if name == "scalar":
        X[3] = X[7]
        kernel = Rotated(Exponential(lengthscale=[0.5, 0.2]), angle=0.4)
        y, options = rng.normal(size=(2, 12)), {"noise": 0.1 + X[:, 0], "trend": "linear"}
        y[:, [1, 5]] = np.nan
    elif name == "complex":
        kernel = OscillatoryMatern(nu=0.5, spin=4.0)
        y, options = rng.normal(size=(12, 2)) @ [1, 1j], {"noise": 0.1, "trend": "constant"}
    else:
        kernel, y, options = Delayed(), rng.normal(size=(12, 2)), {"noise": np.array([0.1, 0.2])}
        y[2], y[4, 0], y[9, 1] = np.nan, np.nan, np.nan
    return kernel, X, y, new, options


@pytest.mark.parametrize("name", ["scalar", "complex", "vector"])
def test_all_neighbours_give_the_dense_results(name):
    kernel, X, y, new, options = full_case(name)

    def results(solver):
        def process(kernel, noise):
            return jc.GaussianProcess(kernel, X, solver=solver, **options | {"noise": noise})

        def everything(kernel, noise, y):
            slopes = jax.value_and_grad(lambda k, n, y: process(k, n).log_prob(y).sum(), (0, 1, 2))
            given = process(kernel, noise).condition(y)
            return slopes(kernel, noise, y), given.predict(new), given.leave_one_out()

        return jax.jit(everything)(kernel, options["noise"], y)

    assert_trees_close(results(Vecchia(X, neighbors=11)), results(Dense()), 1e-9)


@pytest.mark.parametrize("name", ["complex", "vector"])
def test_draws_have_the_dense_moments(name):
    kernel, X, y, new, options = full_case(name)
    gp = jc.GaussianProcess(kernel, X, noise=options["noise"], solver=Vecchia(X, neighbors=11))
    count, key = 40_000, jax.random.key(0)
    prior, given = jax.jit(
        lambda key: (gp.sample(key, count), gp.condition(y).sample(key, new, count))
    )(key)
    joint, seen = np.asarray(kernel(np.vstack([X, new]))), np.flatnonzero(~np.isnan(y))
    matrix = joint[: y.size, : y.size] + np.diag(np.broadcast_to(options["noise"], y.shape).ravel())
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], joint[seen, y.size :]).conj().T
    rest = joint[y.size :, y.size :] - weights @ joint[seen, y.size :]
    for draws, mean, expected in ((prior, 0, matrix), (given, weights @ y.ravel()[seen], rest)):
        errors = np.asarray(draws).reshape(count, -1) - np.asarray(mean)
        spread = 5 * np.abs(expected).max() * np.sqrt(2 / count)
        assert_allclose(errors.T @ errors.conj() / count, expected, atol=spread)


@pytest.mark.parametrize(("dim", "ordering"), [(2, "maxmin"), (30, "random")])
def test_likelihood_and_gradient_follow_the_definition(dim, ordering):
    # In 30 dimensions the sets share too few pairs, and are evaluated one by one.
    X, neighbors = scattered(400 if dim == 2 else 1500, dim), 6
    solver, y = Vecchia(X, neighbors, ordering=ordering), draw(exponential(X))
    assert (solver._layout.blocks.pairs is None) == (dim == 30)

    def ours(p):
        return jc.GaussianProcess(Exponential(lengthscale=p[0]), X, p[1], solver=solver).log_prob(y)

    def reference(p):
        return by_definition(exponential(X, *p), y, X, solver._layout.order, neighbors)

    at = np.array([0.3 * dim**0.5, 0.1])
    value, gradient = jax.jit(jax.value_and_grad(ours))(at)
    assert_allclose(value, reference(at), rtol=1e-12)
    slopes = [(reference(at + step) - reference(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(gradient, slopes, rtol=1e-6)


def test_leave_one_out_and_draws_belong_to_the_approximate_density():
    X = scattered(300)
    matrix, solver = exponential(X), Vecchia(X, 3)
    root, y = precision_root(matrix, X, np.asarray(solver._layout.order), 3), draw(matrix)
    gp = jc.GaussianProcess(Exponential(lengthscale=0.3), X, 0.1, solver=solver)
    precision = root.T @ root
    (mean, variance), draws = jax.jit(
        lambda y, key: (gp.condition(y).leave_one_out(), gp.sample(key, 3000))
    )(y, jax.random.key(0))
    assert_allclose(variance, 1 / np.diag(precision), rtol=1e-10)
    assert_allclose(mean, y - precision @ y / np.diag(precision), atol=1e-10)
    assert_allclose(np.cov(root @ draws.T), np.eye(300), atol=0.11)


def test_a_student_t_process_takes_the_approximate_covariance():
    X = scattered(40)
    matrix, solver = exponential(X), Vecchia(X, 3)
    root, y = precision_root(matrix, X, np.asarray(solver._layout.order), 3), draw(matrix)
    field = jc.StudentTProcess(Exponential(lengthscale=0.3), X, 5.0, 0.1, solver=solver)
    expected = stats.multivariate_t(shape=0.6 * np.linalg.inv(root.T @ root), df=5).logpdf(y)
    assert_allclose(field.log_prob(y), expected, rtol=1e-10)


def test_error_falls_as_neighbours_grow():
    X = scattered(400)
    matrix = ReferenceMatern(0.2, nu=1.5)(X) + 0.01 * np.eye(400)
    # These have the second moments of the process, so their mean log-density is its expectation.
    ys = 20 * np.linalg.cholesky(matrix).T
    exact = stats.multivariate_normal(cov=matrix).logpdf(ys).mean()

    def shortfall(neighbors, **options):
        solver = Vecchia(X, neighbors, **options)
        gp = jc.GaussianProcess(Matern(lengthscale=0.2), X, 0.01, solver=solver)
        return exact - jax.jit(lambda gp, ys: gp.log_prob(ys).mean())(gp, ys)

    errors = np.array([shortfall(neighbors) for neighbors in (3, 10, 30)])
    assert (errors[1:] < errors[:-1] / 4).all()
    assert 0 < errors[-1] < 0.5


def test_hessian_with_a_tabulated_kernel():
    X = scattered(20)
    y = draw(exponential(X))

    def hessian(solver):
        def log_prob(p):
            kernel = Matern(nu=p[0], lengthscale=p[1])
            return jc.GaussianProcess(kernel, X, noise=p[2], solver=solver).log_prob(y)

        return jax.jit(jax.jacfwd(jax.grad(log_prob)))(np.array([0.8, 0.3, 0.1]))

    assert_allclose(hessian(Vecchia(X)), hessian(Dense()), rtol=1e-7)


def test_missing_values_take_no_places_among_the_neighbours():
    X = scattered(300)
    y, seen = draw(exponential(X)), np.random.default_rng(3).uniform(size=300) < 0.3
    gapped, solver = np.where(seen, y, np.nan), Vecchia(X, 5)
    gp = jc.GaussianProcess(Exponential(lengthscale=0.3), X, 0.1, solver=solver)
    order = Vecchia(X[seen], 5)._layout.order
    expected = by_definition(exponential(X[seen]), y[seen], X[seen], order, 5)
    assert_allclose(gp.log_prob(gapped), expected, rtol=1e-12)

    # Traced gaps are found too late for that. The missing neighbours are then left out.
    masked = np.where(np.outer(seen, seen), exponential(X), np.eye(300))
    expected = by_definition(masked, y * seen, X, solver._layout.order, 5)
    expected -= (~seen).sum() * stats.norm.logpdf(0)
    assert_allclose(jax.jit(gp.log_prob)(gapped), expected, rtol=1e-12)


def on_sphere(X):
    east, north = np.deg2rad(X).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


@pytest.mark.parametrize("geometry", ["anisotropy", "date line", "pole"])
def test_neighbours_follow_the_geometry(geometry):
    X = scattered(150)
    if geometry == "anisotropy":
        kernel = Rotated(Exponential(lengthscale=[2.0, 0.05]), angle=np.pi / 4)
        mapped = X @ np.array([[1, -1], [1, 1]]) / 2**0.5 / [2.0, 0.05]
    else:
        X = X * [360, 10] + [0, 80] if geometry == "pole" else X * 10 + [175, 0]
        X[:, 0] = (X[:, 0] + 180) % 360 - 180
        kernel, mapped = OnSphere(Exponential(lengthscale=0.1), radius=1.0), 10 * on_sphere(X)
    matrix, solver = exponential(mapped, 1.0), Vecchia(X, 4)
    y, gp = draw(matrix), jc.GaussianProcess(kernel, X, 0.1, solver=solver)
    expected = by_definition(matrix, y, mapped, gp.solver._layout.order, 4)
    # The sphere is known even when the parameters are not; anisotropy must have been seen once.
    solver = gp.solver if geometry == "anisotropy" else solver
    traced = jax.jit(lambda k: jc.GaussianProcess(k, X, 0.1, solver=solver).log_prob(y))(kernel)
    assert_allclose(traced, expected, rtol=1e-10)


def test_fit_adapts_to_the_anisotropy_that_it_finds():
    X = scattered(300)
    y = draw(exponential(X / [1.0, 0.1], 0.5, 0.0))
    gp = jc.GaussianProcess(Exponential(lengthscale=[1.0, 1.0]), X, solver=Vecchia(X, 15))
    fit = jc.fit(gp, y)
    lengthscale = fit.params["lengthscale"]
    exact = stats.multivariate_normal(
        cov=fit.params["variance"] * exponential(X / lengthscale, 1, 0)
    )
    assert fit.converged
    assert abs(fit.log_likelihood - exact.logpdf(y)) < 0.5
    assert (np.abs(lengthscale - [0.5, 0.05]) < 3 * fit.stderr["lengthscale"]).all()
    assert pickle.loads(pickle.dumps(fit)).model.solver._metric is not None


def test_a_pilot_leads_to_the_same_fit(monkeypatch):
    X = scattered(2048)
    y = draw(exponential(X, 0.05))
    gp = jc.GaussianProcess(Exponential(), X, noise=0.1, trend="constant", solver=Vecchia(X, 7))
    assert gp.solver.pilot() is None
    plain = jc.fit(gp, y)
    monkeypatch.setattr(solver_module, "_PILOT_SITES", 500)
    assert gp.solver.pilot()[1] == 0.25
    piloted = jc.fit(gp, y)
    assert piloted.evaluations != plain.evaluations
    assert_allclose(piloted.log_likelihood, plain.log_likelihood, atol=1e-6)
    assert_trees_close(dict(piloted.stderr), dict(plain.stderr), 1e-4)
    assert piloted.model.solver._layout.blocks.active.all()
    assert 0 < max(piloted.approximation_error.values()) < 1


def test_joint_prediction_beats_nearest_neighbours_in_a_gap():
    X, new = scattered(900), 0.3 + 0.4 * scattered(300, seed=1)
    X = X[np.hypot(*(X - 0.5).T) > 0.25]
    matrix, cross = exponential(X, noise=0.01), np.exp(-cdist(X, new) / 0.3)
    ys = np.array([draw(matrix, seed) for seed in range(20)])
    weights = np.linalg.solve(matrix, cross)
    gp = jc.GaussianProcess(Exponential(lengthscale=0.3), X, 0.01, solver=Vecchia(X, 15))
    mean, variance = jax.jit(lambda ys: gp.condition(ys).predict(new))(ys)
    nearest = [
        ys[:, near] @ np.linalg.solve(matrix[np.ix_(near, near)], cross[near, site])
        for site, near in enumerate(np.argsort(cdist(new, X))[:, :15])
    ]
    assert np.std(mean - ys @ weights) < np.std(np.transpose(nearest) - ys @ weights) / 2
    ratio = np.asarray(variance) / (1 - np.sum(weights * cross, axis=0))
    assert 1 - 1e-9 < ratio.min() <= ratio.max() < 1.15


def test_prediction_at_data_at_repeats_and_at_traced_sites():
    X = scattered(60, 1)
    y, new = np.sin(6 * X[:, 0]), np.vstack([X[:3], X[:3], np.linspace(0.5, 0.50001, 40)[:, None]])
    matrix, cross = exponential(X, noise=0), np.exp(-cdist(X, new) / 0.3)
    weights = np.linalg.solve(matrix, cross)
    gp = jc.GaussianProcess(Exponential(lengthscale=0.3), X, solver=Vecchia(X, 10))

    def results(y, traced):
        given = gp.condition(y)
        slopes = jax.grad(lambda x: given.predict(x)[0].sum())(traced)
        return (
            given.predict(new),
            given.predict(traced),
            given.sample(jax.random.key(0), new),
            slopes,
        )

    concrete, traced, sampled, slopes = jax.jit(results)(y, new)
    # The process is Markov, so the two nearest sites give the exact answer.
    expected = y @ weights, 1 - np.sum(weights * cross, axis=0)
    assert_trees_close((concrete, traced), (expected, expected), 1e-9)
    assert_allclose(sampled[:6], np.tile(y[:3], 2), atol=1e-6)
    slope = np.linalg.solve(matrix, y) @ (cross * np.sign(X - new.T) / 0.3)
    assert_allclose(slopes[6:, 0], slope[6:], rtol=1e-4)


def test_three_sites_in_float32_far_from_the_origin(float32):
    X, y = np.array([0, 1, 2]) + 1.7e9, [1.0, -1.0, 0.5]
    gp = jc.GaussianProcess(Matern(nu=1.5), X, noise=0.1, solver=Vecchia(X))
    value, (mean, variance) = gp.log_prob(y), gp.condition(y).predict([1.7e9 + 0.5])
    assert value.dtype == mean.dtype == np.float32
    assert_allclose([value, *mean, *variance], [-4.9374782, -0.0493043, 0.2199279], atol=1e-5)


def test_transformations_and_invalid_parameters():
    X = scattered(9)
    y, solver = np.where(np.arange(9) == 4, np.nan, draw(exponential(X))), Vecchia(X, 8)

    def log_prob(lengthscale, solver, y):
        return jc.GaussianProcess(Exponential(lengthscale=lengthscale), X, solver=solver).log_prob(
            y
        )

    values = jax.jit(jax.vmap(log_prob, (0, None, None)))(np.array([0.3, -1.0]), solver, y)
    exact = stats.multivariate_normal(cov=exponential(np.delete(X, 4, 0), noise=0))
    assert_allclose(values, [exact.logpdf(np.delete(y, 4)), -np.inf], rtol=1e-12)
    slope = jax.jit(jax.grad(lambda lengthscale: log_prob(lengthscale, solver, np.ones(9))))
    assert jax.export.export(slope, platforms=["cuda", "tpu"])(0.3).platforms == ("cuda", "tpu")


def test_one_site():
    gp = jc.GaussianProcess(Exponential(), [0.0], noise=1.0, solver=Vecchia([0.0]))
    results = jax.jit(lambda y: (gp.log_prob(y), gp.condition(y).predict([0.0])))(np.ones(1))
    assert_trees_close(results, (stats.norm(0, 2**0.5).logpdf(1), (0.5, 0.5)), 1e-12)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"neighbors": 0}, ValueError, "neighbors must be an integer of at least 1, got 0"),
        ({"neighbors": 2.5}, TypeError, "neighbors must be an integer"),
        ({"X": np.arange(5000), "neighbors": 4000}, ValueError, "at most 2000.*Dense"),
        ({"ordering": "sorted"}, ValueError, "'maxmin' or 'random', got 'sorted'"),
        ({"mesh": 4}, TypeError, "mesh must be None or a jax.sharding.Mesh"),
        ({"X": [0.0, np.inf]}, ValueError, "X must be finite"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        Vecchia(**{"X": [0.0, 1.0]} | options)


def test_the_sites_must_be_concrete_and_the_process_s_own():
    X = scattered(10)
    with pytest.raises(ValueError, match=r"shape \(9, 2\).*shape \(10, 2\)"):
        jc.GaussianProcess(Exponential(), X, solver=Vecchia(X[1:]))
    with pytest.raises(ValueError, match="other sites"):
        jc.GaussianProcess(Exponential(), X, solver=Vecchia(X[::-1]))
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(Vecchia)(X)
