"""What the figures draw, read back from their artists and set against closed forms."""

import dataclasses
import sys

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxcov as jc
from jaxcov import kernels, plot
from jaxcov.core.names import ByName

RNG = np.random.default_rng(0)
STEP, SIZE = 0.5, 120
TIMES = STEP * np.arange(SIZE)
SERIES = np.linalg.cholesky(2 * np.exp(-abs(TIMES[:, None] - TIMES) / 1.5)) @ RNG.normal(size=SIZE)
SITES = RNG.uniform(0, 6, (40, 2))
VALUES = np.sin(SITES[:, 0]) + 0.3 * RNG.normal(size=40)
LAGS = np.linspace(0, 3, 7)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def fit():
    return jc.fit(jc.GaussianProcess(kernels.Exponential(), jc.Grid(SIZE, STEP)), SERIES)


@pytest.fixture(scope="module")
def kriging():
    return jc.GaussianProcess(kernels.Exponential(), SITES, noise=0.1).condition(VALUES)


def band(ax):
    """The lower and upper edge of the first filled band, by increasing x."""
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)]).T


def exponential(a, b):
    return np.exp(-np.linalg.norm(a[:, None] - b, axis=-1))


def test_a_fits_covariance_has_the_delta_method_band_and_the_sample_autocovariance(fit, ax):
    assert plot.covariance(fit, lags=LAGS, level=0.95, ax=ax) is ax
    variance, length = fit.params["variance"], fit.params["lengthscale"]
    curve = variance * np.exp(-LAGS / length)
    slopes = np.array([curve / variance, curve * LAGS / length**2])
    spread = 1.959964 * np.sqrt(np.einsum("il,ij,jl->l", slopes, fit.covariance, slopes))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), curve, rtol=1e-12)
    np.testing.assert_allclose(band(ax) - curve, [-spread, spread], rtol=3e-3)
    sample = [np.mean(SERIES[k:] * SERIES[: SIZE - k]) for k in range(7)]
    np.testing.assert_allclose(ax.lines[1].get_xydata().T, [LAGS, sample], atol=1e-12)


def test_a_posteriors_band_holds_the_quantiles_of_its_draws(fit, ax):
    lengths = RNG.lognormal(size=41)
    fields = dict.fromkeys(field.name for field in dataclasses.fields(jc.Posterior))
    samples = ByName({"kernel.lengthscale": lengths})
    posterior = jc.Posterior(**fields | {"model": fit.model, "y": SERIES, "samples": samples})
    plot.covariance(posterior, False, lags=LAGS, ax=ax)
    curves = fit.params["variance"] * np.exp(-LAGS / np.quantile(lengths, [[0.05], [0.5], [0.95]]))
    (line,) = ax.lines
    np.testing.assert_allclose(line.get_ydata(), curves[1])
    np.testing.assert_allclose(band(ax), curves[::2])


def test_the_spectrum_of_a_series_is_aliased_and_the_datas_has_its_variance(fit, ax):
    plot.spectrum(fit, ax=ax)
    (omega, estimate), (at, model) = (line.get_data() for line in ax.lines)
    rho = np.exp(-STEP / fit.params["lengthscale"])
    autoregressive = STEP * (1 - rho**2) / abs(1 - rho * np.exp(1j * at * STEP)) ** 2
    np.testing.assert_allclose(model, fit.params["variance"] * autoregressive, rtol=1e-6)
    assert omega[-1] == pytest.approx(np.pi / STEP)
    assert estimate.mean() / STEP == pytest.approx(SERIES.var(), rel=0.25)
    assert (band(ax)[0] < model).all()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_the_spectrum_of_white_images_is_flat(ax):
    gp = jc.GaussianProcess(kernels.White(), jc.Grid((12, 16), (0.5, 0.2)), noise=2.0)
    plot.spectrum(gp, np.sqrt(3) * RNG.normal(size=(200, 12, 16)), ax=ax)
    estimate, model = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(model, 0.3)
    np.testing.assert_allclose(estimate, 0.3, rtol=0.15)


