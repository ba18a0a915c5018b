"""The Meuse data against gstat and nlme, and the conversions in the manual."""

import json
import pathlib
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

import jaxcov as jc

ROOT = pathlib.Path(__file__).parents[2]
SOIL = jc.datasets.meuse()
SITES, LOG_ZINC = np.c_[SOIL["x"], SOIL["y"]], np.log(SOIL["zinc"])


def reference(name):
    path = ROOT / f"tests/reference/gstat/meuse_{name}.csv"
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, missing_values="NA")


def river(table):
    return np.c_[np.ones_like(table["dist"]), np.sqrt(table["dist"])]


@pytest.mark.parametrize("kind", ["sk", "ok", "uk"])
@pytest.mark.parametrize(
    ("name", "options"), [("krige_iso", {"include_noise": True}), ("block_regular", {"block": 200})]
)
def test_kriging_matches_gstat(kind, name, options):
    table = reference(name)
    trend = {"sk": {"mean": 5.9}, "ok": {"trend": "constant"}, "uk": {"trend": river(SOIL)}}[kind]
    kernel = jc.kernels.Matern.from_range(variance=0.6, range=250.0, nu=1.3)
    conditioned = jc.GaussianProcess(kernel, SITES, noise=0.08, **trend).condition(LOG_ZINC)
    rows = river(table) if kind == "uk" else None
    mean, variance = conditioned.predict(np.c_[table["x"], table["y"]], rows, **options)
    assert_allclose(mean, table[f"{kind}_mean"], rtol=1e-10)
    assert_allclose(variance, table[f"{kind}_var"], rtol=1e-9)


@pytest.mark.parametrize("row", reference("gls"), ids=lambda row: f"{row[0]}-{row[1]}")
def test_fits_from_defaults_reach_the_optima_of_nlme(row):
    trend, p = ("constant", 1) if row["trend"] == "const" else (river(SOIL), 2)
    gp = jc.GaussianProcess(jc.kernels.Exponential(), SITES, noise=1.0, trend=trend)
    fit = jc.fit(gp, LOG_ZINC, method=row["method"].lower())
    assert fit.converged
    assert_allclose(fit.log_likelihood, row["loglik"], rtol=0, atol=1e-8)
    expected = [row[name] for name in ("partial_sill", "range", "nugget_var")]
    assert_allclose(list(fit.params.values()), expected, rtol=1e-4)
    assert_allclose(fit.coefficients, [row["beta0"], row["beta1"]][:p], rtol=1e-5)
    # nlme divides the residual sum by n - p for ML too.
    inflation = np.sqrt(155 / (155 - p)) if row["method"] == "ML" else 1
    assert_allclose(fit.coefficient_stderr * inflation, [row["se0"], row["se1"]][:p], rtol=1e-4)


def test_reml_without_a_maximum_does_not_claim_one():
    gp = jc.GaussianProcess(jc.kernels.Exponential(), SITES, noise=1.0, trend="constant")
    assert not jc.fit(gp, LOG_ZINC, method="reml").converged


def conversions(heading, **parameters):
    """The kernels in the manual's table under a heading, by the other package's name for them."""
    section = (ROOT / "docs/geostatistics.md").read_text().split(f"### {heading}\n")[1]
    rows = re.findall(r"^\| `(.+?)` \| `(.+?)` \|$", section.split("\n#")[0], re.MULTILINE)
    names = vars(jc.kernels) | {"sqrt": np.sqrt, "pi": np.pi} | parameters
    return {theirs: eval(ours, names) for theirs, ours in rows}


def test_the_manual_converts_gstools_models():
    stored = json.loads((ROOT / "tests/reference/gstools.json").read_text())
    kernels = conversions("From GSTools", **stored["parameters"])
    assert kernels.keys() == stored["covariance"].keys()
    for name, kernel in kernels.items():
        assert_allclose(kernel.covariance(stored["lags"]), stored["covariance"][name], rtol=1e-12)


def test_the_manual_converts_gstat_models():
    a, kappa, azimuth, ratio, lags = 1.6, 1.3, 30.0, 0.4, np.array([[0.3, 0.1], [-1.0, 0.8]])
    h, t = np.linalg.norm(lags, axis=1), np.deg2rad(azimuth)
    turned = np.hypot(lags @ [np.sin(t), np.cos(t)], lags @ [np.cos(t), -np.sin(t)] / ratio)

    def matern(x):
        return 1 - 2 ** (1 - kappa) / gamma(kappa) * x**kappa * kv(kappa, x)

    # The unit variograms as gstat defines them.
    expected = {
        '"Exp"': 1 - np.exp(-h / a),
        '"Sph"': 1.5 * h / a - 0.5 * (h / a) ** 3,
        '"Gau"': 1 - np.exp(-((h / a) ** 2)),
        '"Mat"': matern(h / a),
        '"Ste"': matern(2 * np.sqrt(kappa) * h / a),
        '"Exc"': 1 - np.exp(-((h / a) ** kappa)),
        '"Pow"': h**a,
        '"Exp", anis = c(azimuth, ratio)': 1 - np.exp(-turned / a),
    }
    given = {"psill": 0.7, "range": a, "kappa": kappa, "azimuth": azimuth, "ratio": ratio}
    kernels = conversions("From gstat", **given)
    assert kernels.keys() == expected.keys()
    for name, kernel in kernels.items():
        assert_allclose(kernel.variogram(lags), 0.7 * expected[name], rtol=1e-12, err_msg=name)
