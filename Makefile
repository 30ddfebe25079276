# Each target sets up what it needs in .venv. The machine needs Python 3.11+ and a C compiler.
#
#   make demo ARGS="--model shared-secret"
#   make test ARGS="tests/coding -x"
#   make lint PYTHON=python3.13

BIN := .venv/bin
ARGS :=
PYTEST := PATH="$$PWD/$(BIN):$$PATH" $(BIN)/python -m pytest -n logical --dist loadgroup
# Many slow tests only wait, for a container or a timer.
SLOW_WORKERS = $(shell expr $$(nproc 2>/dev/null || echo 2) + 1)

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$name $(NEW_ENOUGH) 2>/dev/null && echo $$name && exit; done; echo python3)

BUILD_INPUTS := pyproject.toml setup.py $(wildcard rrnc_net/*/*.c rrnc_net/*/csrc rrnc_net/*/csrc/*)

# Modules are compiled when first imported, and not again by each of the many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test test-slow lint format clean
.NOTPARALLEL:

help:
	@echo "make demo       send a file through a network with a malicious relay"
	@echo "make test       run all but the slow tests, on all cores"
	@echo "make test-slow  test installs, containers, namespaces, liars, other CPUs and the last release"
	@echo "make lint       check style, types and the layers' imports"
	@echo "make format     fix the style"
	@echo "make clean      remove .venv and all that was built"

demo: .venv/installed
	$(BIN)/python -m rrnc_net demo $(ARGS)

test: .venv/installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/installed-dev
	$(PYTEST) -m slow -n $(SLOW_WORKERS) $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

clean:
	rm -rf .venv build dist *.egg-info rrnc_net/*/*.so .*_cache .hypothesis

.venv/created:
	@$(PYTHON) $(NEW_ENOUGH) 2>/dev/null || { \
		echo "rrnc-net needs Python 3.11 or later, and $(PYTHON) is" \
			"$$($(PYTHON) --version 2>&1 | grep '^Python ' || echo 'not installed')."; \
		echo "Install a newer one. If make does not find it, add PYTHON=/path/to/python."; \
		exit 1; } >&2
	@$(PYTHON) -c 'import ensurepip, venv' 2>/dev/null || { \
		echo "$(PYTHON) cannot make a virtual environment: it lacks venv or ensurepip."; \
		echo "On Debian and Ubuntu: sudo apt-get install python3-venv python3-dev"; \
		exit 1; } >&2
	$(PYTHON) -m venv --clear .venv
	@touch $@

# The extensions are optional, so pip succeeds without them, and would leave old ones in place.
define install
	@echo "Installing into .venv and compiling the C extensions. This can take a minute or two."
	@rm -f rrnc_net/*/*.so .venv/installed .venv/installed-dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -e '$(1)'
	@if ls rrnc_net/field/_native*.so >/dev/null 2>&1; then touch $(2); else { \
		echo "The C extensions did not compile, so coding will run on NumPy, very slowly."; \
		echo "They need a C compiler and Python's headers (on Debian: gcc and python3-dev)."; \
		echo "To see the compiler's message: $(BIN)/pip install --verbose --editable ."; \
		} >&2; fi
endef

.venv/installed: .venv/created $(BUILD_INPUTS)
	$(call install,.,$@)

.venv/installed-dev: .venv/created $(BUILD_INPUTS)
	$(call install,.[dev],$@ .venv/installed)
