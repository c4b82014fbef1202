PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/installed
	$(BIN)/popc compile two_populations
	$(BIN)/popc hopf two_populations --vary tau_c=0:0.7 --plot build/two_populations/hopf.png
	@echo "The plot is build/two_populations/hopf.png."

test: .venv/installed
	$(BIN)/pytest --numprocesses auto --maxprocesses 4

# mypy cannot follow the package mapping, so it gets a folder of links in the installed shape.
lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typing
	mkdir -p build/typing/popc
	ln -s "$(CURDIR)"/api/* $(foreach part,cli compiler dsl models runtime,"$(CURDIR)/$(part)") build/typing/popc
	MYPYPATH=build/typing $(BIN)/mypy --strict -p popc

bench: .venv/installed
	$(BIN)/python benchmarks/run.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
