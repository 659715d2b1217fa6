"""The manual's examples run, and what it names exists."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = runpy.run_path(str(ROOT / "docs" / "pages.py"))
PAGES = {path.name: path for path in MANUAL["PAGES"]}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}
NUMBER = re.compile(r" *(-?\d+\.\d+)")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=[] if name == "README.md" else pytest.mark.slow)
        for name, text in TEXT.items()
        if "```python" in text
    ],
)
def test_examples(page, float32, tmp_path):
    """The hidden checks hold the results to the truth. The output is only held to being current."""
    for example, printed in MANUAL["run"](PAGES[page], tmp_path):
        assert "assert" in example["check"] and "\nassert" not in example["code"]
        assert max(map(len, (example["code"] + printed).splitlines())) <= 79
        found, shown = NUMBER.split(printed), NUMBER.split(example["output"] or "")
        assert found[::2] == shown[::2]
        for got, text in zip(found[1::2], shown[1::2], strict=True):  # Processors round otherwise.
            last_digit = 10.0 ** -len(text.partition(".")[2])
            assert float(got) == pytest.approx(float(text), rel=0.1, abs=2.5 * last_digit)


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_tests_exist(page):
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    for target in re.findall(r"\]\(([^)#:]+)[#)]", TEXT[page]):
        assert (PAGES[page].parent / target).exists()
    for name in re.findall(r"`(test_\w+)`", TEXT[page]):
        assert f"def {name}(" in tests
