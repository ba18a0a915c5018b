"""Compilation for tests that run a large program on a small input."""

import functools

import jax

# Without the optimiser a program compiles about four times faster and runs a few times slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}

quick_jit = functools.partial(jax.jit, compiler_options=_OPTIONS)
