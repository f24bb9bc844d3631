PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
NEWEST_PYTHON ?= $(PYTHON)
BIN := .venv/bin
INSTALL := -m pip install --quiet --constraint constraints.txt --editable
RECIPES := .venv/recipes/bin/python
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
QUICK := epr_torch tests/inputs tests/interface tests/measures tests/released tests/state/test_checkpoints.py \
	tests/state/test_torchmetrics.py tests/test_api.py tests/test_layout.py

.PHONY: demo test quick oldest newest recipes lint wheel gpu gpu-quick

demo: .venv/.core
	@$(BIN)/epr demo

# Two workers with a pool of threads each would fight for the cores. Tests of threading ask for their own.
PYTEST := -m pytest --numprocesses 2 --dist worksteal
test quick oldest newest: export OMP_NUM_THREADS = 1

test: .venv/.dev
	$(BIN)/python $(PYTEST) $(ARGS)

quick: .venv/.dev
	EPR_DATA= $(BIN)/python $(PYTEST) $(QUICK) -k "not triton and not compile" $(ARGS)

# The oldest PyTorch brings a Triton that the package does not use.
oldest: .venv/.oldest
	.venv/oldest/bin/python $(PYTEST) -k "not triton" --ignore tests/backends/triton $(ARGS)

# Releases come without a change here, so each run upgrades. With torchvision, torchmetrics imports much more.
newest: | .venv/newest/bin/python
	.venv/newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]" torchvision
	.venv/newest/bin/python -m pip list | grep -E '^(torch|triton|numba|numpy|lightning)'
	.venv/newest/bin/python $(PYTEST) $(ARGS)

recipes: .venv/.recipes
	$(RECIPES) -m pytest tests/recipes $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/.dev
	$(BIN)/python -m build --wheel

gpu-quick: .venv/.core
	@$(BIN)/python -m benchmarks.gpu_quick $(ARGS)

gpu: .venv/.dev
	@test -d "$(DATA)" || { echo "Usage: make gpu DATA=folder (see docs/contributing.md)"; exit 2; }
	@$(BIN)/python -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else 'PyTorch sees no CUDA device.')"
	EPR_DATA="$(DATA)" $(BIN)/pytest
	$(BIN)/python -m benchmarks.metric --data "$(DATA)" --device cuda
	$(BIN)/python -m benchmarks.loss --data "$(DATA)" --device cuda

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) ".[dev]"
	@touch $@ .venv/.core

# Each lower bound in pyproject.toml becomes an exact version.
.venv/.oldest: pyproject.toml
	$(OLDEST_PYTHON) -m venv --clear .venv/oldest
	grep -oE '[a-z][a-z0-9]*>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv/oldest/constraints.txt
	.venv/oldest/bin/python -m pip install --quiet --constraint .venv/oldest/constraints.txt --editable ".[dev]"
	@touch $@

.venv/newest/bin/python:
	$(NEWEST_PYTHON) -m venv .venv/newest

# A layer over .venv. Inside it, transformers would slow every test: torchmetrics imports it wherever it is found.
.venv/.recipes: .venv/.dev
	$(BIN)/python -m venv --without-pip .venv/recipes
	$(BIN)/python $(SITE) > "$$($(RECIPES) $(SITE))/parent.pth"
	$(RECIPES) $(INSTALL) ".[recipes]" --no-compile
	@touch $@
