PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: install demo test test-long test-gpu gpu-compiler lint docs schema figures bench pins clean

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml envs/cpu.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) -r envs/cpu.txt -e .
	touch $@

# Snakemake imports every plugin on the path whenever it starts, so tests take those they need from a folder apart.
$(VENV)/.dev: $(VENV)/.installed envs/dev.txt envs/peers.txt envs/plugins.txt
	$(PIP) -c envs/cpu.txt -r envs/dev.txt -r envs/peers.txt
	rm -rf $(VENV)/plugins
	$(PIP) --no-deps --target $(VENV)/plugins -r envs/plugins.txt
	touch $@

# XLA's GPU compiler needs no card. It too has a folder apart, or JAX would look for a card whenever it starts.
gpu-compiler: $(VENV)/.gpu-compiler

$(VENV)/.gpu-compiler: $(VENV)/.installed envs/cuda.txt
	rm -rf $(VENV)/gpu-compiler
	$(PIP) --no-deps --target $(VENV)/gpu-compiler $$(grep -E '^(jax-cuda|nvidia-cuda-(nvcc|runtime))' envs/cuda.txt)
	touch $@

demo: install
	$(BIN)/cwtracks plan config/demo.yaml
	$(BIN)/cwtracks run config/demo.yaml

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not long"

# Some of these mostly wait for a real SLURM, so they get a third worker.
test-long: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m long

# These need no real data, so they do not answer for the tests that do.
test-gpu: $(VENV)/.dev gpu-compiler
	CWTRACKS_TEST_DATA= PYTHONPATH=$(VENV)/gpu-compiler JAX_PLATFORMS=cpu $(BIN)/pytest -n 2 --dist worksteal tests/gpu

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir site/.doctrees . site

schema: install
	$(BIN)/python -m cwtracks.config.json_schema > workflow/schemas/config.schema.json

figures: $(VENV)/.dev
	$(BIN)/python docs/tools/figures.py

# Every figure in the docs, or with ONLY="engines coherence" some.
# fasttracks' kernel needs only JAX, so its other dependencies stay out.
bench: $(VENV)/.dev gpu-compiler
	$(PIP) --no-deps fasttracks==0.1.0
	$(BIN)/python benchmarks/everything.py $(ONLY)

# envs/peers.txt is pinned by hand: it holds the programs that the tests try the export on, and cwtracks needs none.
pins: $(VENV)/.dev
	PYTHONPATH=$(VENV)/plugins $(BIN)/python envs/freeze.py

clean:
	rm -rf $(VENV) .test_cache .snakemake results/demo site jupyter_execute
