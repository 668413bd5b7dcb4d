PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint bench accuracy soak pins

run: .venv/run-installed
	$(BIN)/harmophase serve

test: .venv/test-installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench-installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scaling

accuracy: .venv/run-installed
	$(BIN)/python -m benchmarks.accuracy $(wildcard ../shared/recordings/eom_vibration.csv)

soak: .venv/run-installed
	$(BIN)/python -m benchmarks.soak

pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet --editable '.[test]'
	(head -n 1 constraints.txt && build/pins/bin/python -m pip freeze --exclude-editable) > build/constraints.txt
	mv build/constraints.txt constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/%-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@
