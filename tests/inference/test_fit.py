import pickle
import signal

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.stats import multivariate_normal

import jaxcov as jc
from jaxcov import kernels
from jaxcov.inference.mle import fit as mle
from jaxcov.inference.mle import search
from jaxcov.processes.padding import common_sizes
from jaxcov.processes.process import spec_of

RNG = np.random.default_rng(3)
X = RNG.uniform(0, 10, (80, 2))
DISTANCES = np.linalg.norm(X[:, None] - X, axis=-1)


def covariance(variance, lengthscale, noise):
    return variance * np.exp(-DISTANCES / lengthscale) + noise * np.eye(len(X))


Y = RNG.multivariate_normal(np.zeros(len(X)), covariance(2, 2, 0.5))


def process(X=X, kernel=None):
    return jc.GaussianProcess(kernel or kernels.Exponential(), X, noise=0.1)


def loss(parameters):
    return -multivariate_normal(cov=covariance(*parameters)).logpdf(Y)


@pytest.fixture(scope="module")
def fit():
    return jc.fit(process(), Y)


def test_estimates_match_scipy(fit):
    options = {"xatol": 1e-7, "fatol": 1e-12}
    best = scipy.optimize.minimize(loss, [2, 2, 0.5], method="Nelder-Mead", options=options)
    assert (fit.converged, fit.message) == (True, "Converged.")
    np.testing.assert_allclose(list(fit.params.values()), best.x, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-9)
    assert fit.aic == pytest.approx(6 + 2 * best.fun, abs=1e-8)
    assert fit.model.log_prob(Y) == pytest.approx(fit.log_likelihood, abs=1e-10)


