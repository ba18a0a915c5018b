"""Timing, and the rows that benchmarks report.

A benchmark module lists its functions in `CASES`. Each yields `Row`s, and runs in a process of its
own, in float64.
"""

import itertools
import json
import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A case starts other processes, which need their share of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float | None = None
    """None where compilation is part of `seconds`, or there is none."""
    megabytes: float | None = None
    result: Any = None


class Row(NamedTuple):
    work: str
    ours: Timing
    peer: str | None = None
    theirs: Timing | None = None
    note: str = ""


def time_call(function, *, seconds=2.0, repeats=3):
    """The shortest of at least `repeats` calls, repeated for about `seconds`."""
    import jax

    times = []
    while len(times) < repeats or sum(times) < seconds:
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return Timing(min(times), result=result)


class Compiled(NamedTuple):
    call: Callable[[], Any]
    compile_seconds: float | None = None
    megabytes: float | None = None

    def timed(self, **options):
        steady = time_call(self.call, **options)
        return steady._replace(compile_seconds=self.compile_seconds, megabytes=self.megabytes)


def compile_jax(function, *arguments):
    """Compile afresh, with traced arguments. Memory is XLA's for results and scratch."""
    import jax

    arguments = jax.device_put(arguments)
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_seconds = time.perf_counter() - start
    memory = compiled.memory_analysis()
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    return Compiled(lambda: jax.block_until_ready(compiled(*arguments)), compile_seconds, megabytes)


def time_jax(function, *arguments, **options):
    return compile_jax(function, *arguments).timed(**options)


def in_turns(*works, turns=8):
    """Time plain or `Compiled` calls in turns, so that a slow spell of the machine falls on all."""
    works = [work if isinstance(work, Compiled) else Compiled(work) for work in works]
    best = [Timing(math.inf)] * len(works)
    for _, (i, work) in itertools.product(range(turns), enumerate(works)):
        best[i] = min(best[i], work.timed(seconds=0.3, repeats=2), key=lambda t: t.seconds)
    return best


def time_once(function):
    """One call, compilation included; memory is the peak of the whole process so far."""
    return time_call(function, seconds=0, repeats=1)._replace(megabytes=peak_megabytes())


def time_script(source, python=sys.executable):
    """Run Python source in a fresh process, start-up included. Its last line of output is JSON."""
    report = "\nimport resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    command = [python, "-c", source + report]
    timing = time_once(lambda: subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    *_, result, peak = timing.result.splitlines()
    return timing._replace(megabytes=_megabytes(int(peak)), result=json.loads(result))


def peak_megabytes():
    return _megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def check_agreement(ours, theirs, rtol, atol=0.0):
    """A speed-up counts only if both sides computed the same thing."""
    np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=rtol, atol=atol)


def _megabytes(maxrss):
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
