PYTHON ?= python3

# pip compiles no bytecode, which halves its time. What is imported is compiled once, into here.
export PYTHONPYCACHEPREFIX := $(CURDIR)/.pycache
unexport PYTHONDONTWRITEBYTECODE

# Two workers keep two cores busy, and OpenBLAS's threads would only spin beside them.
PYTEST := OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n 2

.PHONY: demo test test-slow test-precision test-lowest test-devices test-tpu test-tpu-sample test-cuda lint docs

demo: .venv-demo/with-plot
	.venv-demo/bin/gsp-jax demo

test: .venv/with-test
	$(PYTEST) --dist loadfile -m 'not slow'

test-slow: .venv/with-test
	$(PYTEST) --dist worksteal -m slow

test-precision: .venv/with-test
	XLA_FLAGS= .venv/bin/pytest -q -n 2 --dist worksteal -m precision

test-lowest: .venv/with-dev
	.venv/bin/uv venv --quiet --clear --python $(PYTHON) .venv-lowest
	.venv/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[test]'
	XLA_FLAGS= .venv-lowest/bin/pytest -q -n 2 --dist loadfile

test-devices: .venv/with-test
	.venv/bin/python tests/on_devices.py

test-tpu: .venv-tpu/with-tpu
	.venv-tpu/bin/python tests/on_chips.py tpu
	.venv-tpu/bin/python tests/on_chips.py tpu --x64 --chips 1

test-tpu-sample: .venv-tpu/with-tpu
	.venv-tpu/bin/python tests/on_chips.py tpu --sample --chips 4
	.venv-tpu/bin/python tests/on_chips.py tpu 'dense, signals' 'product, signals' --x64 --chips 1

test-cuda: .venv-cuda/with-cuda
	.venv-cuda/bin/python tests/on_chips.py cuda --chips 1

docs: .venv/with-dev
	.venv/bin/python docs/stage.py
	.venv/bin/zensical build --strict

lint: .venv/with-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

# With an accelerator's compiler installed JAX looks for the chip, so each has its own environment.
COMPILER.tpu := 'jax[tpu]'
COMPILER.cuda := jax-cuda13-plugin nvidia-cuda-nvcc
.venv-tpu/with-tpu .venv-cuda/with-cuda: .venv/with-dev
	.venv/bin/uv venv --quiet --clear --python $(PYTHON) $(@D)
	.venv/bin/uv pip install --quiet --python $(@D) --editable '.[metis]' $(COMPILER.$(@F:with-%=%))
	touch $@

# The file with-EXTRA says that an environment has that extra.
.venv-demo/with-plot .venv/with-test .venv/with-dev: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --editable '.[$(@F:with-%=%)]'
	touch $@
