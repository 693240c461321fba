# Each target makes its own virtual environment, with the versions in constraints.txt.
PYTHON ?= python3
INSTALL = -m pip install --quiet --constraint constraints.txt --editable
NPM_PACKAGES = eslint@9.39.1 @eslint/js@9.39.1 globals@16.5.0 onnxruntime-web@1.31.1

.PHONY: demo test test-slow lint docs

demo: .venv/installed
	.venv/bin/python train.py model=ccacsp

test: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv-dev/installed .npm/installed
	.venv-dev/bin/python -m pytest -n 2 -m slow

lint: .venv-dev/installed .npm/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.npm/node_modules/.bin/eslint --max-warnings 0 mibci docs/hosts

docs: .venv-dev/installed
	.venv-dev/bin/mkdocs build --strict

.npm/installed: Makefile
	npm install --prefix .npm --no-save --no-package-lock --no-audit --no-fund --ignore-scripts --loglevel error $(NPM_PACKAGES)
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) .
	touch $@

.venv-dev/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/python $(INSTALL) '.[dev]'
	touch $@
