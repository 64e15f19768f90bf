# Each target first makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Some tests or benchmarks: `make test ONLY=tests/store`, or for short `make test tests/store`.
ONLY ?= $(filter tests% daskcum% %.md,$(MAKECMDGOALS))

.PHONY: demo test lint docs bench lab

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ONLY)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -W --keep-going -q docs build/site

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
