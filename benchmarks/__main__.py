"""Run the benchmarks, then write the performance page and its chart.

python -m benchmarks                 everything
python -m benchmarks gram.matern     a module or one case; other rows keep their last results
"""

import argparse
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import jax

from benchmarks import page

MODULES = (
    "functions",
    "gram",
    "likelihood",
    "jobs",
    "vecchia",
    "laplace",
    "series",
    "space_time",
    "sampling",
    "scaling",
)
ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "output" / "benchmarks"


def cases(modules):
    return {
        f"{module}.{case.__name__}": case
        for module in modules
        for case in importlib.import_module(f"benchmarks.{module}").CASES
    }


def measure(name):
    rows = []
    for row in cases([name.partition(".")[0]])[name]():
        theirs = row.theirs and row.theirs._replace(result=None)
        rows.append(row._replace(ours=row.ours._replace(result=None), theirs=theirs))
        print(" | ".join(page.cells(rows[-1])), flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / name).write_bytes(pickle.dumps(rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=MODULES)
    parser.add_argument("--no-page", action="store_true", help="only print the rows")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.here:
        return measure(*args.names)
    for wanted in args.names:
        for name in [wanted] if "." in wanted else cases([wanted]):
            subprocess.run(
                [sys.executable, "-m", "benchmarks", "--here", name], check=True, cwd=ROOT
            )
    paths = [] if args.no_page else [RESULTS / name for name in cases(MODULES)]
    if paths and all(path.exists() for path in paths):
        page.write({path.name: pickle.loads(path.read_bytes()) for path in paths}, ROOT / "docs")
    return None


if __name__ == "__main__":
    main()
