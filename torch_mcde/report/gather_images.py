"""From a detector with a backbone, and its scores, to `Findings` and overlays."""

import dataclasses

import numpy as np
from torch import Tensor

from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.inspection import Inspection
from torch_mcde.lightning.scoring import Scores
from torch_mcde.report.findings import TOP_ROWS, Findings, TopRow
from torch_mcde.report.gather import FitFigures, highest_places, roc_curve_of, summary_of, top_row
from torch_mcde.report.gather_details import LISTED_IMAGES, alarm_levels, details_of, listed_places
from torch_mcde.report.gather_pictures import with_photographs
from torch_mcde.report.overlays import Overlays, as_picture
from torch_mcde.report.pixel_auroc import pixel_auroc
from torch_mcde.tables import Table
from torch_mcde.tables.masks import Masks
from torch_mcde.tables.photographs import Photographs

_THUMBNAIL = (320, 320)
_WHITE = 255


def gather_image_findings(
    detector: LatentAnomalyDetector,
    table: Table,
    images: Photographs | Tensor,
    result: Scores,
    *,
    source: str,
    are_fitted_rows: bool,
    masks: Masks | None,
) -> Findings:
    """Collect all that a report shows. The arguments are those of `gather_findings`, with the images and masks."""
    inspection = _inspection_of(detector)
    scorer = inspection.scorer
    calibration = scorer.calibration()
    fit = FitFigures(
        encoder="backbone",
        fitted_rows=len(calibration),
        calibration_rows=len(calibration),
        stored_points=len(scorer.points),
        max_points=None,
        threshold=calibration.own_threshold(detector.alarm_rate) if are_fitted_rows else detector.threshold,
    )
    summary = dataclasses.replace(
        summary_of(fit, detector.alarm_rate, table, result, source),
        row_shape=[],
        backbone=inspection.identity,
        resolution=inspection.resolution,
    )
    if masks is not None:
        maps = [result["map"][place].numpy() for place in masks.sizes]
        auroc = pixel_auroc(maps, map(masks.read, masks.sizes))
        notes = [] if auroc is not None else ["There is no pixel AUROC, because the masks are the same all over."]
        summary = dataclasses.replace(summary, pixel_auroc=auroc, notes=[*summary.notes, *notes])

    overlays = overlays_for(detector, summary.threshold)
    places = highest_places(result, TOP_ROWS).tolist()
    levels = alarm_levels(calibration, result["score"], detector.alarm_rate, are_fitted_rows=are_fitted_rows)
    details = details_of(table, result, levels, listed_places(table, result, LISTED_IMAGES), explanations=None)
    return Findings(
        summary=summary,
        scores=result["score"].double().numpy(),
        flagged=result["anomaly"].numpy(),
        reasons={},
        top_rows=[_top_image(table, images[place], result, place, overlays) for place in places],
        row_map=None,
        roc_curve=roc_curve_of(table, result, summary),
        details=with_photographs(details, images, result["map"], overlays),
    )


def overlays_for(detector: LatentAnomalyDetector, threshold: float | None) -> Overlays:
    """Return the colour scale that all overlays of a run share."""
    fitted_scores = _inspection_of(detector).scorer.scores
    usual = float(fitted_scores.median())
    alarming = float(fitted_scores.max()) if threshold is None else threshold
    return Overlays(usual, alarming)


def _inspection_of(detector: LatentAnomalyDetector) -> Inspection:
    assert detector.inspection is not None
    return detector.inspection


def _top_image(table: Table, pixels: Tensor, result: Scores, place: int, overlays: Overlays) -> TopRow:
    picture = as_picture(pixels)
    picture.thumbnail(_THUMBNAIL)
    overlay = overlays.draw(picture, result["map"][place].numpy())
    row = top_row(table, result, place)
    return dataclasses.replace(row, image=np.asarray(picture) / _WHITE, overlay=np.asarray(overlay) / _WHITE)
