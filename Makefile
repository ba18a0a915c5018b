# Each target builds its own virtual environment the first time it runs.
PYTHON ?= python3

PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-newest quick lint bench docs

demo: .venv-plot/installed
	.venv-plot/bin/python examples/irish_wind.py

test: .venv-test/installed
	.venv-test/bin/python $(PYTEST)

# What users run: the newest Python and JAX, which GPJax would hold back, and XLA's default flags.
# The environment is rebuilt every time, since an old one no longer has the newest JAX. The last
# line leaves out conftest.py, so that float64 is never switched on.
test-newest:
	python="$$($(PYTHON) .ci/newest_python.py)" && "$$python" -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable ".[test-core]"
	.venv-newest/bin/python -c "import sys, jax; print('Python', sys.version, 'JAX', jax.__version__)"
	XLA_FLAGS= .venv-newest/bin/python $(PYTEST) $(CORE)
	XLA_FLAGS= .venv-newest/bin/python -m pytest -q --noconftest tests/test_float32.py

quick: .venv-test/installed
	.venv-test/bin/python $(PYTEST) $(QUICK)

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy jaxcov

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks

docs: .venv-test/installed
	.venv-test/bin/mkdocs build --strict

# Tables, exact solvers, fitting and the public names.
QUICK = tests/numerics tests/solvers/test_exact.py tests/inference/test_fit.py tests/test_structure.py

# Special functions, tables, kernels, solvers, one fit, one posterior and the released pickles.
CORE = tests/special tests/numerics tests/released \
	tests/kernels/test_matern.py tests/kernels/test_reference.py \
	tests/solvers/test_exact.py tests/solvers/test_few_threads.py \
	$(foreach solver,Dense Toeplitz Whittle Vecchia,"tests/test_combinations.py::test_combination[scalar-$(solver)]")

# The benchmarks use an NVIDIA GPU if there is one.
.venv-bench/installed: ALSO = $(if $(shell command -v nvidia-smi),"jax[cuda12]")

.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]" $(ALSO)
	touch $@
