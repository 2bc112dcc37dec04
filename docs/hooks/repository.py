"""Bring the files outside ``docs/`` into the site, so that a link works there as it does in the repository.

The README becomes the first page. Any other file that a page links to gets a page that shows it.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parents[2]
_LOCAL_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
"""The path in a link or a picture, without its anchor."""
_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".json": "json"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(_ROOT / "README.md")))
    for path in sorted(_linked_sources(files)):
        content = _showing(path)
        files.append(File.generated(config, _in_site(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.generated_by and page.file.src_uri != "index.md":
        return markdown
    return _LOCAL_LINK.sub(lambda link: _in_site(_in_repository(link[0], page.file)), markdown)


def _linked_sources(files: Files) -> set[str]:
    """Find what the pages link to outside the manual. MkDocs itself then reports a link that leads nowhere."""
    paths = set()
    for file in files.documentation_pages():
        paths |= {_in_repository(link, file) for link in _LOCAL_LINK.findall(file.content_string)}
    return {path for path in paths if _in_site(path).startswith("source/") and (_ROOT / path).is_file()}


def _in_repository(link: str, page: File) -> str:
    folder = "" if page.src_uri == "index.md" else "docs"
    return posixpath.normpath(posixpath.join(folder, link))


def _in_site(path: str) -> str:
    """Map a path in the repository to one in the site. All written pages lie at the site's top."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"source/{path}.md"


def _showing(path: str) -> str:
    language = _LANGUAGES.get(Path(path).suffix, "text")
    text = (_ROOT / path).read_text(encoding="utf-8")
    return f"---\ntitle: {path}\nsearch: {{exclude: true}}\n---\n# `{path}`\n\n````{language}\n{text}````\n"
