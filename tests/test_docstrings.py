"""Every public name is documented in full, and its example gives what it shows."""

import doctest
import inspect
import re
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import gsp_jax as gsp
from gsp_jax import sklearn, strategies

ROOT = Path(__file__).parents[1]
PUBLIC = {
    name: getattr(module, name) for module in (gsp, sklearn, strategies) for name in module.__all__
} | {"left_out": gsp.Recovery.left_out, "with_variance": gsp.HeatKernel.with_variance}


@pytest.mark.parametrize("name", [name for name, own in PUBLIC.items() if not inspect.isclass(own)])
def test_a_function_describes_each_argument_and_its_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
    described = re.findall(r"^    \*?(\w+):", arguments, re.MULTILINE)
    assert described == [parameter for parameter in signature.parameters if parameter != "self"]
    assert ("Returns:" in text) == (signature.return_annotation is not None)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imports = {"jax": jax, "np": np, "pd": pd, "gsp": gsp}
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, imports, name, "", 0)
    with np.printoptions(precision=3, suppress=True):
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_version_is_the_projects():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert gsp.__version__ == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
