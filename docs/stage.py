"""Gathers the site's sources in build/pages, since Zensical reads one folder.

The README becomes the front page, and linked files are copied in.
"""

import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
STAGE = ROOT / "build" / "pages"


def stage() -> None:
    shutil.rmtree(STAGE, ignore_errors=True)
    tools = shutil.ignore_patterns("*.py", "*.toml", "__pycache__")
    shutil.copytree(ROOT / "docs", STAGE, ignore=tools)
    for page in STAGE.rglob("*.md"):
        text = page.read_text("utf-8").replace("../examples/", "examples/")
        page.write_text(text, "utf-8")

    readme = (ROOT / "README.md").read_text("utf-8")
    (STAGE / "index.md").write_text(readme.replace("](docs/", "]("), "utf-8")
    unlinked = shutil.ignore_patterns("*.md", "__pycache__")
    shutil.copytree(ROOT / "examples", STAGE / "examples", ignore=unlinked)
    for name in ("LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, STAGE)


if __name__ == "__main__":
    stage()
