PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install demo test lint stubs faults soak netem-check package-check bench bench-quick

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/geolayer demo

# These check the delays of emulated links, so they have the machine to themselves.
TIMED_TESTS := tests/wan tests/docker

test: .venv/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(TIMED_TESTS:%=--ignore %)
	$(BIN)/python -m pytest $(TIMED_TESTS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/generate_stubs.py --check

stubs: .venv/.installed-dev
	$(BIN)/python scripts/generate_stubs.py

# The long fault run: docs/consistency.md.
faults: .venv/.installed-dev
	$(BIN)/python -m tests.faults.long_run

# Twenty minutes of ageing: docs/consistency.md.
soak: .venv/.installed
	$(BIN)/python -m benchmarks.soak

# Boots a kernel that has netem under qemu: docs/wan.md.
netem-check: .venv/.installed
	$(BIN)/python -m tests.netem.run_in_qemu

package-check: .venv/.installed-dev
	scripts/check_packages.sh

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks.evaluation

bench-quick: .venv/.installed-bench
	$(BIN)/python -m benchmarks.evaluation --quick

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) --editable .
	@touch $@

.venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) --editable '.[$*]'
	@touch $@ .venv/.installed
