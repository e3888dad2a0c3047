"""From a frame's columns to features, by a new schema or by a saved one."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from torch_mcde.tables.cells import AMBIGUOUS, as_text, decimal_mark, each, number, numbers, where, word
from torch_mcde.tables.labels import read_labels
from torch_mcde.tables.roles import choose_role, find_column, match_names
from torch_mcde.tables.table import SCHEMA_VERSION, Frame, ReadOptions, Table, check_size, listing, name_rows


class _Features:
    """Gathers a frame's features column by column, and says what it did with each."""

    def __init__(self, frame: Frame, options: ReadOptions, notes: list[str]) -> None:
        self.frame, self.notes = frame, notes
        self.marks = {name: options.decimal or decimal_mark(column) for name, column in frame.columns.items()}
        proven = set(self.marks.values()) - {None}
        self.usual_mark = proven.pop() if len(proven) == 1 else None
        self.values: list[np.ndarray] = []
        self.names: list[str] = []
        self.groups: dict[str, list[str]] = defaultdict(list)
        self.known = np.zeros(len(frame.rows), bool)  # the rows with a value of their own in some feature

    def decimal(self, name: str) -> str:
        return self.marks[name] or self.usual_mark or "."

    def add(self, feature: dict[str, Any], name: str, read: Any = None) -> None:
        """Add the column ``name`` as the schema's entry says. ``read`` is its ``numbers``, where they are at hand."""
        column = self.frame.columns[name]
        if "categories" in feature:
            self._add_categories(feature, name, each(column, word, object))
            return
        values, bad = read or numbers(column, self.decimal(name), feature.get("unit", ""))
        if not self.marks[name] and column.type == pa.string():
            self._check_mark(name, column)
        if bad.any():
            cells = f"{name_rows(self.frame.rows[bad])} ({str(column[int(bad.argmax())])[:40]!r})"
            if not read and bad.sum() > max(1, len(bad) / 2):
                kind = f"numbers in {feature['unit']}" if "unit" in feature else "plain numbers"
                raise ValueError(f"the saved run takes {kind} in {name}, which has other things in {cells}.")
            self.notes.append(f"{name}: not a finite number, so counted as missing, in {cells}.")
        if (missing := np.isnan(values)).any():
            values[missing] = feature["fill"]
            self.groups["Missing cells were filled with the fitted median"].append(f"{name} ({missing.sum():,})")
        self.known |= ~missing
        self.values.append(values)
        self.names.append(feature["name"])
        self.groups["Numbers with a decimal comma" if self.decimal(name) == "," else "Numbers"].append(name)

    def _check_mark(self, name: str, column: pa.ChunkedArray) -> None:
        """Say how 1,234 was read in a column that does not tell, or refuse it if nothing else in the file does."""
        if not (doubtful := where(column, AMBIGUOUS)).any():
            return
        text = column[int(doubtful.argmax())].as_py()
        if not (found := number(text, self.decimal(name))):
            return
        if not self.usual_mark and (self.frame.separator == ";" or ("," in text and self.frame.separator != ",")):
            raise ValueError(
                f"{text!r} in row {self.frame.rows[doubtful][0]} of {name} may be a fraction or thousands. "
                "Give --decimal . or --decimal , to name the decimal mark."
            )
        if self.decimal(name) not in text:
            self.notes.append(f"{name}: {text} was read as {found[0]:g}. If that is wrong, give --decimal.")

    def _add_categories(self, feature: dict[str, Any], name: str, words: np.ndarray) -> None:
        categories = feature["categories"]
        check_size(values=len(words) * (len(self.values) + len(categories)))
        indicators = [words == category for category in categories]
        if (new := ~np.any(indicators, axis=0)).any():
            example = words[new][0][:40] or "(missing)"
            self.notes.append(f"{name}: in no fitted category, in {name_rows(self.frame.rows[new])} ({example!r}).")
        self.known |= words != ""
        self.values += indicators
        self.names += [f"{feature['name']}={category or '(missing)'}" for category in categories]
        self.groups["Categories, with a 0/1 feature for each"].append(f"{name} ({len(categories)})")


