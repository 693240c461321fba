# Each target makes its own virtual environment, with the versions in constraints.txt.
PYTHON ?= python3
INSTALL = -m pip install --quiet --constraint constraints.txt --editable
ESLINT = eslint@9.39.1 @eslint/js@9.39.1 globals@16.5.0

.PHONY: demo test test-slow lint docs

demo: .venv/installed
	.venv/bin/python train.py model=ccacsp

test: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n 2 -m slow

lint: .venv-dev/installed .eslint/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.eslint/node_modules/.bin/eslint --max-warnings 0 mibci

docs: .venv-dev/installed
	.venv-dev/bin/mkdocs build --strict

.eslint/installed: Makefile
	npm install --prefix .eslint --no-save --no-package-lock --no-audit --no-fund --ignore-scripts --loglevel error $(ESLINT)
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) .
	touch $@

.venv-dev/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/python $(INSTALL) '.[dev]'
	touch $@
