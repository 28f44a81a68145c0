PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# JupyterLab refuses to start as root, as in a container, unless told to.
JUPYTER_FLAGS ?= $(if $(filter 0,$(shell id -u)),--allow-root)

# Compiling every module would double an install's time. Python compiles those that it imports.
INSTALL := pip install -q --no-compile
# Every version is the lock's, those of the build tools included.
LOCKED := $(BIN)/python -m $(INSTALL) --constraint lock.txt
PYTEST := pytest -q -n 2 --dist worksteal
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint pytest test-long test-oldest test-newest notebooks docs lock

demo: $(VENV)/.with-core
	$(BIN)/elmcvx tail "weibull_min(0.9)" --terms 10 --gamma 90

# mypy keeps only one core busy, so the tests start beside it.
test: $(VENV)/.with-tests
	$(MAKE) -j 2 lint pytest

lint: $(VENV)/.with-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/.with-tests
	$(BIN)/$(PYTEST) -m "not long"

# The long statistical runs.
test-long: $(VENV)/.with-tests
	$(BIN)/$(PYTEST) -m long

# The tests again, at the oldest version of each dependency that pyproject.toml allows.
test-oldest: | $(BIN)/python
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(VENV)-oldest/bin/python -m $(INSTALL) -e ".[tests]" $$($(BIN)/python tests/oldest.py)
	$(VENV)-oldest/bin/$(PYTEST) -m "not long"

# The tests again, on the newest Python that this machine has, with the newest libraries. Only
# here are PyMC and NumPyro installed, so only here do their tests run.
test-newest:
	@newest=$$($(PYTHON) tests/newest.py); \
	if [ -z "$$newest" ]; then \
		echo "There is no Python newer than $$($(PYTHON) -V) here, so test-newest ran nothing."; \
	else \
		set -ex; \
		"$$newest" -m venv --clear $(VENV)-newest; \
		$(VENV)-newest/bin/python -m $(INSTALL) -e ".[tests,pymc,numpyro]"; \
		$(VENV)-newest/bin/$(PYTEST) -m "not long"; \
	fi

notebooks: $(VENV)/.with-notebooks
	$(BIN)/jupyter lab notebooks $(JUPYTER_FLAGS)

docs: $(VENV)/.with-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Moves the lock to the newest versions, for every supported Python and system. It needs uv.
lock:
	printf 'hatchling\neditables\n' | uv pip compile - pyproject.toml -q --upgrade --universal \
		--python-version 3.11 --extra tests --extra notebooks --extra docs \
		--no-annotate --custom-compile-command "make lock" --output-file lock.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml lock.txt | $(BIN)/python
	$(LOCKED) hatchling editables
	$(LOCKED) --no-build-isolation -e .
	touch $@

$(VENV)/.with-%: $(VENV)/.with-core
	$(LOCKED) --no-build-isolation -e ".[$*]"
	touch $@
