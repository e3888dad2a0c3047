"""The `Findings` of rows: their reasons, their pictures if they are small images, and their map."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mcde.lightning.pipelines.explaining import Explainer
from torch_mcde.lightning.pipelines.rows import RowOutcome
from torch_mcde.outliers import Scores
from torch_mcde.outliers.columns import Column, columns_of
from torch_mcde.outliers.explanations import Explanation
from torch_mcde.report.details import Details
from torch_mcde.report.findings import TOP_ROWS, Findings, RowMap, TopRow
from torch_mcde.report.gather import explained_places, gather_findings, highest_places, top_row
from torch_mcde.report.gather_details import LISTED_COLUMNS, LISTED_ROWS, details_of, listed_count, listed_places
from torch_mcde.report.gather_pictures import in_unit_range, with_images
from torch_mcde.report.reasons import NAMED_COLUMNS, phrases
from torch_mcde.tables import Table

_SAMPLED_ROWS = 4000  # on the map
_MAX_MAPPED_FLAGS = 1000  # the highest flagged rows, which it shows besides
_MAP_BATCH_SIZE = 256
_PCA_RANK = 6  # a randomised PCA finds two components well only if it looks for a few more


@torch.no_grad()
def gather_row_findings(outcome: RowOutcome, table: Table, *, kind: str, source: str) -> Findings:
    """Collect all that a report shows. The arguments are those of `gather_findings`."""
    explainer, result = outcome.explainer, outcome.result
    reasons = _reasons(explainer, table, explained_places(result))
    return replace(
        gather_findings(outcome, table, _details(outcome, table), kind=kind, source=source),
        reasons=reasons,
        top_rows=_top_rows(explainer, table, result, reasons),
        row_map=_row_map(explainer, table, result),
    )


def _reasons(explainer: Explainer, table: Table, places: list[int]) -> dict[int, str]:
    columns = _nameable_columns(explainer, table)
    if not columns:
        return {}
    return phrases(table, places, explainer.explain(table.values[places], columns, NAMED_COLUMNS))


def _nameable_columns(explainer: Explainer, table: Table) -> list[Column]:
    if table.schema is None or "image" in table.schema or not explainer.can_name_columns:
        return []
    return columns_of(table.schema)


# The top rows


def _top_rows(explainer: Explainer, table: Table, result: Scores, reasons: dict[int, str]) -> list[TopRow]:
    places = highest_places(result, TOP_ROWS).tolist()
    rows = [replace(top_row(table, result, place), reason=reasons.get(place)) for place in places]
    if table.values.ndim != 4:
        return rows
    x = table.values[places]
    errors = explainer.error_maps(x)
    return [
        replace(row, image=image, error_map=None if errors is None else errors[rank])
        for rank, (row, image) in enumerate(zip(rows, _viewable_images(x), strict=True))
    ]


def _viewable_images(x: Tensor) -> np.ndarray:
    """Scale `(N, C, H, W)` images into [0, 1] together. Three channels are colours, and any others make grey."""
    images = in_unit_range(x)
    if images.shape[1] == 3:
        return images.permute(0, 2, 3, 1).numpy()
    return images.mean(1).numpy()


# The details


def _details(outcome: RowOutcome, table: Table) -> Details:
    explainer = outcome.explainer
    places = listed_places(table, outcome.result, listed_count(table))
    explanations = explainer.explain(table.values[places], _nameable_columns(explainer, table), LISTED_COLUMNS)
    stored = None
    if not outcome.are_fitted_rows:
        explanations, stored = _among_stored_rows(explainer, table, explanations)
    details = details_of(outcome, table, places, explanations, stored)
    if table.values.ndim == 4:
        return with_images(details, table.values, explainer.error_maps(table.values[places]))
    return details


def _among_stored_rows(
    explainer: Explainer, table: Table, explanations: list[Explanation]
) -> tuple[list[Explanation], Table | None]:
    """Return the rows that a saved run stores, with the neighbours as places in them. Latents make no neighbours."""
    stored = explainer.stored_rows()
    if stored is None or not explanations[0].columns:
        return [Explanation(why.columns, why.expected, neighbors=[]) for why in explanations], None
    indices, values = stored
    place_of = {row: place for place, row in enumerate(indices)}
    renumbered = [
        Explanation(why.columns, why.expected, [place_of[row] for row in why.neighbors]) for why in explanations
    ]
    return renumbered, replace(table, values=values, labels=None, rows=[], ids={}, unknown_cells={}, unrounded={})


# The map


def _row_map(explainer: Explainer, table: Table, result: Scores) -> RowMap:
    shuffled = torch.randperm(len(table.values), generator=torch.Generator().manual_seed(0))
    highest = min(max(int(result["anomaly"].sum()), LISTED_ROWS), _MAX_MAPPED_FLAGS)
    places = torch.cat([shuffled[:_SAMPLED_ROWS], highest_places(result, highest)]).unique()
    batches = table.values[places].split(_MAP_BATCH_SIZE)
    latents = torch.cat([explainer.encode(x).cpu() for x in batches]).double()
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
        shows_latents=explainer.has_latents,
    )


def _two_principal_components(z: Tensor) -> Tensor:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        _, _, directions = torch.pca_lowrank(z, q=min(_PCA_RANK, *z.shape))
    second = min(1, len(z) - 1)  # a single row has only one direction
    return z @ directions[:, [0, second]]
