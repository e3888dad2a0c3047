"""Writing a table's scores as CSV."""

import re
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from torch import Tensor

from torch_mcde.tables.table import Table

_FORMULA = re.compile(
    r"(?!-\d+(\.\d+)?\Z)"  # a negative number is none
    r"(\s*[-=+@＝＋－＠]|[\t\r])"
)


def write_scores(
    path: str | Path, table: Table, scores: Tensor, anomaly: Tensor, extra: Mapping[str, Sequence] | None = None
) -> None:
    r"""Write a CSV file with a line for each row of a table, whole or not at all.

    Its columns are `row`, the table's ids, `score`, `anomaly`, `label` if the table has one, and those of `extra`.
    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    Args:
        path: The file to write or replace.
        table: The table of N rows that was scored.
        scores: `(N,)`, each row's score.
        anomaly: `(N,)`, True or 1 for the rows that are flagged.
        extra: Further columns by name, each with N cells.

    Raises:
        ValueError: A column does not have one cell for each row.

    Examples:
        >>> from pathlib import Path
        >>> from torch_mcde.tables import read_table
        >>> _ = Path("parts.csv").write_text("id,mass\nA,1.5\nB,90\n")
        >>> scores = torch.tensor([0.25, 8.0])
        >>> write_scores("scores.csv", read_table("parts.csv"), scores, anomaly=scores > 1)
        >>> print(Path("scores.csv").read_text(), end="")
        row,id,score,anomaly
        2,A,0.25,0
        3,B,8.0,1
    """
    results: dict[str, list] = {"score": scores.tolist(), "anomaly": anomaly.int().tolist()}
    if table.labels is not None:
        results["label"] = table.labels.tolist()
    for name, cells in (extra or {}).items():
        results[name] = [_escape_formula(cell) for cell in cells]

    columns: dict[str, list] = {"row": table.rows}
    for name, cells in table.ids.items():
        while name in columns or name in results:
            name = f"input {name}"
        columns[name] = [_escape_formula(cell) for cell in cells]
    columns |= results

    for name, cells in columns.items():
        if len(cells) != len(table.rows):
            raise ValueError(f"{name} has {len(cells)} values for {len(table.rows)} rows.")
    _write_atomically(pd.DataFrame(columns).rename(columns=_escape_formula), Path(path))


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """Write a small frame as `write_scores` writes its file."""
    _write_atomically(frame.map(_escape_formula), path)


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell):
        return "'" + cell
    return cell


def _write_atomically(frame: pd.DataFrame, path: Path) -> None:
    partial = path.with_name(f".partial-{uuid.uuid4().hex}")
    try:
        frame.to_csv(partial, index=False, lineterminator="\r\n")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
