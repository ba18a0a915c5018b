"""Ordinary messy input gives the clean result; bad input gives an error that names the cause."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

import jaxcov as jc
from jaxcov.kernels import Exponential, OnSphere, Spherical

X, Y = np.array([3.0, 0, 1, 7]), np.array([2.0, 1, 4, 3])
SHUFFLED = [2, 0, 3, 1]
CONTAINERS = {
    "list": lambda a: a.tolist(),
    "int": lambda a: a.astype(int),
    "unsigned": lambda a: a.astype(np.uint8),
    "series": lambda a: pd.Series(a, index=SHUFFLED),
    "nullable": lambda a: pd.Series(a, index=SHUFFLED).astype("Int64"),
    "xarray": xr.DataArray,
    "masked": np.ma.masked_array,
}


def expected(x, y, variance=1.0):
    matrix = variance * (np.exp(-abs(x[:, None] - x)) + 0.1 * np.eye(len(x)))
    return multivariate_normal(cov=matrix).logpdf(y)


def process(X=X, **options):
    return jc.GaussianProcess(Exponential(), X, **{"noise": 0.1} | options)


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_containers(wrap):
    gp = process(wrap(X))
    assert gp.log_prob(wrap(Y)) == pytest.approx(expected(X, Y))
    np.testing.assert_allclose(gp.kernel(wrap(X)), np.exp(-abs(X[:, None] - X)))
    clean = process().condition(Y).predict(X)
    np.testing.assert_allclose(gp.condition(wrap(Y)).predict(wrap(X)), clean)


def test_a_data_frame_of_mixed_nullable_columns():
    frame = pd.DataFrame({"x": X, "y": 0.0}, index=SHUFFLED).astype({"x": "Int64", "y": "Float64"})
    assert process(frame).log_prob(Y) == pytest.approx(expected(X, Y))


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_array(Y.astype(int), [0, 1, 0, 0]),
        pd.Series([2, None, 4, 3], dtype="Int64"),
        [2, None, 4, 3],
    ],
)
def test_every_kind_of_missing_value(y):
    assert process().log_prob(y) == pytest.approx(expected(X[[0, 2, 3]], Y[[0, 2, 3]]))


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("sites", [jc.Grid(4), np.arange(4) + 5e6])
def test_data_of_any_size_in_float32(size, sites, float32):
    gp = jc.GaussianProcess(Exponential(variance=size**2), sites, noise=0.1 * size**2)
    assert gp.log_prob(size * Y) == pytest.approx(
        expected(np.arange(4), size * Y, size**2), rel=1e-5
    )


@pytest.mark.parametrize("count", [1, 2])
def test_one_or_two_points(count):
    for sites in (np.arange(count), jc.Grid(count)):
        assert process(sites).log_prob(Y[:count]) == pytest.approx(
            expected(np.arange(count), Y[:count])
        )
    assert not jc.fit(process(np.arange(count)), Y[:count]).converged


def test_inputs_are_copied():
    sites = X.copy()
    gp = process(sites)
    sites[:] = 0
    assert gp.log_prob(Y) == pytest.approx(expected(X, Y))


@pytest.mark.parametrize(
    "times",
    [
        np.arange("2020-01", "2020-05", dtype="datetime64[M]"),
        pd.date_range("2020", periods=4, tz="UTC"),
        pd.to_timedelta([1, 2, 3, 4], "D"),
        [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)],
    ],
)
def test_dates_are_refused_with_the_conversion(times):
    with pytest.raises(TypeError, match="timedelta64"):
        process(times)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: process([]), "X is empty"),
        (lambda: process([0, np.nan]).log_prob([1, 2]), r"wherever X.* y\[1\] is 2"),
        (lambda: process([np.nan, np.nan]), r"X\[0\] is nan"),
        (lambda: process([0, np.inf]), r"X\[1\] is inf"),
        (lambda: process([[0, 1], [2]]), "rectangular"),
        (lambda: process(["a", "b"]), "X must hold numbers"),
        (lambda: process(np.zeros((2, 2, 2))), r"\(2, 2, 2\)"),
        (lambda: process().log_prob([1, 2, 3]), r"\(3,\).*\(4,\)"),
        (lambda: process().log_prob([1, 2, np.inf, 3]), r"y\[2\] is inf"),
        (lambda: process().log_prob(1j * Y), "complex_valued=True"),
        (lambda: process(noise=-1), r"noise is -1"),
        (lambda: process(noise=[1, 2]), r"noise.*\(2,\)"),
        (lambda: process(mean=[1, 2]), r"mean.*\(2,\)"),
        (lambda: process(trend="quadratic"), "'quadratic'"),
        (lambda: process(trend=np.ones((4, 2))), "dependent columns"),
        (lambda: process(solver="dense"), "solver"),
        (lambda: process().condition(Y).predict([[0, 1]]), "X_new"),
        (lambda: jc.GaussianProcess(Exponential, X), "kernel"),
        (lambda: jc.GaussianProcess(OnSphere(Exponential()), [[0, 91]]), r"latitude.*91"),
        (lambda: jc.GaussianProcess(Spherical(), np.eye(4)), "dimension 3"),
        (lambda: jc.GaussianProcess(Exponential(lengthscale=[1, 2]), X), "2 entries"),
        (lambda: Exponential(lengthscale=0), r"lengthscale must lie in \(0, inf\), got 0"),
        (lambda: Exponential(variance="1"), "variance"),
        (lambda: Exponential(variance=[1, 2]), "variance must be a number"),
        (lambda: Exponential(lenghtscale=1), "lenghtscale"),
        (lambda: -1 * Exponential(), "factor"),
        (lambda: Exponential() + 1, "Constant"),
        (lambda: jc.Grid(0), "shape"),
        (lambda: jc.Grid(3, spacing=0), "spacing"),
        (lambda: jc.Grid((3, 3), origin=[1, 2, 3]), "origin"),
        (lambda: jc.datasets.irish_wind_anomalies("XYZ"), "RPT.*'XYZ'"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def samplers():
    key, kernel, grid = jax.random.key(0), Exponential(), jc.Grid(3)
    gp = jc.GaussianProcess(kernel, grid, noise=0.1)
    yield lambda shape: gp.sample(key, shape)
    yield lambda shape: gp.condition(np.zeros(3)).sample(key, grid, shape)
    yield lambda shape: jc.simulate.circulant(key, kernel, grid, shape)


def test_every_sampler_reads_sample_shape_alike():
    for sample in samplers():
        for shape in (2, 2.0, [2], np.array([2]), jax.numpy.array(2)):
            assert sample(shape).shape == (2, 3)
        for shape in (2.7, (2, 0.5), -1, np.nan, np.inf):
            with pytest.raises(ValueError, match="sample_shape must be concrete whole numbers"):
                sample(shape)
        for shape in ("2", None, True, [[2]]):
            with pytest.raises(TypeError, match="sample_shape must be concrete whole numbers"):
                sample(shape)
        with pytest.raises(TypeError, match="sample_shape must be concrete"):
            jax.jit(sample)(2)
