# Each target builds the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: run test test-slow test-all test-setup lint figures

run: $(VENV)/.run
	$(BIN)/hil run $(ARGS)

test: test-setup
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: test-setup
	$(PYTEST) -m slow $(ARGS)

test-all: test-setup
	$(PYTEST) $(ARGS)

test-setup: $(VENV)/.dev
	@sh .ci/system-packages
	$(BIN)/python -c "from hil.kernels import load_kernels; load_kernels()"
	@# The tests start hundreds of processes, which would each compile the source where Python keeps no bytecode.
	$(BIN)/python -m compileall -q hil sim_backend firmware_cfg

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

figures: $(VENV)/.run
	$(BIN)/hil figures $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.run
