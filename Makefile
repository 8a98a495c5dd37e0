PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint install

# The paper's Example 1, through Flower's simulation engine.
run: install
	$(BIN)/fjdgd run --engine flower

# Two workers, since the deployed tests spend much of their time waiting for Flower's polls.
test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@
