"""Where the rows, the labels and the ids are in a user's batch: a tensor, a tuple or a mapping."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_mcde.encoders.encoding import Rows
from torch_mcde.inputs import check_not_dates, is_frame
from torch_mcde.outliers.columns import read_query
from torch_mcde.outliers.row_keys import row_keys
from torch_mcde.tables.schema import TableSchema

InputKey = str | int | list[str] | None

_LABEL_KEYS = ("anomaly", "is_anomaly", "label", "labels", "target", "y")  # the first that a mapping has counts
_SPARSE = "The detector takes no sparse input. Make it dense first, with to_dense() or toarray()."


@dataclass(frozen=True)
class BatchFormat:
    """How a detector reads batches.

    Attributes:
        input_key: The detector's option.
        row_shape: The shape of one row. Several named inputs have none, since their padding may vary.
        dtype: That of the first training batch, such as `"int64"`, if it has been read.
    """

    input_key: InputKey
    row_shape: list[int]
    dtype: str | None = None

    def rows(self, batch: Any) -> Rows:
        """Return the `(N, ...)` rows of a batch. One row alone counts as a batch of one."""
        x = find_rows(batch, self.input_key)
        if not isinstance(x, Tensor):
            return x
        if list(x.shape) == self.row_shape:
            return x.unsqueeze(0)
        if x.ndim <= 1:
            x = x.reshape(-1, 1)
        if list(x.shape[1:]) != self.row_shape:
            raise ValueError(f"The detector takes rows of shape {self.row_shape}, not {list(x.shape[1:])}.")
        return x

    def keys(self, x: Rows) -> Tensor:
        """Return the `(N,)` keys by which training rows are known again."""
        return keys_of(x)

    def labels(self, batch: Any, count: int) -> Tensor | None:
        """Return the `(count,)` labels of a batch, unless what stands in their place is not a number for each row."""
        labels = _as_tensor(_find_labels(batch, self.input_key))
        if labels is None or labels.numel() != count:
            return None
        return labels.flatten()

    def ids(self, batch: Any, count: int) -> dict[str, Tensor | list[Any]]:
        """Return the other entries of a batch that hold one number or one text for each row, by name."""
        columns = {name: _as_column(entry, count) for name, entry in _other_entries(batch, self.input_key, count)}
        return {name: column for name, column in columns.items() if column is not None}


def as_batch(x: Any, schema: TableSchema | None) -> Tensor | Mapping[str, Any]:
    """Return what a user passed to `score` as a dense tensor, and a mapping as it is."""
    if isinstance(x, Tensor):
        if x.layout != torch.strided:
            raise ValueError(_SPARSE)
        return x
    if isinstance(x, Mapping):
        return x
    if scipy.sparse.issparse(x):
        raise ValueError(_SPARSE)
    if is_frame(x) and schema is None:
        raise ValueError(
            "The detector was fitted on tensors, so it cannot match the columns of a data frame. Pass an array with "
            "the columns in the fitted order, or fit it on a TableDataModule."
        )
    x = read_query(x, schema, names=[])
    if np.ma.is_masked(x):
        raise ValueError("The rows hold masked values. Drop or fill them.")

    array = np.asarray(x)
    check_not_dates(array, "x")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"The rows must be real numbers, not {array.dtype}.")
    if isinstance(x, list | tuple) and array.dtype.kind == "f":
        return torch.tensor(array, dtype=torch.get_default_dtype())  # as torch reads a list
    return torch.tensor(np.ascontiguousarray(array))


def find_rows(batch: Any, input_key: InputKey) -> Rows:
    """Return the tensor of a batch that holds its rows, or the several that `input_key` names."""
    if isinstance(batch, Tensor | np.ndarray) and not isinstance(input_key, list):
        return torch.as_tensor(batch)
    if isinstance(batch, tuple | list) and batch:
        if input_key is None and _is_one_list_of_columns(batch):
            return torch.stack(batch, dim=1)
        item = batch[_place_of_rows(batch, input_key)]
        columns = _stack_columns(item) if isinstance(item, list) else None
        return find_rows(item if columns is None else columns, _key_within_item(input_key))
    if not isinstance(batch, Mapping):
        wanted = "a mapping" if isinstance(input_key, list) else "a tensor, a tuple with one, or a mapping"
        raise ValueError(f"A batch must be {wanted}, not {type(batch).__name__}.")
    if isinstance(input_key, list):
        return {key: _entry(batch, key) for key in input_key}
    if input_key is None:
        return _entry(batch, _obvious_key(batch))
    return _entry(batch, input_key)


def keys_of(x: Rows) -> Tensor:
    """Return the `row_keys` of one tensor, or of several inputs together."""
    if isinstance(x, Tensor):
        return row_keys(x) if len(x) > 0 else torch.empty(0, dtype=torch.int64, device="cpu")
    keys_by_input = torch.stack([keys_of(part) for part in x.values()], dim=1)
    return keys_of(keys_by_input.view(torch.int32))  # in halves, which a float holds exactly


# Tuples


def _place_of_rows(batch: Sequence[Any], input_key: InputKey) -> int:
    """The rows come first, unless names, indices or labels stand before the only item that could be them."""
    if isinstance(input_key, int):
        if input_key >= len(batch):
            raise ValueError(f"input_key is {input_key}, but a batch has only {len(batch)} items.")
        return input_key
    wide = [place for place, item in enumerate(batch) if _is_wide(item)]
    if not wide or not _identifies_rows(batch[0]):
        return 0
    if len(wide) > 1:
        raise ValueError(f"The rows may be any of a batch's items {wide}. Choose one, as in input_key={wide[0]}.")
    return wide[0]


def _is_one_list_of_columns(batch: Sequence[Any]) -> bool:
    """A loader makes a `(N,)` tensor of each place in rows that are lists. Two of them may be rows and labels."""
    if len(batch) < 2 or not all(isinstance(item, Tensor) and item.ndim == 1 for item in batch):
        return False
    if all(item.dtype == torch.float64 for item in batch):  # as Python's floats become
        return len(batch) > 2
    if len(batch) > 3:  # more than rows, labels and indices
        raise ValueError(
            f"A batch is {len(batch)} vectors, as a loader makes of rows that are lists of mixed types. Give the "
            "rows as tensors or, if each row is one number, give its position as input_key."
        )
    return False


def _key_within_item(input_key: InputKey) -> InputKey:
    """A position is used up by the tuple. A name belongs to the mapping inside it."""
    return None if isinstance(input_key, int) else input_key


def _identifies_rows(item: Any) -> bool:
    if isinstance(item, Tensor):
        return item.ndim == 1
    return isinstance(item, tuple | list) and all(isinstance(name, str) for name in item)


def _is_wide(item: Any) -> bool:
    """Say whether this is a tensor with several values for each row."""
    return isinstance(item, Tensor) and item.shape[1:].numel() > 1


# Mappings


def _obvious_key(batch: Mapping[Any, Any]) -> Any:
    entries = {key: _as_tensor(value) for key, value in batch.items() if key not in _LABEL_KEYS}
    wide = [key for key, tensor in entries.items() if _is_wide(tensor)]
    if len(wide) == 1:
        return wide[0]
    if len(entries) == 1:
        return next(iter(entries))
    raise ValueError(
        f"It is not clear which entry of a batch holds the rows: {list(batch)}. Name it, as in "
        f"LatentAnomalyDetector(input_key={next(iter(wide or batch), 'rows')!r}). For a frozen module of your own, "
        "input_key may list several."
    )


def _entry(batch: Mapping[Any, Any], key: Any) -> Tensor:
    if key not in batch:
        raise ValueError(f"input_key names {key!r}, but a batch has the keys {list(batch)}.")
    tensor = _as_tensor(batch[key])
    if tensor is None:
        raise ValueError(f"The entry {key!r} of a batch must be a tensor, not {type(batch[key]).__name__}.")
    return tensor


def _as_tensor(value: Any) -> Tensor | None:
    """Return numbers as a tensor, and None for anything else."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ndarray):
        return torch.as_tensor(value) if value.dtype.kind in "biuf" else None
    if isinstance(value, int | float):
        return torch.tensor(value)
    if not isinstance(value, list) or not value:
        return None
    if all(isinstance(item, int | float) for item in value):
        return torch.tensor(value)
    return _stack_columns(value)


