"""Users' files as tensors, and scores as a file."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file, where the defaults are wrong."""

    encoding: str | None = None
    separator: str | None = None


@dataclass(frozen=True, kw_only=True)
class Table:
    """The numbers of a file, with what leads back to its rows and columns."""

    values: Tensor
    names: list[str]
    labels: Tensor | None
    rows: list[int]
    ids: dict[str, list[str]]
    notes: list[str]
    schema: Any


def read_table(
    path: str | Path, *, label: str | None = None, columns: Any = None, options: ReadOptions | None = None
) -> Table:
    """Read a numeric CSV or ``.npy`` file. ``columns`` is the ``schema`` of an earlier table."""
    options = options or ReadOptions()
    if Path(path).suffix == ".npy":
        frame = pd.DataFrame(np.load(path, allow_pickle=False)).rename(columns=str)
    else:
        frame = pd.read_csv(path, encoding=options.encoding, sep=options.separator or ",")
    if missing := [name for name in [*(columns or []), *([label] if label else [])] if name not in frame]:
        raise ValueError(f"{path} has no column {missing[0]!r}.")
    labels = torch.tensor(frame.pop(label).to_numpy(dtype="int64")) if label else None
    names = columns or list(frame.columns)
    values = torch.tensor(frame[names].to_numpy(dtype="float32"))
    rows = list(range(len(frame)))
    return Table(values=values, names=names, labels=labels, rows=rows, ids={}, notes=[], schema=names)


def write_scores(
    path: str | Path, table: Table, scores: Tensor, anomaly: Tensor, extra: dict[str, Sequence] | None = None
) -> None:
    """Write one line for each row of ``table``."""
    columns = {"row": table.rows, **table.ids, "score": scores.tolist(), "anomaly": anomaly.int().tolist()}
    if table.labels is not None:
        columns["label"] = table.labels.tolist()
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns | (extra or {}))
        writer.writerows(zip(*columns.values(), *(extra or {}).values(), strict=True))
