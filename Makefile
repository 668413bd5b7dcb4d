PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The tests start a hundred interpreters. Without bytecode files, each would compile the project again.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest
RECORDINGS ?= ../shared/recordings
REQUESTS ?= 100000
SEEDS ?= development

# Runs each benchmark, with its arguments, and fails at the end if one missed a target.
measure = @status=0; for each in $(1); do \
	echo "== benchmarks.$$each"; $(BIN)/python -m benchmarks.$$each || status=1; done; exit $$status

.PHONY: run test released lint bench accuracy corpus soak hostile zoom light lowest pins

run: .venv/run-installed
	$(BIN)/harmophase serve

test: .venv/test-installed
	$(PYTEST) --numprocesses 2 --dist worksteal

# The releases' own programs, examples and clients against this tree. It needs the repository's history.
released: .venv/test-installed
	$(PYTEST) releases --tb=short

lint: .venv/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench-installed
	$(call measure,speed startup scaling tracking "likelihood speed" "benches speed" "arrays speed" \
		"beams speed" "side_by_side --recordings $(RECORDINGS)")

accuracy: .venv/run-installed
	$(call measure,"accuracy $(wildcard $(RECORDINGS)/eom_vibration.csv)" \
		"benches $(wildcard $(RECORDINGS))" "limits $(wildcard $(RECORDINGS))" "likelihood accuracy" \
		"reference $(wildcard $(RECORDINGS)/fibre_with_drive.csv)" algorithms "arrays accuracy" \
		"beams accuracy" "field --recordings $(RECORDINGS)" campaign)

corpus: .venv/run-installed
	$(BIN)/python -m benchmarks.corpus --recordings $(RECORDINGS) --seeds $(SEEDS)

soak: .venv/run-installed
	$(BIN)/python -m benchmarks.soak

hostile: .venv/run-installed
	$(BIN)/python -m benchmarks.hostile $(REQUESTS)

zoom: .venv/test-installed
	$(BIN)/python -m benchmarks.workbench

# Each light install of docs/python.md in a new environment, with its size.
light: .venv/test-installed
	rm -rf build/light
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir build/light .
	LIGHT_WHEEL=$$(echo build/light/*.whl) $(BIN)/pytest --capture=no tests/deploy/test_light.py

# Every dependency at the lower bound that pyproject.toml states.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > build/lowest.txt
	build/lowest/bin/python -m pip install --quiet --requirement build/lowest.txt . pytest hypothesis
	build/lowest/bin/pytest tests/deploy/test_smoke.py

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