def test_complex_kernels_show_both_parts_and_both_signs():
    left, right = Figure().subplots(2)
    kernel = kernels.FrequencyShifted(kernels.Exponential(), spin=-3.0)
    (lag, real), (_, imaginary) = (
        line.get_data() for line in plot.covariance(kernel, ax=left).lines
    )
    np.testing.assert_allclose(real + 1j * imaginary, np.exp(-lag - 3j * lag), atol=1e-12)
    assert 3 < lag[-1] < 8
    omega, density = plot.spectrum(kernel, ax=right).lines[0].get_data()
    np.testing.assert_allclose(density, 2 / (1 + (omega + 3) ** 2))
    assert omega[density.argmax()] == pytest.approx(-3, abs=0.05)


def test_an_anisotropic_variogram_follows_its_direction_without_the_trend(ax):
    kernel = kernels.Exponential(lengthscale=[1.0, 4.0])
    gp = jc.GaussianProcess(kernel, SITES, noise=0.2, trend="linear")
    plot.variogram(gp, VALUES + 50 * SITES[:, 1], direction=np.pi / 2, ax=ax)
    lag, model = ax.lines[0].get_data()
    np.testing.assert_allclose(model, 1.2 - np.exp(-lag / 4), atol=1e-12)
    own = jc.empirical.variogram(SITES, VALUES, direction=np.pi / 2, trend="linear")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), own.gamma[own.count > 0], rtol=1e-9)


def test_a_variogram_on_the_sphere_is_in_chords_and_overlays_share_the_range(ax):
    inner = kernels.Exponential(lengthscale=200.0)
    plot.variogram(jc.GaussianProcess(kernels.OnSphere(inner), SITES), VALUES, ax=ax)
    plot.variogram(inner, ax=ax)
    model, data, overlay = (line.get_xydata() for line in ax.lines)
    own = jc.empirical.variogram(SITES, VALUES, sphere=True)
    np.testing.assert_allclose(data[:, 0], own.lag[own.count > 0], rtol=1e-9)
    np.testing.assert_allclose(model[:, 1], -np.expm1(-model[:, 0] / 200), atol=1e-12)
    np.testing.assert_allclose(overlay, model)


def test_a_least_squares_fit_shows_each_of_its_variograms(ax):
    estimates = [jc.empirical.variogram(SITES, VALUES, 5, direction=a) for a in (0.0, np.pi / 2)]
    result = jc.fit_variogram(kernels.Exponential(), estimates, noise=0.1, fixed="noise")
    plot.variogram(result, ax=ax)
    lag, model = ax.lines[2].get_data()
    sill, length = result.params["variance"], result.params["lengthscale"]
    np.testing.assert_allclose(model, 0.1 - sill * np.expm1(-lag / length))
    np.testing.assert_allclose(ax.lines[3].get_ydata(), estimates[1].gamma[estimates[1].count > 0])


def test_outputs_of_a_vector_kernel():
    left, right = Figure().subplots(2)
    kernel = jc.properties.Derivatives(kernels.SquaredExponential(), [0, 1])
    plot.covariance(kernel, lags=LAGS, outputs=(1, 0), ax=left)
    np.testing.assert_allclose(left.lines[0].get_ydata(), -LAGS * np.exp(-(LAGS**2) / 2))
    plot.spectrum(kernel, omega=LAGS[1:], output=1, ax=right)
    expected = LAGS**2 * np.sqrt(2 * np.pi) * np.exp(-(LAGS**2) / 2)
    np.testing.assert_allclose(right.lines[0].get_ydata(), expected[1:])


def test_an_image_has_the_first_coordinate_across_and_keeps_holes(ax):
    grid, values = jc.Grid((3, 2), (2.0, 1.0), (10.0, 0.0)), np.arange(6.0).reshape(3, 2)
    (image,) = plot.field(grid, values, ax=ax).images
    np.testing.assert_array_equal(image.get_array(), values.T)
    assert (image.origin, list(image.get_extent())) == ("lower", [9, 15, -0.5, 1.5])
    plot.field(grid.points[[5, 0, 2, 1, 4]], [5, 0, 2, 1, 4], ax=ax)
    np.testing.assert_array_equal(ax.images[1].get_array().filled(-1), [[0, 2, 4], [1, -1, 5]])


