"""The arrays that the compiled code reads and writes, and the way to them from the points' own order.

In the shapes, `A` counts the blocks of rows, `B` the blocks of columns, and `C` the channels: the outputs of one
point. A vector register holds `lanes` numbers. A microtile is `span = MICROTILE_VECTORS * lanes` columns wide, so
the columns' arrays are laid out span by span.
"""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from llvmlite import binding
from torch import Tensor

from torch_mcde.reductions.pairs import LOG_ZERO, NO_SKIP, Pairs, single_columns, skipped_rdist

BLOCK = 256  # points in a block: the unit of sorting, pruning and threading
CACHE_LINE_BYTES = 64

# A microtile's distances take half of the vector registers: 16 of AVX-512's 32, and otherwise 8 of 16.
HAS_AVX512 = bool(binding.get_host_cpu_features().get("avx512f"))
VECTOR_BYTES = 64 if HAS_AVX512 else 32
MICROTILE_VECTORS = 4 if HAS_AVX512 else 2
MICROTILE_ROWS = 4


class Field(enum.IntEnum):
    """The numbers that a point carries beside its coordinates."""

    LOG_WEIGHT = 0
    SHIFT = 1
    FACTOR = 2


# The points that fill up the last block add nothing to any total.
PADDING = {Field.LOG_WEIGHT: LOG_ZERO, Field.SHIFT: -LOG_ZERO, Field.FACTOR: 0.0}


class Blocks(NamedTuple):
    """The input of a pass."""

    n_rows: int  # without the padding
    x: np.ndarray  # (A, BLOCK, D)
    y: np.ndarray  # (B, BLOCK / span, D, span)
    row_fields: np.ndarray  # (A, len(Field), BLOCK)
    column_fields: np.ndarray  # (B, len(Field), BLOCK)
    skip: np.ndarray  # (A, BLOCK): the position of each row's skipped column
    skip_mask: np.ndarray  # (2 span + 1,): zeros, with the reduced distance of a skipped pair in the middle


class Accumulators(NamedTuple):
    """One thread's running totals for the tile at hand, in the points' dtype."""

    rows: np.ndarray  # (BLOCK, C, lanes)
    columns: np.ndarray  # (BLOCK / span, C, span)


class Tile(NamedTuple):
    """What a microtile sees: `Blocks` at one block of rows and one of columns, and the `Accumulators`."""

    x: np.ndarray
    y: np.ndarray
    row_fields: np.ndarray
    column_fields: np.ndarray
    skip: np.ndarray
    skip_mask: np.ndarray
    row_accumulators: np.ndarray
    column_accumulators: np.ndarray


@dataclass(frozen=True)
class BlockedPoints:
    """Points in a chosen order, cut into blocks. The last block is filled up with the last point."""

    order: np.ndarray  # (n,): the index of the point at each position
    index: np.ndarray  # (blocks, BLOCK): the same with the padding
    points: np.ndarray  # (blocks, BLOCK, D)

    @staticmethod
    def cut(points: np.ndarray, order: np.ndarray) -> "BlockedPoints":
        padding = order[-1:].repeat(-len(order) % BLOCK)
        index = np.concatenate([order, padding]).reshape(-1, BLOCK)
        return BlockedPoints(order, index, points.take(index, axis=0))

    @property
    def n_points(self) -> int:
        return len(self.order)

    @property
    def n_blocks(self) -> int:
        return len(self.index)

    def fields(self, values: dict[Field, Tensor | None]) -> np.ndarray:
        """Lay out a number for each point and field. A field that is not given is zero."""
        fields = aligned_zeros((self.n_blocks, len(Field), BLOCK), self.points.dtype)
        for field, value in values.items():
            if value is not None:
                fields[:, field] = value.numpy()[self.index]
        points_in_last_block = self.n_points - (self.n_blocks - 1) * BLOCK
        for field, padding in PADDING.items():
            fields[-1, field, points_in_last_block:] = padding
        return fields

    def restore_order(self, totals: np.ndarray) -> np.ndarray:
        """Turn `(blocks * BLOCK, C)` totals by position into `(n, C)` totals by point, in the points' dtype."""
        restored = np.empty((self.n_points, totals.shape[1]), self.points.dtype)
        restored[self.order] = totals[: self.n_points]
        return restored


def lanes_of(dtype: np.dtype) -> int:
    """Return the numbers in a vector register."""
    return VECTOR_BYTES // dtype.itemsize


def span_of(dtype: np.dtype) -> int:
    """Return the columns in a microtile."""
    return MICROTILE_VECTORS * lanes_of(dtype)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector lies across two."""
    size = math.prod(shape)
    memory = np.zeros(size + CACHE_LINE_BYTES // dtype.itemsize, dtype)
    start = -memory.ctypes.data % CACHE_LINE_BYTES // dtype.itemsize
    return memory[start : start + size].reshape(shape)


def make_blocks(
    pairs: Pairs, rows: BlockedPoints, columns: BlockedPoints, shift: Tensor | None, factor: Tensor | None
) -> Blocks:
    """Lay out the input of a pass. `shift` and `factor` have a number for each row."""
    if pairs.symmetric:
        row_fields = rows.fields({Field.LOG_WEIGHT: pairs.log_w, Field.SHIFT: shift, Field.FACTOR: factor})
        column_fields = row_fields
    else:
        row_fields = rows.fields({Field.SHIFT: shift, Field.FACTOR: factor})
        column_fields = columns.fields({Field.LOG_WEIGHT: pairs.log_w})

    dtype = columns.points.dtype
    span = span_of(dtype)
    skip_mask = aligned_zeros((2 * span + 1,), dtype)
    skip_mask[span] = skipped_rdist(pairs.y.dtype)
    return Blocks(
        n_rows=rows.n_points,
        x=rows.points,
        y=_by_spans(columns.points),
        row_fields=row_fields,
        column_fields=column_fields,
        skip=_skipped_positions(single_columns(pairs.skip, "The Numba back end"), rows, columns),
        skip_mask=skip_mask,
    )


def make_accumulators(channels: int, dtype: np.dtype) -> Accumulators:
    span = span_of(dtype)
    return Accumulators(
        rows=aligned_zeros((BLOCK, channels, lanes_of(dtype)), dtype),
        columns=aligned_zeros((BLOCK // span, channels, span), dtype),
    )


def from_spans(totals: np.ndarray, channels: int, dtype: np.dtype) -> np.ndarray:
    """Turn totals that are laid out like `Accumulators.columns`, block after block, into `(B * BLOCK, C)`."""
    by_spans = totals.reshape(-1, channels, span_of(dtype))
    return by_spans.swapaxes(1, 2).reshape(-1, channels)


def _by_spans(points: np.ndarray) -> np.ndarray:
    """Turn `(B, BLOCK, D)` points into `(B, BLOCK / span, D, span)`, so that a vector holds one coordinate."""
    n_blocks, _, dim = points.shape
    span = span_of(points.dtype)
    by_spans = aligned_zeros((n_blocks, BLOCK // span, dim, span), points.dtype)
    by_spans[:] = points.reshape(n_blocks, BLOCK // span, span, dim).swapaxes(2, 3)
    return by_spans


def _skipped_positions(skip: Tensor | None, rows: BlockedPoints, columns: BlockedPoints) -> np.ndarray:
    """Translate `skip` into the order of the blocks."""
    if skip is None:
        return np.full(rows.index.shape, NO_SKIP)
    position = np.full(columns.n_points + 1, NO_SKIP)  # NO_SKIP indexes the extra entry, and so stays as it is
    position[columns.order] = np.arange(columns.n_points)
    return position[skip.numpy()[rows.index]]
