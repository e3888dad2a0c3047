"""What the data modules share: two tables in memory, and their loaders."""

import functools
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torch_mcde.lightning.batches import scoring_batch_size
from torch_mcde.tables import Table


class BatchedTensorDataset(TensorDataset):
    """Takes a batch with one index operation, not row by row. Its loader needs `collate_fn=list`."""

    def __getitems__(self, indices: list[int]) -> list[Tensor]:
        index = torch.tensor(indices, device="cpu")
        return [tensor[index] for tensor in self.tensors]


class RowsDataModule(LightningDataModule):
    """Rows in memory. A subclass says how to read the two tables, and each is read once, on first use.

    Args:
        batch_size: Rows in a training batch.
    """

    def __init__(self, batch_size: int) -> None:
        super().__init__()
        self.batch_size = batch_size

    @functools.cached_property
    def train_table(self) -> Table:
        """The rows to fit. Their labels never reach the fit."""
        return self._read_train()

    @functools.cached_property
    def test_table(self) -> Table:
        """The rows to validate, test and predict."""
        return self._read_test()

    def preparation(self) -> dict[str, Any]:
        """Return what was chosen for the training rows, and must stay the same for later ones. A detector keeps it."""
        return {}

    def setup(self, stage: str) -> None:
        """Prepare the rows for a fitted detector as its training rows were, even without its checkpoint."""
        detector: Any = None if self.trainer is None else self.trainer.lightning_module
        if stage != "fit" and hasattr(detector, "preparation") and detector.is_fitted:
            self._follow(detector)

    def _follow(self, detector: Any) -> None:
        """Take over a detector's `preparation`, which is None if it is of format version 1 or 2."""

    def _forget(self, *others: str) -> None:
        """Drop the tables and these other cached properties, since the files are now to be read in another way."""
        for name in ("train_table", "test_table", *others):
            vars(self).pop(name, None)

    def _read_train(self) -> Table:
        raise NotImplementedError

    def _read_test(self) -> Table:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader:
        rows = BatchedTensorDataset(self.train_table.values)
        return DataLoader(rows, batch_size=self.batch_size, shuffle=True, collate_fn=list)

    def test_dataloader(self) -> DataLoader:
        table = self.test_table
        tensors = [table.values]
        if table.labels is not None:
            tensors.append(table.labels)
        rows = BatchedTensorDataset(*tensors)
        return DataLoader(rows, batch_size=scoring_batch_size(table.values), collate_fn=list)

    def val_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()


def preparation_in(trainer: Trainer) -> dict[str, Any]:
    """Return the `preparation` of a fit's data module, if it is one of these."""
    data = trainer.datamodule  # type: ignore[attr-defined]
    return data.preparation() if isinstance(data, RowsDataModule) else {}


def unnamed_table(
    values: Tensor, *, rows: list[int], note: str, labels: Tensor | None = None, ids: dict[str, list[str]] | None = None
) -> Table:
    """Return a table of pixels or embeddings. Its columns are only numbered, so it has no schema."""
    names = [str(index) for index in range(values[0].numel())]
    return Table(values=values, names=names, labels=labels, rows=rows, ids=ids or {}, notes=[note], schema=None)
