"""Keeping the threads of BLAS, which XLA calls on a CPU, from slowing XLA's own.

After each call OpenBLAS's threads spin for a tenth of a second, and so take the cores from the rest
of the program and from other processes. Delete this file when a fit of 400 points is as fast
without it: on two cores an evaluation takes 1.6 times as long with two threads of BLAS as with one.
"""

import contextlib
import functools
from typing import Any

import threadpoolctl

# Up to the first size a factorisation takes a few milliseconds, and gains little from threads.
# Beyond the second it takes longer than they spin.
_SMALL, _LARGE = 600, 1500


def blas_threads_for(rows: int) -> contextlib.AbstractContextManager[Any]:
    """A context in which BLAS has one thread for small matrices, and half of its own for others."""
    if rows > _LARGE:
        return contextlib.nullcontext()
    threads = min((library.num_threads for library in _libraries().lib_controllers), default=1)
    return _libraries().limit(limits=1 if rows <= _SMALL else max(threads // 2, 1))


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
