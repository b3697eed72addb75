PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEMO_READY := .venv/.demo-ready
SITE_READY := .venv/.site-ready
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -c constraints.txt
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

# Compiling every module takes longer than the rest of an installation, so Python compiles those that it
# imports instead. It must be allowed to keep the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo site pictures test test-quick test-all lint check-install constraints

setup: $(READY)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(READY): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e ".[ui,dask,sql,s3,notify,sktime,bench,docs,dev]"
	touch $@ $(DEMO_READY) $(SITE_READY)

$(DEMO_READY): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e .
	touch $@

$(SITE_READY): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e ".[docs]"
	touch $@ $(DEMO_READY)

demo: $(DEMO_READY)
	$(BIN)/strd run

site: $(SITE_READY)
	$(BIN)/mkdocs build --strict

pictures: $(READY)
	$(BIN)/python -m tests.manual
	$(BIN)/python -m tests.reference

test: $(READY)
	$(PYTEST) -m "not exhaustive"

test-quick: $(READY)
	$(PYTEST) -m "not slow and not exhaustive"

test-all: $(READY)
	$(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install:
	PYTHON=$(PYTHON) .ci/check-install wheel git lowest

constraints:
	$(BIN)/python -m pip list --format=freeze --exclude-editable --exclude pip > constraints.txt