def test_standard_errors_come_from_the_observed_information(fit):
    best, steps = np.array(list(fit.params.values())), 1e-3 * np.eye(3)
    hessian = [
        [sum(s * t * loss(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    expected = np.linalg.inv(np.array(hessian) / 4e-6)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-3)
    np.testing.assert_allclose(list(fit.stderr.values()), np.sqrt(np.diag(expected)), rtol=1e-3)


@pytest.mark.parametrize(("length", "size"), [(1e6, 1e-9), (1e-6, 1e9), (1, 1e6)])
def test_units_do_not_matter(fit, length, size):
    other = jc.fit(process(X * length), Y * size)
    units = np.array([size**2, length, size**2])
    assert other.converged
    np.testing.assert_allclose(
        list(other.params.values()) / units, list(fit.params.values()), rtol=1e-5
    )
    np.testing.assert_allclose(
        list(other.stderr.values()) / units, list(fit.stderr.values()), rtol=1e-3
    )


def test_a_second_fit_of_the_same_shapes_compiles_nothing(fit, caplog):
    with jax.log_compiles():
        jc.fit(process(X + 1), Y[::-1], bounds={"noise": (0.01, None)})
    assert "Compiling" not in caplog.text


def test_a_bound_is_reached_and_named():
    bounded = jc.fit(process(), Y, bounds={"lengthscale": (5, 9)})
    held = jc.fit(process(kernel=kernels.Exponential(lengthscale=5)), Y, fixed=["lengthscale"])
    assert bounded.converged
    assert bounded.params["lengthscale"] == held.params["lengthscale"] == 5
    assert "kernel.lengthscale ran to its limit, 5" in bounded.message
    assert np.isnan(bounded.stderr["lengthscale"])
    assert "lengthscale" not in held.stderr
    assert bounded.log_likelihood == pytest.approx(held.log_likelihood, abs=1e-8)
    assert bounded.stderr["noise"] == pytest.approx(held.stderr["noise"], rel=1e-3)


def test_a_noise_reaches_zero():
    fit = jc.fit(process(), np.sin(X[:, 0] / 2) + np.cos(X[:, 1] / 2))
    assert (fit.converged, fit.params["noise"], fit.at_limit) == (True, 0, ("noise",))


def test_running_out_of_iterations_is_not_convergence():
    fit = jc.fit(process(), Y, max_iterations=1)
    assert not fit.converged
    assert "max_iterations" in fit.message


def test_two_nuggets_are_not_identifiable(fit):
    both = jc.fit(process(kernel=kernels.Exponential() + kernels.White()), Y)
    assert not both.converged
    assert "flat along kernel.terms.1.variance" in both.message
    assert both.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_a_product_fits_one_variance(fit):
    product = jc.fit(process(kernel=3.0 * kernels.Exponential() * kernels.Constant(variance=2)), Y)
    assert product.converged
    assert product.aic == pytest.approx(fit.aic, abs=1e-7)
    assert 6 * product.params["kernel.variance"] == pytest.approx(fit.params["variance"], rel=1e-4)


def test_equal_terms_of_a_sum_find_two_scales():
    t = np.arange(400.0)
    lag = t[:, None] - t
    truth = np.exp(-((lag / 2) ** 2) / 2) + 4 * np.exp(-((lag / 25) ** 2) / 2) + 0.05 * np.eye(400)
    y = np.random.default_rng(0).multivariate_normal(0 * t, truth)
    kernel = kernels.SquaredExponential() + kernels.SquaredExponential()
    fit = jc.fit(process(jc.Grid(400, spacing=1e3), kernel), y)
    found = sorted(fit.params[f"{term}.lengthscale"] for term in (0, 1))
    np.testing.assert_allclose(found, [2e3, 25e3], rtol=0.3)
    assert fit.log_likelihood >= multivariate_normal(cov=truth).logpdf(y)


def test_with_nothing_free_the_fit_is_the_model():
    fit = jc.fit(process(), Y, fixed=["kernel", "noise"])
    assert fit.log_likelihood == pytest.approx(-loss([1, 1, 0.1]))
    assert (fit.converged, fit.num_parameters) == (True, 0)


def test_float32_warns_once_and_finds_the_optimum(fit, float32, recwarn):
    mle._warn_of_float32.cache_clear()
    fits = [jc.fit(process(X + 5e6), Y * size) for size in (1, 1e-6)]
    assert ["jax_enable_x64" in str(warning.message) for warning in recwarn] == [True]
    for single in fits:
        assert single.converged
        assert single.params["lengthscale"] == pytest.approx(fit.params["lengthscale"], rel=0.01)


def test_print_pickle_and_progress(fit, capsys):
    fit.predict(X)
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.predict(X), fit.predict(X))
    assert str(copy) == str(fit)
    assert f"{fit.stderr['noise']:.3g}" in str(fit)
    assert f"AIC {fit.aic:.4f}" in str(fit)
    jc.fit(process(), Y, progress=True)
    assert "evaluations" in capsys.readouterr().err


def test_an_interrupt_ends_the_fit_at_the_next_evaluation(monkeypatch):
    calls, unpack = [], search.unpack

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 8:
            signal.raise_signal(signal.SIGINT)
        return unpack(*arguments)

    monkeypatch.setattr(search, "unpack", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        jc.fit(process(), Y)
    signal.signal(signal.SIGINT, previous)
    assert len(calls) == 8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": ["lenghtscale"]}, "Did you mean 'lengthscale'"),
        ({"fixed": {"noise": 1}}, "list parameter names"),
        ({"bounds": {"nu": (1, 2)}}, "'nu' is not among"),
        ({"bounds": {"noise": (2, 1)}}, "lower < upper"),
        ({"bounds": {"noise": (-2, -1)}}, "no room"),
        ({"bounds": {"noise": (1, 2)}, "fixed": "noise"}, "both"),
        ({"method": "map"}, "'map'"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jc.fit(process(), Y, **options)


def test_an_ambiguous_name_lists_its_meanings():
    with pytest.raises(ValueError, match=r"ambiguous.*terms\.0\.variance"):
        jc.fit(process(kernel=kernels.Exponential() + kernels.White()), Y, fixed="variance")


def test_many_series_get_their_own_fits_and_bad_ones_spoil_none(fit):
    gappy = np.where(np.arange(len(Y)) % 7, Y, np.nan)
    ys = [Y, np.full_like(Y, np.inf), 1e6 * Y, 0 * Y, gappy, np.nan * Y, -Y]
    fits = jc.fit_many(process(), ys, batch_size=2)
    assert fits.converged.tolist() == [True, False, True, False, True, False, True]
    assert [word in fits.message[i] for i, word in [(1, "inf"), (3, "degenerate"), (5, "NaN")]] == [
        True
    ] * 3
    np.testing.assert_allclose(
        fits.params["noise"][[0, 2, 6]] / [1, 1e12, 1], fit.params["noise"], rtol=1e-5
    )
    assert fits.stderr["noise"][6] == pytest.approx(fit.stderr["noise"], rel=1e-4)
    seen = ~np.isnan(gappy)
    matrix = covariance(*fits[4].params.values())[seen][:, seen]
    assert fits.log_likelihood[4] == pytest.approx(multivariate_normal(cov=matrix).logpdf(Y[seen]))
    assert "7 fits, of which 4 converged" in str(pickle.loads(pickle.dumps(fits)))
    with pytest.raises(ValueError, match=r"series, \*\(80,\)"):
        jc.fit_many(process(), Y)


def test_series_with_sites_of_their_own_get_their_own_fits():
    sizes, errors = (80, 60, 70, 65), 0.1 + X[:, 0] / 50
    gps = [
        jc.GaussianProcess(kernels.Exponential(), X[:n], 0.1, known_noise=errors[:n]) for n in sizes
    ]
    fits = jc.fit_many(gps, [Y, Y[:60], np.full(70, np.inf), np.stack([Y[:65], -Y[:65]])])
    assert fits.converged.tolist() == [True, True, False, True]
    assert "inf" in fits.message[2]
    assert fits.params["noise"].shape == fits.stderr["noise"].shape == (4,)
    for fit, n in zip(fits, sizes, strict=True):
        assert fit.model.event_shape == fit.y.shape[-1:] == (n,)
        if fit.converged:

            def own_loss(parameters, n=n, y=fit.y):
                matrix = (covariance(*parameters) + np.diag(errors))[:n, :n]
                return -np.sum(multivariate_normal(cov=matrix).logpdf(y))

            best = scipy.optimize.minimize(own_loss, [2, 2, 0.3], bounds=[(1e-9, None)] * 3)
            assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_long_series_of_different_lengths_share_a_size():
    times = [np.sort(RNG.uniform(0, 100, n)) for n in (60, 80, 70)]
    ys = [np.sin(t / 3) + 0.3 * RNG.normal(size=len(t)) for t in times]
    solver = jc.solvers.StateSpace()
    gps = [jc.GaussianProcess(kernels.Exponential(), t, 0.1, solver=solver) for t in times]
    assert common_sizes([spec_of(gp) for gp in gps]) == [88] * 3
    for fit, t, y in zip(jc.fit_many(gps, ys), times, ys, strict=True):
        variance, lengthscale, noise = fit.params.values()
        matrix = variance * np.exp(-np.abs(t[:, None] - t) / lengthscale) + noise * np.eye(len(t))
        assert fit.converged
        assert fit.log_likelihood == pytest.approx(multivariate_normal(cov=matrix).logpdf(y))


@pytest.mark.parametrize(
    ("gps", "ys", "words"),
    [
        ([process(), process()], [Y], "2 processes and ys holds 1"),
        ([], [], "one or more"),
        ([process(), process(X[:9])], [Y, Y], r"ys\[1\] has shape \(80,\)"),
        ([process(), process(kernel=kernels.Matern())], [Y, Y], r"gp\[1\] has the parameters"),
        ([process(), kernels.Matern()], [Y, Y], "must be a process"),
        (process(), [Y, Y[:9]], "list of processes"),
    ],
)
def test_series_that_do_not_match_their_processes_are_refused(gps, ys, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jc.fit_many(gps, ys)
