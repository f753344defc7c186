PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OUTPUT ?= outputs/run/$(shell date +%Y-%m-%d_%H-%M-%S)
OUTPUT := $(OUTPUT)

.PHONY: run test bench install

run: install
	$(BIN)/python evaluate.py experiment=fixed_site sweep=null trials=5 output_dir=$(OUTPUT)/fixed_site
	$(BIN)/python evaluate.py experiment=multi_user sweep=null trials=5 output_dir=$(OUTPUT)/multi_user
	$(BIN)/python train.py experiment=quick output_dir=$(OUTPUT)/unfolded
	$(BIN)/python evaluate.py checkpoint=$(OUTPUT)/unfolded/checkpoint.pt trials=40 output_dir=$(OUTPUT)/unfolded

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2

bench: install
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python -m benchmarks

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
