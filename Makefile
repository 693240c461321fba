# Each target makes its own virtual environment, with the versions in constraints.txt.
PYTHON ?= python3
INSTALL = -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-slow lint

demo: .venv/installed
	.venv/bin/python train.py model=ccacsp

test: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n 2 -m slow

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) .
	touch $@

.venv-dev/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/python $(INSTALL) '.[dev]'
	touch $@
