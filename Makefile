PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: run test test-slow test-real lint chaos bench clean

run: $(VENV)/.runtime ## Start the relay, with a starter configuration if there is none
	@test -e "$${RELAY_CONFIG:-relay.yaml}" || $(BIN)/relay init
	@exec $(BIN)/relay run

test: $(VENV)/.development ## Run the tests; ARGS goes to pytest
	$(BIN)/python -m pytest -q -n 4 --dist worksteal $(ARGS)

test-slow: $(VENV)/.development ## Run the longest tests, which `make test` leaves out
	$(BIN)/python -m pytest -q -n 4 --dist worksteal -m 'slow or long' $(ARGS)

test-real: $(VENV)/.development ## Run the tests against vendors' own servers
	$(BIN)/python -m pytest -q -m real tests/real $(ARGS)

lint: $(VENV)/.development ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: $(VENV)/.development ## Run a long random mix of faults; ARGS=--help lists the options
	$(BIN)/python -m tests.faults.chaos $(ARGS)

bench: $(VENV)/.runtime ## Measure throughput, latency and memory; ARGS=--help lists the options
	$(BIN)/python -m bench $(ARGS)

clean: ## Remove the virtual environment; the configuration and the data stay
	rm -rf $(VENV)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.runtime: pyproject.toml requirements.txt | $(BIN)/python
	$(PIP) -c requirements.txt -e .
	@touch $@

$(VENV)/.development: $(VENV)/.runtime requirements-dev.txt
	$(PIP) -c requirements.txt -r requirements-dev.txt -e '.[all]'
	@touch $@
