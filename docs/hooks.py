"""For MkDocs: the README is the front page, and linked files are copied in."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in (
        ROOT / "LICENSE",
        ROOT / "CITATION.cff",
        *ROOT.glob("examples/**/*.*"),
    ):
        if path.suffix in (".md", ".pyc"):
            continue
        files.append(
            File.generated(
                config, str(path.relative_to(ROOT)), abs_src_path=str(path)
            )
        )
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("../examples/", "examples/")


def on_page_content(html: str, **_: object) -> str:
    return html.replace("<code>--", '<code class="flag">--')
