"""Gaussian sums between rows that each cover a span of time, without the pairs whose spans overlap.

A query may lack some of its values, and is then compared in the others alone. No back end takes either kind of mask,
so the pairs are done here, in tiles of plain products.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

_TILE_PAIRS = 2**18  # they stay in the cache


@dataclass(frozen=True)
class Spanned:
    """Rows with their spans.

    Attributes:
        rows: `(N, D)`. Queries may hold NaN.
        first: `(N,)`, the time at which each begins.
        last: `(N,)`, the time at which each ends. For stored points, neither of the two ever falls.
    """

    rows: Tensor
    first: Tensor
    last: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Tensor | slice) -> "Spanned":
        return Spanned(self.rows[index], self.first[index], self.last[index])


def means_apart(queries: Spanned, points: Spanned, bandwidth: float) -> Tensor:
    """Return `Σ_j K(x_i, y_j) y_j / Σ_j K(x_i, y_j)` over the points that do not overlap query i, as `(M, D)`.

    That is where the chain expects to be after one step. A query that overlaps every point gets NaN.

    Examples:
        >>> times = torch.arange(3.0)
        >>> points = Spanned(torch.tensor([[0.0], [1.0], [9.0]]), times, times)
        >>> means_apart(points, points, bandwidth=0.1).tolist()
        [[1.0], [0.0], [1.0]]
    """
    return torch.cat([tile.softmax(1) @ points.rows for tile in _log_kernels(queries, points, bandwidth)])


def nearest_apart(queries: Spanned, points: Spanned) -> Tensor:
    """Return the `(M,)` index of the nearest point that does not overlap each query."""
    return torch.cat([tile.argmax(1) for tile in _log_kernels(queries, points, bandwidth=1.0)])


def _log_kernels(queries: Spanned, points: Spanned, bandwidth: float) -> Iterator[Tensor]:
    """Yield `-‖x - y‖² / 2h²` for some queries at a time, up to a constant in each row, and -inf for an overlap."""
    y = points.rows / bandwidth**2
    half_squares = points.rows * y / 2
    half_norms = half_squares.sum(1)
    overlaps_from = torch.searchsorted(points.last.contiguous(), queries.first.contiguous())
    overlaps_until = torch.searchsorted(points.first.contiguous(), queries.last.contiguous(), right=True)

    size = max(1, _TILE_PAIRS // len(points))
    for x, begins, ends in zip(
        *(part.split(size) for part in (queries.rows, overlaps_from, overlaps_until)), strict=True
    ):
        is_missing = x.isnan()
        tile = torch.addmm(-half_norms, x.masked_fill(is_missing, 0), y.T)
        if bool(is_missing.any()):
            tile.addmm_(is_missing.to(x.dtype), half_squares.T)

        near = slice(int(begins.min()), int(ends.max()))  # few, since the queries too come in the order of time
        columns = torch.arange(len(points), device=x.device)[near]
        tile[:, near].masked_fill_((begins[:, None] <= columns) & (columns < ends[:, None]), -math.inf)
        yield tile
