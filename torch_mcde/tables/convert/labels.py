"""Which column holds the labels, and which of them mean "anomaly"."""

import difflib
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import torch

from torch_mcde.tables.cells import YES_OR_NO, fold, parse_number, to_word
from torch_mcde.tables.columns import as_text, map_cells
from torch_mcde.tables.names import find_column
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request

_YES = {word for word, value in YES_OR_NO.items() if value == 1}
_NO = YES_OR_NO.keys() - _YES
_CLEARLY_NORMAL = {"normal", "inlier", "nominal", "benign", "good", "ok"}  # beside these, unknown words are anomalies
_NORMAL = _NO | _CLEARLY_NORMAL | {"negative", "neg", "legit", "genuine", "healthy", "pass", "passed", "okay"}
_ANOMALOUS = _YES | {"o", "x", "anomaly", "anomalous", "abnormal", "outlier"}
_ANOMALOUS |= {"positive", "pos", "fraud", "fault", "fail", "failed"}
_UNDECIDED = {"unknown", "unlabeled", "unlabelled", "unsure", "uncertain", "unclear", "maybe", "pending", "tbd"}
_NAMES_OF_NORMALITY = _CLEARLY_NORMAL | {"legit", "genuine", "healthy", "pass", "passed", "valid"}

_NOTHING = re.compile("-+|none|nil")  # a gap in other columns, but as a label it may say "no fault"

_TYPO_SIMILARITY = 0.75  # two swapped letters of four
_SHORTEST_FOR_TYPO = 4  # nok is no slip for ok

_OUTLIER_OR_NORMAL = {"o", "n"}
_SAMPLE_CELLS = 1000


def choose_label(raw: RawTable, request: Request, notes: list[str]) -> str | None:
    """Return the column that the user named as the label, or else one that the input marks as such."""
    if request.label is not None:
        return find_column(request.label, raw)
    if raw.label:
        return _keep_if_clear(raw, raw.label, request.options.anomaly_value, notes)
    return _last_column_of_o_and_n(raw)


def _keep_if_clear(raw: RawTable, name: str, anomaly_values: list[str] | None, notes: list[str]) -> str | None:
    """Labels that nobody asked for, such as y beside X, are dropped from the table if their meaning is unclear."""
    try:
        read_labels(name, raw.columns[name], raw.rows, anomaly_values, notes=[])
    except ValueError:
        notes.append(f"Not used: {name}. To evaluate against it, give --anomaly-value.")
        del raw.columns[name]
        return None
    return name


def _last_column_of_o_and_n(raw: RawTable) -> str | None:
    """In a table without names, a last column of o and n is the label."""
    if raw.has_names or not raw.columns:
        return None
    name = list(raw.columns)[-1]
    cells = as_text(raw.columns[name][:_SAMPLE_CELLS]).to_pylist()
    return name if set(cells) <= _OUTLIER_OR_NORMAL else None


def read_labels(
    name: str, column: pa.ChunkedArray, rows: np.ndarray, anomaly_values: list[str] | None, notes: list[str]
) -> torch.Tensor:
    """Return `(N,)`, with 1 for each anomaly and 0 for each other row. `anomaly_values` overrule the usual meanings."""
    words = map_cells(column, _spelling, object)
    if anomaly_values:
        anomalous = _given_anomalies(words, anomaly_values, notes)
    elif _nothing_is_normal(name, column, words):
        anomalous = set(words) - {""}
    else:
        anomalous = _usual_anomalies(name, words, rows)

    labels = torch.tensor([word in anomalous for word in words], dtype=torch.int64)
    meaning = f" ({listing(sorted(anomalous))})" if anomalous else ""
    notes.append(f"Label, for evaluation only: {name}. Anomalies{meaning}: {int(labels.sum()):,} of {len(labels):,}.")
    return labels


def _spelling(text: str) -> str:
    """Return the form in which labels are compared, in which 1, 1.0 and '1' are the same."""
    number = parse_number(text.strip("'"))
    if number and not number.unit:
        return f"{number.value:.15g}"
    return to_word(text)


def _given_anomalies(words: np.ndarray, anomaly_values: list[str], notes: list[str]) -> set[str]:
    """Return those of the user's values that occur."""
    seen = set(words)
    anomalous = seen & {_spelling(str(value)) for value in anomaly_values}
    if not anomalous:
        notes.append(f"No row has the label {listing(anomaly_values)}. The labels are: {listing(sorted(seen))}.")
    return anomalous


def _nothing_is_normal(name: str, column: pa.ChunkedArray, words: np.ndarray) -> bool:
    """Tell whether a dash or the like is the commonest label, no row is blank, and no other label may mean normal."""
    is_nothing = map_cells(column, lambda text: bool(_NOTHING.fullmatch(fold(text))), bool)
    others = Counter(words[~is_nothing])
    if not others.keys().isdisjoint({"", *_NORMAL, *_UNDECIDED}) or _asks_if_normal(name):
        return False
    return int(is_nothing.sum()) > max(others.values(), default=0)


def _usual_anomalies(name: str, words: np.ndarray, rows: np.ndarray) -> set[str]:
    """Return the labels that mark anomalies by their usual meanings, or refuse labels that have none."""
    seen = set(words)
    filled = seen - {""}
    if "" in seen and not _marks_only_anomalies(filled):
        row = rows[words == ""][0]
        raise ValueError(f"row {row} has no label in {name}. Fill it in, or give --anomaly-value to call it normal.")
    if _follows_scikit_learn(seen, words):
        return {"-1"}
    if _are_clear(name, filled):
        return filled - _NORMAL
    raise ValueError(f"which of the labels in {name} marks an anomaly: {listing(sorted(seen))}? Give --anomaly-value.")


def _are_clear(name: str, labels: set[str]) -> bool:
    """Tell whether the usual meanings settle these labels."""
    if _asks_if_normal(name) and labels & YES_OR_NO.keys():  # under is_normal, 1 may mean either
        return False
    on_one_side = labels <= _NORMAL or labels <= _ANOMALOUS
    has_letter = any(len(label) == 1 and label.isalpha() for label in labels)
    initials = {label[0] for label in labels}
    if len(initials) > 1 and on_one_side and has_letter:  # N and F are not both a no, nor X and O a yes
        return False

    unknown = labels - _NORMAL - _ANOMALOUS
    if not unknown:
        return True
    normal = labels & _CLEARLY_NORMAL
    return bool(normal) and not unknown & _UNDECIDED and not any(_is_typo(label, normal) for label in unknown)


def _asks_if_normal(name: str) -> bool:
    return to_word(name).replace("_", " ").removeprefix("is ") in _NAMES_OF_NORMALITY


def _is_typo(label: str, normal: set[str]) -> bool:
    """Tell whether a label is nearly one of these words, and about as long, unlike "not normal"."""
    words = [word for word in normal if len(word) >= _SHORTEST_FOR_TYPO and abs(len(word) - len(label)) <= 1]
    return bool(difflib.get_close_matches(label, words, cutoff=_TYPO_SIMILARITY))


def _marks_only_anomalies(filled: set[str]) -> bool:
    """Blank labels are normal if there are others, and all of those mean "anomaly", as x does."""
    return len(filled) > 0 and filled <= _ANOMALOUS


def _follows_scikit_learn(seen: set[str], words: np.ndarray) -> bool:
    """Among 1 and -1, it is -1 that marks the anomalies, provided that it is the rarer."""
    return seen == {"-1", "1"} and int(np.sum(words == "-1")) < len(words) / 2
