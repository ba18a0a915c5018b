"""Keeping the threads of BLAS, which XLA calls on a CPU, out of small factorisations.

After each call they spin, and so take the cores from XLA's own threads and from other processes.
Delete this file when a second fit of 170 points is as fast without it: on idle cores it takes a
fifth longer, and on shared ones many times as long.
"""

import contextlib
import functools
from typing import Any

import threadpoolctl

# Up to this many rows a second thread gains less in a factorisation than its spinning costs.
_MOST_ROWS = 800


def blas_threads_for(rows: int) -> contextlib.AbstractContextManager[Any]:
    """A context in which BLAS has one thread, if matrices of this size are too small for more."""
    return _libraries().limit(limits=1) if rows <= _MOST_ROWS else contextlib.nullcontext()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
