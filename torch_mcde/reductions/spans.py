"""Gaussian sums between rows that each cover a span of time, without the pairs whose spans overlap.

A query may lack some of its values, and is then compared in the others alone. No back end takes either kind of mask,
so the pairs are done here, in tiles of plain products. Distances keep the rows' dtype, and the means are float32's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

_TILE_PAIRS = 2**17  # they stay in the cache
_FEWEST_TILE_ROWS = 64  # for a product to be quick
_LEAST_LOG_KERNEL = -60.0  # beside a largest kernel of 1; smaller ones would be denormal, which is slow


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


def means_apart(queries: Spanned, points: Spanned, bandwidth: float) -> Tensor:
    """Return `Σ_j K(x_i, y_j) y_j / Σ_j K(x_i, y_j)` over the points that do not overlap query i, as `(M, D)`.

    That is where the chain expects to be after one step. A query that overlaps every point gets NaN.

    Examples:
        >>> times = torch.arange(3.0)
        >>> points = Spanned(torch.tensor([[0.0], [1.0], [9.0]]), times, times)
        >>> means_apart(points, points, bandwidth=0.1).round().tolist()
        [[1.0], [0.0], [1.0]]
    """
    means = torch.empty_like(queries.rows)
    y = torch.nn.functional.pad(points.rows, (0, 1), value=1).float()  # the last column sums the kernels
    for rows, tile in _log_kernels(queries, points, bandwidth):
        kernels = tile.sub_(tile.amax(1, keepdim=True)).float().clamp_min_(_LEAST_LOG_KERNEL).exp_()
        sums = kernels @ y
        means[rows] = sums[:, :-1] / sums[:, -1:]
    return means


def nearest_apart(queries: Spanned, points: Spanned) -> Tensor:
    """Return the `(M,)` index of the nearest point that does not overlap each query."""
    nearest = torch.empty_like(queries.first, dtype=torch.int64)
    for rows, tile in _log_kernels(queries, points, bandwidth=1.0):
        nearest[rows] = tile.argmax(1)
    return nearest


def _log_kernels(queries: Spanned, points: Spanned, bandwidth: float) -> Iterator[tuple[slice, Tensor]]:
    """Yield some queries at a time with `-‖x - y‖² / 2h²`, up to a constant in each row, and -inf for an overlap."""
    y = points.rows / bandwidth**2
    half_squares = points.rows * y / 2
    half_norms = half_squares.sum(1)
    columns = torch.arange(len(y), device=y.device)
    overlaps_from = torch.searchsorted(points.last.contiguous(), queries.first.contiguous())[:, None]
    overlaps_until = torch.searchsorted(points.first.contiguous(), queries.last.contiguous(), right=True)[:, None]

    size = max(_TILE_PAIRS // len(y), _FEWEST_TILE_ROWS)
    for start in range(0, len(queries.rows), size):
        rows = slice(start, start + size)
        is_missing = queries.rows[rows].isnan()
        tile = torch.addmm(-half_norms, queries.rows[rows].masked_fill(is_missing, 0), y.T)
        if bool(is_missing.any()):
            tile.addmm_(is_missing.to(y.dtype), half_squares.T)

        near = slice(int(overlaps_from[rows].min()), int(overlaps_until[rows].max()))  # few, for queries in order
        overlaps = (overlaps_from[rows] <= columns[near]) & (columns[near] < overlaps_until[rows])
        tile[:, near].masked_fill_(overlaps, -math.inf)
        yield rows, tile
