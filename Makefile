PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-lowest lint doc gallery clean

demo: $(VENV)/installed
	$(BIN)/python examples/facility_location.py
	$(BIN)/pyomo-benders solve examples/ampl/depots.run --report $(VENV)/depots.html
	@echo "A report of that run is at $(VENV)/depots.html"

test: $(VENV)/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadgroup

# The core of the tests, on the lowest Pyomo, highspy and PySCIPOpt that setup.cfg allows.
CORE_TESTS = tests/plugin tests/backends/test_backends.py tests/search/test_hard_numbers.py \
	tests/modeling/test_marks.py tests/modeling/test_scenarios.py tests/convex/test_structure.py \
	tests/formats/test_substitution.py tests/formats/test_read.py tests/methods/dantzig_wolfe/test_interface.py \
	tests/formats/ampl/test_scripts.py

test-lowest: $(VENV)/lowest/installed
	PYTHONPATH=$(abspath $(VENV)/lowest) OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q $(CORE_TESTS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

doc: $(VENV)/installed-dev
	$(BIN)/sphinx-build -q -W --keep-going doc doc/_build
	@echo "The manual is at doc/_build/index.html"

gallery: $(VENV)/installed-dev
	$(BIN)/python doc/make_gallery.py

$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

# The commercial solvers have no wheels for some platforms; their tests are skipped there.
$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install -q -e '.[dev,doc,plot,dask]'
	-$(BIN)/pip install -q -e '.[cplex,gurobi]'
	touch $@

# Pyomo 6.8 needs ply.
$(VENV)/lowest/installed: $(VENV)/installed-dev
	rm -rf $(@D)
	$(BIN)/pip install -q --no-deps --no-compile --target $(@D) ply \
		$$(sed -nE 's/^ +(pyomo|highspy|pyscipopt)>=/\1==/p' setup.cfg)
	touch $@

clean:
	rm -rf $(VENV) build dist doc/_build *.egg-info
