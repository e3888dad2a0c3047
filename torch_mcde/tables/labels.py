"""The usual spellings of "anomaly" and "normal"."""

import numpy as np
import pyarrow as pa
import torch

from torch_mcde.tables.cells import FLAGS, each, number, word
from torch_mcde.tables.table import listing

_NORMAL = {"normal", "inlier", "nominal", "benign", "good", "ok"}  # beside one of these, other words are anomalies
_MEANINGS = (
    FLAGS
    | dict.fromkeys([*_NORMAL, "negative", "legit", "genuine", "healthy", "pass"], 0.0)
    | dict.fromkeys(
        ["o", "x", "anomaly", "anomalous", "abnormal", "outlier", "positive", "fraud", "fault", "fail"], 1.0
    )
)


def _spelling(text: str) -> str:
    found = number(text.strip("'"))
    return f"{found[0]:.15g}" if found and not found[1] else word(text)


def read_labels(
    name: str, column: pa.ChunkedArray, rows: np.ndarray, anomalous: list[str] | None, notes: list[str]
) -> torch.Tensor:
    """Return 1 for each anomaly and 0 for each other row. ``anomalous`` overrules the usual meanings."""
    words = each(column, _spelling, object)
    seen = set(words)
    if anomalous:
        positive = seen & {_spelling(str(text)) for text in anomalous}
        if not positive:
            notes.append(f"No row has the label {listing(anomalous)}. The labels are: {listing(sorted(seen))}.")
    elif "" in seen and {_MEANINGS.get(text) for text in seen - {""}} != {1}:  # marks beside blanks are complete
        row = rows[words == ""][0]
        raise ValueError(f"row {row} has no label in {name}. Fill it in, or give --anomaly-value to call it normal.")
    elif seen == {"-1", "1"} and np.mean(words == "-1") < 0.5:
        positive = {"-1"}  # as in scikit-learn
    elif seen - {""} <= _MEANINGS.keys() or seen & _NORMAL:
        positive = {text for text in seen - {""} if _MEANINGS.get(text, 1)}
    else:
        raise ValueError(
            f"which of the labels in {name} marks an anomaly: {listing(sorted(seen))}? Give --anomaly-value."
        )
    labels = torch.tensor([text in positive for text in words], dtype=torch.int64)
    meaning = f" ({listing(sorted(positive))})" if positive else ""
    notes.append(f"Label, for evaluation only: {name}. Anomalies{meaning}: {int(labels.sum()):,} of {len(labels):,}.")
    return labels
