PYTHON ?= python3
BIN := .venv/bin
QUICK := --numprocesses 2 --dist loadfile -m "not flower and not slow"

.PHONY: run test test-quick test-floors lint docs reference install

# The paper's Example 1, through Flower's simulation engine.
run: install
	$(BIN)/fjdgd run --engine flower

# Four workers on two cores, since the deployed tests spend much of their time waiting for Flower's polls.
test: install
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder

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
	$(BIN)/mkdocs build --strict

# The files that repeat the settings.
reference: install
	$(BIN)/python docs/generate.py

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@
