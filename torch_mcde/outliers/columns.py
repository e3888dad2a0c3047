"""The scorer's columns as the user knows them: by name, and a categorical one as one.

The reader is imported only when a data frame or a schema is given.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torch_mcde.core.categories import Categories
from torch_mcde.density.frames import are_positions, as_frame, is_named_row, numbers_by_name
from torch_mcde.inputs import Data, is_frame

if TYPE_CHECKING:
    from torch_mcde.tables import Table
    from torch_mcde.tables.schema import Schema, TableSchema


@dataclass(frozen=True)
class Column:
    """One of the user's columns, and where it stands in a row of numbers.

    Attributes:
        categories: The names of its 0/1 columns, or None if it is a number.
        yes_or_no: Whether that number stands for these words.
    """

    name: str
    start: int
    stop: int
    categories: Sequence[str] | None = None
    yes_or_no: bool = False

    def value_in(self, row: Tensor) -> float | str:
        """Return this column's number in a row, or the category that has the most weight there."""
        if self.yes_or_no:
            return "yes" if float(row[self.start]) >= 0.5 else "no"
        if self.categories is None:
            return float(row[self.start])
        return self.categories[int(row[self.start : self.stop].argmax())]


@dataclass(frozen=True)
class FittedTable:
    """Rows to fit, with what is known of their columns."""

    values: Data
    schema: "TableSchema | None" = None

    @property
    def columns(self) -> list[Column]:
        return [] if self.schema is None else columns_of(self.schema)

    @property
    def names(self) -> list[str]:
        """One for each value of a row."""
        names = []
        for column in self.columns:
            if column.categories is None:
                names.append(column.name)
            else:
                names += [f"{column.name}={category}" for category in column.categories]
        return names

    @property
    def categories(self) -> Categories:
        return categories_of(self.schema)

    def check_width(self, width: int) -> None:
        if self.schema is not None and len(self.names) != width:
            raise ValueError(f"columns describes {len(self.names)} values a row, but x has {width}.")


def read_for_fit(data: Data, schema: "Schema | None") -> FittedTable:
    """Return the numbers of a data frame with their new schema, or else the data with the schema that is given."""
    if schema is not None and "image" in schema:
        raise ValueError("columns is the schema of images, but the scorer takes rows of a table.")
    if not is_frame(data):
        return FittedTable(data, schema)
    table = _read_frame(data, schema)
    assert table.schema is not None
    assert "image" not in table.schema
    if table.schema["ids"]:
        unused = ", ".join(table.schema["ids"])
        warnings.warn(f"These columns hold ids, dates or free text, and are not used: {unused}.", stacklevel=6)
    return FittedTable(table.values.numpy(), table.schema)


def read_query(data: Data, schema: "TableSchema | None", names: list[str]) -> Data:
    """Return the numbers of a data frame in the fitted columns. Anything else comes back as it is."""
    if isinstance(data, Tensor):
        return data
    if schema is not None and is_named_row(data, [own.name for own in columns_of(schema)]):
        return read_query(as_frame(data), schema, names)[0]
    if schema is not None and is_frame(data) and not len(data):
        return np.empty((0, columns_of(schema)[-1].stop), schema["dtype"])
    if schema is None or not is_frame(data) or are_positions(names):
        values, _ = numbers_by_name(data, names)
        return values
    return _read_frame(data, schema).values.numpy()


def describe_columns(names: Sequence[str], schema: "TableSchema | None") -> list[Column]:
    """Return the columns of rows whose values have these names. A categorical one has its name from the schema."""
    if schema is None:
        return [Column(name, place, place + 1) for place, name in enumerate(names)]
    return [
        column if column.categories is not None else replace(column, name=names[column.start])
        for column in columns_of(schema)
    ]


def columns_of(schema: "TableSchema") -> list[Column]:
    """Return the columns that a table's features came from."""
    from torch_mcde.tables.schema import feature_columns

    features = feature_columns(schema)
    return [Column(own.name, own.start, own.stop, own.categories, own.yes_or_no) for own in features]


def categories_of(schema: "TableSchema | None") -> Categories:
    """Return where the categorical columns stand in a row of numbers."""
    if schema is None:
        return []
    columns = [column for column in columns_of(schema) if column.categories is not None or column.yes_or_no]
    return [[column.start, column.stop] for column in columns]


def fills_of(schema: "TableSchema | None") -> dict[int, float]:
    """Return the value that stands for a gap in each column of numbers, by its place in a row.

    A column is left out if that value stands out among its real ones.
    """
    if schema is None:
        return {}
    pairs = zip(columns_of(schema), schema["features"], strict=True)
    return {
        column.start: feature["fill"]
        for column, feature in pairs
        if "fill" in feature and "fill_is_common" not in feature
    }


def _read_frame(data: Data, schema: "TableSchema | None") -> "Table":
    from torch_mcde.tables.frames import read_frame

    table = read_frame(data, schema)
    assert table.schema is not None
    assert "image" not in table.schema
    numbers = {column.name for column in columns_of(table.schema) if column.categories is None}
    filled = [name for name, cells in table.unknown_cells.items() if cells and name in numbers]
    if filled:
        warnings.warn(f"Gaps count as the fitted median, in: {', '.join(filled)}.", stacklevel=7)
    return table
