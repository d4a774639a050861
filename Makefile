# Each target installs what it needs into $(VENV), which is made with $(PYTHON): Python 3.11 or later.
# By default that is the newest one here, since an older Python gets an older and slower JAX.
PYTHON ?= $(or $(shell bash .ci/interpreters | tail -n 1 | cut -d' ' -f3-),python3)
VENV ?= .venv
# More arguments for pip install, for pytest, and for notebooks/run.py.
PIP_ARGS ?=
PYTEST_ARGS ?=
NOTEBOOK_ARGS ?=

BIN := $(VENV)/bin

.PHONY: demo test test-all laws lint docs notebooks bench

demo: $(VENV)/installed-plot
	$(BIN)/python -m jswitch.demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" $(PYTEST_ARGS)

test-all: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile $(PYTEST_ARGS)

laws: $(VENV)/installed-test
	LAWS_ALL=1 $(BIN)/python -m pytest -n 2 tests/test_laws.py $(PYTEST_ARGS)

lint: $(VENV)/installed-lint
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: $(VENV)/installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --keep-going --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html."

notebooks: $(VENV)/installed-notebooks
	$(BIN)/python notebooks/run.py $(NOTEBOOK_ARGS)

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks

# The stem is the name of an extra in pyproject.toml.
$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $(PIP_ARGS) --editable ".[$*]"
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "jswitch needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
