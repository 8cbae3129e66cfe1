PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
CYIPOPT := .venv/.cyipopt
PEERS := .venv-peers
MINUTES ?= 10
FIRST ?= 0
# Tests use the IPOPT that pip gives a user. `make test DDC_IPOPT=cyipopt` uses the other.
test studies fuzz: export DDC_IPOPT ?= casadi
# One BLAS thread for each worker: the tests already fill the cores.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: demo test studies lint bench fuzz

demo: $(INSTALLED)
	$(BIN)/ddc compare rust1987

test: $(CYIPOPT)
	$(PYTEST) -m "not study"

studies: $(CYIPOPT)
	$(PYTEST) -m study

bench: $(CYIPOPT) $(PEERS)/.installed
	$(BIN)/python -m compileall -q ddclang backends  # as pip does, and has done for the libraries
	$(BIN)/python benchmarks/bench.py $(CASES)

fuzz: $(INSTALLED)
	OMP_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m fuzz.run $(MINUTES) $(FIRST)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# An old pip resolves slowly. Any pip writes bytecode on one core, and for the libraries' own tests too.
$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -qq --upgrade pip
	$(BIN)/python -m pip install -qq --no-compile --editable ".[dev]"
	-$(BIN)/python -m compileall -qq -j0 -x /tests/ .venv/lib ddclang backends
	touch $@

$(CYIPOPT): $(INSTALLED)
	$(BIN)/python -m pip install -qq --group cyipopt
	touch $@

$(PEERS)/.installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	touch $@
