PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

.PHONY: run test test-slow test-slurm lint install

run: $(VENV)/.run
	"$(BIN)/dgpe" run configs/lattice2d.toml --out runs/lattice2d

test: install
	"$(BIN)/pytest" -q -n 2 --dist loadfile

test-slow: install
	"$(BIN)/pytest" -q -n 2 --dist worksteal -m slow

# Needs root, and Debian's slurm-wlm, munge and iproute2. The nodes and their daemons live in namespaces of their own.
test-slurm: install
	unshare --net --mount --uts "$(BIN)/pytest" -q -m slurm $(ONLY)

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

install: $(VENV)/.dev

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(VENV)/bin/pip
	"$(BIN)/pip" install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/bin/pip
	"$(BIN)/pip" install --quiet $(PIP_FLAGS) --editable '.[dev]'
	touch $@ $(VENV)/.run
