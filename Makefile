PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test test-quick lint check-install constraints

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[ui,dask,sql,s3,sktime,bench,dev]"
	touch $@

demo: $(READY)
	$(BIN)/strd run

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal

test-quick: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" tests/core tests/pipeline/reading

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: $(READY)
	.ci/check-install wheel git lowest

constraints:
	$(BIN)/python -m pip list --format=freeze --exclude-editable --exclude pip > constraints.txt
