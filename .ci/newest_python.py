"""Print the path of the newest Python on PATH or among pyenv's versions.

The newest JAX needs a recent Python, so the Python decides which JAX `make test-newest` gets.
"""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

# Prints nothing for pre-releases and other implementations, for which jaxlib may have no wheel.
PROBE = """
import sys
if sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final":
    print(*sys.version_info[:3])
"""


def output(*command: str | Path) -> str:
    """What a command prints, or nothing if it fails, as pyenv's shim of an inactive Python does."""
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return ""


def candidates() -> Iterator[Path]:
    """Every executable named `python3` or `python3.N`."""
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv") and (root := output("pyenv", "root")):
        folders += sorted(Path(root).glob("versions/*/bin"))
    for folder in folders:
        yield from (p for p in folder.glob("python3*") if re.fullmatch(r"python3(\.\d+)?", p.name))


def version(python: Path) -> tuple[int, ...]:
    """The version of a usable interpreter; otherwise the empty tuple, which sorts first."""
    return tuple(map(int, output(python, "-c", PROBE).split()))


if __name__ == "__main__":
    newest = max(candidates(), key=version, default=Path(sys.executable))
    if version(newest)[:2] <= sys.version_info[:2]:
        print(f"Found no Python newer than {sys.version.split()[0]}; using it.", file=sys.stderr)
        newest = Path(sys.executable)
    print(newest)
