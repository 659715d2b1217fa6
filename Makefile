PYTHON ?= python3

.PHONY: demo test test-slow test-lowest test-devices lint docs

demo: .venv-demo/installed
	.venv-demo/bin/gsp-jax demo

test: .venv/installed
	.venv/bin/pytest -q -n 2 --dist loadfile -m 'not slow'

test-slow: .venv/installed
	.venv/bin/pytest -q -n 2 -m slow

test-lowest: .venv/installed
	.venv/bin/uv venv --quiet --clear --python $(PYTHON) .venv-lowest
	.venv/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[test]'
	XLA_FLAGS= .venv-lowest/bin/pytest -q -n 2 --dist loadfile

test-devices: .venv/installed
	.venv/bin/python tests/on_devices.py

docs: .venv/installed
	.venv/bin/mkdocs build --quiet

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

.venv-demo/installed: EXTRA = plot
.venv/installed: EXTRA = dev
%/installed: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable '.[$(EXTRA)]'
	touch $@
