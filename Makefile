PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint notebooks benchmarks-quick api clean

demo: $(VENV)/.base
	$(BIN)/qcjax demo

test: $(VENV)/.full
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

notebooks: $(VENV)/.full
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

BENCHMARKS := $(subst /,.,$(basename $(wildcard \
	$(foreach question,speed calibration power accuracy,benchmarks/$(question)/[a-z]*.py))))
benchmarks-quick: $(VENV)/.full
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m $$name --quick; done

api: $(VENV)/.base
	$(BIN)/python docs/make_api.py > docs/api.md

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qcjax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.full: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[cluster,numpyro,tfp,test,lint]'
	touch $@ $(VENV)/.base

clean:
	rm -rf $(VENV)
