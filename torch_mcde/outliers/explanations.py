"""Why a row is odd."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_mcde.density import FittedDensity
from torch_mcde.inputs import to_float64

PEERS = 10  # the normal rows whose mean a row is compared with


class Explanation(NamedTuple):
    """How a row differs from the mean of the ten normal rows nearest to it.

    Attributes:
        columns: The oddest columns first, each as its name and its share of the squared difference, which is
            measured in standard deviations.
        expected: What those normal rows hold in these columns, on average.
        neighbors: The nearest normal rows, as indices of the fitted rows.
    """

    columns: list[tuple[str, float]]
    expected: list[float]
    neighbors: list[int]


def explain(
    density: FittedDensity,
    x: Tensor,
    *,
    normal: Tensor,
    row_numbers: Tensor,
    names: Sequence[str],
    columns: int,
    neighbors: int,
) -> list[Explanation]:
    """Compare ``(M, D)`` rows with the normal ones among the stored points.

    Args:
        density: Holds the points, and says which are near.
        x: The rows to explain.
        normal: The mask of the normal points.
        row_numbers: Each point's index among the fitted rows.
        names: Those of the columns.
        columns: How many columns to name for each row.
        neighbors: How many neighbours to name.
    """
    normal_points = to_float64(density.points[normal])
    z, _ = density.coordinates.to_chain(x)
    count = min(max(PEERS, neighbors), len(normal_points))
    nearest = density.chain.reducer.nearest(z, density.chain.z[normal], count)
    expected = normal_points[nearest[:, :PEERS]].mean(1)

    squares = ((x - expected) / _column_units(density, normal_points)).square()
    shares = (squares / squares.sum(1, keepdim=True)).nan_to_num(0.0)
    top_shares, top_columns = shares.topk(min(columns, x.shape[1]))

    top_names = [[names[column] for column in row] for row in top_columns.tolist()]
    top_expected = expected.gather(1, top_columns).tolist()
    neighbor_rows = row_numbers[normal][nearest[:, :neighbors]].tolist()
    return [
        Explanation(list(zip(top_names[row], row_shares, strict=True)), top_expected[row], neighbor_rows[row])
        for row, row_shares in enumerate(top_shares.tolist())
    ]


def _column_units(density: FittedDensity, normal_points: Tensor) -> Tensor:
    """Return the difference that counts as one in each column."""
    scale = density.coordinates.scale
    if density.options.preprocess == "shrunk":  # the columns share a unit
        return scale
    return normal_points.std(0, correction=0).maximum(1e-3 * scale)
