"""report.html: one file that works offline."""

from pathlib import Path

import jinja2

from torch_mcde.report.findings import Findings
from torch_mcde.report.text import describe

_MARK = b'<meta name="generator" content="torch-mcde">'
_HEAD_BYTES = 500  # within which a page has that mark


def save_html(findings: Findings, path: Path) -> None:
    """Write the page."""
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__name__), autoescape=True)
    page = templates.get_template("report.html").render(summary=describe(findings.summary))
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def is_report(path: Path) -> bool:
    """Say whether `save_html` wrote this file."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK in file.read(_HEAD_BYTES)
