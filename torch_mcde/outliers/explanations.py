"""Why a row is odd."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.categories import indicator_columns
from torch_mcde.core.preprocessing import SHARED_UNIT
from torch_mcde.density import FittedDensity
from torch_mcde.inputs import to_float64
from torch_mcde.outliers.classes import ClassName
from torch_mcde.outliers.columns import Column
from torch_mcde.outliers.scores.base import BrokenRelations

PEERS = 10  # the normal rows whose mean a row is compared with
WILD = 3.0  # deviations from that mean; a value beyond them explains a row, and every relation that it breaks


class Explanation(NamedTuple):
    """How a row differs from the mean of the ten normal rows nearest to it.

    Where no value is far from that mean, a column that breaks a relation is compared with what the rest of its row
    predicts, in standard errors.

    Attributes:
        columns: The oddest columns first, each as its name and its share of the squared difference, which is
            measured in standard deviations.
        expected: What those normal rows hold in these columns: their mean, or their commonest category.
        neighbors: The nearest normal rows, as indices of the fitted rows.
    """

    columns: list[tuple[str, float]]
    expected: list[float | str]
    neighbors: list[int]


class ClassExplanation(Explanation):
    """An `Explanation` from a scorer that was fitted with classes. It unpacks into the same three values.

    Attributes:
        nearest_class: The label of the class whose mean is nearest.
        neighbor_classes: The label of each of the `neighbors`.
    """

    nearest_class: ClassName
    neighbor_classes: list[ClassName]

    @staticmethod
    def of(why: Explanation, nearest_class: ClassName, neighbor_classes: list[ClassName]) -> "ClassExplanation":
        explanation = ClassExplanation(*why)
        explanation.nearest_class = nearest_class
        explanation.neighbor_classes = neighbor_classes
        return explanation

    def __repr__(self) -> str:
        classes = f"nearest_class={self.nearest_class!r}, neighbor_classes={self.neighbor_classes!r}"
        return f"{super().__repr__().removesuffix(')')}, {classes})"


class NormalPoints(NamedTuple):
    """The stored points that explanations compare a row with.

    Attributes:
        density: Holds the points, and says which are near.
        mask: True for the normal ones among them.
        row_numbers: Each point's index among the fitted rows.
    """

    density: FittedDensity
    mask: Tensor
    row_numbers: Tensor

    @property
    def rows(self) -> Tensor:
        return to_float64(self.density.points[self.mask])

    def nearest(self, x: Tensor, count: int) -> Tensor:
        """Return for ``(M, D)`` rows the indices of at most ``count`` of the `rows`, the nearest first."""
        chain = self.density.chain
        z, _ = self.density.coordinates.to_chain(self.density.place_unknown(x))
        return chain.reducer.nearest(z, chain.z[self.mask], min(count, int(self.mask.sum())))

    def expected(self, x: Tensor) -> Tensor:
        """Return for each row the mean of its `PEERS`."""
        return self.rows[self.nearest(x, PEERS)].mean(1)


def explain(
    normal: NormalPoints,
    x: Tensor,
    *,
    broken: BrokenRelations | None,
    lengths: Tensor,
    columns: Sequence[Column],
    named_columns: int,
    neighbors: int,
) -> list[Explanation]:
    """Compare ``(M, D)`` rows with the normal points.

    Args:
        normal: Those points.
        x: The rows to explain.
        broken: The relations that they break.
        lengths: ``(M, 1)`` or ``(M, D)``: what the rows were divided by. What is expected is scaled back by it.
        columns: The columns as the user knows them.
        named_columns: How many columns to name for each row.
        neighbors: How many neighbours to name.
    """
    normal_rows = normal.rows
    nearest = normal.nearest(x, max(PEERS, neighbors))
    expected = normal_rows[nearest[:, :PEERS]].mean(1)

    differences = normal.density.place_unknown(x) - expected
    deviations = differences / _column_units(normal.density, normal_rows)
    if broken is not None:
        is_blamed = (broken.residuals != 0) & (deviations.abs() <= WILD).all(1, keepdim=True)
        deviations = broken.residuals.where(is_blamed, deviations)
        expected = broken.predicted.where(is_blamed, expected)
    oddest = oddest_columns(deviations, expected * lengths, columns, named_columns)
    neighbor_rows = normal.row_numbers[normal.mask][nearest[:, :neighbors]].tolist()
    return [Explanation(*found, rows) for found, rows in zip(oddest, neighbor_rows, strict=True)]


def oddest_columns(
    differences: Tensor, expected: Tensor, columns: Sequence[Column], count: int
) -> list[tuple[list[tuple[str, float]], list[float | str]]]:
    """Return the first two fields of each row's `Explanation`, from ``(M, D)`` differences and expectations."""
    sizes = differences.abs().clamp_max(torch.finfo(differences.dtype).max)
    squares = (sizes / sizes.amax(1, keepdim=True)).square()  # scaled first, so that none overflows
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
    if density.options.preprocess in SHARED_UNIT:
        return scale
    units = normal_points.std(0, correction=0).maximum(1e-3 * scale)
    indicators = indicator_columns(density.coordinates.categories)
    units[indicators] = to_float64(scale[indicators])
    return units
