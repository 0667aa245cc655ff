# Each target sets up its own environment, and needs only Python 3.11 or later. With a C compiler
# that also builds the kernel.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PARALLEL ?= -n auto --maxprocesses 4 --dist loadfile
KERNEL = $(wildcard qspin_cli/engine/c/*)

.PHONY: run test lint bench wheels test-lowest clean

run: $(VENV)/has-plot
	$(BIN)/qspin solve cases.yaml --plot

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(PARALLEL) $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

# A Linux wheel and a Windows wheel, in dist/. The second needs MinGW-w64's GCC.
wheels: $(VENV)/has-wheels
	$(BIN)/python .ci/wheels.py

# The tests, on the oldest dependencies that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/constraints.txt -e ".[test]"
	.venv-lowest/bin/python -m pytest $(PARALLEL) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# heyoka cannot be built by pip, so an older wheel is better than a newer source archive.
$(VENV)/has-%: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --prefer-binary -e ".[$*]"
	touch $@

clean:
	rm -rf .venv .venv-lowest build dist *.egg-info qspin_cli/engine/*.so
