"""A density's columns by position or by name, and users' values for some of them."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.density.frames import numbers_by_name
from torch_mcde.inputs import Data

Column = int | str
Selection = Column | Sequence[Column]


def is_single(selection: Selection) -> bool:
    """Say whether this is one column, and not a list of them."""
    return np.ndim(selection) == 0  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of some stored rows.

    Attributes:
        points: The ``(N, D)`` rows, for their width, dtype and device.
        names: The columns' names, if a data frame gave any.
    """

    points: Tensor
    names: list[str]

    @property
    def all(self) -> list[int]:
        return list(range(self.points.shape[1]))

    def label(self, position: int) -> str:
        return self.names[position] if self.names else f"x{position}"

    def select(self, positions: list[int]) -> "Columns":
        return Columns(self.points[:0, positions], [self.names[position] for position in positions if self.names])

    def positions(self, selection: Selection) -> list[int]:
        """Return the positions of one column or of several."""
        chosen: Data = [selection] if is_single(selection) else selection
        positions = [self._position(column) for column in chosen]
        if not positions or len(set(positions)) < len(positions):
            raise ValueError(f"Choose at least one column, and none twice (got {selection!r}).")
        return positions

    def _position(self, column: Data) -> int:
        dim = len(self.all)
        if isinstance(column, Tensor):
            column = column.item()
        if isinstance(column, str) and column in self.names:
            return self.names.index(column)
        is_number = isinstance(column, numbers.Integral) and not isinstance(column, bool)
        if is_number and str(column) in self.names and self.names.index(str(column)) != column:
            raise ValueError(f'Another column than the one at {column} has that name. Give a name, as in "{column}".')
        if is_number and -dim <= column < dim:
            return int(column) % dim
        known = f"one of {self.names}, or " if self.names else ""
        raise ValueError(f"The density has no column {column!r}. Give {known}a position from 0 to {dim - 1}.")

    def rows(self, data: Data) -> tuple[Tensor, tuple[int, ...]]:
        """Return ``(..., D)`` values, or a data frame's, as checked ``(M, D)`` rows and their leading shape."""
        data, _ = numbers_by_name(data, self.names)
        return inputs.as_queries(data, self.points)

    def given(self, data: Data, wanted: list[int]) -> tuple[list[int], Tensor, tuple[int, ...]]:
        """Return the positions of the columns that a ``given`` argument has, and its `rows`."""
        others = [position for position in self.all if position not in wanted]
        if not others:
            raise ValueError("No column is left to be given. For the density of all columns, use marginal().")
        if hasattr(data, "to_frame"):  # a Series of pandas or Polars
            data = self._series_by_key(data, others)
        if isinstance(data, Mapping):
            return self._given_by_key(data, wanted)
        if inputs.is_frame(data) and self.names:
            return self._given_by_name(data, others)

        if not isinstance(data, Tensor):
            data = np.asarray(data)
        if data.ndim > 1 and data.shape[-1] == len(self.all):
            data = data[..., others]
        elif data.shape[-1:] != (len(others),) and (len(others) > 1 or data.ndim > 1):
            raise ValueError(
                f"given must hold the {len(others)} other columns, or be (M, {len(self.all)}) whole rows (got shape "
                f"{tuple(data.shape)}). To give only some, pass a dict, as in given={{{others[0]}: values}}."
            )
        return others, *self.select(others).rows(data)

    def _series_by_key(self, series: Data, others: list[int]) -> Data:
        """Return a row of a frame, or a named column, as a dict. Any other series is an array."""
        if any(label in self.names for label in getattr(series, "index", ())):
            return {name: series[name] for name in self.select(others).names if name in series}
        if series.name in self.names:
            return {series.name: series}
        return series

    def _given_by_name(self, frame: Data, others: list[int]) -> tuple[list[int], Tensor, tuple[int, ...]]:
        from torch_mcde.tables.frame_columns import column_names  # only a frame loads the reader
        from torch_mcde.tables.names import match_names

        names = column_names(frame)
        present = match_names(self.names, names)
        positions = [position for position in others if self.names[position] in present]
        if not positions:
            raise ValueError(f"given has none of the other columns, {self.select(others).names}.")
        lacking = [self.names[position] for position in others if position not in positions]
        unknown = [name for name in names if name not in present.values()]
        if lacking and unknown:
            warnings.warn(
                f"given lacks {lacking}, which are integrated out, and has {unknown}, which are ignored. "
                "If that is meant, drop the latter.",
                stacklevel=2,
            )
        return positions, *self.select(positions).rows(frame)

    def _given_by_key(self, data: Mapping, wanted: list[int]) -> tuple[list[int], Tensor, tuple[int, ...]]:
        positions = self.positions(list(data))
        for position in set(positions) & set(wanted):
            raise ValueError(f"Column {self.label(position)!r} is both asked for and given.")
        columns = [inputs.as_floats(values, f"given[{key!r}]", self.points.device) for key, values in data.items()]
        try:
            stacked = torch.stack(torch.broadcast_tensors(*columns), -1)
        except RuntimeError as error:
            raise ValueError(
                f"The values of given must have one shape and device, or be single numbers: {error}"
            ) from None
        rows, shape = inputs.as_queries(stacked[None], self.select(positions).points)
        return positions, rows, shape[1:]
