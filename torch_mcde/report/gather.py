"""From a detector's `Outcome` to the `Findings` that every kind of input has."""

import math

from torch import Tensor

from torch_mcde.lightning.metrics import ranking_metrics, roc_curve
from torch_mcde.lightning.pipelines import Outcome
from torch_mcde.outliers import Scores
from torch_mcde.report.details import Details
from torch_mcde.report.findings import TOP_ROWS, Findings, RocCurve, Summary, TopRow
from torch_mcde.tables import Table

_SUMMARY_ROWS = 5  # the highest rows that the summary names
_MAX_EXPLAINED_ROWS = 2000


def gather_findings(outcome: Outcome, table: Table, details: Details, *, kind: str, source: str) -> Findings:
    """Collect all that a report shows, but for reasons and pictures.

    Args:
        outcome: What the detector made of the rows.
        table: Those rows.
        details: What the page lists of them.
        kind: The name of the kind of input.
        source: The name to show for the rows.
    """
    result = outcome.result
    summary = _summary(outcome, table, kind, source)
    return Findings(
        summary=summary,
        scores=result["score"].double().numpy(),
        flagged=result["anomaly"].numpy(),
        reasons={},
        top_rows=[top_row(table, result, place) for place in highest_places(result, TOP_ROWS).tolist()],
        row_map=None,
        roc_curve=_roc_curve(table, result, summary),
        details=details,
    )


def explained_places(result: Scores) -> list[int]:
    """Return the places of the rows that get a reason: the top ones, and the highest of the flagged ones."""
    count = min(max(int(result["anomaly"].sum()), TOP_ROWS), _MAX_EXPLAINED_ROWS)
    return highest_places(result, count).tolist()


def highest_places(result: Scores, count: int) -> Tensor:
    """Return the places of the rows with the highest scores, the highest first."""
    return result["score"].argsort(descending=True, stable=True)[:count]


def _summary(outcome: Outcome, table: Table, kind: str, source: str) -> Summary:
    result = outcome.result
    threshold = outcome.ranking.threshold(outcome.alarm_rate)
    labelled_anomalies = None
    false_alarms = None
    anomalies_caught = None
    metrics: dict[str, float] = {}
    if table.labels is not None:
        labelled_anomalies = int(table.labels.sum())
        flagged_labels = table.labels[result["anomaly"]]
        false_alarms = int((flagged_labels == 0).sum())
        anomalies_caught = int((flagged_labels == 1).sum())
        metrics = {name: float(value) for name, value in ranking_metrics(result["score"], table.labels).items()}

    return Summary(
        kind=kind,
        source=source,
        rows=len(table.values),
        row_shape=list(table.values.shape[1:]),
        notes=table.notes,
        encoder=outcome.encoder,
        fitted_rows=outcome.fitted_rows,
        calibration_rows=len(outcome.ranking.calibration),
        stored_points=outcome.stored_points,
        max_points=outcome.max_points,
        alarm_rate=outcome.alarm_rate,
        threshold=threshold if math.isfinite(threshold) else None,
        flagged=int(result["anomaly"].sum()),
        highest_rows=[table.rows[place] for place in highest_places(result, _SUMMARY_ROWS).tolist()],
        labelled_anomalies=labelled_anomalies,
        auroc=metrics.get("auroc"),
        average_precision=metrics.get("average_precision"),
        fpr95=metrics.get("fpr95"),
        false_alarms=false_alarms,
        anomalies_caught=anomalies_caught,
    )


def _roc_curve(table: Table, result: Scores, summary: Summary) -> RocCurve | None:
    """Return the ROC curve, where there are labels of both classes."""
    if table.labels is None or summary.auroc is None:
        return None
    false_positive_rate, true_positive_rate = roc_curve(result["score"], table.labels)
    return RocCurve(false_positive_rate=false_positive_rate.numpy(), true_positive_rate=true_positive_rate.numpy())


def top_row(table: Table, result: Scores, place: int) -> TopRow:
    """Return a row without its reason and pictures."""
    return TopRow(
        row=table.rows[place],
        ids={name: cells[place] for name, cells in table.ids.items()},
        score=float(result["score"][place]),
        flagged=bool(result["anomaly"][place]),
    )
