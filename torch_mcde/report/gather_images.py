"""The `Findings` of images that went through a backbone, and their overlays."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_mcde.lightning.pipelines.patches import PatchOutcome
from torch_mcde.outliers import Scores
from torch_mcde.report.findings import TOP_ROWS, Findings, TopRow
from torch_mcde.report.gather import gather_findings, highest_places, top_row
from torch_mcde.report.gather_details import LISTED_IMAGES, details_of, listed_places
from torch_mcde.report.gather_pictures import with_photographs
from torch_mcde.report.overlays import Overlays, as_picture
from torch_mcde.report.pixel_auroc import pixel_auroc
from torch_mcde.tables import Table
from torch_mcde.tables.masks import Masks
from torch_mcde.tables.photographs import Photographs

_THUMBNAIL = (320, 320)
_WHITE = 255


def gather_image_findings(
    outcome: PatchOutcome, table: Table, images: Photographs | Tensor, masks: Masks | None, *, kind: str, source: str
) -> Findings:
    """Collect all that a report shows. The arguments are those of `gather_findings`, with the images and masks."""
    result = outcome.result
    overlays = overlays_for(outcome)
    details = details_of(outcome, table, listed_places(table, result, LISTED_IMAGES), explanations=None)
    details = with_photographs(details, images, result["map"], overlays)
    findings = gather_findings(outcome, table, details, kind=kind, source=source)
    summary = replace(findings.summary, row_shape=[], backbone=outcome.backbone, resolution=outcome.resolution)
    if masks is not None:
        maps = [result["map"][place].numpy() for place in masks.sizes]
        auroc = pixel_auroc(maps, map(masks.read, masks.sizes))
        notes = [] if auroc is not None else ["There is no pixel AUROC, because the masks are the same all over."]
        summary = replace(summary, pixel_auroc=auroc, notes=[*summary.notes, *notes])

    places = highest_places(result, TOP_ROWS).tolist()
    top_rows = [_top_image(table, images[place], result, place, overlays) for place in places]
    return replace(findings, summary=summary, top_rows=top_rows)


def overlays_for(outcome: PatchOutcome) -> Overlays:
    """Return the colour scale that all overlays of a run share."""
    threshold = outcome.ranking.threshold(outcome.alarm_rate)
    alarming = threshold if math.isfinite(threshold) else float(outcome.fitted_scores.max())
    return Overlays(float(outcome.fitted_scores.median()), alarming)


def _top_image(table: Table, pixels: Tensor, result: Scores, place: int, overlays: Overlays) -> TopRow:
    picture = as_picture(pixels)
    picture.thumbnail(_THUMBNAIL)
    overlay = overlays.draw(picture, result["map"][place].numpy())
    row = top_row(table, result, place)
    return replace(row, image=np.asarray(picture) / _WHITE, overlay=np.asarray(overlay) / _WHITE)
