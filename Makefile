PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= $(VENV)-gpu
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow lint notebooks benchmarks-quick gpu-report docs docs-serve clean

demo: $(VENV)/.base
	$(BIN)/qcjax demo

test: $(VENV)/.full
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/.full
	$(PYTEST) -m slow

lint: $(VENV)/.full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

notebooks: $(VENV)/.full
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

BENCHMARKS := $(subst /,.,$(basename $(wildcard \
	$(foreach question,speed calibration power accuracy,benchmarks/$(question)/[a-z]*.py))))
# Quick runs only show that the scripts work, so two may share the machine.
benchmarks-quick: $(VENV)/.full
	printf '%s\n' $(BENCHMARKS) | xargs -P 2 -I NAME $(BIN)/python -m NAME --quick

# NVIDIA's libraries take gigabytes, so they get an environment of their own.
gpu-report:
	$(MAKE) VENV=$(GPU_VENV) $(GPU_VENV)/.cuda
	$(GPU_VENV)/bin/python -m benchmarks.gpu.report $(CASES)

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" python docs/site/build.py

docs-serve: docs
	$(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site 8000

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qcjax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.full: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[cluster,numpyro,tfp,test,lint]'
	touch $@ $(VENV)/.base

$(VENV)/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[docs]'
	touch $@ $(VENV)/.base

$(VENV)/.cuda: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[cuda]'
	touch $@ $(VENV)/.base

clean:
	rm -rf $(VENV) $(GPU_VENV) build
