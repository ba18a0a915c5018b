"""Every example runs at small size, and draws something."""

import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))
matplotlib.use("Agg")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.usefixtures("standard_promotion")
def test_example(path, tmp_path):
    runpy.run_path(str(path))["main"](["--quick", "--output", str(tmp_path)])
    plt.close("all")
    figures = list(tmp_path.glob("*.png"))
    assert figures
    assert all(plt.imread(figure).std() > 0.01 for figure in figures)
