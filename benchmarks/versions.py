"""The same work under two versions of JAX, in turns, so that a slow spell falls on both.

python -m benchmarks.versions .venv-newest/bin/python [words from the rows that are wanted]
"""

import argparse
import functools
import itertools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxcov as jc
from benchmarks import gram, jobs, likelihood, series, space_time
from benchmarks.harness import compile_jax, time_script
from benchmarks.page import duration
from jaxcov.kernels import Matern, Matern32

TURNS = 5


def gradient(X, shape, solver):
    def log_likelihood(kernel, solver, y):
        return jc.GaussianProcess(kernel, X, noise=0.1, solver=solver).log_prob(y)

    y = np.random.default_rng(1).normal(size=shape)
    return compile_jax(jax.value_and_grad(log_likelihood), Matern(nu=1.3), solver, y)


def dense(size):
    parameters = np.array([1.0, 1.0, 0.1, 1.5])
    return compile_jax(likelihood.ours_dense, parameters, *likelihood.scattered(size))


def vecchia(size):
    X, _ = likelihood.scattered(size)
    return gradient(X, size, jc.solvers.Vecchia(X))


def kronecker():
    stations, y = likelihood.scattered(200)[0], np.random.default_rng(1).normal(size=(200, 800))
    sites = jc.ProductGrid(stations, np.arange(800.0))
    return compile_jax(space_time.by_jaxcov, np.array([2.0, 3.0, 4.0, 0.3]), sites, y)


def state_space(kernel, size):
    return series.irregular_gradient(kernel, *series.irregular_series(size))


X = np.random.default_rng(0).uniform(0.01, 20, 10**6)
WORKS = {
    "`kv`, 1e6 arguments": lambda: compile_jax(jc.special.kv, np.array(1.3), X),
    "`mittag_leffler`, 1e6 arguments": lambda: compile_jax(jc.special.mittag_leffler, 0.6, 1.4, -X),
    "Matérn Gram, N = 2000": lambda: compile_jax(gram.gram, Matern(nu=1.3), gram.POINTS),
    "`Dense`, N = 100": functools.partial(dense, 100),
    "`Dense`, N = 2000": functools.partial(dense, 2000),
    "`Toeplitz`, N = 2190": lambda: gradient(jc.Grid(2190), 2190, jc.solvers.Toeplitz()),
    "`Whittle`, N = 2^20": lambda: gradient(jc.Grid(2**20), 2**20, jc.solvers.Whittle()),
    "`Vecchia`, N = 20,000": functools.partial(vecchia, 20_000),
    "`Kronecker`, 200 x 800": kronecker,
    "`StateSpace`, `Matern32`, N = 100,000": lambda: state_space(Matern32(lengthscale=10.0), 10**5),
    "`StateSpace`, `Matern`, N = 20,000": lambda: state_space(Matern(lengthscale=10.0), 20_000),
}


def serve():
    """Answer each row's name on the standard input with one timing of it."""
    jax.config.update("jax_enable_x64", True)
    prepared = functools.lru_cache(1)(lambda name: WORKS[name]())
    print(jax.__version__, flush=True)
    for line in sys.stdin:
        print(prepared(line.strip()).timed(seconds=0.2, repeats=1).seconds, flush=True)


def timed(worker, name):
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def first_answer(python):
    return time_script(jobs.DATA + jobs.OURS + jobs.RUN.format(sizes=[170]), python).result[0][0]


def print_row(name, measure, sides, turns):
    times = np.reshape([measure(x) for _, x in itertools.product(range(turns), sides)], (turns, 2))
    one, other = times.min(axis=0)
    print(f"| {name} | {duration(one)} | {duration(other)} | {other / one:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that has jaxcov and the other JAX")
    parser.add_argument("words", nargs="*", default=[""])
    args = parser.parse_args()
    pythons = sys.executable, str(Path(args.python).absolute())
    command = "-c", "from benchmarks.versions import serve; serve()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    workers = [subprocess.Popen([python, "-X", "utf8", *command], **pipes) for python in pythons]
    one, other = (worker.stdout.readline().strip() for worker in workers)
    print(f"| Work | JAX {one} | JAX {other} | Ratio |\n| --- | --- | --- | --- |")
    for name in WORKS:
        if any(word in name for word in args.words):
            print_row(name, functools.partial(timed, name=name), workers, TURNS)
    for worker in workers:
        worker.communicate()
    if any(word in (name := "First fit and prediction, N = 170") for word in args.words):
        print_row(name, first_answer, pythons, 3)


if __name__ == "__main__":
    main()
