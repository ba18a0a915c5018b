"""Importance sampling, modes and evidence, against quadrature and closed forms."""

import pickle

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, special, stats

import jaxcov as jc
from jaxcov.core.parameters import named_parameters, with_parameters
from jaxcov.core.transforms import flatten, unflatten
from jaxcov.inference.bayes import importance, sample
from jaxcov.inference.bayes.diagnostics import resampled_ess
from jaxcov.inference.bayes.mixture import Mixture
from jaxcov.inference.bayes.symmetries import symmetries
from jaxcov.kernels import Exponential, Periodic, Rotated, SquaredExponential, White
from jaxcov.kernels.multivariate import Coregionalized
from tests.inference.test_posterior import GP, KEY, LAGS, PRIORS, Triangular, X, Y, assert_follows


def weighted(gp, y, priors, **options):
    return jc.sample_posterior(KEY, gp, y, priors, method="importance", **options)


def log_likelihoods(matrices, y):
    squares = np.linalg.solve(matrices, y) @ y
    return -(np.linalg.slogdet(2 * np.pi * matrices).logabsdet + squares) / 2


def cells(prior, low, high, count):
    """The edges, centres and prior masses of cells that are even in the logarithm."""
    edges = np.geomspace(low, high, count + 1)
    centres = np.sqrt(edges[1:] * edges[:-1])
    return edges, centres, prior.pdf(centres) * centres * np.log(edges[1] / edges[0])


def assert_matches(post, log_masses, edges):
    """The evidence and each marginal are those of a quadrature with these cells."""
    assert post.warnings == ()
    assert 0 < post.log_evidence_error < 0.03
    assert abs(post.log_evidence - special.logsumexp(log_masses)) < 4 * post.log_evidence_error
    for axis, name in enumerate(edges):
        masses = np.moveaxis(special.softmax(log_masses), axis, 0).reshape(len(edges[name]) - 1, -1)
        cumulative = np.append(0, masses.sum(axis=1).cumsum())
        assert_follows(post, name, lambda x: np.interp(x, edges[name], cumulative))  # noqa: B023


@pytest.fixture(scope="module")
def post():
    return weighted(GP, Y, PRIORS)


def test_evidence_and_draws_match_quadrature(post):
    variance_edges, variances, first = cells(stats.lognorm(1), 0.01, 100, 100)
    length_edges, lengths, second = cells(stats.gamma(2), 0.01, 40, 100)
    matrices = variances[:, None, None, None] * np.exp(-LAGS / lengths[:, None, None])
    log_masses = log_likelihoods(matrices + 0.1 * np.eye(20), Y) + np.log(np.outer(first, second))
    assert_matches(post, log_masses, {"variance": variance_edges, "lengthscale": length_edges})


def test_the_standard_error_is_the_spread_between_keys():
    keys = jax.random.split(KEY, 16)
    runs = [jc.sample_posterior(k, GP, Y, PRIORS, 0, 200, method="importance") for k in keys]
    spread = np.std([run.log_evidence for run in runs], ddof=1)
    assert 0.55 < spread / np.mean([run.log_evidence_error for run in runs]) < 1.5
    means = [np.log(run.samples["variance"]).mean() for run in runs]
    claimed = [np.log(run.samples["variance"]).var() / run.ess["variance"] for run in runs]
    assert 0.55 < np.std(means, ddof=1) / np.sqrt(np.mean(claimed)) < 1.5


def test_what_needs_no_chains_works_and_the_rest_says_so(post):
    copy = pickle.loads(pickle.dumps(post))
    assert (copy.method, copy.log_evidence) == ("importance", post.log_evidence)
    assert copy.samples["variance"].shape == (2000,)
    lines = str(copy).splitlines()
    assert lines[0].endswith("2000 draws by importance sampling")
    assert lines[-2].startswith(f"log evidence {post.log_evidence:.3f} +- ")
    variance, lengthscale = (post.samples[n][::100, None, None] for n in PRIORS)
    matrices = variance * np.exp(-LAGS / lengthscale) + 0.1 * np.eye(20)
    cross = (variance * np.exp(-abs(X - 2.5) / lengthscale))[:, 0]
    means = np.sum(cross * np.linalg.solve(matrices, Y), axis=1)
    np.testing.assert_allclose(copy.predict([2.5], num_draws=20)[0], [means.mean()])
    assert copy.sample(KEY, [2.5, 12.0], 3).shape == (3, 2)
    assert copy.sample(KEY, [2.5, 12.0], 0).shape == (0, 2)
    assert np.isfinite(copy.leave_one_out(num_draws=3)).all()
    data = copy.to_arviz(log_likelihood=False)
    np.testing.assert_array_equal(data.posterior["kernel.variance"], [post.samples["variance"]])
    for name in ("r_hat", "mcmc"):
        with pytest.raises(AttributeError, match=f"{name} needs chains"):
            getattr(copy, name)


