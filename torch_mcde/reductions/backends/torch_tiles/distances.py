"""The reduced distances of a tile.

Euclidean ones come from the product `|x|² + |y|² - 2 x·y` where that pays. It is quick, but its error is a few
roundings of `|x|²`, however near the two points are. The Gaussian kernel bears that near the origin. The exponential
one takes a square root, which magnifies the error of near pairs, so in float32 those are mended.

All other distances come from the differences `x - y`.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_mcde.inputs import has_float64
from torch_mcde.kernels import Metric, RadialKernel
from torch_mcde.reductions.backends.torch_tiles.tiles import Tile, fill_skipped, tiles
from torch_mcde.reductions.dense import MAX_DIM_OF_DIFFERENCES
from torch_mcde.reductions.pairs import Pairs, known_of, skipped_rdist
from torch_mcde.reductions.products import SQUARED_DISTANCES, GaussianProduct

MAX_FLOAT64_SQUARE_NORM = 1e7

# A float32 product gives d with an error of about 1e-7 |x|² / d. A pair is near if that is above 2e-5.
NEAR_DISTANCE_PER_SQUARE_NORM = 0.005
# But the limit stays within these multiples of |x|.
MIN_NEAR_RATIO = 0.05  # a gradient needs d to a small relative error too
MAX_NEAR_RATIO = 0.35  # beyond this, the rounding of x itself does about as much harm
MAX_NEAR_SHARE = 1 / 32  # with more near pairs in a tile, a product in float64 is quicker than mending them
GATHERED_NUMBERS = 2**20  # the size of the differences of near pairs that are held at once

# `torch.cdist` is slow for each pair, and a loop over the axes is slow to start.
AXIS_LOOP_MIN_SIDE = 16
AXIS_LOOP_MIN_PAIRS = 2**15


def is_euclidean_gaussian(kernel: RadialKernel) -> bool:
    return kernel.kernel_name == "gaussian" and kernel.metric.is_euclidean


def is_wide_euclidean(pairs: Pairs) -> bool:
    return pairs.kernel.metric.is_euclidean and pairs.x.shape[1] > MAX_DIM_OF_DIFFERENCES


def uses_product(pairs: Pairs) -> bool:
    """Say whether the distances of these pairs come from the product."""
    if not (is_euclidean_gaussian(pairs.kernel) or is_wide_euclidean(pairs)):
        return False
    if needs_mending(pairs) and known_of(pairs.skip) is not None:
        return False
    if pairs.x.dtype == torch.float32:
        return pairs.kernel.has_tails  # a compact kernel magnifies the error at the edge of its support
    # Little cancels if either side is near the origin.
    return any(float(side.square().sum(1).max()) < MAX_FLOAT64_SQUARE_NORM for side in (pairs.x, pairs.y))


def needs_mending(pairs: Pairs) -> bool:
    """Say whether a product is too coarse for the near ones among these pairs."""
    return pairs.x.dtype == torch.float32 and not is_euclidean_gaussian(pairs.kernel)


def tiles_with_distances(pairs: Pairs) -> Iterator[tuple[Tile, Tensor]]:
    """Yield each tile with its reduced distances, the skipped pairs put far away. The caller may overwrite them."""
    if not uses_product(pairs):
        return ((tile, _tile_by_differences(pairs, tile)) for tile in tiles(pairs))
    if needs_mending(pairs):
        return _tiles_by_mended_product(pairs)
    product = GaussianProduct.of(pairs.x, pairs.y, SQUARED_DISTANCES, known_of(pairs.skip))
    return ((tile, _tile_by_product(product, pairs, tile)) for tile in tiles(pairs))


def rdist_by_differences(x: Tensor, y: Tensor, metric: Metric, known: Tensor | None = None) -> Tensor:
    """Return the `(M, N)` reduced distances, in which nothing cancels."""
    is_small = min(len(x), len(y)) < AXIS_LOOP_MIN_SIDE or len(x) * len(y) < AXIS_LOOP_MIN_PAIRS
    if is_small and known is None:
        distance = torch.cdist(x, y, metric.p, compute_mode="donot_use_mm_for_euclid_dist")
        return distance.square_() if metric.power == 2 else distance

    rdist = x.new_zeros(len(x), len(y))
    difference = torch.empty_like(rdist)
    for axis, (x_axis, y_axis) in enumerate(zip(x.T[:, :, None], y.T.contiguous(), strict=True)):
        torch.sub(x_axis, y_axis, out=difference)
        if known is not None:
            difference.mul_(known[:, axis, None])
        if metric.p == 2:
            rdist.addcmul_(difference, difference)
        elif metric.p == 1:
            rdist.add_(difference.abs_())
        else:
            torch.maximum(rdist, difference.abs_(), out=rdist)
    return rdist


def near_pairs(rdist: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows and the columns of a tile's pairs that lie below their row's limit."""
    affected_rows = (rdist.amin(1) < limits).nonzero()[:, 0]
    is_near = rdist[affected_rows] < limits[affected_rows, None]
    rows, columns = is_near.nonzero(as_tuple=True)
    return affected_rows[rows], columns


