"""From a detector and its scores to `Findings`. Only this file, `gather_images` and `reasons` touch the detector."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.metrics import ranking_metrics, roc_curve
from torch_mcde.lightning.scoring import Scores
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.outliers.explanations import Explanation
from torch_mcde.report.details import Details
from torch_mcde.report.findings import TOP_ROWS, Findings, RocCurve, RowMap, Summary, TopRow
from torch_mcde.report.gather_details import (
    LISTED_COLUMNS,
    LISTED_ROWS,
    alarm_levels,
    details_of,
    listed_count,
    listed_places,
)
from torch_mcde.report.gather_pictures import in_unit_range, with_images
from torch_mcde.report.reasons import error_maps_for, explanations_for, reasons_for
from torch_mcde.tables import Table

_SUMMARY_ROWS = 5  # the highest rows that the summary names
_MAX_EXPLAINED_ROWS = 2000
_SAMPLED_ROWS = 4000  # on the map
_MAX_MAPPED_FLAGS = 1000  # the highest flagged rows, which it shows besides
_MAP_BATCH_SIZE = 256
_PCA_RANK = 6  # a randomised PCA finds two components well only if it looks for a few more


@torch.no_grad()
def gather_findings(
    detector: LatentAnomalyDetector, table: Table, result: Scores, *, source: str, are_fitted_rows: bool
) -> Findings:
    """Collect all that a report shows.

    Args:
        detector: The fitted detector.
        table: The rows that it scored.
        result: Their scores, on the CPU.
        source: The name to show for the rows.
        are_fitted_rows: Whether `result` is the detector's `fitted_scores()`.
    """
    reasons = reasons_for(detector, table, explained_places(result))
    calibration = _calibration(detector, result, are_fitted_rows)
    summary = summary_of(
        _fit_figures(detector, calibration, are_fitted_rows), detector.alarm_rate, table, result, source
    )
    return Findings(
        summary=summary,
        scores=result["score"].double().numpy(),
        flagged=result["anomaly"].numpy(),
        reasons=reasons,
        top_rows=_top_rows(detector, table, result, reasons),
        row_map=_row_map(detector, table, result),
        roc_curve=roc_curve_of(table, result, summary),
        details=_details(detector, table, result, calibration, are_fitted_rows),
    )


def explained_places(result: Scores) -> list[int]:
    """Return the places of the rows that get a reason: the top ones, and the highest of the flagged ones."""
    count = min(max(int(result["anomaly"].sum()), TOP_ROWS), _MAX_EXPLAINED_ROWS)
    return highest_places(result, count).tolist()


def highest_places(result: Scores, count: int) -> Tensor:
    """Return the places of the rows with the highest scores, the highest first."""
    return result["score"].argsort(descending=True, stable=True)[:count]


def _calibration(detector: LatentAnomalyDetector, result: Scores, are_fitted_rows: bool) -> Calibration:
    """Return the calibration that flagged these rows."""
    scorer = detector.scorer
    if are_fitted_rows:  # those are ranked among themselves
        return Calibration(result["score"], may_hold_anomalies=scorer.screened)
    return detector.calibration.reference(detector.hparams["signal"], scorer.screened, scorer.resolution).calibration


# The summary


@dataclass(frozen=True, kw_only=True)
class FitFigures:
    """The fields of `Summary` that come from the detector. The threshold may be infinite."""

    encoder: str
    fitted_rows: int
    calibration_rows: int
    stored_points: int
    max_points: int | None
    threshold: float


def _fit_figures(detector: LatentAnomalyDetector, calibration: Calibration, are_fitted_rows: bool) -> FitFigures:
    return FitFigures(
        encoder=detector.hparams.get("encoder", type(detector.encoder).__name__),
        fitted_rows=len(detector.calibration.held_out),
        calibration_rows=len(calibration),
        stored_points=len(detector.scorer.density.points),
        max_points=detector.scorer.max_points,
        threshold=calibration.own_threshold(detector.alarm_rate) if are_fitted_rows else detector.threshold,
    )


def summary_of(fit: FitFigures, alarm_rate: float, table: Table, result: Scores, source: str) -> Summary:
    """Return the figures of a run."""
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
        source=source,
        rows=len(table.values),
        row_shape=list(table.values.shape[1:]),
        notes=table.notes,
        encoder=fit.encoder,
        fitted_rows=fit.fitted_rows,
        calibration_rows=fit.calibration_rows,
        stored_points=fit.stored_points,
        max_points=fit.max_points,
        alarm_rate=alarm_rate,
        threshold=fit.threshold if math.isfinite(fit.threshold) else None,
        flagged=int(result["anomaly"].sum()),
        highest_rows=[table.rows[place] for place in highest_places(result, _SUMMARY_ROWS).tolist()],
        labelled_anomalies=labelled_anomalies,
        auroc=metrics.get("auroc"),
        average_precision=metrics.get("average_precision"),
        false_alarms=false_alarms,
        anomalies_caught=anomalies_caught,
    )


def roc_curve_of(table: Table, result: Scores, summary: Summary) -> RocCurve | None:
    """Return the ROC curve, where there are labels of both classes."""
    if table.labels is None or summary.auroc is None:
        return None
    false_positive_rate, true_positive_rate = roc_curve(result["score"], table.labels)
    return RocCurve(false_positive_rate=false_positive_rate.numpy(), true_positive_rate=true_positive_rate.numpy())


# The top rows


def _top_rows(detector: LatentAnomalyDetector, table: Table, result: Scores, reasons: dict[int, str]) -> list[TopRow]:
    places = highest_places(result, TOP_ROWS).tolist()
    images: dict[int, np.ndarray] = {}
    error_maps: dict[int, np.ndarray] = {}
    if table.values.ndim == 4:
        x = table.values[places]
        images = dict(zip(places, _viewable_images(x), strict=True))
        errors = error_maps_for(detector, x)
        if errors is not None:
            error_maps = dict(zip(places, errors, strict=True))
    return [
        replace(
            top_row(table, result, place),
            reason=reasons.get(place),
            image=images.get(place),
            error_map=error_maps.get(place),
        )
        for place in places
    ]


def top_row(table: Table, result: Scores, place: int) -> TopRow:
    """Return a row without its reason and pictures."""
    return TopRow(
        row=table.rows[place],
        ids={name: cells[place] for name, cells in table.ids.items()},
        score=float(result["score"][place]),
        flagged=bool(result["anomaly"][place]),
    )


def _viewable_images(x: Tensor) -> np.ndarray:
    """Scale `(N, C, H, W)` images into [0, 1] together. Three channels are colours, and any others make grey."""
    images = in_unit_range(x)
    if images.shape[1] == 3:
        return images.permute(0, 2, 3, 1).numpy()
    return images.mean(1).numpy()


# The details


def _details(
    detector: LatentAnomalyDetector, table: Table, result: Scores, calibration: Calibration, are_fitted_rows: bool
) -> Details:
    levels = alarm_levels(calibration, result["score"], detector.alarm_rate, are_fitted_rows=are_fitted_rows)
    places = listed_places(table, result, listed_count(table))
    explanations = explanations_for(detector, table, places, LISTED_COLUMNS)
    stored = None
    if not are_fitted_rows:
        explanations, stored = _among_stored_rows(detector, table, explanations)
    details = details_of(table, result, levels, places, explanations, stored)
    if table.values.ndim == 4:
        return with_images(details, table.values, error_maps_for(detector, table.values[places]))
    return details


def _among_stored_rows(
    detector: LatentAnomalyDetector, table: Table, explanations: list[Explanation]
) -> tuple[list[Explanation], Table | None]:
    """Return the rows that a saved run stores, with the neighbours as places in them. Latents make no neighbours."""
    scorer = detector.scorer
    stores_rows = isinstance(detector.encoder, nn.Identity) and scorer.geometry == "euclidean"
    if not stores_rows or not explanations[0].columns:
        return [Explanation(why.columns, why.expected, neighbors=[]) for why in explanations], None
    place_of = {row: place for place, row in enumerate(scorer.stored_rows.tolist())}
    renumbered = [
        Explanation(why.columns, why.expected, [place_of[row] for row in why.neighbors]) for why in explanations
    ]
    points = scorer.density.points.detach().cpu()
    return renumbered, replace(table, values=points, labels=None, rows=[], ids={}, unknown_cells={})


# The map


def _row_map(detector: LatentAnomalyDetector, table: Table, result: Scores) -> RowMap:
    shuffled = torch.randperm(len(table.values), generator=torch.Generator().manual_seed(0))
    highest = min(max(int(result["anomaly"].sum()), LISTED_ROWS), _MAX_MAPPED_FLAGS)
    places = torch.cat([shuffled[:_SAMPLED_ROWS], highest_places(result, highest)]).unique()
    batches = table.values[places].split(_MAP_BATCH_SIZE)
    latents = torch.cat([detector.encode(x).cpu() for x in batches]).double()
    std = latents.std(0, correction=0)
    standardized = (latents - latents.mean(0)) / torch.where(std > 0, std, 1)

    has_one_column = latents.shape[1] == 1
    if has_one_column:
        points = torch.stack([standardized[:, 0], result["score"][places].double()], dim=1)
    else:
        points = _two_principal_components(standardized)
    return RowMap(
        places=places.numpy(),
        points=points.numpy(),
        flagged=result["anomaly"][places].numpy(),
        has_one_column=has_one_column,
        shows_latents=not isinstance(detector.encoder, nn.Identity),
    )


def _two_principal_components(z: Tensor) -> Tensor:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        _, _, directions = torch.pca_lowrank(z, q=min(_PCA_RANK, *z.shape))
    second = min(1, len(z) - 1)  # a single row has only one direction
    return z @ directions[:, [0, second]]
