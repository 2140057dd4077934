PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs install-check oldest-check benchmark

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@

demo: $(VENV)/.run
	$(BIN)/idfit simulate examples/demo/simulation.toml -o examples/demo/tracks.root
	$(BIN)/idfit run examples/demo/analysis.toml -o out/demo

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.run
	$(BIN)/python docs/references.py

oldest-check:
	PYTHON=$(PYTHON) bash .ci/check-oldest

install-check:
	PYTHON=$(PYTHON) bash .ci/check-install

benchmark: $(VENV)/.run
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/sweep.py
	$(BIN)/python benchmarks/fit.py
	$(BIN)/python benchmarks/study.py --folder benchmarks/data
