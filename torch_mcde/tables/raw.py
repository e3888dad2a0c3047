"""What every format gives: named columns that have no role yet."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from torch_mcde.tables.schema import PixelRanges, Precision


@dataclass(kw_only=True)
class RawTable:
    """An input's columns, before any of them is a feature, an id or the label.

    Attributes:
        columns: By name, each of length N. A column holds integers, floats, durations, or trimmed `pa.string()`
            text with no nulls. `arrow.from_arrow` brings other types to these.
        rows: `(N,)`, the number by which the user knows each row.
        has_names: False if the names are only positions: "column 1", "column 2" and so on.
        all_features: True for a plain array, in which no column is taken for ids or dates.
        exact_precision: The one that keeps the values as they are, for a data frame of numbers alone.
        categorical: The columns whose type declares them categories.
        is_frame: True for a data frame, in which even an empty row is kept.
        label: The label column, where the format itself marks one.
        separator: The one between a text file's fields. It hints at the decimal mark.
        images: `(N, H, W)`, `(N, C, H, W)` or `(N, H, W, C)`, if the input holds images. The columns then only
            describe them.
        pixel_ranges: What was black and white in images of more than 8 bits.
    """

    columns: dict[str, pa.ChunkedArray]
    rows: np.ndarray
    has_names: bool = True
    all_features: bool = False
    exact_precision: Precision | None = None
    categorical: set[str] = field(default_factory=set)
    is_frame: bool = False
    label: str | None = None
    separator: str | None = None
    images: np.ndarray | None = None
    pixel_ranges: PixelRanges = field(default_factory=dict)
