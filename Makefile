PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip
OLDEST ?= output/oldest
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
	$(PIP) install -q -e '.[test,lint,docs]'
	@touch .venv/installed .venv/installed-test .venv/installed-lint .venv/installed-docs

lint: .venv/installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(ONE_THREAD) $(BIN)/sphinx-build -q -E -W docs docs/_build

benchmark: .venv/installed output/comprisk output/sksurv output/survival
	$(BIN)/python -m benchmarks.speed

studies: .venv/installed-sklearn
	$(BIN)/python -m benchmarks.studies

test-oldest: $(OLDEST)/installed
	$(ONE_THREAD) $(OLDEST)/bin/python $(PYTEST)

# Every "name>=version" in setup.cfg, the extras' too, is installed at exactly that version.
$(OLDEST)/installed: setup.cfg
	$(PYTHON) -m venv $(OLDEST)
	sed -n 's/^  *\([a-z0-9-]*\)[^>]*>=\([0-9.]*\).*/\1==\2/p' setup.cfg > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install -q -c $(OLDEST)/pins.txt -e '.[test]'
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/python
	$(PIP) install -q -e .
	@touch $@

.venv/installed-%: setup.cfg | $(BIN)/python
	$(PIP) install -q -e '.[$*]'
	@touch $@

output/comprisk:
	$(PYTHON) -m venv $@
	-$@/bin/pip install -q comprisk pandas

output/survival:
	$(PYTHON) -m venv $@
	-$@/bin/pip install -q 'survival>=2' pandas

output/sksurv:
	$(PYTHON) -m venv $@
	-$@/bin/pip install -q scikit-survival
