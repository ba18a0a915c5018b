"""Special functions beside SciPy and pymittagleffler."""

from functools import partial

import numpy as np
import scipy.special

import jaxcov as jc
from benchmarks.harness import Row, check_agreement, compile_jax, in_turns

SIZE = 1_000_000


def bessel_k():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.01, 20, SIZE)
    for work, nu in (
        ("`kv`, one order, 1e6 arguments", np.array(1.3)),
        ("`kv`, an order per argument", rng.uniform(0.1, 10, SIZE)),
    ):
        ours, theirs = in_turns(compile_jax(jc.special.kv, nu, x), partial(scipy.special.kv, nu, x))
        check_agreement(ours.result, theirs.result, 1e-11)
        yield Row(work, ours, "SciPy", theirs)


def mittag_leffler():
    import pymittagleffler

    x = -np.random.default_rng(0).uniform(0, 30, SIZE)
    ours, theirs = in_turns(
        compile_jax(jc.special.mittag_leffler, 0.6, 1.4, x),
        partial(pymittagleffler.mittag_leffler, x, 0.6, 1.4),
        turns=2,
    )
    check_agreement(ours.result, theirs.result.real, 1e-10)
    yield Row("`mittag_leffler`, 1e6 arguments", ours, "pymittagleffler", theirs)


CASES = [bessel_k, mittag_leffler]
