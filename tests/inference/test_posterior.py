"""`sample_posterior` against posteriors that are known, or integrated on a grid."""

import pickle

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import potential_energy
from scipy import optimize, special, stats

import jaxcov as jc
from jaxcov.inference.bayes import modes, pilot
from jaxcov.inference.bayes.diagnostics import chain_problems, mixing
from jaxcov.kernels import Exponential, Matern
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.processes.conditioned import leave_one_out_log_density

KEY = jax.random.key(0)
RNG = np.random.default_rng(1)
X = np.sort(RNG.uniform(0, 10, 20))
LAGS = np.abs(X[:, None] - X)
Y = np.linalg.cholesky(np.exp(-LAGS / 2) + 0.1 * np.eye(20)) @ RNG.normal(size=20)
GP = jc.GaussianProcess(Exponential(), X, noise=0.1)
PRIORS = {"variance": dist.LogNormal(), "lengthscale": dist.Gamma(2.0, 1.0)}

pytestmark = pytest.mark.filterwarnings("ignore:The effective sample|The chains have not")


@pytest.fixture(scope="module")
def post():
    return jc.sample_posterior(KEY, GP, Y, PRIORS, num_warmup=200, num_samples=200)


def matrices(post, lags=LAGS):
    variance, lengthscale = (post.samples[n][:, None, None] for n in ("variance", "lengthscale"))
    return variance * np.exp(-lags / lengthscale)


def assert_follows(post, name, cdf):
    """Each quartile and tail holds its share of the draws, within four standard errors."""
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    shares = (cdf(post.samples[name])[:, None] < levels).mean(axis=0)
    assert post.ess[name] > 200
    np.testing.assert_array_less(
        abs(shares - levels), 4 * np.sqrt(levels * (1 - levels) / post.ess[name])
    )


def test_nuts_matches_a_posterior_integrated_on_a_grid():
    axes = {"variance": (0.05, 30), "lengthscale": (0.05, 40), "nu": (0.05, 30)}
    edges = {name: np.geomspace(*ends, 41) for name, ends in axes.items()}
    variance, lengthscale, nu = (np.sqrt(e[1:] * e[:-1]) for e in edges.values())
    order = nu[:, None, None]
    x = np.sqrt(2 * order) * (LAGS + np.eye(20)) / lengthscale[:, None, None, None]
    correlation = 2 ** (1 - order) / special.gamma(order) * x**order * special.kv(order, x)
    values, vectors = np.linalg.eigh(np.where(np.eye(20), 1, correlation))
    spectrum = variance[:, None, None, None] * values + 0.1
    log_mass = -(np.log(spectrum) + (Y @ vectors) ** 2 / spectrum).sum(axis=-1) / 2
    # In the logarithms every prior is a standard normal.
    log_mass -= sum(np.log(axis) ** 2 / 2 for axis in np.ix_(variance, lengthscale, nu))
    mass = special.softmax(log_mass)
    gp = jc.GaussianProcess(Matern(), X, noise=0.1)
    post = jc.sample_posterior(KEY, gp, Y, dict.fromkeys(axes, dist.LogNormal()), 200, 800)
    assert post.warnings == ()
    for axis, name in enumerate(axes):
        cumulative = np.append(0, np.moveaxis(mass, axis, 0).sum(axis=(1, 2)).cumsum())
        assert_follows(post, name, lambda x: np.interp(np.log(x), np.log(edges[name]), cumulative))  # noqa: B023


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_conjugate_posterior_of_complex_replicates_with_gaps_and_a_trend(unit):
    rng = np.random.default_rng(0)
    y = unit * (rng.normal(size=(2, 6)) + 1j * rng.normal(size=(2, 6)) + 9)
    y[0, 2] = y[1, 4] = np.nan
    gp = jc.GaussianProcess(Exponential(), jc.Grid(6, 99.0), trend="constant", complex_valued=True)
    post = jc.sample_posterior(KEY, gp, y, {"variance": dist.InverseGamma(3.0, unit**2)}, 100, 600)
    squares = np.nansum(abs(y - np.nanmean(y, axis=1, keepdims=True)) ** 2)
    assert_follows(post, "variance", stats.invgamma(3 + 8, scale=unit**2 + squares).cdf)


