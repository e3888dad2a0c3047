"""How the page writes numbers, and what it calls a row."""

import numpy as np

from torch_mcde.report.findings import Findings

_UNITS = {"series": "reading", "text": "text"}


def unit_of(findings: Findings) -> str:
    """Return what one row of this run is: a "reading", an "image", a "text" or a "row"."""
    if findings.top_rows[0].image is not None:  # also small ones, which are rows to an autoencoder
        return "image"
    return _UNITS.get(findings.summary.kind, "row")


def count(number: float) -> str:
    """Return 1,234 for 1234."""
    return f"{number:,.0f}"


def percent(share: float) -> str:
    """Return 2.5% for 0.025."""
    return np.format_float_positional(100 * share, precision=6, fractional=False, trim="-") + "%"


def score(value: float) -> str:
    """Write a score as the terminal and the picture do."""
    return f"{value:.4g}"


def clipped(text: str, length: int) -> str:
    """Return a user's text as it is, or its start and an ellipsis if it is longer than this."""
    return text if len(text) <= length else text[: length - 1] + "…"
