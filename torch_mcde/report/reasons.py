"""Why the highest rows of a table are odd, in the user's own names and units, and where images are."""

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcde.encoders import Autoencoder
from torch_mcde.encoders.encoding import encode, residuals, without_residuals
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.columns import Column, columns_of
from torch_mcde.outliers.explanations import PEERS, Explanation, oddest_columns
from torch_mcde.tables import Table
from torch_mcde.tables.schema import FeatureColumn, feature_columns

_NAMED_COLUMNS = 3
_MIN_SHARE = 0.05  # for any column but the oddest to be named
_IMAGE_BATCH_SIZE = 16


def reasons_for(detector: LatentAnomalyDetector, table: Table, places: list[int]) -> dict[int, str]:
    """Return a reason for each of the table's rows at these places, or none where the columns cannot be named."""
    if table.schema is None or not _nameable_columns(detector, table):
        return {}
    return phrases(table, places, explanations_for(detector, table, places, _NAMED_COLUMNS))


def phrases(table: Table, places: list[int], explanations: list[Explanation]) -> dict[int, str]:
    """Word the explanations of the table's rows at these places."""
    assert table.schema is not None
    columns = {column.name: column for column in feature_columns(table.schema)}
    return {place: _phrase(why, columns, table, place) for place, why in zip(places, explanations, strict=True)}


@torch.no_grad()
def explanations_for(detector: LatentAnomalyDetector, table: Table, places: list[int], count: int) -> list[Explanation]:
    """Return the nearest normal rows of the table's rows at these places, and `count` columns if they can be named."""
    x = table.values[places].to(detector.device)
    columns = _nameable_columns(detector, table)
    if not columns:
        return [Explanation([], [], neighbors) for neighbors in _neighbors(detector.scorer, detector.encode(x))]
    if isinstance(detector.encoder, Autoencoder):
        return _by_decoding(detector.encoder, detector.scorer, x, columns, count)
    return detector.scorer.explain_columns(x, columns, count, neighbors=PEERS)


def _nameable_columns(detector: LatentAnomalyDetector, table: Table) -> list[Column]:
    if table.schema is None or "image" in table.schema:
        return []
    if not isinstance(detector.encoder, Autoencoder | nn.Identity):
        return []  # nothing leads from a frozen encoder's latents back to the columns
    return columns_of(table.schema)


def _by_decoding(
    autoencoder: Autoencoder, scorer: OutlierScorer, x: Tensor, columns: list[Column], count: int
) -> list[Explanation]:
    """Compare each row with what the latents of its normal neighbours decode to.

    Its own latents would not do: an autoencoder learns to reconstruct the anomalies that it trains on.
    """
    latents = encode(autoencoder, x)["latent"]
    differences = residuals(autoencoder, x, scorer.expected_rows(latents))
    expected = without_residuals(autoencoder, x, differences)
    oddest = oddest_columns(differences, expected, columns, count)
    return [Explanation(*found, rows) for found, rows in zip(oddest, _neighbors(scorer, latents), strict=True)]


@torch.no_grad()
def error_maps_for(detector: LatentAnomalyDetector, images: Tensor) -> np.ndarray | None:
    """Return `(N, H, W)`, how far each image is from what its normal neighbours decode to, if there is a decoder.

    As in `_by_decoding`, its own reconstruction would hold a defect that the autoencoder has trained on.
    """
    autoencoder = detector.encoder
    if not isinstance(autoencoder, Autoencoder):
        return None
    maps = []
    for batch in images.split(_IMAGE_BATCH_SIZE):
        x = batch.to(detector.device)
        expected_latents = detector.scorer.expected_rows(encode(autoencoder, x)["latent"])
        maps.append(residuals(autoencoder, x, expected_latents).abs().mean(1).cpu())
    return torch.cat(maps).numpy()


def _neighbors(scorer: OutlierScorer, latents: Tensor) -> list[list[int]]:
    whole_row = [Column("latents", 0, latents.shape[1])]
    return [why.neighbors for why in scorer.explain_columns(latents, whole_row, 1, neighbors=PEERS)]


def _phrase(why: Explanation, columns: dict[str, FeatureColumn], table: Table, place: int) -> str:
    """Return a text such as `pressure: 9.1, expected 5.03 (92%); site: north, expected south (8%)`."""
    values = table.values[place].numpy()
    parts: list[str] = []
    for (name, share), expected in zip(why.columns, why.expected, strict=True):
        if len(parts) == _NAMED_COLUMNS or (parts and share < _MIN_SHARE):
            break
        own = own_value(columns[name], table, place, values)
        usual = expected_value(columns[name], expected)
        if own == usual:  # as for a rare category, among the few normal rows that share it
            parts.append(f"{name}: {own} ({share:.0%})")
        else:
            parts.append(f"{name}: {own}, expected {usual} ({share:.0%})")
    return "; ".join(parts)


def own_value(column: FeatureColumn, table: Table, place: int, values: np.ndarray) -> str:
    """Write what a column holds in the table's row at this place, whose `values` are given."""
    unknown = table.unknown_cells.get(column.name, {})
    if place in unknown:
        return unknown[place]
    if column.categories is None:
        return column.show(float(values[column.start]))
    return column.categories[int(values[column.start : column.stop].argmax())]


def expected_value(column: FeatureColumn, expected: float | str) -> str:
    """Write what an explanation expects in a column."""
    return expected if isinstance(expected, str) else column.show(expected)
