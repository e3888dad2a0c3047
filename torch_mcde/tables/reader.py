"""The way in for files."""

from pathlib import Path

from torch_mcde.tables.convert import to_table
from torch_mcde.tables.formats import read_path
from torch_mcde.tables.limits import memory_to_read
from torch_mcde.tables.request import Request
from torch_mcde.tables.schema import Schema, check_version
from torch_mcde.tables.table import ReadOptions, Table


def read_table(
    path: str | Path, *, label: str | None = None, columns: Schema | None = None, options: ReadOptions | None = None
) -> Table:
    r"""Read CSV or other delimited text, .xlsx, Parquet, .npy, .npz, .pt, or a folder of images.

    Columns of numbers become features, with their median in the gaps, and each category becomes a 0/1 feature.
    Ids, dates and other text are carried along. The table's `notes` say what became of each column.

    Args:
        path: The file or folder.
        label: The column that marks anomalies. It never becomes a feature.
        columns: The `schema` of an earlier table. This one then has the same features, found by name.
        options: How to read the file, where the guesses are wrong.

    Returns:
        A table whose `values` have the shape `(N, D)`, or `(N, C, H, W)` for images.

    Raises:
        ValueError: The file is damaged, too large or ambiguous. The message names the way out.
        MemoryError: The file is within the limits, but too large for this machine.
        OSError: The file cannot be opened.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("may.csv").write_text("id;weight;fraud\nA;2,5;no\nB;3,5;no\nC;40;yes\n")
        >>> may = read_table("may.csv", label="fraud")
        >>> may.values.tolist()
        [[2.5], [3.5], [40.0]]
        >>> may.labels
        tensor([0, 0, 1])

        With the first file's schema, a second gets the same features, however it orders and spells its columns:

        >>> _ = Path("june.csv").write_text("Price,Weight,ID\n9.99,7,D\n4.99,8,E\n")
        >>> read_table("june.csv", columns=may.schema).values.tolist()
        [[7.0], [8.0]]
    """
    path = Path(path)
    if columns:
        check_version(columns)
    request = Request(label=label, schema=columns or None, options=options or ReadOptions())
    notes: list[str] = []
    try:
        with memory_to_read(path):
            return to_table(read_path(path, request, notes), request, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
