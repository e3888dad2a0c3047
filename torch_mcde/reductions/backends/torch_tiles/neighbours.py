"""Nearest neighbours by brute force, a few whole rows at a time."""

import math

import torch
from torch import Tensor

from torch_mcde.kernels import Metric
from torch_mcde.reductions.backends.torch_tiles.distances import rdist_by_differences
from torch_mcde.reductions.backends.torch_tiles.tiles import fill_columns
from torch_mcde.reductions.pairs import Skip, known_of
from torch_mcde.reductions.products import SQUARED_DISTANCES, GaussianProduct

MIN_RELATIVE_RDIST = 1e-9  # a neighbour this near, relative to |x|², is lost in the product's rounding

# A step takes about this many pairs, within these numbers of rows.
NEAREST_PAIRS = 2**20
NEAREST_MIN_ROWS = 16
NEAREST_MAX_ROWS = 512


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Skip) -> Tensor:
    by_product = metric.is_euclidean and x.dtype == torch.float64
    indices, last_rdist = _brute_force_neighbours(x, y, k, metric, skip, by_product)
    if by_product:  # take differences where the product has cancelled
        square_norms = x.square().sum(1)
        cancelled = last_rdist + square_norms < MIN_RELATIVE_RDIST * square_norms
        rows = cancelled.nonzero()[:, 0]
        rows_skip = None if skip is None else skip[rows]
        indices[rows], _ = _brute_force_neighbours(x[rows], y, k, metric, rows_skip, by_product=False)
    return indices


def _brute_force_neighbours(
    x: Tensor, y: Tensor, k: int, metric: Metric, skip: Skip, by_product: bool
) -> tuple[Tensor, Tensor]:
    """Return the `(M, k)` neighbours, and the reduced distance to the last of them.

    The product leaves `|x|²` out of that distance, since it does not change a row's order.
    """
    indices = torch.empty(len(x), k, dtype=torch.int64, device=x.device)
    last_rdist = x.new_empty(len(x))
    product = GaussianProduct.of(x, y, SQUARED_DISTANCES, known_of(skip)) if by_product else None
    height = max(NEAREST_MIN_ROWS, min(NEAREST_MAX_ROWS, NEAREST_PAIRS // len(y)))
    for start in range(0, len(x), height):
        rows = slice(start, start + height)
        if product is None:
            rdist = rdist_by_differences(x[rows], y, metric, known_of(skip, rows))
        else:
            rdist = product.part(rows).relative()
        if skip is not None:
            fill_columns(rdist, skip[rows], 0, math.inf)
        smallest, indices[rows] = _smallest(rdist, k)
        last_rdist[rows] = smallest[:, -1]
    return indices, last_rdist


def _smallest(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the `k` smallest values of each row, in order, and their columns."""
    if k == 1:
        return values.min(1, keepdim=True)
    return values.topk(k, largest=False)
