"""Why a row is odd."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.categories import indicator_columns
from torch_mcde.density import FittedDensity
from torch_mcde.inputs import to_float64
from torch_mcde.outliers.columns import Column

PEERS = 10  # the normal rows whose mean a row is compared with


class Explanation(NamedTuple):
    """How a row differs from the mean of the ten normal rows nearest to it.

    Attributes:
        columns: The oddest columns first, each as its name and its share of the squared difference, which is
            measured in standard deviations.
        expected: What those normal rows hold in these columns: their mean, or their commonest category.
        neighbors: The nearest normal rows, as indices of the fitted rows.
    """

    columns: list[tuple[str, float]]
    expected: list[float | str]
    neighbors: list[int]


def explain(
    density: FittedDensity,
    x: Tensor,
    *,
    normal: Tensor,
    row_numbers: Tensor,
    columns: Sequence[Column],
    named_columns: int,
    neighbors: int,
) -> list[Explanation]:
    """Compare ``(M, D)`` rows with the normal ones among the stored points.

    Args:
        density: Holds the points, and says which are near.
        x: The rows to explain.
        normal: The mask of the normal points.
        row_numbers: Each point's index among the fitted rows.
        columns: The columns as the user knows them.
        named_columns: How many columns to name for each row.
        neighbors: How many neighbours to name.
    """
    x = density.place_unknown(x)
    normal_points = to_float64(density.points[normal])
    z, _ = density.coordinates.to_chain(x)
    count = min(max(PEERS, neighbors), len(normal_points))
    nearest = density.chain.reducer.nearest(z, density.chain.z[normal], count)
    expected = normal_points[nearest[:, :PEERS]].mean(1)

    squares = ((x - expected) / _column_units(density, normal_points)).square()
    neighbor_rows = row_numbers[normal][nearest[:, :neighbors]].tolist()
    oddest = oddest_columns(squares, expected, columns, named_columns)
    return [Explanation(*found, rows) for found, rows in zip(oddest, neighbor_rows, strict=True)]


def oddest_columns(
    squares: Tensor, expected: Tensor, columns: Sequence[Column], count: int
) -> list[tuple[list[tuple[str, float]], list[float | str]]]:
    """Return the first two fields of each row's `Explanation`, from ``(M, D)`` squared differences and expectations."""
    totals = torch.stack([squares[:, column.start : column.stop].sum(1) for column in columns], 1)
    shares = (totals / totals.sum(1, keepdim=True)).nan_to_num(0.0)
    top = shares.topk(min(count, len(columns)))

    found = []
    for places, row_shares, row_expected in zip(top.indices.tolist(), top.values.tolist(), expected.cpu(), strict=True):
        named = [columns[place] for place in places]
        names_and_shares = [(column.name, share) for column, share in zip(named, row_shares, strict=True)]
        found.append((names_and_shares, [column.value_in(row_expected) for column in named]))
    return found


def _column_units(density: FittedDensity, normal_points: Tensor) -> Tensor:
    """Return the difference that counts as one in each column."""
    scale = density.coordinates.scale
    if density.options.preprocess == "shrunk":  # the columns share a unit
        return scale
    units = normal_points.std(0, correction=0).maximum(1e-3 * scale)
    indicators = indicator_columns(density.coordinates.categories)
    units[indicators] = to_float64(scale[indicators])
    return units
