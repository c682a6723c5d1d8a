PYTHON ?= python3
BIN := .venv/bin
# The tests run in parallel processes, which BLAS threads would only slow down.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
IN_PARALLEL := -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint docs vignettes test-lowest test-install benchmarks

demo: .venv/has-core
	@awk '/^```$$/ { inside = 0 } inside; /^```python/ { inside = 1 }' README.md | $(BIN)/python -

test: .venv/has-test
	$(PYTEST) $(BIN)/python $(IN_PARALLEL) -m "not slow"

test-slow: .venv/has-test
	$(PYTEST) $(BIN)/python $(IN_PARALLEL) -m slow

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
		.venv-lowest/bin/python $(IN_PARALLEL)

test-install:
	PYTHON=$(PYTHON) bash .ci/install

# DATA is the folder that docs/benchmarks.md describes. PEERS=--no-peers measures segreg alone.
benchmarks: .venv/has-bench
	@test -d "$(DATA)" || { echo "Name the data folder: make benchmarks DATA=..."; exit 1; }
	$(PYTEST) $(BIN)/python benchmarks/placebos.py
	$(PYTEST) $(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/recovery.py $(PEERS)
	$(BIN)/python benchmarks/held_out.py "$(DATA)" $(PEERS)
	$(BIN)/python benchmarks/against_r.py "$(DATA)"
	$(BIN)/python benchmarks/paper.py "$(DATA)"
	$(BIN)/python benchmarks/scale.py $(PEERS)
	$(BIN)/python benchmarks/startup.py
	$(BIN)/python benchmarks/out_of_core.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e '.$(if $(filter core,$*),,[$*])'
	touch $@