def test_a_map_shows_the_kriging_deviation(kriging, ax):
    new = RNG.uniform(0, 6, (9, 2))
    plot.prediction(kriging, new, show="std", include_noise=True, ax=ax)
    cross = exponential(SITES, new)
    explained = np.sum(
        cross * np.linalg.solve(exponential(SITES, SITES) + 0.1 * np.eye(40), cross), 0
    )
    np.testing.assert_allclose(ax.collections[0].get_array(), np.sqrt(1.1 - explained))
    np.testing.assert_allclose(ax.collections[1].get_offsets(), SITES)


def test_a_forecast_has_its_interval_in_order(fit, ax):
    ahead = np.array([1.0, 2.0, 3.0])
    plot.prediction(fit, TIMES[-1] + ahead[[2, 0, 1]], level=0.5, ax=ax)
    rho = np.exp(-ahead / fit.params["lengthscale"])
    spread = scipy.stats.norm.ppf([[0.25], [0.75]]) * np.sqrt(fit.params["variance"] * (1 - rho**2))
    np.testing.assert_allclose(band(ax), rho * SERIES[-1] + spread, rtol=1e-8)


def test_error_bars_lie_behind_the_curve_and_terms_add_up_to_it(ax):
    errors, kernel = 0.1 + TIMES / 100, kernels.Exponential() + 2 * kernels.Cosine(period=9.0)
    given = jc.GaussianProcess(kernel, TIMES, 0.1, known_noise=errors**2).condition(SERIES)
    whole, marks = plot.prediction(given, LAGS, ax=ax).lines
    shown = len(marks.get_xdata())
    bars = np.array(ax.collections[-1].get_segments())[..., 1]
    np.testing.assert_allclose(bars.T, (SERIES + np.outer([-1, 1], errors))[:, :shown])
    assert marks.zorder < ax.collections[0].zorder < whole.zorder
    panels = plot.terms(given, LAGS)
    plt.close(panels[0].figure)
    (first,), (second,) = (panel.lines for panel in panels)
    assert [first.get_label(), second.get_label()] == ["Exponential", "Cosine"]
    np.testing.assert_allclose(first.get_ydata() + second.get_ydata(), whole.get_ydata())
    with pytest.raises(ValueError, match="each of 2 term"):
        plot.terms(given, LAGS, labels=["one"])


def test_residuals_are_standardised_leave_one_out_errors(kriging):
    qq, fitted, sites = Figure().subplots(3)
    precision = np.linalg.inv(exponential(SITES, SITES) + 0.1 * np.eye(40))
    errors = precision @ VALUES / np.sqrt(np.diag(precision))
    np.testing.assert_allclose(plot.residuals(kriging, ax=qq).lines[0].get_ydata(), np.sort(errors))
    # The least of n normal variables has the distribution function 1 - (1 - Phi)^n.
    least = scipy.stats.norm.ppf(1 - np.array([0.95, 0.05]) ** (1 / 40))
    np.testing.assert_allclose(band(qq)[:, 0], least)
    plot.residuals(kriging, kind="fitted", ax=fitted)
    predictions = VALUES - errors / np.sqrt(np.diag(precision))
    np.testing.assert_allclose(fitted.lines[0].get_data(), [predictions, errors])
    plot.residuals(kriging, kind="sites", ax=sites)
    np.testing.assert_allclose(sites.collections[0].get_array(), errors)


def test_intervals_have_a_row_for_each_entry(ax):
    draws = np.linspace(0, 1, 101)[:, None] * [1.0, 10.0]
    plot.intervals({"kernel.lengthscale": draws}, "lengthscale", entries=["$a$", "b"], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.5, 0], [5, 1]])
    expected = [[[0.05, 0], [0.95, 0]], [[0.5, 1], [9.5, 1]]]
    np.testing.assert_allclose(ax.collections[0].get_segments(), expected)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [r"\$a\$", "b"]
    with pytest.raises(ValueError, match="entries must be 2 names"):
        plot.intervals({"a": draws}, "a", entries=["one"], ax=ax)
    with pytest.raises(ValueError, match=r"shape \(draws, entries\), got \(101,\)"):
        plot.intervals({"a": draws[:, 0]}, "a", ax=ax)


