"""The Python blocks of each page run in order, in one namespace, on short data and chains."""

import functools
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxcov as jc

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]
matplotlib.use("Agg")


def short_chains(sample_posterior, key, gp, y, priors, **options):
    return sample_posterior(key, gp, y, priors, **options | {"num_warmup": 20, "num_samples": 20})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wind = jc.datasets.irish_wind_anomalies
    monkeypatch.setattr(jc.datasets, "irish_wind_anomalies", lambda code: wind(code)[:365])
    monkeypatch.setattr(
        jc, "sample_posterior", functools.partial(short_chains, jc.sample_posterior)
    )
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # Errors then show the page's lines.
        exec(compile(padding + block[1], str(page), "exec"), namespace)
    plt.close("all")
    assert any(
        getattr(value, "__module__", "").startswith("jaxcov") or value is jc
        for value in namespace.values()
    )
