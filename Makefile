# Each target first makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Some tests or benchmarks: `make test ONLY=tests/store`, or for short `make test tests/store`.
ONLY ?= $(filter tests% daskcum% %.md,$(MAKECMDGOALS))

.PHONY: demo test test-slow test-all test-generic test-lowest lint docs bench lab

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

PARALLEL = --numprocesses auto --maxprocesses 4 --dist worksteal

test: $(VENV)/.dev
	$(BIN)/python -m pytest $(PARALLEL) -m "not slow" $(ONLY)

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest $(PARALLEL) -m slow $(ONLY)

test-all: test test-slow

# The kernels, compiled for a processor that has only the narrowest vectors.
test-generic: $(VENV)/.dev
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= NUMBA_CACHE_DIR=build/generic \
		$(BIN)/python -m pytest $(PARALLEL) -m "not slow" tests/kernels tests/statistics/test_accuracy.py

# The core tests, on the lowest versions that pyproject.toml allows.
LOWEST = build/lowest
CORE = tests/kernels/test_projection.py tests/statistics/test_accuracy.py tests/statistics/test_sweep.py \
	tests/inputs/test_missing_and_weights.py tests/inputs/test_objects.py tests/inputs/test_streams.py \
	tests/stacks tests/store/test_checkpoints.py

test-lowest: $(LOWEST)/.installed
	NUMBA_CACHE_DIR=$(LOWEST)/numba $(LOWEST)/bin/python -m pytest $(PARALLEL) $(CORE)

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/python -m pip install --quiet --requirement $(LOWEST)/versions.txt --editable ".[excel,netcdf,plot]" \
		cftime mpmath polars pytest pytest-timeout pytest-xdist sparse
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It runs the tutorials and the notebooks, and fails on a broken link or reference.
docs: $(VENV)/.dev build/tower
	$(BIN)/sphinx-build -W --keep-going -q docs build/site

# Of this package, the manual needs only a file of data.
build/tower: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --no-compile --ignore-requires-python --target $@ diive==0.90.0

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

lab: $(VENV)/.notebooks
	$(BIN)/jupyter-lab notebooks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stamp .NAME says that the extra NAME is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