class Triangular(dist.Distribution):
    """A user's prior that does not declare its attribute to JAX."""

    support = dist.constraints.unit_interval

    def __init__(self, slope):
        self.slope = slope
        super().__init__()

    def log_prob(self, value):
        return jax.numpy.log(self.slope * value)


def test_without_information_the_posterior_is_the_prior_within_the_joint_range():
    gp = jc.GaussianProcess(jc.kernels.MittagLeffler(), [0.0])
    priors = {"alpha": dist.Uniform(-1.0, 2.0), "beta": Triangular(2.0)}
    post = jc.sample_posterior(KEY, gp, [0.3], priors, 200, 800)
    # The density is proportional to beta on the triangle 0 < alpha < beta < 1.
    assert_follows(post, "beta", lambda beta: beta**3)
    assert_follows(post, "alpha", lambda alpha: (3 * alpha - alpha**3) / 2)


def test_chains_start_from_the_mode_and_its_curvature(post):
    def energy(z):
        lengthscale, variance = np.exp(z)
        matrix = variance * np.exp(-LAGS / lengthscale) + 0.1 * np.eye(20)
        prior = -(z[1] ** 2) / 2 + 2 * z[0] - lengthscale
        return -stats.multivariate_normal(cov=matrix).logpdf(Y) - prior

    mode, steps = optimize.minimize(energy, np.zeros(2)).x, 1e-3 * np.eye(2)
    hessian = [
        [sum(a * b * energy(mode + a * u + b * v) for a in (1, -1) for b in (1, -1)) for u in steps]
        for v in steps
    ]
    want = np.linalg.inv(np.array(hessian) / 4e-6)
    np.testing.assert_allclose(post.mcmc.sampler._inverse_mass_matrix, want, rtol=0.05)


def test_without_curvature_the_warm_up_finds_the_scales(post, monkeypatch):
    monkeypatch.setattr(modes, "MOST_COORDINATES_FOR_CURVATURE", 0)
    monkeypatch.setattr(pilot, "MOST_COORDINATES", 0)
    blind = jc.sample_posterior(KEY, GP, Y, PRIORS, 200, 400)
    assert blind.ess["variance"] > 200
    found, want = (np.log(p.samples["variance"]) for p in (blind, post))
    np.testing.assert_allclose([found.mean(), found.std()], [want.mean(), want.std()], atol=0.1)


def test_a_second_run_compiles_nothing_and_the_key_decides_the_draws(post, caplog):
    with jax.log_compiles():
        again = jc.sample_posterior(KEY, GP, Y, PRIORS, 200, 200)
        other = jc.sample_posterior(
            KEY, GP, 2 * Y, PRIORS | {"variance": dist.LogNormal(1.0)}, 9, 9
        )
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(again.samples["variance"], post.samples["variance"])
    assert other.samples["kernel.variance"].shape == (18,)


def test_predictions_average_over_the_draws(post):
    new = np.array([2.5, 12.0])
    cross, matrix = matrices(post, np.abs(X[:, None] - new)), matrices(post) + 0.1 * np.eye(20)
    weights = np.linalg.solve(matrix, cross)
    means = Y @ weights
    variances = post.samples["variance"][:, None] - (weights * cross).sum(axis=1)
    mean, variance = post.predict(new)
    np.testing.assert_allclose(mean, means.mean(axis=0), rtol=1e-10)
    np.testing.assert_allclose(variance, variances.mean(axis=0) + means.var(axis=0), rtol=1e-10)
    thinned = post.predict(new, include_noise=True, num_draws=4)[1]
    np.testing.assert_allclose(thinned, variances[::100].mean(0) + means[::100].var(0) + 0.1)
    compiled = jax.jit(lambda new: post.predict(new, include_noise=True, num_draws=4))(new)
    np.testing.assert_allclose(compiled, [means[::100].mean(axis=0), thinned])
    fields = post.sample(KEY, new, (20, 20))
    assert fields.shape == (20, 20, 2)
    np.testing.assert_array_less(abs(fields.mean(axis=(0, 1)) - mean), 4 * np.sqrt(variance / 400))
    np.testing.assert_allclose(fields.var(axis=(0, 1)), variance, rtol=0.3)


