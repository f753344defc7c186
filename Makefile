PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OUTPUT ?= outputs/run/$(shell date +%Y-%m-%d_%H-%M-%S)
OUTPUT := $(OUTPUT)

.PHONY: run test slow-test lint pytest docs bench install

run: install
	$(BIN)/python train.py experiment=tour output_dir=$(OUTPUT)
	$(BIN)/python evaluate.py experiment=tour checkpoint=$(OUTPUT) output_dir=$(OUTPUT)

test: install
	$(MAKE) --no-print-directory --jobs=2 lint pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow"

slow-test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m slow

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs

bench: install
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python -m benchmarks

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
