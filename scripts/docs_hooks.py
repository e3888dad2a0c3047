"""MkDocs hooks: a page that shows the examples, and a check that the reference misses no public name."""

import logging
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
EXAMPLES_PAGE = "examples.md"
PUBLIC_SUBMODULES = ("functional", "thresholds", "sklearn", "lightning", "tables")

log = logging.getLogger("mkdocs.hooks")  # in a strict build, its warnings are errors


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page that shows each script of `examples/`."""
    parts = ["# Examples", "These are the scripts in `examples/`. The tests run them."]
    for path in sorted((ROOT / "examples").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        parts += [f"## `{path.name}`", f"```python\n{source}```"]
    files.append(File.generated(config, EXAMPLES_PAGE, content="\n\n".join(parts)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point links to the folder of examples, which work in the repository, at the page of examples."""
    return markdown.replace("](../examples)", f"]({EXAMPLES_PAGE})")


def on_post_build(config: MkDocsConfig) -> None:
    """Warn of each name in a public `__all__` that has no entry in the reference."""
    package = griffe.load("torch_mcde", search_paths=[ROOT])
    modules = [package, *(package[name] for name in PUBLIC_SUBMODULES)]
    for module in modules:
        for name in module.exports:
            path = f"{module.path}.{name}"
            try:
                config.plugins["autorefs"].get_item_url(path)
            except KeyError:
                log.warning(f"{path} is public, but no page of docs/reference/ shows it.")
