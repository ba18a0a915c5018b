"""Settings shared by the tests and the docstring examples."""

import gc
import os
from importlib.metadata import version

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Most of the tests' time goes on compilation, which these flags shorten fourfold by turning XLA's
# optimiser off. XLA aborts on a flag that it does not know, hence the version. Set XLA_FLAGS, even
# to nothing, to test without them, as `make test-newest` does.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true",
    )
# Workers run side by side, and BLAS threads spin while they wait for a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of short-lived objects; by default a fifth of its time goes on collecting.
gc.set_threshold(100_000, 20, 100)

# The first example pays for compilation, so there can be no deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


_since_clearing = []


def pytest_runtest_teardown(item, nextitem):
    # Each compiled program takes memory mappings, of which Linux allows a process 65,530. Without
    # this, a worker reaches 40,000 of them and 8 GB. Tests within a file may rely on each other's
    # compilations, so the caches are cleared only between files.
    _since_clearing.append(item.nodeid)
    if len(_since_clearing) >= 300 and nextitem is not None and nextitem.path != item.path:
        _since_clearing.clear()
        jax.clear_caches()


@pytest.fixture
def float32():
    """Run a test in JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def standard_promotion():
    """Run a test under JAX's default promotion, which NumPyro and the other hosts rely on."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
