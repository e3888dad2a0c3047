"""The data module for readings over time."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_mcde.inputs import check_count
from torch_mcde.lightning.data.base import BatchedTensorDataset, RowsDataModule
from torch_mcde.lightning.data.table import read_with_optional_label
from torch_mcde.outliers.series.plan import Plan
from torch_mcde.outliers.series.window_length import SHORTEST
from torch_mcde.state import FORMAT_VERSION
from torch_mcde.tables import ReadOptions, Table
from torch_mcde.tables.dates import DateOrder
from torch_mcde.tables.readings import Readings, SeriesRequest, SeriesSchema, read_readings


class SeriesDataModule(RowsDataModule):
    """Readings over time, from a file or a data frame. A detector that is fitted on them scores each in its context.

    Its training batches are `(N, window * C)` windows, for an autoencoder. The readings to score come as one batch,
    and get a score each, in the order of their rows.

    Args:
        path: The readings to fit: a path or, from Python, a pandas, Polars or Arrow table.
        time: The column of dates, times or numbers, or that of the dates and that of the times.
        series: The column that tells several machines or sensors apart.
        window: The number of readings in a window. None chooses it from the readings.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.
        test_path: The readings to score, if they are not the same.
        label: The column that marks anomalies. It serves evaluation only.
        options: How to read the files, where the reader's guesses are wrong.
        batch_size: Windows in a training batch.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=100), "heat": torch.randn(100)})
        >>> [windows] = next(iter(SeriesDataModule(frame, time="day", window=7).train_dataloader()))
        >>> windows.shape
        torch.Size([64, 7])
    """

    def __init__(
        self,
        path: str | Path,
        *,
        time: str | list[str],
        series: str | None = None,
        window: int | None = None,
        date_order: DateOrder | None = None,
        test_path: str | Path | None = None,
        label: str | None = None,
        options: ReadOptions | None = None,
        batch_size: int = 64,
    ) -> None:
        super().__init__(batch_size)
        self.path = path
        self.test_path = test_path
        self.window = None if window is None else check_count("window", window, SHORTEST)
        self._request = SeriesRequest(time=time, series=series, date_order=date_order, label=label, options=options)

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "schema": self._fitted_schema()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._request = replace(self._request, fitted=state_dict["schema"])

    @functools.cached_property
    def train_readings(self) -> Readings:
        def read(label: str | None) -> Readings:
            return read_readings(self.path, replace(self._request, label=label))

        if self.test_path is None:
            return read(self._request.label)
        return read_with_optional_label(read, self._request.label, table_of=lambda readings: readings.table)

    @functools.cached_property
    def test_readings(self) -> Readings:
        if self.test_path is None:
            return self.train_readings
        return read_readings(self.test_path, replace(self._request, fitted=self._fitted_schema()))

    @functools.cached_property
    def plan(self) -> Plan:
        """The window, and the baselines that the windows are measured from."""
        return Plan.of(self.train_readings, self.window)

    @functools.cached_property
    def training_windows(self) -> Tensor:
        return torch.from_numpy(self.plan.training_windows()).float()

    def _fitted_schema(self) -> SeriesSchema:
        return self._request.fitted or self.train_readings.schema

    def _read_train(self) -> Table:
        return self.train_readings.table

    def _read_test(self) -> Table:
        return self.test_readings.table

    def train_dataloader(self) -> DataLoader:
        windows = BatchedTensorDataset(self.training_windows)
        return DataLoader(windows, batch_size=self.batch_size, shuffle=True, collate_fn=list)

    def test_dataloader(self) -> DataLoader:
        return DataLoader(cast(Dataset, [self.test_readings]), batch_size=None)
