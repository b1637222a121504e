PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test gpu lint format

demo: .venv/.installed
	$(BIN)/fastrfb demo

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

# Installs nothing, and runs in the Python at hand.
gpu:
	$(PYTHON) -m tests.gpu_report $(FLAGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/.installed-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/.installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -e '.[dev]'
	touch $@ .venv/.installed
