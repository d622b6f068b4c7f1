PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slurm test-sge lint reference install

demo: .venv/uqflow-installed
	$(BIN)/uqflow run studies/flowrate/study.yaml

test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto -m "not slurm and not sge"

# These submit jobs to the Slurm that sbatch finds, whose node must be this machine.
test-slurm: install
	$(BIN)/pytest -m slurm

test-sge: install
	$(BIN)/pytest -m sge

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: install
	$(BIN)/python docs/reference.py > docs/reference.md

install: .venv/installed

# uqflow alone, which is all that the demo needs.
.venv/uqflow-installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "uqflow needs Python 3.11: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	$(BIN)/python -m compileall -q uqflow
	touch $@

# With the test tools, the linters and the plugins.
.venv/installed: .venv/uqflow-installed $(wildcard plugins/*/pyproject.toml)
	$(BIN)/pip install --quiet -e ".[dev]" -e plugins/uqflow-vae -e plugins/uqflow-template
	touch $@
