"""The compiled loop over the tiles. `a` numbers a block of rows, and `b` a block of columns."""

import functools
import math
from collections.abc import Callable

import numpy as np

from torch_mcde.reductions.backends.numba_simd.jit import compiled_as, inlined
from torch_mcde.reductions.backends.numba_simd.layout import (
    BLOCK,
    MICROTILE_ROWS,
    VECTOR_BYTES,
    Accumulators,
    Blocks,
    Tile,
    lanes_of,
    span_of,
)
from torch_mcde.reductions.backends.numba_simd.microtile import microtile
from torch_mcde.reductions.backends.numba_simd.pruning import Bounds, min_box_distance
from torch_mcde.reductions.backends.numba_simd.variant import Variant

TILES_PER_FLUSH = 128  # then the rows' totals move on to float64, before the rounding adds up


@functools.cache
def compile_sweep(variant: Variant) -> Callable[..., None]:
    """Return the loop for one variant. It adds the tiles of some blocks of rows to the totals."""
    # Numba compiles these as constants. They are also a part of its cache's key, so they must be plain values.
    encoded_variant = variant.encode()
    symmetric = variant.symmetric
    has_column_totals = variant.has_column_totals
    takes_maximum = variant.takes_maximum
    empty_total = variant.empty_total
    p = float(variant.kernel.metric.p)
    lanes = lanes_of(variant.dtype)
    span = span_of(variant.dtype)

    def sweep(
        row_blocks: np.ndarray,
        blocks: Blocks,
        bounds: Bounds,
        accumulators: Accumulators,
        row_totals: np.ndarray,  # (A, BLOCK, C)
        column_totals: np.ndarray,  # (B, C * BLOCK), each block laid out like `accumulators.columns`
    ) -> None:
        column_accumulators = accumulators.columns.reshape(-1)
        n_column_blocks = len(blocks.y)
        for a in row_blocks:
            height = min(BLOCK, blocks.n_rows - a * BLOCK)
            accumulators.rows[:] = empty_total
            pending_tiles = 0
            for b in range(a if symmetric else 0, n_column_blocks):
                if _is_within_reach(bounds, a, b, p, symmetric):
                    tile = _tile(blocks, accumulators, a, b)
                    for column in range(0, BLOCK, span):
                        for row in range(0, height, MICROTILE_ROWS):
                            microtile(encoded_variant, tile, row, column, b * BLOCK)  # type: ignore[call-arg]
                    pending_tiles += 1
                    if has_column_totals:
                        if not (symmetric and a == b):  # on the diagonal, the rows have had every pair
                            _add_to(column_totals[b], column_accumulators)
                        column_accumulators[:] = 0
                if pending_tiles == TILES_PER_FLUSH or b == n_column_blocks - 1:
                    _flush_rows(row_totals[a], accumulators.rows, height, lanes, takes_maximum)
                    accumulators.rows[:] = empty_total
                    pending_tiles = 0

    name = encoded_variant.replace(" ", "_")
    return compiled_as(f"{name}_{VECTOR_BYTES}", sweep)


@inlined
def _is_within_reach(bounds: Bounds, a: int, b: int, p: float, symmetric: bool) -> bool:
    if symmetric and a == b:
        return True
    reach = bounds.reach[a]
    if symmetric:  # the tile serves the rows of block b too
        reach = max(reach, bounds.reach[b])
    if reach == math.inf:
        return True
    return min_box_distance(bounds.row_boxes[a], bounds.column_boxes[b], p) <= reach


@inlined
def _tile(blocks: Blocks, accumulators: Accumulators, a: int, b: int) -> Tile:
    return Tile(
        x=blocks.x[a],
        y=blocks.y[b],
        row_fields=blocks.row_fields[a],
        column_fields=blocks.column_fields[b],
        skip=blocks.skip[a],
        skip_mask=blocks.skip_mask,
        row_accumulators=accumulators.rows,
        column_accumulators=accumulators.columns,
    )


@inlined
def _add_to(totals: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(values)):
        totals[index] += values[index]


@inlined
def _flush_rows(totals: np.ndarray, accumulators: np.ndarray, height: int, lanes: int, takes_maximum: bool) -> None:
    """Reduce the lanes of `(BLOCK, C, lanes)` accumulators into `(BLOCK, C)` totals."""
    for row in range(height):
        for channel in range(accumulators.shape[1]):
            total = totals[row, channel]
            for lane in range(lanes):
                if takes_maximum:
                    total = max(total, accumulators[row, channel, lane])
                else:
                    total += accumulators[row, channel, lane]
            totals[row, channel] = total
