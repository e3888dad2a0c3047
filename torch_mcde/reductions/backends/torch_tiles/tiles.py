"""Cutting the matrix of pairs into tiles."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.reductions.pairs import Mask, Pairs

CPU_TILE_SIDE = 512  # a tile stays in the cache
GPU_TILE_SIDE = 4096


class Tile(NamedTuple):
    """A rectangle of pairs."""

    rows: slice
    columns: slice
    mirrored: bool  # it also stands for its mirror image across the diagonal


def tiles(pairs: Pairs) -> Iterator[Tile]:
    """Yield this process's tiles. For symmetric pairs, those are on and above the diagonal."""
    side = CPU_TILE_SIDE if pairs.x.device.type == "cpu" else GPU_TILE_SIDE
    width = side
    if not pairs.symmetric:  # with few rows, wider tiles keep the area
        width = side * side // min(side, len(pairs.x))
    for top in range(0, len(pairs.x), side)[pairs.share]:
        first_column = top if pairs.symmetric else 0
        for left in range(first_column, len(pairs.y), width):
            yield Tile(slice(top, top + side), slice(left, left + width), mirrored=pairs.symmetric and top != left)


def fill_skipped(values: Tensor, pairs: Pairs, tile: Tile, fill: float) -> None:
    """Write `fill` into a tile's values wherever a row skips a column."""
    if pairs.symmetric:
        if tile.rows == tile.columns:
            values.fill_diagonal_(fill)
    elif pairs.skip is not None:
        fill_columns(values, pairs.skip[tile.rows], tile.columns.start, fill)


def fill_columns(values: Tensor, skip: Tensor | Mask, first_column: int, fill: float) -> None:
    """Do the same for the `skip` of just these rows, and values that begin at `first_column`."""
    width = values.shape[1]
    if isinstance(skip, Mask):  # rows that follow each other skip a narrow band, as a rule
        left = max(int(skip.start.min()) - first_column, 0)
        right = min(int(skip.stop.max()) - first_column, width)
        if left < right:
            columns = torch.arange(left, right, device=values.device) + first_column
            values[:, left:right].masked_fill_((skip.start[:, None] <= columns) & (columns < skip.stop[:, None]), fill)
    else:  # a row whose skipped column is in another tile writes a value back unchanged
        column = skip[:, None] - first_column
        clamped = column.clamp(0, width - 1)
        values.scatter_(1, clamped, torch.where(column == clamped, fill, values.gather(1, clamped)))