def two_periods():
    """A series with two cycles, a kernel with room for one, and the quadrature over its period."""
    times = np.sort(np.random.default_rng(2).uniform(0, 30, 20))
    y = np.sin(2 * np.pi * times / 3.1) + 1.08 * np.sin(2 * np.pi * times / 4.9)
    kernel = Periodic.from_period(3.0, width=3.0, variance=4.0)
    edges, periods, masses = cells(stats.uniform(2.5, 3.0), 2.5, 5.5, 2000)
    halves = np.pi * (times[:, None] - times) / periods[:, None, None]
    matrices = 4 * np.exp(-2 * np.sin(halves) ** 2 / 9) + 0.3 * np.eye(20)
    gp = jc.GaussianProcess(kernel, times, noise=0.3)
    return gp, y, edges, log_likelihoods(matrices, y) + np.log(masses)


def test_two_modes_are_weighed_and_nuts_warns_of_the_one_it_missed():
    gp, y, edges, log_masses = two_periods()
    lower = special.softmax(log_masses)[edges[1:] < 4].sum()
    assert 0.1 < lower < 0.9
    priors = {"lengthscale": dist.Uniform(2.5, 5.5)}
    assert_matches(weighted(gp, y, priors), log_masses, {"lengthscale": edges})
    with pytest.warns(UserWarning, match="chains missed another mode") as caught:
        chains = jc.sample_posterior(KEY, gp, y, priors, 100, 300)
    assert np.mean(chains.samples["lengthscale"] < 4) == (lower > 0.5)
    stated = float(str(caught[0].message).partition("about ")[2].partition("%")[0]) / 100
    assert stated == pytest.approx(min(lower, 1 - lower), abs=0.05)
    with pytest.raises(AttributeError, match="method='importance'"):
        _ = chains.log_evidence


def test_the_alias_of_a_period_gets_its_weight():
    x, periods = np.arange(30.0), np.linspace(1.1, 4.0, 6000)
    y = np.sin(2 * np.pi * x / 3) + 0.3 * np.random.default_rng(0).normal(size=30)
    matrices = np.exp(-2 * np.sin(np.pi * (x[:, None] - x) / periods[:, None, None]) ** 2)
    weights = special.softmax(log_likelihoods(matrices + 0.1 * np.eye(30), y))
    gp = jc.GaussianProcess(Periodic(), x, noise=0.1)
    draws = weighted(gp, y, {"lengthscale": dist.Uniform(1.1, 4.0)}).samples["lengthscale"]
    # On whole times a period of 1.5 cannot be told from 3, but its peak is narrower.
    assert 0.1 < weights[periods < 2].sum() == pytest.approx(np.mean(draws < 2), abs=0.04)


def test_both_orders_of_like_terms_count_towards_the_evidence():
    y = np.sin(X / 2) * 3 + np.sin(5 * X)
    kernel = SquaredExponential(variance=2.0) + SquaredExponential(variance=2.0)
    names = [name for name in named_parameters(kernel) if name.endswith("lengthscale")]
    edges, lengths, first = cells(stats.lognorm(1.0), 0.005, 200, 120)
    _, _, second = cells(stats.lognorm(1.0, scale=np.exp(0.3)), 0.005, 200, 120)
    terms = 2 * np.exp(-((LAGS / lengths[:, None, None]) ** 2) / 2)
    log_masses = log_likelihoods(terms[:, None] + terms + 0.01 * np.eye(20), y)
    priors = dict(zip(names, [dist.LogNormal(), dist.LogNormal(0.3)], strict=True))
    post = weighted(jc.GaussianProcess(kernel, X, noise=0.01), y, priors)
    assert_matches(post, log_masses + np.log(np.outer(first, second)), dict.fromkeys(names, edges))
    assert "The table mixes separate modes" in str(post)
    # The priors favour the order with the shorter lengthscale first.
    assert post.model.kernel.terms[0].lengthscale < 1 < post.model.kernel.terms[1].lengthscale


@pytest.mark.parametrize(
    ("kernel", "count"),
    [
        (Exponential(lengthscale=2.0) + Exponential() + SquaredExponential(lengthscale=3.0), 1),
        (Rotated(Exponential(lengthscale=[1.0, 2.0]), 0.3), 2),
        (Coregionalized(Exponential(), [[1.0, 0.5], [0.5, 2.0]]), 3),
    ],
)
def test_symmetries_are_those_of_the_covariance(kernel, count):
    free, points = named_parameters(kernel), np.random.default_rng(0).normal(size=(3, 2))
    shapes = {name: np.shape(value) for name, (value, _) in free.items()}
    flat = flatten(free, {name: value for name, (value, _) in free.items()})

    def summary(flat):
        matrix = np.asarray(with_parameters(kernel, unflatten(shapes, flat))(points))
        return np.sum(matrix * np.cos(np.arange(matrix.size)).reshape(matrix.shape))

    assert len(symmetries(free, flat, summary, 1e-10)) == count


