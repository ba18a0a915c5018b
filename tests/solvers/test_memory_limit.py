"""Dense problems that cannot fit are refused, with their size and a way out."""

import math

import jax
import numpy as np
import pytest

import jaxcov as jc

KERNEL, KEY = jc.kernels.PoweredExponential(), jax.random.key(0)
MILLION = np.arange(1e6)


def test_a_million_sites_are_refused():
    with pytest.raises(ValueError, match=r"24,800 GB.*1000000.*Vecchia.*JAXCOV_MEMORY_LIMIT"):
        jc.GaussianProcess(KERNEL, MILLION)
    with pytest.raises(ValueError, match="Whittle"):
        jc.GaussianProcess(KERNEL, jc.Grid((1000, 1000))).log_prob(np.zeros((1000, 1000)))
    with pytest.raises(ValueError, match="Vecchia"):
        jax.jit(lambda X: jc.GaussianProcess(KERNEL, X).log_prob(X)).trace(MILLION)


def test_a_default_solver_does_not_fall_back_past_the_limit(monkeypatch):
    monkeypatch.setenv("JAXCOV_MEMORY_LIMIT", "1e6")
    gp = jc.GaussianProcess(KERNEL, jc.Grid(1000))
    with pytest.raises(ValueError, match=r"Dense solver needs about 0\.0248 GB"):
        gp.log_prob(np.r_[np.nan, np.zeros(999)])


def test_joint_draws_are_refused():
    gp = jc.GaussianProcess(KERNEL, np.arange(10.0), solver=jc.solvers.Dense(memory_limit=3000))
    with pytest.raises(ValueError, match=r"exact draw.*memory_limit"):
        gp.sample(KEY)
    with pytest.raises(ValueError, match=r"conditional draw.*fewer sites"):
        jc.GaussianProcess(KERNEL, [0.0, 1.0]).condition([1.0, 2.0]).sample(KEY, MILLION)


def test_a_factorisation_for_each_replicate_counts(monkeypatch):
    monkeypatch.setenv("JAXCOV_MEMORY_LIMIT", "1e4")
    with pytest.raises(ValueError, match="different gaps needs about"):
        jc.GaussianProcess(KERNEL, MILLION[:20]).condition(np.where(np.eye(20), np.nan, 0))


def test_the_limit_counts_bytes_and_can_be_overridden(monkeypatch):
    monkeypatch.setenv("JAXCOV_MEMORY_LIMIT", str(3.11 * 100**2 * 8))
    jc.GaussianProcess(KERNEL, MILLION[:100])
    jc.GaussianProcess(KERNEL, MILLION[:141].astype(np.float32))
    jc.GaussianProcess(KERNEL, MILLION, solver=jc.solvers.Dense(memory_limit=math.inf))
    with pytest.raises(ValueError, match="float64"):
        jc.GaussianProcess(KERNEL, MILLION[:101])
    with pytest.raises(ValueError, match="complex128"):
        jc.GaussianProcess(KERNEL, MILLION[:100], complex_valued=True)


def test_the_guard_covers_what_the_compiler_reserves():
    def log_likelihood(kernel, noise, X, y, solver=None):
        return jc.GaussianProcess(kernel, X, noise, trend="constant", solver=solver).log_prob(y)

    arguments = jc.kernels.Exponential(), 0.1, MILLION[:8000].reshape(-1, 2), MILLION[:4000]
    program = jax.jit(jax.value_and_grad(log_likelihood, (0, 1))).lower(*arguments).compile()
    memory = program.memory_analysis()
    reserved = memory.temp_size_in_bytes + memory.output_size_in_bytes
    with pytest.raises(ValueError, match="Dense solver needs"):
        log_likelihood(*arguments, jc.solvers.Dense(memory_limit=reserved))


@pytest.mark.parametrize("limit", [0, math.nan, "8 GB"])
def test_a_bad_limit_is_named(limit, monkeypatch):
    with pytest.raises(ValueError, match="memory_limit must be a positive number of bytes"):
        jc.solvers.Dense(memory_limit=limit)
    monkeypatch.setenv("JAXCOV_MEMORY_LIMIT", str(limit))
    with pytest.raises(ValueError, match="JAXCOV_MEMORY_LIMIT must be"):
        jc.GaussianProcess(KERNEL, [0.0, 1.0])
