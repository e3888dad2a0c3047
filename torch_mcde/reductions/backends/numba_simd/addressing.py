"""Where a microtile's numbers lie in the arrays of its `layout.Tile`.

The methods emit LLVM instructions. In all of them `r` numbers a row of the microtile, and `v` a vector of its
columns. Those two are known while the code is emitted; an axis or a channel may be known only when it runs.
"""

from typing import Any

from numba.core import cgutils

from torch_mcde.reductions.backends.numba_simd.lanes import Lanes
from torch_mcde.reductions.backends.numba_simd.layout import BLOCK, MICROTILE_VECTORS, Field, Tile

Index = Any  # an int, or an integer of the generated code
Pointer = Any  # a pointer of the generated code


class MicrotileMemory:
    """The loads and the addresses of one microtile.

    Args:
        builder: LLVM's instruction builder.
        tile: Numba's structures for the tile's arrays, all contiguous.
        row: The microtile's first row within the tile.
        column: Its first column within the tile, a multiple of the span.
        tile_start: The position of the tile's first column among all columns.
        lanes: The numbers in a vector.
    """

    def __init__(self, builder: Any, tile: Tile, row: Index, column: Index, tile_start: Index, lanes: int) -> None:
        self.builder = builder
        self.dim = builder.extract_value(tile.x.shape, 1)
        self._channels = builder.extract_value(tile.column_accumulators.shape, 1)
        self._tile = tile
        self._row = row
        self._column = column
        self._tile_start = tile_start
        self._lanes = lanes
        self._span = MICROTILE_VECTORS * lanes

    def load(self, pointer: Pointer) -> Lanes:
        return Lanes.load(self.builder, pointer, self._lanes)

    def x(self, r: int, axis: Index) -> Lanes:
        """Load one coordinate of a row into every lane."""
        offset = self._flat_index(self._add(self._row, r), self.dim, axis)
        return self._broadcast(self._pointer(self._tile.x, offset))

    def y(self, v: int, axis: Index) -> Lanes:
        """Load one coordinate of a vector of columns."""
        return self.load(self._pointer(self._tile.y, self._offset_by_spans(v, axis, self.dim)))

    def row_field(self, field: Field, r: int) -> Lanes:
        """Load a field of a row into every lane."""
        offset = self._add(self._row, field * BLOCK + r)
        return self._broadcast(self._pointer(self._tile.row_fields, offset))

    def column_field(self, field: Field, v: int) -> Lanes:
        """Load a field of a vector of columns."""
        offset = self._add(self._column, field * BLOCK + v * self._lanes)
        return self.load(self._pointer(self._tile.column_fields, offset))

    def skip_mask(self, r: int) -> list[Lanes]:
        """Load a row's vectors of zeros, with a huge reduced distance in the lane of its skipped column.

        They are a window on the mask, placed so that the mask's middle falls on that column. If the column is not
        in this microtile, the window ends just before the middle.
        """
        builder = self.builder
        span = cgutils.intp_t(self._span)
        skipped = builder.load(self._pointer(self._tile.skip, self._add(self._row, r)))
        within_span = builder.sub(skipped, self._add(self._tile_start, self._column))
        is_here = builder.icmp_unsigned("<", within_span, span)  # unsigned, so a negative one is not
        window = builder.sub(span, builder.select(is_here, within_span, span))
        offsets = [self._add(window, v * self._lanes) for v in range(MICROTILE_VECTORS)]
        return [self.load(self._pointer(self._tile.skip_mask, offset)) for offset in offsets]

    def row_accumulator(self, r: int, channel: Index) -> Pointer:
        vector = self._flat_index(self._add(self._row, r), self._channels, channel)
        return self._pointer(self._tile.row_accumulators, self._multiply(vector, self._lanes))

    def column_accumulator(self, v: int, channel: Index) -> Pointer:
        return self._pointer(self._tile.column_accumulators, self._offset_by_spans(v, channel, self._channels))

    def _offset_by_spans(self, v: int, layer: Index, depth: Index) -> Index:
        """Return the offset of a vector of columns in a `(BLOCK / span, depth, span)` array."""
        span_start = self._multiply(self._column, depth)
        return self._add(span_start, self._flat_index(layer, self._span, v * self._lanes))

    def _broadcast(self, pointer: Pointer) -> Lanes:
        return Lanes.broadcast(self.builder, pointer, self._lanes)

    def _pointer(self, array: Any, offset: Index) -> Pointer:
        return self.builder.gep(array.data, [offset])

    def _flat_index(self, major: Index, stride: Index, minor: Index) -> Index:
        return self._add(self._multiply(major, stride), minor)

    def _add(self, a: Index, b: Index) -> Index:
        return self.builder.add(_as_value(a), _as_value(b))

    def _multiply(self, a: Index, b: Index) -> Index:
        return self.builder.mul(_as_value(a), _as_value(b))


def _as_value(index: Index) -> Any:
    return cgutils.intp_t(index) if isinstance(index, int) else index
