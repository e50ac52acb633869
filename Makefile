# Each target first installs what it needs: into the conda environment of environment.yml if that
# is active, and otherwise into .venv, which it makes from $(PYTHON).
PYTHON ?= python3

# make splits names at spaces, and the path of a conda environment may have some.
EMPTY :=
SPACE := $(EMPTY) $(EMPTY)

ifeq ($(notdir $(subst $(SPACE),_,$(CONDA_DEFAULT_ENV))),splitlib)
ENV := $(CONDA_PREFIX)
else
ENV := .venv
endif
LOWEST := .venv-lowest
SLOW := tests
ESCAPED := $(subst $(SPACE),\$(SPACE),$(ENV))
RUN := "$(ENV)/bin/python" -m
PYTEST := $(RUN) pytest --nbval --nbval-current-env -n 2 --dist loadfile

.PHONY: help figures test test-slow test-all test-lowest lint lab notebooks bench

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-11s %s\n", $$1, $$2}' Makefile

figures: $(ESCAPED)/.splitlib-mesh ## run the notebooks, and write every figure to figures/
	$(RUN) splitlib figures figures

test: $(ESCAPED)/.splitlib-test ## run the quick tests, and check the notebooks' outputs with nbval
	$(PYTEST) -m "not slow"

test-slow: $(ESCAPED)/.splitlib-test ## run the other tests
	$(PYTEST) -m slow --dist worksteal $(SLOW)

test-all: $(ESCAPED)/.splitlib-test ## run both
	$(PYTEST)

test-lowest: ## run the quick tests at the lowest versions that pyproject.toml allows
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test]"
	$(LOWEST)/bin/python -m pytest -n 2 --dist loadfile -m "not slow" tests

lint: $(ESCAPED)/.splitlib-test ## run ruff and mypy
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# It serves the whole project, since the notebooks link to ../docs.
lab: $(ESCAPED)/.splitlib-mesh ## open the notebooks in JupyterLab
	$(RUN) jupyterlab --LabApp.default_url=/lab/tree/notebooks

notebooks: $(ESCAPED)/.splitlib-mesh ## run the notebooks, and store their outputs in them
	$(RUN) splitlib notebooks notebooks/*.ipynb

bench: $(ESCAPED)/.splitlib-bench ## time splitlib and its peers, into docs/performance.md
	$(RUN) benchmarks

# One stamp for each extra in pyproject.toml.
$(ESCAPED)/.splitlib-%: pyproject.toml | $(ESCAPED)/bin/python
	$(RUN) pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch "$@"

.venv/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "splitlib needs Python 3.11 or later: name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }
