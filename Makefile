# Each target sets up the virtual environment that it needs, with the exact versions in
# constraints.txt. Only `dist`, `lowest` and `newest` resolve versions afresh.
PYTHON ?= python3
VENV ?= .venv
# Paths for `make test`, which by default runs all but the long tests.
TESTS =
BIN = $(VENV)/bin
# With the second --quiet of each use, pip prints only errors.
INSTALL = $(BIN)/pip install --no-compile --quiet
# About half of the tests' time goes to compilation, so JAX keeps what it compiles.
CACHED = JAX_COMPILATION_CACHE_DIR="$(abspath $(VENV))/compiled" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0
PYTEST = python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup --max-worker-restart 0
# For the lowest versions: the core, and what leans on JAX and on the extras.
LOWEST = $(VENV)-lowest/bin/$(PYTEST) -m "not long" -k "not random_functions"
LOWEST_EXPERIMENTS = $(patsubst %,tests/experiments/test_%.py,\
	array_conversions plots statistics saved_results_and_sweep_checkpoints sweep_devices sweep_programs \
	sweep_scalars trial_misleading_inputs)
# pip compiles no bytecode here, so Python must be free to keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-long lint docs dist lowest newest pins bench

run: $(VENV)/.examples $(VENV)/.experiments
	@$(BIN)/python examples/train_flax.py
	@echo
	@$(BIN)/python examples/first_trial.py
	@echo
	@$(BIN)/powergrad reproduce --quick --brief

test: $(VENV)/.test
	$(CACHED) $(BIN)/$(PYTEST) -m "not long" $(TESTS)

test-long: $(VENV)/.test
	$(CACHED) $(BIN)/$(PYTEST) -m long $(TESTS)

lint: $(VENV)/.experiments $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	rm -rf build
	PATH="$(abspath $(BIN)):$$PATH" sphinx-build -q -n -W -c docs -d build/doctrees . build/site

dist: $(VENV)/.tools
	rm -rf dist
	$(BIN)/python -m build --quiet
	$(CACHED) $(BIN)/python tests/check_dist.py

# JAX 0.8 has crashed as a sweep's thread wrote to the cache, so those tests keep none.
lowest: $(VENV)/.tools
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct --editable '.[experiments,examples,test]'
	$(CACHED) $(LOWEST) tests/core
	$(LOWEST) $(LOWEST_EXPERIMENTS)

newest: $(VENV)/.tools
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-newest
	$(BIN)/uv pip install --quiet --python $(VENV)-newest --refresh --editable '.[test]'
	$(CACHED) $(VENV)-newest/bin/$(PYTEST) -m "not long" $(TESTS)

# It needs no installed pins, so it works when they no longer fit pyproject.toml.
pins: | $(BIN)/pip
	$(INSTALL) --quiet uv
	$(BIN)/uv pip compile pyproject.toml --quiet --upgrade --universal --python-version 3.11 \
		--extra test --extra docs --extra bench --extra tools \
		--no-annotate --custom-compile-command 'make pins' --output-file constraints.txt

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.training
	$(BIN)/python -m benchmarks.step
	$(BIN)/python -m benchmarks.matrices
	$(BIN)/python -m benchmarks.soap
	$(BIN)/python -m benchmarks.sweep
	$(BIN)/python -m benchmarks.trial
	$(BIN)/python -m benchmarks.advice
	$(BIN)/python -m benchmarks.reproduce

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@