def test_steady_particles_have_straight_trajectories(ax):
    plot.trajectories(np.array([[1j], [7.0]]) * np.ones(5), 0.5, circles=2, ax=ax)
    times = 0.5 * np.arange(5)[:, None]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), times * [0, 1])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), times * [7, 0])
    np.testing.assert_allclose([circle.radius for circle in ax.patches], [5, 10])


def test_a_marginal_shows_the_interval_the_prior_and_the_reference(ax):
    draws = RNG.lognormal(size=(300, 2))
    samples = {"kernel.lengthscale": draws}
    plot.marginal(samples, "lengthscale[1]", prior=dist.LogNormal(), reference=2, ax=ax)
    interval, prior, reference = ax.lines
    np.testing.assert_allclose(interval.get_xdata(), np.quantile(draws[:, 1], [0.05, 0.95]))
    np.testing.assert_allclose(prior.get_ydata(), scipy.stats.lognorm(1).pdf(prior.get_xdata()))
    assert list(reference.get_xdata()) == [2, 2]
    assert sum(bar.get_height() * bar.get_width() for bar in ax.patches) == pytest.approx(1)


@pytest.mark.parametrize("label", [r"$\nosuchcommand$ to $5", "_hidden"])
def test_labels_stay_text(label, tmp_path):
    figure = Figure()
    first, second, third = figure.subplots(3)
    plot.field([0, 1], [1, 2], label=label, ax=first)
    plot.field(SITES, VALUES, label=label, ax=second)
    plot.marginal({label: VALUES}, label, ax=third)
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "figure.svg")
    assert (tmp_path / "figure.svg").read_text(encoding="utf-8").count(f"{label}</text>") == 3


def test_without_axes_a_new_figure_opens():
    ax = plot.field([1, 0], [[2, 3], [4, 5]])
    plt.close(ax.figure)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[3, 2], [5, 4]]


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"jaxcov\[plot\]"):
        plot.field([0, 1], [1, 2])


KERNEL = kernels.Exponential()
SCATTERED = jc.GaussianProcess(KERNEL, SITES)


@pytest.mark.parametrize(
    ("function", "arguments", "options", "message"),
    [
        (plot.covariance, ["Matern"], {}, "source must be a kernel"),
        (plot.covariance, [KERNEL, VALUES], {}, "With a bare kernel"),
        (plot.covariance, [kernels.Linear()], {}, "needs a kernel that is"),
        (plot.variogram, [KERNEL], {"level": 90}, "level must lie in"),
        (plot.variogram, [KERNEL], {"lags": -1}, "lags must be"),
        (plot.variogram, [KERNEL], {"outputs": (0, 1)}, "outputs must be an integer from 0 to 0"),
        (plot.variogram, [SCATTERED], {"direction": [1, 0, 0]}, "direction must be"),
        (plot.variogram, [SCATTERED, VALUES[1:]], {}, "data has shape"),
        (plot.spectrum, [SCATTERED, VALUES], {}, "evenly spaced sites"),
        (plot.spectrum, [SCATTERED], {"dim": 1}, "sites have dimension 2"),
        (plot.field, [SITES, VALUES[1:]], {}, "one per site"),
        (plot.field, [np.ones((2, 3)), [1, 2]], {}, "one or two coordinates"),
        (plot.prediction, [SCATTERED, SITES], {}, r"gp.condition\(y\)"),
        (plot.residuals, [SCATTERED], {"kind": "acf"}, "kind must be one of"),
        (plot.marginal, [{"nu": VALUES}, "mu"], {}, "not among the parameters"),
        (plot.marginal, [{"nu": SITES}, "nu"], {}, "name one entry"),
    ],
)
def test_bad_input_is_refused(function, arguments, options, message, ax):
    with pytest.raises((TypeError, ValueError), match=message):
        function(*arguments, ax=ax, **options)


def test_terms_without_a_density_are_named_and_do_not_stop_a_spectrum(ax):
    kernel, omega = kernels.Exponential() + kernels.White() + 2 * kernels.Periodic(), LAGS[1:]
    plot.spectrum(kernel, omega=omega, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2 / (1 + omega**2))
    assert [text.get_text() for text in ax.texts] == ["not drawn: Periodic, White"]
    with pytest.raises(ValueError, match="White has no spectral density"):
        plot.spectrum(kernels.White(), ax=ax)
