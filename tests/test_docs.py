"""The Python blocks of each page run as pasted: in order, in a fresh process, with JAX's defaults.

A block that needs a cluster or files of the reader's own is marked `py`, and is not run.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def script_of(page):
    """The page with its prose blanked, so that an error shows the page's own line numbers."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(1)) - script.count("\n")) + block[1]
    return script


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """No setting of JAX or jaxcov, but a compilation cache that the pages share."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    return inherited | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("compiled")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "MPLBACKEND": "Agg",
    }


@pytest.mark.parametrize("page", [p for p in PAGES if script_of(p)], ids=lambda page: page.stem)
def test_page(page, environment, tmp_path):
    # The prefix keeps the script from shadowing a module of the same name.
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(script_of(page), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    # A reader should not be warned of anything by the manual's own code.
    assert f"{script.name}:" not in run.stderr, run.stderr
    print(run.stdout, run.stderr)
