# Each target sets up what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4

# Modules are compiled when first imported. Keep them for the tests' many subprocesses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-cuda test-formulas test-all test-long test-windows test-arm lint docs
.PHONY: bench bench-quick experiments gpu-report

demo: .venv/has-demo
	$(BIN)/python examples/digits.py out/digits

test: .venv/has-test
	$(PYTEST) --quick

# The tests that need a GPU, through the real CuPy on a simulated one.
test-cuda: .venv/has-test .venv/has-cuda .venv/has-arrays
	GPUWEDGE_SIMULATOR=1 $(PYTEST) -m gpu

# Formulas under the oldest formulaic that pyproject.toml allows.
test-formulas: .venv/has-test
	$(INSTALL) --upgrade --no-deps --target .venv/oldest formulaic==1.1.0 interface-meta
	PYTHONPATH=.venv/oldest $(BIN)/python -m pytest tests/inputs/test_formulas.py

# What `make test` leaves out, but for the longest tests.
test-all: test-cuda test-formulas
	$(PYTEST) -m "(slow or needs) and not gpu and not long"

# The next three are steps of a release.
test-long: .venv/has-test
	$(PYTEST) -m long

# Each emulator needs x86 Debian or Ubuntu, and micromamba.
test-windows: .venv/has-pip
	tests/emulated/windows.sh -m pytest -n auto --maxprocesses 4 --quick
	tests/emulated/windows.sh examples/digits.py out/digits-windows

test-arm: .venv/has-pip
	tests/emulated/arm.sh -m pytest --timeout 3600 --quick \
		tests/emulated/test_arm.py tests/distances/test_screen.py tests/inference/test_lookup.py
	tests/emulated/arm.sh -m pytest --timeout 3600 tests/test_corpus.py

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/manual
	@echo "Open build/manual/index.html"

lint: .venv/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench .venv/has-cuda
	$(BIN)/python -m bench

bench-quick: .venv/has-bench
	$(BIN)/python -m bench --quick

# On a real GPU, with the Python that has CuPy. It installs nothing.
gpu-report:
	$(PYTHON) -m bench.gpu_report

experiments: .venv/has-demo
	$(BIN)/python -m bench.paper
	$(BIN)/python -m bench.levels
	$(BIN)/python -m bench.tails
	$(BIN)/python -m bench.subjects
	$(BIN)/python -m bench.approximate
	$(BIN)/python -m bench.power
	$(BIN)/python -m bench.audit
	$(BIN)/python -m bench.audit --adjust matching
	$(BIN)/python -m bench.screen_levels
	$(BIN)/python -m bench.statements
	$(BIN)/python -m bench.linear_models

.venv/has-pip:
	$(PYTHON) -m venv .venv
	$(INSTALL) "pip>=25.1"
	touch $@

.venv/has-demo: pyproject.toml .venv/has-pip
	$(INSTALL) --editable ".[formula,plot]" pandas scikit-learn
	touch $@

# One for each dependency group in pyproject.toml.
.venv/has-%: pyproject.toml .venv/has-pip
	$(INSTALL) --editable ".[all]" --group $*
	touch $@
