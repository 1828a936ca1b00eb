PYTHON ?= python3
BIN := .venv/bin
# The tests' fits are small and run in parallel, so BLAS threads would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := -m pytest -q -n auto --dist worksteal

.PHONY: demo test test-quick install-dev lint docs benchmark studies test-oldest

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed-test
	$(ONE_THREAD) $(BIN)/python $(PYTEST)

test-quick: .venv/installed-test
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m "not slow"

# All that test, lint and docs need, resolved once.
install-dev: | $(BIN)/python
	$(BIN)/pip install -q $(PIP_FLAGS) -e '.[test,lint,docs]'
	@touch .venv/installed .venv/installed-test .venv/installed-lint .venv/installed-docs

lint: .venv/installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(ONE_THREAD) $(BIN)/sphinx-build -q -E -W docs docs/_build

benchmark: .venv/installed output/comprisk output/sksurv
	$(BIN)/python -m benchmarks.speed

studies: .venv/installed-sklearn
	$(BIN)/python -m benchmarks.studies

test-oldest:
	$(PYTHON) -m venv output/oldest
	sed -n '/^install_requires/,/^$$/s/^ *\(.*\)>=\([^,]*\).*/\1==\2/p' setup.cfg > output/oldest/pins.txt
	output/oldest/bin/pip install -q -c output/oldest/pins.txt -e '.[test]'
	$(ONE_THREAD) output/oldest/bin/python $(PYTEST)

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

output/sksurv:
	$(PYTHON) -m venv $@
	-$@/bin/pip install -q scikit-survival
