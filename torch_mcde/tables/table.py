"""What the reader takes and gives. Pickles name both classes by this module's path."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch_mcde.tables.schema import Schema

if TYPE_CHECKING:  # the command's help needs this file, and must not wait for torch
    import numpy as np
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    r"""How to read a file, where the guesses are wrong. The command has a flag for each field.

    Args:
        encoding: A text file's encoding, such as `"cp1251"` or `"shift_jis"`.
        separator: What stands between a text file's fields: one character, `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`. It settles numbers such as 1,234.
        bare_percent: How 5% is written without its sign: `"points"` for 5, or `"fractions"` for 0.05.
        sheet: A workbook's sheet, or an array of an .npz or .pt file.
        header_row: The row with the names, counted from 1, or 0 if there is none.
        id_column: Columns to copy to the scores, and not to use.
        feature_column: Columns to use although they look like ids, dates or text.
        anomaly_value: The labels that mark an anomaly. All other rows are normal.

    Examples:
        >>> from pathlib import Path
        >>> from torch_mcde.tables import read_table
        >>> _ = Path("sales.csv").write_text("shop;sold\n7;1.250\n3;2.500\n")
        >>> options = ReadOptions(decimal=",", id_column=["shop"])
        >>> read_table("sales.csv", options=options).values.tolist()
        [[1250.0], [2500.0]]
    """

    encoding: str | None = field(default=None, metadata={"help": "of a text file, such as cp1251 or shift_jis"})
    separator: str | None = field(default=None, metadata={"help": 'one character, "tab" or "space"'})
    decimal: str | None = field(default=None, metadata={"help": '"." or ",": settles numbers such as 1,234'})
    bare_percent: str | None = field(default=None, metadata={"help": '"points" if 5 means 5 percent, or "fractions"'})
    sheet: str | None = field(default=None, metadata={"help": "a workbook's sheet, or an array of .npz or .pt"})
    header_row: int | None = field(default=None, metadata={"help": "the row of names, from 1; 0 if there is none"})
    id_column: list[str] | None = field(default=None, metadata={"help": "a column to copy but not use (repeatable)"})
    feature_column: list[str] | None = field(default=None, metadata={"help": "a column to use anyway (repeatable)"})
    anomaly_value: list[str] | None = field(default=None, metadata={"help": "an anomaly's label (repeatable)"})

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'--decimal must be "." or "," (got {self.decimal!r}).')
        if self.bare_percent not in (None, "points", "fractions"):
            raise ValueError(f'--bare-percent must be "points" or "fractions" (got {self.bare_percent!r}).')
        if self.header_row is not None and self.header_row < 0:
            raise ValueError(f"--header-row must be 0 or more (got {self.header_row}).")
        for name in ("id_column", "feature_column", "anomaly_value"):
            value = getattr(self, name)
            if isinstance(value, str):
                raise ValueError(f"{name} takes a list, such as [{value!r}].")


@dataclass(frozen=True, kw_only=True)
class Table:
    r"""The numbers of a file, with what leads back to its rows and columns.

    Args:
        values: `(N, D)`, or `(N, C, H, W)` for images. They are finite, and float32 unless that would blur them.
        names: One for each value of a row. A category's feature is called `column=category`.
        labels: `(N,)`, with 1 for an anomaly and 0 for any other row, or None if there is no label.
        rows: The N rows' numbers: as a spreadsheet shows them for text files and workbooks, and from 0 elsewhere.
        ids: The columns that are carried along to the scores, each as N texts.
        notes: What was done with each column, and with each row that was not used.
        schema: Plain data that makes `read_table` give another file the same features. It is None in a table
            that was not read from a file.
        unknown_cells: The cells that `values` cannot show, by column and by place among the N rows: the text of a
            category that the schema lacks, and `"(missing)"` for a gap that was filled or has no category.
        unrounded: The N numbers of each column that float32 has rounded in `values`, in float64.

    Examples:
        >>> from pathlib import Path
        >>> from torch_mcde.tables import read_table
        >>> _ = Path("parts.csv").write_text("id,colour,mass\nA,red,1\nB,blue,2\nC,red,\nD,blue,6\n")
        >>> table = read_table("parts.csv")
        >>> table.names
        ['colour=blue', 'colour=red', 'mass']
        >>> table.values
        tensor([[0., 1., 1.],
                [1., 0., 2.],
                [0., 1., 2.],
                [1., 0., 6.]])
        >>> table.rows
        [2, 3, 4, 5]
        >>> table.ids
        {'id': ['A', 'B', 'C', 'D']}
        >>> table.notes[-1]
        'Missing cells were filled with the fitted median: mass (1).'
    """

    values: "Tensor"
    names: list[str]
    labels: "Tensor | None"
    rows: list[int]
    ids: dict[str, list[str]]
    notes: list[str]
    schema: Schema | None
    unknown_cells: dict[str, dict[int, str]] = field(default_factory=dict)
    unrounded: "dict[str, np.ndarray]" = field(default_factory=dict, repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"unknown_cells": {}, "unrounded": {}} | state)  # earlier releases' pickles lack them
