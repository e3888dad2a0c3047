"""The data of the histogram, the map and the curves."""

from typing import Any

import numpy as np

from torch_mcde.report.details import Details
from torch_mcde.report.findings import Findings
from torch_mcde.report.histogram import BINS, MANY_ROWS, histogram_edges, histogram_limit
from torch_mcde.report.html.packing import packed

_CURVE_STEPS = 500  # along each axis, finer than a plot's pixels


def histogram_data(findings: Findings, details: Details) -> dict[str, Any]:
    """Return the bars' edges and heights, and for each level the flagged part of each bar."""
    limit = histogram_limit(findings.scores, findings.summary.threshold)
    shown = np.minimum(findings.scores, limit)
    edges = histogram_edges(shown)
    bars = np.searchsorted(edges[1:-1], shown, side="right")
    flagged = np.stack([details.alarm_levels.counts(bars == bar) for bar in range(BINS)], axis=1)
    return {
        "edges": edges.tolist(),
        "totals": np.bincount(bars, minlength=BINS).tolist(),
        "flagged": flagged.tolist(),
        "isCut": bool(findings.scores.max() > limit),
        "isLog": len(shown) > MANY_ROWS,
    }


def map_data(findings: Findings, details: Details) -> dict[str, Any] | None:
    """Return the points of the map, if there is one."""
    row_map = findings.row_map
    if row_map is None:
        return None
    places = row_map.places
    labels = np.zeros(len(places)) if details.labels is None else details.labels[places]
    return {
        "hasOneColumn": row_map.has_one_column,
        "x": packed(row_map.points[:, 0], np.float64),
        "y": packed(row_map.points[:, 1], np.float64),
        "places": packed(places, np.int32),
        "rows": packed(details.row_numbers[places], np.int32),
        "firstLevels": packed(details.alarm_levels.first[places], np.uint8),
        "labels": packed(labels, np.uint8),
    }


def curves_data(findings: Findings) -> dict[str, Any] | None:
    """Return the ROC curve and the precision along it, where there are labels of both classes."""
    curve = findings.roc_curve
    anomalies = findings.summary.labelled_anomalies
    if curve is None or anomalies is None:
        return None
    caught = curve.true_positive_rate * anomalies
    flagged = caught + curve.false_positive_rate * (findings.summary.rows - anomalies)
    precision = np.divide(caught, flagged, out=np.full(len(caught), np.nan), where=flagged > 0)
    precision[0] = precision[1]  # the curve starts with no row flagged
    kept = _visible_steps(np.stack([curve.false_positive_rate, curve.true_positive_rate]))
    return {
        "falseAlarmRate": packed(curve.false_positive_rate[kept], np.float64),
        "recall": packed(curve.true_positive_rate[kept], np.float64),
        "precision": packed(precision[kept], np.float64),
    }


def _visible_steps(shares: np.ndarray) -> np.ndarray:
    """Return a mask of the ends of a rising `(2, T)` curve, and of the points on both sides of each visible step."""
    moves = np.diff(np.floor(shares * _CURVE_STEPS)).any(axis=0)
    return np.append(True, moves) | np.append(moves, True)