def test_leave_one_out_and_arviz(post, tmp_path):
    precision = np.linalg.inv(matrices(post) + 0.1 * np.eye(20))
    variances = 1 / np.diagonal(precision, axis1=1, axis2=2)
    means = Y - precision @ Y * variances
    densities = stats.norm(means, np.sqrt(variances)).logpdf(Y)
    weights = special.softmax(-densities, axis=0)
    mean, variance = map(np.asarray, post.leave_one_out())
    np.testing.assert_allclose(mean, (weights * means).sum(axis=0))
    np.testing.assert_allclose(variance, (weights * (variances + (means - mean) ** 2)).sum(axis=0))
    post.to_arviz().to_netcdf(str(tmp_path / "posterior.nc"))
    data = arviz.from_netcdf(tmp_path / "posterior.nc")
    np.testing.assert_allclose(data.log_likelihood["y"], densities.reshape(2, 200, 20))
    np.testing.assert_array_equal(
        data.posterior["kernel.variance"][1], post.samples["variance"][200:]
    )
    plain = -np.log(np.exp(-densities).mean(axis=0)).sum()
    np.testing.assert_allclose(arviz.loo(data).elpd_loo, plain, atol=0.2)
    assert np.isfinite(arviz.bfmi(data)).all()
    theirs = arviz.rhat(data, method="z_scale")["kernel.variance"]
    np.testing.assert_allclose(post.r_hat["variance"], theirs)
    np.testing.assert_allclose(post.ess["variance"], arviz.ess(data)["kernel.variance"], rtol=0.1)


@pytest.mark.parametrize(
    ("gp", "y"),
    [
        (jc.StudentTProcess(Exponential(), X[:4], df=4.0, trend="constant"), Y[:4]),
        (jc.GaussianProcess(Exponential(), X[:4], complex_valued=True), Y[:4] + 1j * Y[4:8]),
    ],
)
def test_pointwise_densities_are_ratios_of_joint_ones(gp, y):
    want = gp.log_prob(y) - gp.log_prob(np.where(np.eye(4), np.nan, y))
    np.testing.assert_allclose(leave_one_out_log_density(gp.condition(y)), want, rtol=1e-10)


def test_pointwise_densities_of_replicates_with_different_gaps():
    y = np.where(np.eye(2, 20), np.nan, [Y, -Y])
    want = [leave_one_out_log_density(GP.condition(series)) for series in y]
    np.testing.assert_allclose(leave_one_out_log_density(GP.condition(y)), want, rtol=1e-12)


def test_the_table_and_a_pickled_copy(post):
    copy = pickle.loads(pickle.dumps(post))
    lines = str(copy).splitlines()
    assert lines[0] == "GaussianProcess with the Dense solver: 2 chain(s) of 200 draws"
    assert lines[2].split()[:2] == ["kernel.variance", f"{post.samples['variance'].mean():.4g}"]
    assert lines[4].split() == ["noise", "0.1", "fixed"]
    np.testing.assert_array_equal(*(p.predict([2.5, 12.0], num_draws=2) for p in (copy, post)))


@pytest.mark.usefixtures("standard_promotion")
def test_the_numpyro_object_summarises_and_runs_on(post, capsys):
    mcmc = pickle.loads(pickle.dumps(post.mcmc))
    mcmc.print_summary()
    assert "kernel.lengthscale" in capsys.readouterr().out
    assert arviz.from_numpyro(mcmc).posterior["kernel.variance"].shape == (2, 200)
    mcmc.post_warmup_state, mcmc.progress_bar = mcmc.last_state, False
    mcmc.run(KEY)
    found, want = np.log(mcmc.get_samples()["kernel.variance"]), np.log(post.samples["variance"])
    np.testing.assert_allclose([found.mean(), found.std()], [want.mean(), want.std()], atol=0.12)


