PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick-test lint docs wheel-check windows-test windows-check generic-test qgis-plugin clean

demo: .venv/base
	$(BIN)/distpu demo

# Many tests wait for a server or a process, so a third keeps two cores busy. Idle BLAS threads would only spin.
# The tests start hundreds of processes, which would each compile the source if no bytecode were kept.
test: .venv/all
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder

quick-test: .venv/all
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

lint: .venv/all
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/manual

wheel-check: .venv/all
	bash .ci/wheel-check $(abspath $(BIN)/python)

windows-test:
	PYTHON=$(PYTHON) bash .ci/windows -q -k "not slow or test_windows.py"

windows-check:
	PYTHON=$(PYTHON) bash .ci/windows -q tests/test_windows.py -k "killed or .nc"

generic-test: .venv/all
	NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=$(abspath .venv/generic-cache) $(BIN)/pytest -q tests/numerics

qgis-plugin: .venv/all
	$(BIN)/python deploy/qgis/build.py

clean:
	rm -rf .venv .windows distpu-demo build docs/generated

.venv/base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "distpu needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/docs: .venv/base
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group docs
	touch $@

.venv/all: .venv/base
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable ".[all]"
	@# s3fs and moto agree on few versions of botocore, and pip would search the rest for many minutes.
	$(BIN)/python -m pip freeze --exclude-editable | grep '^botocore==' > .venv/pins
	$(BIN)/python -m pip install --quiet --group dev --constraint .venv/pins
	touch $@
