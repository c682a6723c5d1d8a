PYTHON ?= python3
BIN := .venv/bin
# The tests run in parallel processes, which BLAS threads would only slow down.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: demo test lint docs vignettes test-lowest test-install bench-setup

demo: .venv/has-core
	@{ awk '/^```$$/ { inside = 0 } inside; /^```python/ { inside = 1 }' README.md; \
	echo 'print(); print(result.summary())'; } | $(BIN)/python -

test: .venv/has-test
	$(PYTEST) $(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-dev
	$(BIN)/mkdocs build --strict

vignettes: .venv/has-dev
	$(BIN)/python vignettes/build.py

test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install -q -c .venv-lowest/pins.txt -e '.[test]'
	$(PYTEST) NUMBA_CACHE_DIR=.venv-lowest/cache \
		.venv-lowest/bin/python -m pytest -q -n auto --maxprocesses 4

test-install:
	PYTHON=$(PYTHON) bash .ci/install

bench-setup: .venv/has-bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e '.$(if $(filter core,$*),,[$*])'
	touch $@