def test_trouble_is_told_in_words(post):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        bad = jc.sample_posterior(KEY, GP, Y, PRIORS, 50, 20, target_accept_prob=0.01)
    assert bad.warnings == tuple(str(warning.message) for warning in caught)
    for phrase in (
        "followed a divergence",
        "R-hat should be below",
        "effective sample size should",
    ):
        assert phrase in str(bad)
    fields = {"diverging": np.zeros(4, bool), "num_steps": np.full(4, 7)}
    assert "cut short" in next(chain_problems({}, {}, fields, 3))
    assert np.isnan(mixing(np.ones((2, 50)))).all()


def vector_process():
    kernel = Coregionalized(Exponential(), [[1.0, 0.5], [0.5, 2.0]])
    return jc.GaussianProcess(kernel, X, noise=[0.1, 0.2])


OTHERS = {
    "vector": vector_process,
    "Student": lambda: jc.StudentTProcess(Exponential(), X, df=5.0),
    "Vecchia": lambda: jc.GaussianProcess(Exponential(), X, solver=jc.solvers.Vecchia(X, 4)),
    "Whittle": lambda: jc.GaussianProcess(Exponential(), jc.Grid(64), solver=jc.solvers.Whittle()),
}


@pytest.mark.parametrize("name", OTHERS)
def test_default_priors_on_other_processes_and_solvers(name, caplog):
    gp = OTHERS[name]()
    y = np.array(gp.sample(KEY))
    y.flat[3] = np.nan
    with jax.log_compiles():
        post = jc.sample_posterior(KEY, gp, y, "default", 100, 100, 1)
    assert caplog.text.count("Compiling jit(_block_of_each)") == 1
    # The sampler's energy is that of the process and the priors, put together by NumPyro.
    state, model = post.mcmc.last_state, post.mcmc.sampler.model
    want = jax.jit(lambda z: potential_energy(model, (), {}, z))(state.z)
    np.testing.assert_allclose(state.potential_energy, want, rtol=1e-10)
    low, high = np.quantile(post.samples["lengthscale"], [0.005, 0.995])
    assert low < 1 < high


@pytest.mark.usefixtures("float32")
@pytest.mark.filterwarnings("ignore:Fitting in float32")
def test_float32():
    single = jc.sample_posterior(jax.random.PRNGKey(0), GP, Y, PRIORS, 100, 300)
    found = np.log(single.samples["lengthscale"])
    assert found.dtype == np.float32
    logs = np.linspace(-5, 5, 101)
    values, vectors = np.linalg.eigh(np.exp(-LAGS / np.exp(logs)[:, None, None]))
    spectrum = np.exp(logs)[:, None, None] * values + 0.1
    log_mass = -(np.log(spectrum) + (Y @ vectors) ** 2 / spectrum).sum(axis=-1) / 2
    # These are the priors' densities in the logarithms of the variance and of the lengthscale.
    mass = special.softmax(log_mass - logs[:, None] ** 2 / 2 + 2 * logs - np.exp(logs)).sum(axis=0)
    want = mass @ logs, np.sqrt(mass @ (logs - mass @ logs) ** 2)
    np.testing.assert_allclose([found.mean(), found.std()], want, atol=0.15)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"key": 0}, TypeError, "key must be"),
        ({"gp": Exponential()}, TypeError, "gp must be a process"),
        ({"y": np.full(20, np.nan)}, ValueError, "no observed value"),
        ({"priors": {}}, ValueError, "priors is empty"),
        ({"priors": "vague"}, ValueError, "'default' or a dict"),
        ({"priors": {"noise": 0.1}}, TypeError, "leave it out"),
        ({"priors": {"noise": dist.Uniform(-2, -1)}}, ValueError, "overlaps"),
        ({"priors": {"noise": dist.LogNormal(np.zeros(2))}}, ValueError, "has shape"),
        ({"num_chains": 0}, ValueError, "num_chains"),
        ({"target_accept_prob": 1.0}, ValueError, "target_accept_prob"),
    ],
)
def test_refusals(change, error, message):
    with pytest.raises(error, match=message):
        jc.sample_posterior(**{"key": KEY, "gp": GP, "y": Y, "priors": PRIORS} | change)
