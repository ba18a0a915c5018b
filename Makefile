# Each target builds its own virtual environment the first time it runs.
PYTHON ?= python3

.PHONY: demo test quick lint bench docs

demo: .venv-plot/installed
	.venv-plot/bin/python examples/irish_wind.py

test: .venv-test/installed
	.venv-test/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

quick: .venv-test/installed
	.venv-test/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(QUICK)

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy jaxcov

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks

docs: .venv-test/installed
	.venv-test/bin/mkdocs build --strict

# The spine of the library: tables, Matérn, exact solvers, fitting and the public surface.
QUICK = tests/numerics tests/solvers/test_exact.py tests/inference/test_fit.py tests/test_structure.py

.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
