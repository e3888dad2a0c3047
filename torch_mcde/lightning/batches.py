"""The size of the batches that the detector scores, and the joining of those that it returns."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

# A TypedDict of tensors, or of lists, that each have one entry for each row, such as `Scores`.
Columns = TypeVar("Columns", bound=Mapping[str, Any])
Column = Tensor | list[Any]

# The most that one batch holds when rows are scored. They bound the memory of an encoder's activations.
_MAX_VALUES = 2**21
_MAX_ROWS = 2**15


def scoring_batch_size(x: Tensor) -> int:
    """Return how many of these rows to score at a time."""
    row_size = x[0].numel()
    return max(1, min(_MAX_VALUES // row_size, _MAX_ROWS))


def concatenate(batches: Sequence[Columns]) -> Columns:
    """Join batches end to end."""
    return cast(Columns, {name: _joined([batch[name] for batch in batches]) for name in batches[0]})


def select(columns: Columns, index: Tensor) -> Columns:
    """Return the rows at these places."""
    return cast(Columns, {name: _selected(column, index) for name, column in columns.items()})


def to_cpu(columns: Columns) -> Columns:
    """Return the same columns on the CPU."""
    return cast(Columns, {name: _on_cpu(column) for name, column in columns.items()})


def count_rows(columns: Mapping[str, Any]) -> int:
    """Return the length that all the columns have."""
    first_column = next(iter(columns.values()))
    return len(first_column)


def _joined(parts: list[Any]) -> Column:
    if isinstance(parts[0], Tensor):
        return torch.cat(parts)
    return [entry for part in parts for entry in part]


def _selected(column: Column, index: Tensor) -> Column:
    if isinstance(column, Tensor):
        return column[index]
    places = torch.arange(len(column), device=index.device)[index]  # the index may be a mask
    return [column[place] for place in places.tolist()]


def _on_cpu(column: Column) -> Column:
    if isinstance(column, Tensor):
        return column.cpu()
    return [entry.cpu() if isinstance(entry, Tensor) else entry for entry in column]
