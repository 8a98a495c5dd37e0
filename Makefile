PYTHON ?= python3
BIN := .venv/bin
BY_FILE := --dist loadfile --no-loadscope-reorder
QUICK := --numprocesses 2 $(BY_FILE) -m "not flower and not slow"

.PHONY: run test test-deployed test-all test-quick test-floors lint docs reference install

# The paper's Example 1, through Flower's simulation engine.
run: install
	$(BIN)/fjdgd run --engine flower

# All tests but those on real SuperNodes. Three workers on two cores, since Flower's simulation often waits.
test: install
	$(BIN)/pytest --numprocesses 3 $(BY_FILE) -m "not deployed"

# Dealt out one by one, except those that share a deployment.
test-deployed: install
	$(BIN)/pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder -m deployed

test-all: test-deployed test

# Without the tests on real Flower and a few slow ones, which take nearly all of the time.
test-quick: install
	$(BIN)/pytest $(QUICK)

# The same, with the oldest release of each dependency that pyproject.toml allows.
test-floors:
	$(PYTHON) -m venv .venv-floors
	sed -nE 's/^    "([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install --constraint .venv-floors/floors.txt --editable '.[test]'
	.venv-floors/bin/pytest $(QUICK)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/zensical build --clean --strict

# The files that repeat the settings.
reference: install
	$(BIN)/python docs/generate.py

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@
