"""Draws against covariances from formulas: exactly if the noise can be given, else on average."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxcov as jc
from jaxcov import simulate
from jaxcov.kernels import (
    Exponential,
    FractionalBrownian,
    FractionalGaussianNoise,
    FrequencyShifted,
    Matern,
    OscillatoryMatern,
    Periodic,
    Rotated,
    SquaredExponential,
)

KEY = jax.random.key(0)
DRAWS = 8000
GRID, NUGGET = jc.Grid(16), jc.kernels.White(variance=1e-3)


def lags(grid):
    return grid.points[:, None] - grid.points


def distances(grid):
    return np.linalg.norm(lags(grid), axis=-1)


def matern(distance, alpha, damping):
    nu, x = alpha - 0.5, np.maximum(damping * distance, 1e-30)
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x)


def fractional_noise(t, hurst):
    return (np.abs(t + 1) ** (2 * hurst) + np.abs(t - 1) ** (2 * hurst)) / 2 - t ** (2 * hurst)


def check_moments(draws, matrix):
    """The mean, the covariance and any pseudo-covariance, within five standard errors."""
    rows, deviations = np.asarray(draws).reshape(len(draws), -1), np.sqrt(np.diag(matrix).real)
    error = 5 * np.sqrt(2 / len(rows)) * np.outer(deviations, deviations) + 1e-12
    np.testing.assert_array_less(np.abs(rows.T @ rows.conj() / len(rows) - matrix), error)
    np.testing.assert_array_less(np.abs(rows.mean(0)), 5 * deviations / len(rows) ** 0.5 + 1e-12)
    if np.iscomplexobj(rows):
        np.testing.assert_array_less(np.abs(rows.T @ rows / len(rows)), error)


class Delayed(jc.kernels.Kernel):
    """Two outputs that share a signal, one of them late, and a part of their own."""

    stationary, outputs = True, 2

    def evaluate(self, x1, x2):
        delays = jnp.array([0.0, 0.7])
        return (1 + jnp.eye(2)) * jnp.exp(-jnp.abs(x1 - x2 + delays[:, None] - delays))


def delayed(grid):
    times = (grid.axes[0][:, None] + [0.0, 0.7]).ravel()
    return np.tile(1 + np.eye(2), (grid.size,) * 2) * np.exp(-np.abs(times[:, None] - times))


TURN = np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
EMBEDDED = {
    "needs padding": (
        Matern(nu=2.5, lengthscale=16.0),
        jc.Grid(16),
        lambda grid: matern(distances(grid), 3.0, 5**0.5 / 16),
    ),
    "singular": (
        SquaredExponential(lengthscale=6.0),
        jc.Grid(60),
        lambda grid: np.exp(-(distances(grid) ** 2) / 72),
    ),
    "spinning long memory": (
        FrequencyShifted(FractionalGaussianNoise(hurst=0.9), 1.0),
        jc.Grid(20),
        lambda grid: fractional_noise(distances(grid), 0.9) * np.exp(1j * lags(grid)[..., 0]),
    ),
    "rotated": (
        Rotated(Exponential(lengthscale=[2.0, 0.5]), 0.6),
        jc.Grid((5, 4), (0.5, 1.0)),
        lambda grid: np.exp(-np.linalg.norm(lags(grid) @ TURN / [2.0, 0.5], axis=-1)),
    ),
    "box": (Exponential(), jc.Grid((3, 1, 4)), lambda grid: np.exp(-distances(grid))),
    "outputs": (Delayed(), jc.Grid(6), delayed),
}


@pytest.mark.parametrize("case", EMBEDDED)
def test_colouring_gives_the_covariance_exactly(case):
    kernel, grid, matrix = EMBEDDED[case]
    shape = simulate.embedding_shape(kernel, grid) + ((kernel.outputs,) if kernel.outputs else ())
    white = np.eye(np.prod(shape), dtype=complex if kernel.complex_valued else float)
    basis = np.asarray(simulate.colour(kernel, grid, white.reshape(-1, *shape)))
    basis = basis.reshape(len(white), -1)
    np.testing.assert_allclose(basis.T @ basis.conj(), matrix(grid), rtol=0, atol=1e-12)


@pytest.mark.parametrize("case", ["needs padding", "spinning long memory", "rotated", "outputs"])
def test_circulant_draws_have_the_covariance(case):
    kernel, grid, matrix = EMBEDDED[case]
    check_moments(simulate.circulant(KEY, kernel, grid, DRAWS), matrix(grid))


def test_a_rough_real_kernel_gives_proper_complex_draws():
    grid, kernel = jc.Grid(16), Matern.from_damping(1.0, 0.6, 0.1)
    draws = simulate.circulant(KEY, kernel, grid, DRAWS, complex_valued=True)
    check_moments(draws, matern(distances(grid), 0.6, 0.1))


@pytest.mark.parametrize(
    ("grid", "hursts"),
    [
        (jc.Grid(12, 0.5, -1.0), (0.1, 0.95)),
        (jc.Grid(12, 0.5, -1.2), (0.1, 0.95)),
        (jc.Grid(12, 0.5, 4.0), (0.3, 0.8)),
        (jc.Grid((4, 3), (0.5, 1.0), (1.0, -1.0)), (0.1, 0.95)),
        (jc.Grid((2, 3, 2)), (0.3, 0.95)),
    ],
    ids=["through zero", "astride zero", "beyond zero", "plane", "box"],
)
def test_fractional_brownian_draws_have_the_covariance(grid, hursts):
    for hurst in hursts:
        own = np.linalg.norm(grid.points, axis=1) ** (2 * hurst)
        matrix = own[:, None] + own - distances(grid) ** (2 * hurst)
        draws = np.asarray(simulate.circulant(KEY, FractionalBrownian(2.0, hurst), grid, DRAWS))
        check_moments(draws, matrix)
        # Differences expose errors that the large common part would hide.
        steps = np.diff(np.eye(grid.size), axis=0)
        check_moments(draws.reshape(DRAWS, -1) @ steps.T, steps @ matrix @ steps.T)


def test_traced_parameters_pad_as_concrete_ones_do():
    def draw(lengthscale):
        return simulate.circulant(KEY, SquaredExponential(lengthscale=lengthscale) + NUGGET, GRID)

    lengths = np.array([1.0, 12.0, 400.0, -1.0])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: draw(x)[3])))(lengths)
    for value, slope, length in zip(found[:2], slopes, lengths, strict=False):
        np.testing.assert_allclose(value, draw(length)[3], rtol=1e-10)
        difference = (draw(length + 1e-5) - draw(length - 1e-5))[3] / 2e-5
        np.testing.assert_allclose(slope, difference, rtol=1e-5)
    assert np.isnan(found[2:]).all()


def test_an_embedding_that_is_not_positive_is_refused():
    kernel, grid, _ = EMBEDDED["needs padding"]
    with pytest.raises(ValueError, match=r"No circulant embedding.*up to shape \(32,\)"):
        simulate.circulant(KEY, kernel, grid, padding=0)
    with pytest.raises(ValueError, match="not positive"):
        simulate.colour(kernel, grid, np.zeros(32))


@pytest.mark.parametrize("complex_valued", [False, True])
def test_spectral_draws_have_the_periodic_covariance(complex_valued):
    grid, spin = jc.Grid((6, 4), (0.5, 1.0)), np.array([1.0, -0.5]) * complex_valued
    kernel = Rotated(SquaredExponential(lengthscale=[1.0, 0.4]), 0.6)
    kernel = FrequencyShifted(kernel, spin) if complex_valued else kernel
    axes = [2 * np.pi * np.fft.fftfreq(6, 0.5), 2 * np.pi * np.fft.fftfreq(4)]
    omega = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    density = 0.8 * np.pi * np.exp(-np.sum(((omega - spin) @ TURN * [1.0, 0.4]) ** 2, axis=1) / 2)
    matrix = np.exp(1j * lags(grid) @ omega.T) @ density / 12
    check_moments(
        simulate.spectral(KEY, kernel, grid, DRAWS), matrix if complex_valued else matrix.real
    )


def test_spectral_leaves_out_a_pole_at_zero():
    def mean_and_spread(hurst):
        field = simulate.spectral(KEY, FractionalBrownian(hurst=hurst), jc.Grid((8, 8)))
        return field.std(), field.mean()

    (spread, mean), slope = jax.jit(jax.value_and_grad(mean_and_spread, has_aux=True))(0.6)
    assert abs(mean) < 1e-14 < spread
    difference = (mean_and_spread(0.6 + 1e-6)[0] - mean_and_spread(0.6 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(slope, difference, rtol=1e-6)


def test_greens_function_draws_have_the_covariance():
    grid, kernel = jc.Grid(12, 0.5), OscillatoryMatern.from_damping(2.0, 1.3, 0.5, 2.0)
    matrix = 4 * matern(distances(grid), 1.3, 0.5) * np.exp(2j * lags(grid)[..., 0])
    check_moments(simulate.greens_function(KEY, kernel, grid, DRAWS // 2), matrix)


@pytest.mark.parametrize(
    ("alpha", "variance"), [(0.6, 0.479471122176), (1.0, 0.998335275730), (1.5, 1.001660843570)]
)
def test_the_diagnostic_gives_the_variance_of_the_midpoint_rule(alpha, variance):
    kernel = Matern.from_damping(1.0, alpha, 1.0)
    error = simulate.greens_function_error(kernel, jc.Grid(1000), oversampling=10)
    np.testing.assert_allclose(1 + error[0], variance, rtol=1e-11)


def test_a_smaller_cutoff_lessens_what_wraps_round():
    kernel, grid = Matern.from_damping(1.0, 4.0, 0.012), jc.Grid(100)
    loose, tight = (
        np.abs(simulate.greens_function_error(kernel, grid, cutoff=cutoff)).max()
        for cutoff in (0.01, 1e-9)
    )
    assert tight < 1e-9 < loose < 0.02


def test_the_midpoint_rule_refuses_a_singular_filter_and_draws_are_differentiable():
    with pytest.raises(ValueError, match="circulant"):
        simulate.greens_function(KEY, Matern.from_damping(1.0, 0.6, 0.1), GRID, oversampling=4)

    def value(alpha):
        return simulate.greens_function(KEY, Matern.from_damping(1.0, alpha, 0.003), GRID)[3]

    function = jax.jit(lambda alpha: jax.jvp(value, (alpha,), (1.0,)))
    np.testing.assert_allclose(function(2.0)[0], value(2.0), rtol=1e-10)
    np.testing.assert_allclose(
        function(2.0)[1], (value(2.00001) - value(1.99999)) / 2e-5, rtol=1e-6
    )
    np.testing.assert_allclose(function(0.6)[0], value(0.6), rtol=1e-10)


def test_float32_and_accelerators(float32):
    def draw(lengthscale):
        return simulate.circulant(
            KEY, SquaredExponential(lengthscale=lengthscale), jc.Grid(60), 5000
        )

    assert draw(6.0).dtype == np.float32
    check_moments(draw(6.0), np.exp(-(distances(jc.Grid(60)) ** 2) / 72))
    assert jax.export.export(jax.jit(draw), platforms=["cuda", "tpu"])(6.0).mlir_module()


@pytest.mark.parametrize("per_site", [False, True])
def test_a_process_on_a_large_grid_is_drawn_without_its_matrix(per_site):
    grid, noise = jc.Grid(2**18), np.resize([0.1, 0.9], 2**18) if per_site else 0.5

    def draw(lengthscale):
        kernel = Exponential(lengthscale=lengthscale)
        return jc.GaussianProcess(kernel, grid, noise=noise, mean=3.0).sample(KEY)

    y = np.asarray(draw(2.0) if per_site else jax.jit(draw)(2.0)) - 3
    found = [np.mean(y[lag:] * y[: len(y) - lag]) for lag in range(4)]
    np.testing.assert_allclose(found, [1.5, *np.exp([-0.5, -1, -1.5])], atol=0.025)
    np.testing.assert_allclose(y[::2].var(), 1.1 if per_site else 1.5, atol=0.035)


def test_a_default_process_draws_on_a_large_plane():
    field = np.asarray(jc.GaussianProcess(Exponential(), jc.Grid((400, 500))).sample(KEY))
    np.testing.assert_allclose(np.mean(field[1:] * field[:-1]), np.exp(-1), atol=0.025)


@pytest.mark.parametrize(
    ("generator", "kernel", "grid", "error", "message"),
    [
        ("circulant", Exponential(), [0.0, 1.0], TypeError, "must be a Grid"),
        ("circulant", Exponential(), jc.Grid((2,) * 4), ValueError, "1 to 3"),
        ("circulant", Exponential(), jc.Grid((10**5,) * 2), ValueError, "above the limit"),
        ("circulant", jc.kernels.Linear(), GRID, ValueError, "stationary"),
        ("circulant", FractionalBrownian(), jc.Grid((2, 2), 1, 0.5), ValueError, "whole number"),
        ("spectral", Periodic(), GRID, ValueError, "no spectral density"),
        ("greens_function", Exponential() + Matern(), GRID, TypeError, "circulant"),
        ("greens_function", Matern(), jc.Grid((2, 2)), ValueError, "one dimension"),
    ],
)
def test_bad_arguments_are_refused(generator, kernel, grid, error, message):
    with pytest.raises(error, match=message):
        getattr(simulate, generator)(KEY, kernel, grid)
