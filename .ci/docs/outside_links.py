"""A MkDocs hook that makes a page of each file or folder outside docs/ that a page links to.

So a link such as `../examples/mesh.py` works both in the repository and on the site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

_ROOT = Path(__file__).parents[2]
# The path of a relative link, without its anchor.
_LINK = re.compile(r"(?<=\]\()[^\s:#)]+(?=[#)])")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Follow the links from page to page, adding the pages that are missing."""
    pending = [(f"docs/{page.src_uri}", page) for page in files.documentation_pages()]

    def redirected(link: str, source: str, page: File) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link))
        if target.startswith("..") or not (_ROOT / target).exists():
            return link  # for MkDocs to report
        uri = _uri(target)
        if uri not in files.src_uris and not target.startswith("docs/"):
            content, unlisted = _markdown(target), InclusionLevel.NOT_IN_NAV
            added = File.generated(config, uri, content=content, inclusion=unlisted)
            files.append(added)
            pending.append((target, added))
        return posixpath.relpath(uri, posixpath.dirname(page.src_uri) or ".")

    while pending:
        source, page = pending.pop()
        page.content_string = _LINK.sub(
            lambda link, source=source, page=page: redirected(link[0], source, page),
            page.content_string,
        )


def _uri(target: str) -> str:
    if target.startswith("docs/"):
        return target.removeprefix("docs/")
    # MkDocs leaves out names that start with a dot.
    return f"repository/{target.removesuffix('.md')}.md".replace("/.", "/dot-")


def _markdown(target: str) -> str:
    path = _ROOT / target
    if path.is_dir():
        names = sorted(child.name for child in path.iterdir() if child.name[0].isalnum())
        return f"# {target}/\n\n" + "".join(f"- [{name}]({path.name}/{name})\n" for name in names)
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".md" else f"# {target}\n\n````{path.suffix[1:]}\n{text}````\n"
