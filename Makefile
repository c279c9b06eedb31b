PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint doc clean

demo: $(VENV)/installed
	$(BIN)/python examples/facility_location.py
	$(BIN)/pyomo-benders solve examples/ampl/depots.run --report $(VENV)/depots.html
	@echo "A report of that run is at $(VENV)/depots.html"

test: $(VENV)/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadgroup

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

doc: $(VENV)/installed-dev
	$(BIN)/sphinx-build -q -W --keep-going doc doc/_build
	@echo "The manual is at doc/_build/index.html"

$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

# The commercial solvers have no wheels for some platforms; their tests are skipped there.
$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install -q -e '.[dev,doc,plot,dask]'
	-$(BIN)/pip install -q -e '.[cplex,gurobi]'
	touch $@

clean:
	rm -rf $(VENV) build dist doc/_build *.egg-info
