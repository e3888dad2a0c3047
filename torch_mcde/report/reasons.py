"""Why the highest rows of a table are odd, in the user's own names and units."""

import torch
from torch import Tensor, nn

from torch_mcde.encoders import Autoencoder
from torch_mcde.encoders.encoding import encode, residuals, without_residuals
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.columns import Column, columns_of
from torch_mcde.outliers.explanations import Explanation, oddest_columns
from torch_mcde.tables import Table
from torch_mcde.tables.schema import FeatureColumn, feature_columns

_NAMED_COLUMNS = 3
_MIN_SHARE = 0.05  # for any column but the oddest to be named


@torch.no_grad()
def reasons_for(detector: LatentAnomalyDetector, table: Table, places: list[int]) -> dict[int, str]:
    """Return a reason for each of the table's rows at these places, or none where the columns cannot be named."""
    if table.schema is None or "image" in table.schema:
        return {}
    x = table.values[places].to(detector.device)
    if isinstance(detector.encoder, Autoencoder):
        explanations = _by_decoding(detector.encoder, detector.scorer, x, columns_of(table.schema))
    elif isinstance(detector.encoder, nn.Identity):
        explanations = detector.scorer.explain_columns(x, columns_of(table.schema), _NAMED_COLUMNS, neighbors=0)
    else:  # nothing leads from a frozen encoder's latents back to the columns
        return {}

    columns = {column.name: column for column in feature_columns(table.schema)}
    return {place: _phrase(why, columns, table, place) for place, why in zip(places, explanations, strict=True)}


def _by_decoding(
    autoencoder: Autoencoder, scorer: OutlierScorer, x: Tensor, columns: list[Column]
) -> list[Explanation]:
    """Compare each row with what the latents of its normal neighbours decode to.

    Its own latents would not do: an autoencoder learns to reconstruct the anomalies that it trains on.
    """
    latents = scorer.expected_rows(encode(autoencoder, x)["latent"])
    differences = residuals(autoencoder, x, latents)
    expected = without_residuals(autoencoder, x, differences)
    oddest = oddest_columns(differences.square(), expected, columns, _NAMED_COLUMNS)
    return [Explanation(shares, values, neighbors=[]) for shares, values in oddest]


def _phrase(why: Explanation, columns: dict[str, FeatureColumn], table: Table, place: int) -> str:
    """Return a text such as `pressure: 9.1, expected 5.03 (92%); site: north, expected south (8%)`."""
    parts: list[str] = []
    for (name, share), expected in zip(why.columns, why.expected, strict=True):
        if parts and share < _MIN_SHARE:
            break
        column = columns[name]
        own = _own_value(column, table, place)
        usual = expected if isinstance(expected, str) else column.show(expected)
        if own == usual:  # as for a rare category, among the few normal rows that share it
            parts.append(f"{name}: {own} ({share:.0%})")
        else:
            parts.append(f"{name}: {own}, expected {usual} ({share:.0%})")
    return "; ".join(parts)


def _own_value(column: FeatureColumn, table: Table, place: int) -> str:
    unknown = table.unknown_cells.get(column.name, {})
    if place in unknown:
        return unknown[place]
    values = table.values[place, column.start : column.stop]
    if column.categories is None:
        return column.show(float(values))
    return column.categories[int(values.argmax())]
