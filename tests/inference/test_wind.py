"""Lim & Teo's (2009) Table 1, on station RPT."""

import pytest

import jaxcov as jc
from jaxcov.kernels import GeneralizedWhittleMatern, Matern


def process(kernel):
    return jc.GaussianProcess(kernel, jc.Grid(2190))


def test_the_matern_row():
    fit = jc.fit(process(Matern()), jc.datasets.irish_wind_anomalies("RPT"))
    kernel = fit.model.kernel
    assert fit.converged
    assert -fit.log_likelihood == pytest.approx(1488.4188, abs=1e-4)
    found = [kernel.nu + 0.5, 1 / kernel.range, kernel.variance]
    assert found == pytest.approx([1.0225, 0.7475, 0.2994], abs=1e-4)


def test_the_generalized_row_and_the_optimum_beyond_it():
    y, alpha, gamma, inverse_range = jc.datasets.irish_wind_anomalies("RPT"), 0.5186, 4.1223, 2.8250
    amplitude = 1.6965 * inverse_range ** (alpha * gamma - 0.5)
    theirs = GeneralizedWhittleMatern.from_spde(alpha, gamma, inverse_range**alpha, 1, amplitude)
    assert -process(theirs).log_prob(y) == pytest.approx(1487.4660, abs=1e-4)
    fit = jc.fit(process(GeneralizedWhittleMatern(dim=1)), y)
    assert fit.converged
    assert -fit.log_likelihood == pytest.approx(1487.4601, abs=1e-4)
    assert fit.params["alpha"] == pytest.approx(0.488, abs=1e-3)
    assert fit.model.kernel.gamma == pytest.approx(5.35, abs=1e-2)


def test_a_smoothness_that_runs_to_its_limit_is_reported():
    fit = jc.fit(process(GeneralizedWhittleMatern(dim=1)), jc.datasets.irish_wind_anomalies("MAL"))
    assert fit.params["nu"] == 1000
    assert "nu ran to its limit" in fit.message