def _stack_columns(items: list[Any]) -> Tensor | None:
    """Undo what a loader makes of rows that are lists: a list with an `(N,)` tensor for each column."""
    columns = []
    for item in items:
        column = _stack_columns(item) if isinstance(item, list) else item
        if not isinstance(column, Tensor) or (column is item and column.ndim != 1):
            return None
        columns.append(column)
    if len({column.shape for column in columns}) != 1:
        return None
    return torch.stack(columns, dim=1)


# Labels


def _find_labels(batch: Any, input_key: InputKey) -> Any:
    if isinstance(batch, Mapping):
        return next((batch[key] for key in _LABEL_KEYS if key in batch and key != input_key), None)
    if not isinstance(batch, tuple | list) or (input_key is None and _is_one_list_of_columns(batch)):
        return None
    place = _place_of_rows(batch, input_key)
    if place + 1 == len(batch):
        return _find_labels(batch[place], input_key)
    following = batch[place + 1]
    if isinstance(following, Mapping):
        return _find_labels(following, None)
    return following


# Ids


def _other_entries(batch: Any, input_key: InputKey, count: int) -> Iterator[tuple[str, Any]]:
    """Yield what is neither the rows nor the labels. A tuple's items have no names, and become id, id_2 and so on."""
    labels = _find_labels(batch, input_key)
    if _as_tensor(labels) is None:  # such as names, in the place of the labels
        labels = None
    if isinstance(batch, Mapping):
        inputs = input_key if isinstance(input_key, list) else [_obvious_key(batch) if input_key is None else input_key]
        yield from ((str(key), entry) for key, entry in batch.items() if key not in inputs and entry is not labels)
        return
    if not isinstance(batch, tuple | list) or (input_key is None and _is_one_list_of_columns(batch)):
        return

    rows_place = _place_of_rows(batch, input_key)
    names = itertools.chain(["id"], (f"id_{number}" for number in itertools.count(2)))
    for place, item in enumerate(batch):
        if place == rows_place:
            entries = _other_entries(item, _key_within_item(input_key), count) if isinstance(item, Mapping) else []
            yield from entries
        elif isinstance(item, Mapping):
            yield from ((str(key), entry) for key, entry in item.items() if entry is not labels)
        elif item is not labels and _as_column(item, count) is not None:
            yield next(names), item


def _as_column(entry: Any, count: int) -> Tensor | list[Any] | None:
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    if isinstance(entry, Tensor):
        return entry if entry.shape == (count,) else None
    if not isinstance(entry, tuple | list) or len(entry) != count:
        return None
    is_nested = any(isinstance(cell, Tensor | np.ndarray | Mapping | list | tuple) for cell in entry)
    return None if is_nested else list(entry)
