"""MkDocs hooks, which let the same pages read well in the repository and as a site."""

import re
import subprocess
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_LINK_OUT_OF_DOCS = re.compile(r"\]\(\.\./([^)#]+)")
_EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)


class FencedExamples(griffe.Extension):
    """Shows a docstring's `>>>` examples as code, which Markdown would take for quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def on_config(config: MkDocsConfig) -> None:
    """List the pages in the order of the README's table, and then any others."""
    listed = re.findall(r"^\| \[(.+?)\]\(docs/(.+?\.md)\)", _read(ROOT / "README.md"), re.MULTILINE)
    others = {page.name for page in (ROOT / "docs").glob("*.md")} - {page for _, page in listed}
    config.nav = [{"Home": "index.md"}, *({title: page} for title, page in listed), *sorted(others)]
    config.nav.append("CHANGELOG.md")


def on_pre_build(**_: object) -> None:
    """Put the package together as it is installed, for the reference to read."""
    subprocess.run(["bash", ROOT / ".ci/staged", "true"], check=True)


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README as the front page, the changelog, and other files that pages link to."""
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = _read(ROOT / source).replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    pages = "".join(map(_read, (ROOT / "docs").glob("*.md")))
    for path in set(_LINK_OUT_OF_DOCS.findall(pages)) - {"README.md"}:
        files.append(File.generated(config, f"source/{path}", abs_src_path=str(ROOT / path)))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point such links at the added files."""
    markdown = markdown.replace("](../README.md", "](index.md")
    return _LINK_OUT_OF_DOCS.sub(r"](source/\1", markdown)


def _read(path: Path) -> str:
    return path.read_text("utf-8")