def _needs_float64(x: np.ndarray) -> bool:
    """Tell whether float32 would change a whole number, or blur the differences between a column's values."""
    if x.dtype == bool or np.abs(x).max() > 1e15:
        return x.dtype != bool
    if not (error := np.abs(x.astype(np.float32) - x)).any():
        return False
    low, high = np.quantile(x[:: max(1, len(x) // 1000)], [0.25, 0.75])
    return bool(error.max() >= 0.5 or np.median(error) > 1e-5 * ((high - low) or np.ptp(x) or np.inf))


def _plan(features: _Features, label: str | None, ids: list[str], forced: set[str]) -> dict[str, Any]:
    """Give each column a role, and return the schema that records it."""
    entries, others = [], []
    features.groups["Numbers"] = []  # the summary starts with them
    for name, column in features.frame.columns.items():
        if name == label:
            continue
        role, read = (
            ("ids", None) if name in ids else choose_role(name, column, features.decimal(name), forced=name in forced)
        )
        if isinstance(role, str):
            features.groups[
                "Not used, as empty" if role == "empty" else f"Copied to the scores but not used, as {role}"
            ].append(name)
            ids += [name] if role == "ids" and name not in ids else []
            others += [name] if role not in ("ids", "empty") else []
            continue
        entries.append(role)
        features.add(role, name, read)
        if not label and word(name).replace("_", " ").removeprefix("is ") in (
            "label",
            "anomaly",
            "outlier",
            "class",
            "target",
        ):
            features.notes.append(f"{name} is used as a feature. If it marks the anomalies, give --label.")
    if not entries:
        raise ValueError(
            f"it has no column of numbers or categories among: {listing(list(features.frame.columns))}. "
            "Check --separator and --header-row, or give --feature-column."
        )
    dtype = "float64" if any(map(_needs_float64, features.values)) else "float32"
    taken = {*ids, *others, *(entry["name"] for entry in entries)}
    unused = [name for name in features.frame.columns if name not in taken]
    return {"version": SCHEMA_VERSION, "features": entries, "ids": ids + others, "unused": unused, "dtype": dtype}


def _follow(features: _Features, schema: dict[str, Any], label: str | None, ids: list[str]) -> list[str]:
    """Add the columns of a saved schema, and return those to copy."""
    frame, wanted = features.frame, [feature["name"] for feature in schema["features"]]
    found = match_names(wanted + schema["ids"], frame.columns)
    if missing := [name for name in wanted if name not in found]:
        raise ValueError(f"it lacks the saved run's column {listing(missing)}. It has: {listing([*frame.columns])}.")
    if clash := {label, *ids} & {found[name] for name in wanted}:
        raise ValueError(f"{clash.pop()} is a feature of the saved run, so it cannot be a label or an id.")
    ids = list(dict.fromkeys(ids + [found[name] for name in schema["ids"] if found.get(name, label) != label]))
    taken = {label, *ids, *found.values()}
    extra = [name for name in frame.columns if name not in taken]
    if not frame.named and any(name not in schema["unused"] for name in extra):
        raise ValueError(
            f"it has no header, and more columns than the saved run. Give --label or --id-column for: {listing(extra)}."
        )
    for feature in schema["features"]:
        features.add(feature, found[feature["name"]])
    features.groups |= {"Copied to the scores but not used": ids, "Not used, as not in the saved run": extra}
    return ids


def feature_table(
    frame: Frame, label: str | None, schema: Any, options: ReadOptions, notes: list[str], *, guess_ids: bool
) -> Table:
    """Return a frame's table. Without ``guess_ids``, every column of numbers is a feature."""
    features = _Features(frame, options, notes)
    ids = list(dict.fromkeys(find_column(name, frame) for name in options.id_column or []))
    if schema:
        ids = _follow(features, schema, label, ids)
    else:
        forced = {find_column(name, frame) for name in options.feature_column or []} | set(
            () if guess_ids else frame.columns
        )
        schema = _plan(features, label, ids, forced)
        ids = schema["ids"]
    for role, names in features.groups.items():
        notes += [f"{role}: {listing(names, 12 if role.startswith('Numbers') else 200)}."] if names else []
    if not (known := features.known).any():
        raise ValueError("no row has a value in the columns that are used.")
    if not known.all():
        notes.append(f"Not scored, as empty in every column that is used: {name_rows(frame.rows[~known])}.")
    rows, huge = frame.rows[known], max(np.abs(x).max() for x in features.values) > 1e15
    values = np.empty((len(rows), len(features.values)), "float64" if huge else schema["dtype"])
    for position, x in enumerate(features.values):
        values[:, position] = x[known]
    return Table(
        values=torch.from_numpy(values),
        names=features.names,
        labels=read_labels(label, frame.columns[label].filter(known), rows, options.anomaly_value, notes)
        if label
        else None,
        rows=rows.tolist(),
        ids={name: as_text(frame.columns[name]).filter(known).to_pylist() for name in ids},
        notes=notes,
        schema=schema,
    )
