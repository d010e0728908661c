PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist loadfile

.PHONY: demo test test-all test-oldest lint docs bench figures gpu

demo: $(VENV)/base
	$(BIN)/jaxrs demo

test: $(VENV)/dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-all: $(VENV)/dev
	$(BIN)/python $(PYTEST)

test-oldest: | $(BIN)/python
	$(BIN)/python -m venv --clear $(VENV)/oldest
	$(BIN)/python tests/oldest.py > $(VENV)/oldest/bounds.txt
	$(VENV)/oldest/bin/python -m pip install --quiet -c $(VENV)/oldest/bounds.txt -e ".[plot,cvxpy,files,sklearn]" pytest
	$(VENV)/oldest/bin/python -m pytest tests/test_smoke.py

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/bench
	$(BIN)/python -m bench $(ARGS)

figures: $(VENV)/bench
	$(BIN)/python -m bench readme $(ARGS)

gpu:
	$(PYTHON) -m bench gpu $(FILE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/dev $(VENV)/docs $(VENV)/bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$(@F)]"
	touch $@
