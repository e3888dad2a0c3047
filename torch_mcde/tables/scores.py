"""scores.csv."""

import re
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from torch_mcde.tables.table import Table

_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)(\s*[-=+@＝＋－＠]|[\t\r])")


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_scores(
    path: str | Path, table: Table, scores: Tensor, anomaly: Tensor, extra: Mapping[str, Sequence] | None = None
) -> None:
    """Write row, ids, score, anomaly, label and ``extra`` for each row of ``table``, whole or not at all."""
    results: dict[str, Any] = {"score": scores.tolist(), "anomaly": anomaly.int().tolist()}
    if table.labels is not None:
        results["label"] = table.labels.tolist()
    results |= {name: [_inert(cell) for cell in cells] for name, cells in (extra or {}).items()}
    columns: dict[str, Any] = {"row": table.rows}
    for name, cells in table.ids.items():
        while name in columns or name in results:
            name = f"input {name}"
        columns[name] = [_inert(cell) for cell in cells]
    columns |= results
    if uneven := [name for name, cells in columns.items() if len(cells) != len(table.rows)]:
        raise ValueError(f"{uneven[0]} has {len(columns[uneven[0]])} values for {len(table.rows)} rows.")
    partial = Path(path).with_name(f".partial-{uuid.uuid4().hex}")
    try:
        pd.DataFrame(columns).rename(columns=_inert).to_csv(partial, index=False, lineterminator="\r\n")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
