PYTHON ?= python3
BIN := .venv/bin
# The tests' fits are small and run in parallel, so BLAS threads would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint docs benchmark studies test-oldest

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed-test
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto

lint: .venv/installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/sphinx-build -q -E -W docs docs/_build

benchmark: .venv/installed output/comprisk
	$(BIN)/python -m benchmarks.speed

studies: .venv/installed
	$(BIN)/python -m benchmarks.studies

test-oldest:
	$(PYTHON) -m venv output/oldest
	sed -n '/^install_requires/,/^$$/s/^ *\(.*\)>=\([^,]*\).*/\1==\2/p' setup.cfg > output/oldest/pins.txt
	output/oldest/bin/pip install -q -c output/oldest/pins.txt -e '.[test]'
	$(ONE_THREAD) output/oldest/bin/python -m pytest -q -n auto

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q -e .
	@touch $@

.venv/installed-%: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	@touch $@

output/comprisk:
	$(PYTHON) -m venv $@
	-$@/bin/pip install -q comprisk pandas
