PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint tutorials docs readme

demo: .venv/installed
	$(BIN)/bupdate run shear_building --method emulator --method tmcmc --seed 0 \
		--quiet --report demo.html

test: .venv/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed
	$(PYTEST) -m slow

# SAVE=--inplace keeps the new outputs in the notebooks.
tutorials: .venv/installed
	$(BIN)/jupyter-execute $(SAVE) tutorials/*.ipynb

docs: .venv/installed
	$(BIN)/mkdocs build --strict

# Renews the output and the picture that the README and the first page keep.
readme: .venv/installed
	$(BIN)/python docs/outputs.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[test]"
	touch $@
