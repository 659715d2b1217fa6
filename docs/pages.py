"""Runs the manual's examples. As a script, it saves their output and pictures.

A page's Python blocks share one namespace. An `output` block after one shows
what it prints. A comment that begins with `check` after that holds assertions,
which the tests run and a reader does not see.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```output\n(?P<output>.*?)```\n)?"
    r"(?:\n<!-- check\n(?P<check>.*?)-->\n)?",
    re.DOTALL,
)


def run(page: Path, folder: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each example, and what it printed. Its files are written in `folder`."""
    shutil.copytree(ROOT / "examples/data", folder / "examples/data")
    namespace = {"__name__": "example"}
    for example in EXAMPLE.finditer(page.read_text("utf-8")):
        printed = io.StringIO()
        with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
            for code in (example["code"], example["check"] or ""):
                exec(compile(code, page.name, "exec"), namespace)
        yield example, re.sub(r" +\n", "\n", printed.getvalue())


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for example, printed in reversed(list(run(page, Path(folder)))):
            if example["output"] is not None:
                start, end = example.span("output")
                text = text[:start] + printed + text[end:]
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, page.parent)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in [Path(name) for name in sys.argv[1:]] or PAGES:
        refresh(page)
