PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PEERS := .venv-peers
MINUTES ?= 10
FIRST ?= 0

.PHONY: demo test lint bench fuzz

demo: $(INSTALLED)
	$(BIN)/ddc compare rust1987

# One BLAS thread for each worker: the tests already fill the cores.
test: $(INSTALLED)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

bench: $(INSTALLED) $(PEERS)/.installed
	$(BIN)/python -m compileall -q ddclang backends  # as pip does, and has done for the libraries
	$(BIN)/python benchmarks/bench.py $(CASES)

fuzz: $(INSTALLED)
	OMP_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m fuzz.run $(MINUTES) $(FIRST)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Left to itself pip writes bytecode on one core, and for the libraries' own tests too.
$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	-$(BIN)/python -m compileall -qq -j0 -x /tests/ .venv/lib ddclang backends
	touch $@

$(PEERS)/.installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	touch $@