def in_batches(rows: Tensor, columns: Tensor, dim: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Cut a list of pairs into parts whose differences take little memory."""
    size = max(1, GATHERED_NUMBERS // dim)
    for start in range(0, len(rows), size):
        yield rows[start : start + size], columns[start : start + size]


def _tile_by_differences(pairs: Pairs, tile: Tile) -> Tensor:
    known = known_of(pairs.skip, tile.rows)
    rdist = rdist_by_differences(pairs.x[tile.rows], pairs.y[tile.columns], pairs.kernel.metric, known)
    return _without_skipped(rdist, pairs, tile)


def _tiles_by_mended_product(pairs: Pairs) -> Iterator[tuple[Tile, Tensor]]:
    product = GaussianProduct.of(pairs.x, pairs.y, SQUARED_DISTANCES)
    square_norms = product.x_terms
    near_ratio = (NEAR_DISTANCE_PER_SQUARE_NORM * square_norms.sqrt()).clamp(MIN_NEAR_RATIO, MAX_NEAR_RATIO)
    near_rdist = near_ratio.square() * square_norms

    crowded_rows = None  # rows with many near pairs in one tile are likely to have as many in the next
    for tile in tiles(pairs):
        if tile.rows != crowded_rows:
            rdist = _tile_by_product(product, pairs, tile)
            rows, columns = near_pairs(rdist, near_rdist[tile.rows])
            if len(rows) <= MAX_NEAR_SHARE * rdist.numel():
                _mend(rdist, pairs.x[tile.rows], pairs.y[tile.columns], rows, columns)
                yield tile, rdist
                continue
            crowded_rows = tile.rows
        yield tile, _crowded_tile(pairs, tile)


def _mend(rdist: Tensor, x: Tensor, y: Tensor, near_rows: Tensor, near_columns: Tensor) -> None:
    for rows, columns in in_batches(near_rows, near_columns, x.shape[1]):
        difference = x.index_select(0, rows).sub_(y.index_select(0, columns))
        rdist[rows, columns] = difference.square_().sum(1)


def _crowded_tile(pairs: Pairs, tile: Tile) -> Tensor:
    if not has_float64(pairs.x.device):
        return _tile_by_differences(pairs, tile)
    product = GaussianProduct.of(pairs.x[tile.rows].double(), pairs.y[tile.columns].double(), SQUARED_DISTANCES)
    return _without_skipped(product.matrix().clamp_min_(0).float(), pairs, tile)


def _tile_by_product(product: GaussianProduct, pairs: Pairs, tile: Tile) -> Tensor:
    return _without_skipped(product.part(tile.rows, tile.columns).matrix().clamp_min_(0), pairs, tile)


def _without_skipped(rdist: Tensor, pairs: Pairs, tile: Tile) -> Tensor:
    fill_skipped(rdist, pairs, tile, skipped_rdist(rdist.dtype))
    return rdist
