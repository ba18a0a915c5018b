"""The Whittle solver against the same quantities from explicit matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats

import jaxcov as jc
from jaxcov.kernels import (
    Exponential,
    FractionalBrownian,
    FractionalGaussianNoise,
    FrequencyShifted,
    Matern,
    Rotated,
    White,
)
from jaxcov.solvers.whittle.solver import Whittle


def values(shape, complex_valued=False, gaps=()):
    rng = np.random.default_rng(0)
    y = rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_valued else 0)
    y.flat[list(gaps)] = np.nan
    return y


def exponential(grid, lengths, spin=None):
    lag = grid.points[:, None] - grid.points
    matrix = np.exp(-np.linalg.norm(lag / lengths, axis=-1))
    return matrix if spin is None else matrix * np.exp(1j * lag @ np.atleast_1d(spin))


def coefficients(grid, y, taper=None, band=None, difference=0):
    """The matrix from the data to the Fourier coefficients in use, and the share observed."""
    matrix, gaps = np.eye(grid.size).reshape(*grid.shape, -1), y
    for axis, order in enumerate(np.broadcast_to(difference, grid.ndim)):
        matrix, gaps = np.diff(matrix, order, axis), np.diff(gaps, order, axis)
    weights = np.ones(())
    for count in gaps.shape:
        named = isinstance(taper, str | tuple)
        window = scipy.signal.get_window(taper, count, False) if named else np.ones(count)
        weights = np.multiply.outer(weights, window)
    weights = weights * ~np.isnan(gaps) * (taper if isinstance(taper, np.ndarray) else 1)
    rows = np.fft.fftn(weights[..., None] * matrix, axes=range(grid.ndim)) / np.linalg.norm(weights)
    axes = [
        2 * np.pi * np.fft.fftfreq(*pair) for pair in zip(gaps.shape, grid.spacing, strict=True)
    ]
    omega = np.array(np.meshgrid(*axes, indexing="ij"))
    omega = omega[0] if np.iscomplexobj(y) and grid.ndim == 1 else np.linalg.norm(omega, axis=0)
    low, high = band or (-np.inf, np.inf)
    return rows[(omega >= low) & (omega <= high)], np.mean(~np.isnan(gaps))


def whittle_sum(power, spectrum, complex_valued):
    if complex_valued:
        return -np.sum(np.log(np.pi * spectrum) + power / spectrum)
    return -np.sum(np.log(2 * np.pi * spectrum) + power / spectrum) / 2


def debiased(grid, matrix, y, **options):
    rows, share = coefficients(grid, y, **options)
    spectrum = np.diag(rows @ matrix @ rows.conj().T).real
    power = np.abs(rows @ np.nan_to_num(y).ravel()) ** 2
    return share * whittle_sum(power, spectrum, np.iscomplexobj(y))


SERIES, PLANE, BOX = jc.Grid(20, 0.5), jc.Grid((6, 5), (0.5, 2.0)), jc.Grid((3, 4, 4))
CASES = {
    "series": (SERIES, None, (), {}),
    "odd, tapered, banded": (jc.Grid(21, 0.5), None, (), {"taper": ("dpss", 2), "band": (0.5, 4)}),
    "signed band": (SERIES, 1.5, (), {"taper": "hamming", "band": (-1.0, 3.0)}),
    "differences with gaps": (SERIES, -0.7, (3, 11), {"difference": 2}),
    "plane": (PLANE, None, (7,), {"taper": np.arange(1.0, 31).reshape(6, 5), "band": (0.1, 5)}),
    "complex plane": (PLANE, [0.4, -0.9], (), {"difference": (1, 0)}),
    "box": (BOX, None, (), {"taper": "hamming"}),
}


def process(grid, spin, options, lengthscale=1.3, noise=0.2, **more):
    kernel = Exponential(lengthscale=lengthscale)
    kernel = kernel if spin is None else FrequencyShifted(kernel, spin)
    return jc.GaussianProcess(kernel, grid, noise=noise, solver=Whittle(**options), **more)


@pytest.mark.parametrize("case", CASES)
def test_debiased_likelihood_matches_explicit_matrices(case):
    grid, spin, gaps, options = CASES[case]
    y = values(grid.shape, spin is not None, gaps)
    matrix = exponential(grid, 1.3, spin) + 0.2 * np.eye(grid.size)
    expected = debiased(grid, matrix, y, **options)
    np.testing.assert_allclose(process(grid, spin, options).log_prob(y), expected, rtol=1e-12)


def test_a_rotated_kernel_is_not_taken_as_even_in_each_axis():
    kernel, y = Rotated(Exponential(lengthscale=[4.0, 1.0]), 0.6), values(PLANE.shape)
    turn = np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    lag = (PLANE.points[:, None] - PLANE.points) @ turn / [4.0, 1.0]
    expected = debiased(PLANE, np.exp(-np.linalg.norm(lag, axis=-1)), y)
    found = jc.GaussianProcess(kernel, PLANE, solver=Whittle()).log_prob(y)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(("spin", "difference"), [(None, 0), (1.5, 1)])
def test_plain_likelihood_uses_the_density_over_the_spacing(spin, difference):
    y = values(20, spin is not None)
    x = np.diff(y, difference)
    omega = 2 * np.pi * np.fft.fftfreq(len(x), 0.5)
    spectrum = 2.6 / (1 + (1.3 * (omega - (spin or 0))) ** 2) / 0.5 + 0.2
    spectrum *= (2 * np.sin(omega / 4)) ** (2 * difference)
    power = np.abs(np.fft.fft(x)) ** 2 / len(x)
    expected = whittle_sum(power[difference:], spectrum[difference:], spin is not None)
    found = process(SERIES, spin, {"debias": False, "difference": difference}).log_prob(y)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_plain_likelihood_leaves_out_a_pole_at_zero():
    def log_prob(hurst, y):
        kernel = FractionalGaussianNoise(hurst=hurst) + White(variance=0.1)
        return jc.GaussianProcess(kernel, SERIES, solver=Whittle(debias=False)).log_prob(y)

    function, y = jax.jit(jax.value_and_grad(log_prob)), values(20)
    np.testing.assert_allclose(function(0.8, y), function(0.8, y + 5), rtol=1e-12)
    slope = (function(0.8 + 1e-6, y)[0] - function(0.8 - 1e-6, y)[0]) / 2e-6
    np.testing.assert_allclose(function(0.8, y)[1], slope, rtol=1e-6)


def test_white_noise_has_the_exact_likelihood_with_a_trend_integrated_out():
    y = values(20) + 0.3 * SERIES.axes[0]
    design = np.column_stack([np.ones(20), SERIES.axes[0]])
    residual = y - design @ np.linalg.lstsq(design, y)[0]
    expected = scipy.stats.norm(0, 2).logpdf(residual).sum() + np.log(2 * np.pi)
    expected -= np.linalg.slogdet(design.T @ design / 4)[1] / 2
    gp = jc.GaussianProcess(White(variance=4.0), SERIES, trend="linear", solver=Whittle())
    np.testing.assert_allclose(gp.log_prob(y), expected, rtol=1e-12)


@pytest.mark.parametrize("grid", [SERIES, PLANE], ids=["motion", "field"])
def test_differences_need_only_a_variogram_and_hide_a_constant(grid):
    y, distance = values(grid.shape), np.linalg.norm(grid.points[:, None] - grid.points, axis=-1)
    expected = debiased(grid, 0.2 * np.eye(grid.size) - 1.5 * distance**1.4 / 2, y, difference=1)
    kernel, solver = FractionalBrownian(1.5, 0.7), Whittle(difference=1)
    gp = jc.GaussianProcess(kernel, grid, noise=0.2, trend="constant", solver=solver)
    integrated = np.log(2 * np.pi) / 2  # The hidden coefficient has unit information.
    np.testing.assert_allclose(gp.log_prob(y + 7), expected + integrated, rtol=1e-11)


def test_outputs_are_whitened_together_at_each_frequency():
    grid, mixing = jc.Grid(8), np.array([[1.0, 0.0], [0.6, 0.5]])

    class Delayed(jc.kernels.Kernel):
        stationary, outputs = True, 2

        def evaluate(self, x1, x2):
            delays = jnp.array([0.0, 0.7])
            return mixing @ mixing.T * jnp.exp(-jnp.abs(x1 - x2 + delays[:, None] - delays))

    y, times = values((8, 2)), (np.arange(8.0)[:, None] + [0.0, 0.7]).ravel()
    matrix = np.tile(mixing @ mixing.T, (8, 8)) * np.exp(-np.abs(times[:, None] - times))
    expected = 0.0
    for row in scipy.linalg.dft(8, "sqrtn"):
        rows = np.kron(row, np.eye(2))
        block, waves = rows @ matrix @ rows.conj().T, rows @ y.ravel()
        quadratic = (waves.conj() @ np.linalg.solve(block, waves)).real
        expected -= (np.linalg.slogdet(2 * np.pi * block)[1] + quadratic) / 2
    found = jc.GaussianProcess(Delayed(), grid, solver=Whittle()).log_prob(y)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("case", "size", "tolerance"),
    [("plane", None, 1e-7), ("differences with gaps", None, 1e-7), ("signed band", 300, 0.02)],
)
@pytest.mark.usefixtures("standard_promotion")
def test_score_covariance_matches_the_trace_formula(case, size, tolerance):
    grid, spin, gaps, options = CASES[case]
    grid = jc.Grid(size, 0.5) if size else grid
    y = values(grid.shape, spin is not None, gaps)
    rows, share = coefficients(grid, y, **options)

    def moments(lengthscale, noise):
        return (
            rows @ (exponential(grid, lengthscale, spin) + noise * np.eye(y.size)) @ rows.conj().T
        )

    at, steps = np.array([1.3, 0.2]), 1e-5 * np.eye(2)
    slopes = [np.diag(moments(*at + step) - moments(*at - step)).real / 2e-5 for step in steps]
    weights = share * np.array(slopes) / np.diag(moments(*at)).real ** 2
    expected = weights @ np.abs(moments(*at)) ** 2 @ weights.T / (2 if spin is None else 1)

    @jax.jit
    def found(position):
        def covariance_at(x):
            return process(grid, spin, options, *x)._spec.cast(float).covariance

        model = process(grid, spin, options)._spec.cast(float)
        data, _ = model.data(jnp.asarray(y).reshape(1, -1), masked=True)
        return model.solver.score_covariance(covariance_at, position, data)

    np.testing.assert_allclose(found(at), expected, rtol=tolerance)


def test_sandwich_intervals_cover_the_truth():
    # This taper wastes most of the record, so the curvature alone gives too short intervals.
    grid, truth = jc.Grid(256), {"variance": 2.0, "lengthscale": 1.5}
    root = np.linalg.cholesky(2.0 * exponential(grid, 1.5))
    ys = (values((300, 256), True) @ root.T) / np.sqrt(2)
    solver = Whittle(taper=("dpss", 10))
    fits = jc.fit_many(
        jc.GaussianProcess(Exponential(), grid, solver=solver, complex_valued=True), ys
    )
    assert fits.converged.all()
    for name, value in truth.items():
        errors = np.log(fits.params[name] / value) * fits.params[name] / fits.stderr[name]
        low, high = fits.intervals()[name].T
        np.testing.assert_array_equal((low < value) & (value < high), np.abs(errors) < 1.959964)
        # Three binomial standard deviations round 95%.
        assert 0.912 < np.mean(np.abs(errors) < 1.96) < 0.988


def test_the_sandwich_does_not_depend_on_the_order_of_replicates():
    ys = values((2, 128)) @ np.linalg.cholesky(exponential(jc.Grid(128), 3.0)).T
    ys[0, 10:100] = np.nan
    gp = jc.GaussianProcess(Exponential(), jc.Grid(128), solver=Whittle())
    one, other = (jc.fit(gp, y, starts="given") for y in (ys, ys[::-1]))
    np.testing.assert_allclose(one.covariance, other.covariance, rtol=1e-4)
    assert one.aic == pytest.approx(other.aic)


def test_a_taper_recovers_a_steep_slope():
    truth, grid = Matern.from_damping(1.0, 4.0, 0.1), jc.Grid(1095)
    x = 0.1 * np.arange(1095.0)  # Half-integer orders have closed forms.
    root = np.linalg.cholesky(scipy.linalg.toeplitz((1 + x + 0.4 * x**2 + x**3 / 15) * np.exp(-x)))
    z = root @ values(1095, True) / np.sqrt(2)
    solver = Whittle(taper=("dpss", 10), band=(-1.5, 1.5))
    fit = jc.fit(jc.GaussianProcess(Matern(), grid, solver=solver, complex_valued=True), z)
    assert fit.converged
    assert abs(fit.params["nu"] - truth.nu) < 3 * fit.stderr["nu"] < 0.7


def test_derivatives_with_traced_gaps_in_every_mode():
    options, y = {"taper": "hamming", "band": (0.0, 4.0)}, values(20, gaps=[5])

    def expected(length):
        return debiased(SERIES, exponential(SERIES, length) + 0.2 * np.eye(20), y, **options)

    def log_prob(length, y):
        return process(SERIES, None, options, length).log_prob(y)

    first, second = jax.jit(lambda *a: (jax.grad(log_prob)(*a), jax.hessian(log_prob)(*a)))(1.3, y)
    # Five-point differences allow a step long enough for rounding not to matter.
    nearby = np.array([expected(1.3 + 0.01 * step) for step in range(-2, 3)])
    np.testing.assert_allclose(first, nearby @ [1, -8, 0, 8, -1] / 0.12, rtol=1e-6)
    np.testing.assert_allclose(second, nearby @ [-1, 16, -30, 16, -1] / 12e-4, rtol=1e-4)


def test_float32_invalid_parameters_and_accelerators(float32):
    y, options = values(20, True), {"taper": "hamming"}
    function = jax.jit(lambda length, y: process(SERIES, 1.5, options, length).log_prob(y))
    expected = debiased(SERIES, exponential(SERIES, 1.3, 1.5) + 0.2 * np.eye(20), y, **options)
    assert function(1.3, y).dtype == np.float32
    np.testing.assert_allclose(function(1.3, y), expected, rtol=1e-5)
    assert function(-1.0, y) == -np.inf
    assert jax.export.export(function, platforms=["cuda", "tpu"])(1.3, y).mlir_module()


def test_prediction_is_exact_or_refused():
    y, matrix = values(20), exponential(SERIES, 1.3) + 0.2 * np.eye(20)
    cross = np.exp(-np.abs(SERIES.axes[0] - 3.3) / 1.3)
    mean, _ = process(SERIES, None, {}).condition(y).predict(3.3)
    np.testing.assert_allclose(mean, cross @ np.linalg.solve(matrix, y), rtol=1e-10)
    y = values((100, 100)) + 3
    large = process(jc.Grid(y.shape), None, {}, trend="constant").condition(y)
    np.testing.assert_allclose(large.coefficients, [y.mean()], rtol=1e-10)
    with pytest.raises(ValueError, match="Vecchia"):
        large.predict([[0.0, 0.0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taper": "sleepian"}, "taper 'sleepian'"),
        ({"taper": "dpss"}, "taper 'dpss'"),
        ({"taper": np.ones(19)}, r"taper has shape \(19,\)"),
        ({"taper": np.zeros(20)}, "all zero"),
        ({"band": (2.0, 1.0)}, "low < high"),
        ({"band": 1.5}, "low < high"),
        ({"band": (7.0, None)}, "holds none"),
        ({"difference": 20}, "difference must be below"),
        ({"difference": -1}, "difference must be an integer"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        process(SERIES, None, options)


def test_unsuitable_processes_are_refused():
    with pytest.raises(ValueError, match="irregular"):
        jc.GaussianProcess(Exponential(), [0.0, 1.0, 3.0], solver=Whittle())
    with pytest.raises(ValueError, match="difference=1"):
        jc.GaussianProcess(FractionalBrownian(), SERIES, solver=Whittle())
