# Each target sets up what it needs in .venv. Choose another Python with `make PYTHON=python3.13 test`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: demo test quick lint benchmarks
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-demo
	$(BIN)/dsht run workflows/diffusion/auto.toml
	$(BIN)/python workflows/sparse/transform.py

# Two processes fill two cores. Threads of BLAS on top would only wait for each other.
test: $(VENV)/has-test
	$(BIN)/python -m compileall -q dsht
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal $(SELECT)

quick:
	$(MAKE) test SELECT='-m "not slow"'

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/has-benchmarks
	for name in accuracy recovery speed scale parallel campaign throughput auto large fields scatter_accuracy scatter_scale processes honesty intervals confidence reliability kinks calibration gradients; do \
		$(BIN)/python workflows/benchmarks/$$name.py || exit; \
	done

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dsht needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)