@pytest.mark.parametrize(
    ("kernel", "priors", "is_exact"),
    [
        (Exponential(lengthscale=[1.0, 1.0]), {"lengthscale": dist.Normal(-1.0)}, True),
        (jc.kernels.MittagLeffler(), {"alpha": dist.Normal(), "beta": Triangular(2.0)}, False),
    ],
)
def test_priors_are_normalised_within_ranges_and_joint_constraints(kernel, priors, is_exact):
    # One value says nothing of these parameters, so its evidence is its likelihood.
    post = weighted(jc.GaussianProcess(kernel, np.zeros((1, 1 + is_exact))), [0.3], priors)
    assert abs(post.log_evidence - stats.norm.logpdf(0.3)) < 4 * post.log_evidence_error < 0.1


def test_an_improper_prior_has_no_evidence():
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    post = weighted(jc.GaussianProcess(White(), X), Y, {"variance": flat})
    assert_follows(post, "variance", stats.invgamma(9, scale=Y @ Y / 2).cdf)
    assert np.isnan(post.log_evidence)
    assert "undefined for these priors" in str(post)


@pytest.mark.parametrize("method", ["importance", "nuts"])
@pytest.mark.usefixtures("standard_promotion")
def test_a_taper_leaves_the_posterior_its_effective_number_of_values(method):
    # For white noise the tapered estimate of the variance has 1 / sum(h^4) degrees of freedom.
    taper = signal.get_window("hann", 512)
    taper /= np.linalg.norm(taper)
    y = np.random.default_rng(0).normal(size=512)
    gp = jc.GaussianProcess(White(), jc.Grid(512), solver=jc.solvers.Whittle(taper=taper))
    priors = {"variance": dist.InverseGamma(30.0, 60.0)}
    post = jc.sample_posterior(KEY, gp, y, priors, 100, 1000, method=method)
    half, estimate = 1 / np.sum(taper**4) / 2, np.sum((taper * y) ** 2)
    exact = stats.invgamma(30 + half, scale=60 + half * estimate)
    assert_follows(post, "variance", exact.cdf)
    if method == "nuts":
        mcmc = pickle.loads(pickle.dumps(post.mcmc))
        mcmc.post_warmup_state, mcmc.progress_bar = mcmc.last_state, False
        mcmc.run(KEY)
        draws = mcmc.get_samples()["kernel.variance"]
        np.testing.assert_allclose(draws.mean(), exact.mean(), atol=0.15 * exact.std())
    else:
        assert "adjusted composite likelihood" in str(post)


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_smoothing_is_that_of_arviz(shape):
    log_ratios = shape * np.random.default_rng(0).exponential(size=4000)
    smoothed, k = importance.pareto_smoothed(log_ratios)
    theirs, their_k = arviz.psislw(log_ratios.copy())
    np.testing.assert_allclose(special.log_softmax(smoothed), theirs, atol=1e-9)
    assert k == pytest.approx(their_k)


def test_the_proposal_follows_a_curved_ridge_from_a_poor_start():
    def banana(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.2) + 7

    start = Mixture(np.ones(1), np.array([[3.0, 3.0]]), 0.01 * np.eye(2)[None])
    found = importance.importance_sample(np.random.default_rng(0), banana, start, 2000)
    assert found.pareto_k < 0.7
    assert abs(found.sample.log_integral - 7) < 4 * found.sample.log_integral_error < 0.1


def test_repeated_draws_count_once():
    draws, sources = np.random.default_rng(0).normal(size=100), np.repeat(np.arange(100), 5)
    assert resampled_ess(draws[sources], sources) == pytest.approx(100)
    assert resampled_ess(np.ones(50), np.zeros(50, int)) == 1


def test_weights_that_cannot_be_trusted_raise_warnings(monkeypatch):
    # A proposal that cannot adapt, and is far too narrow.
    monkeypatch.setattr(Mixture, "refitted", lambda self, *_: self._replace(scales=self.scales / 2))
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        post = weighted(GP, Y, PRIORS, num_samples=100)
    assert "Pareto k should be at most 0.7" in str(caught[0].message) == post.warnings[0]


def test_a_posterior_that_reaches_singular_matrices_raises_a_warning():
    gp, priors = jc.GaussianProcess(SquaredExponential(), X), {"lengthscale": dist.LogNormal()}
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        weighted(gp, np.sin(X / 3), priors)
    assert any("could not be computed" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("MOST_MODES", 1, "at least 32 modes"), ("needs_adjustment", bool, "too narrow")],
)
def test_what_could_not_be_prepared_raises_a_warning(name, value, message, monkeypatch):
    monkeypatch.setattr(sample, name, value)
    monkeypatch.setattr(sample, "adjusted", lambda *_: None)
    with pytest.warns(UserWarning, match=message):
        weighted(GP, Y, PRIORS)


def test_refusals():
    gp = jc.GaussianProcess(Exponential(lengthscale=np.ones(21)), np.eye(21))
    with pytest.raises(ValueError, match="at most 20, got 21; use method='nuts'"):
        weighted(gp, np.ones(21), {"lengthscale": dist.LogNormal()})
    with pytest.raises(ValueError, match="method must be 'nuts' or 'importance', got 'smc'"):
        jc.sample_posterior(KEY, GP, Y, PRIORS, method="smc")
