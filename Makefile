PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/pip install -q --disable-pip-version-check
PYTEST := $(BIN)/pytest -q --dist loadgroup
# The tests import a small part of what they install, so that is compiled as it is first needed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-all bench docs lint collected compiled system-packages

demo: install
	$(BIN)/arfd demo

install: $(VENV)/.installed

# Needs no root, and installs nothing outside this folder.
test:
	@$(MAKE) --no-print-directory --jobs 3 --output-sync lint collected compiled
	$(PYTEST) -n 3 -m "not long"

test-all: test docs
	@$(MAKE) --no-print-directory system-packages
	$(PYTEST) -n 4 -m long

system-packages:
	@VENV=$(VENV) sh tests/support/system-packages.sh

lint: $(VENV)/.testable
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# Once, ahead of the tests, or each of their processes would do the same at the same time.
collected: $(VENV)/.testable
	$(BIN)/pytest -q --collect-only | tail -n 1

compiled: $(VENV)/.testable
	$(BIN)/python -m tests.support.compile_kernels

# The manual as a site, in site/. Any dead link or anchor fails the build.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: compiled system-packages
	$(BIN)/python -m benchmarks.speed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	  { echo "arfd needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 1; }
	@$(PYTHON) -m venv $(VENV) || { echo "Try: sudo apt install python3-venv"; exit 1; }

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing arfd into $(VENV). This takes a minute, once."
	@$(PIP_INSTALL) -e '.[plot,monitor]'
	@touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(PIP_INSTALL) -e '.[docs]'
	@touch $@

# uv takes a fifth of pip's time for these, but knows nothing of a mirror that is set up for pip.
$(VENV)/.testable: export XDG_CACHE_HOME := $(CURDIR)/.cache
$(VENV)/.testable: pyproject.toml | $(BIN)/pip
	$(PIP_INSTALL) uv && $(BIN)/uv pip install -q --python $(BIN)/python -e '.[test]' || \
	  $(PIP_INSTALL) --no-compile -e '.[test]'
	@touch $@ $(VENV)/.installed
