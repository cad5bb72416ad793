PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
CUDA := $(abspath $(VENV))/cuda
LOWEST := $(abspath $(VENV))/lowest
export PATH := $(BIN):$(PATH)

.PHONY: run test test-slow test-slurm test-cuda test-lowest lint docs install

run: $(VENV)/.run
	"$(BIN)/dgpe" run configs/lattice2d.toml --out runs/lattice2d

test: install
	"$(BIN)/pytest" -q -n 2 --dist loadfile

test-slow: install
	"$(BIN)/pytest" -q -n 2 --dist worksteal -m slow

# Needs root, and Debian's slurm-wlm, munge and iproute2. The nodes and their daemons live in namespaces of their own.
test-slurm: install
	unshare --net --mount --uts "$(BIN)/pytest" -q -m slurm $(ONLY)

# Needs no GPU. The plugin goes into a folder of its own, where no other run finds it.
test-cuda: $(VENV)/.cuda
	PYTHONPATH="$(CUDA)" PATH="$(CUDA)/nvidia/cu13/bin:$$PATH" "$(BIN)/pytest" -q -n 2 --dist loadfile -m cuda tests/cuda

# The tests that reach every dependency, with each at the lowest version that pyproject.toml allows.
test-lowest: $(VENV)/.lowest
	"$(LOWEST)/bin/pytest" -q -n 2 --dist loadfile tests/api tests/cli tests/store tests/views tests/model/test_units.py \
	  tests/model/test_ordinary_input.py tests/grid/test_solve.py tests/grid/test_inputs.py tests/parallel/test_forking.py \
	  --deselect tests/grid/test_inputs.py::test_a_potential_without_a_ground_state_gives_no_number

# Fails on a broken link.
docs: install
	NO_MKDOCS_2_WARNING=1 "$(BIN)/mkdocs" build
	@echo "To read it with its search: $(PYTHON) -m http.server --bind 127.0.0.1 --directory build/manual"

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

$(VENV)/.lowest: $(VENV)/.dev
	"$(BIN)/uv" venv --quiet --clear --python "$(BIN)/python" "$(LOWEST)"
	"$(BIN)/uv" pip install --quiet --python "$(LOWEST)" --resolution lowest-direct --editable .
	"$(BIN)/uv" pip freeze --quiet --python "$(LOWEST)" --exclude-editable > "$(LOWEST)/versions.txt"
	"$(BIN)/uv" pip install --quiet --python "$(LOWEST)" --constraints "$(LOWEST)/versions.txt" \
	  hypothesis ipykernel pytest pytest-xdist vtk
	touch $@

$(VENV)/.cuda: $(VENV)/.dev
	version=$$("$(BIN)/python" -c 'import jaxlib.version as v; print(v.__version__)') && \
	"$(BIN)/pip" install --quiet --no-deps --upgrade --target "$(CUDA)" \
	  "jax-cuda13-plugin==$$version" "jax-cuda13-pjrt==$$version" "nvidia-cuda-nvcc==13.0.*" "nvidia-nvvm==13.0.*"
	touch $@
