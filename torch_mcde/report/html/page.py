"""The page as a whole: its template, its scripts, and the policy that lets nothing else run or load."""

import base64
import functools
import hashlib
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from torch_mcde.report.details import Details
from torch_mcde.report.findings import Findings
from torch_mcde.report.html.charts import curves_data, histogram_data, map_data
from torch_mcde.report.html.levels import levels_data
from torch_mcde.report.html.listing import listing_data
from torch_mcde.report.html.timeline import timeline_data
from torch_mcde.report.html.wording import clipped, count, percent, score, unit_of
from torch_mcde.report.text import ALARM_RATE_OF_A_SERIES

_PACKAGE = "torch_mcde.report.html"
_STYLES = ("page", "buttons", "control", "tables", "rows", "timeline", "media")
_SCRIPTS = ("common", "control", "row", "table", "gallery", "listing", "outcomes", "main")
_SCRIPTS_AFTER_PLOTLY = ("plots", "charts", "events", "timeline", "main_plots")
_MARK = b'<meta name="generator" content="torch-mcde">'
_HEAD_BYTES = 500  # within which a page has that mark


def save_html(findings: Findings, path: Path) -> None:
    """Write the page of findings that have their `details`."""
    details = findings.details
    if details is None:
        raise ValueError("report.html needs findings with details.")
    scripts = [*_scripts(_SCRIPTS), get_plotlyjs(), *_scripts(_SCRIPTS_AFTER_PLOTLY)]
    page = _template().render(
        findings=findings,
        summary=findings.summary,
        details=details,
        data=_data(findings, details),
        alarm_rate_of_a_series=ALARM_RATE_OF_A_SERIES,
        styles=[_asset(f"{name}.css") for name in _STYLES],
        scripts=scripts,
        script_hashes=[_sha256(script) for script in scripts],
    )
    path.write_bytes(page.encode("utf-8", "backslashreplace"))  # a file's name may be no Unicode


def is_report(path: Path) -> bool:
    """Say whether `save_html` wrote this file."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK in file.read(_HEAD_BYTES)


def _data(findings: Findings, details: Details) -> dict[str, Any]:
    """Return what the scripts know as `report`."""
    return {
        "unit": unit_of(findings),
        "rows": findings.summary.rows,
        "anomalies": findings.summary.labelled_anomalies,
        "levels": levels_data(details),
        "runLevel": details.alarm_levels.rates.index(findings.summary.alarm_rate),
        "histogram": histogram_data(findings, details),
        "map": map_data(findings, details),
        "curves": curves_data(findings),
        "listing": listing_data(findings, details),
        "timeline": timeline_data(findings, details),
    }


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(_PACKAGE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(clipped=clipped, number=count, percent=percent, score=score)
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "ensure_ascii": False, "separators": (",", ":")}
    return environment.get_template("report.html")


def _scripts(names: tuple[str, ...]) -> list[str]:
    return [_asset(f"{name}.js") for name in names]


def _asset(name: str) -> str:
    return (resources.files(_PACKAGE) / "assets" / name).read_text(encoding="utf-8")


def _sha256(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
