"""`predict` for any data module: its loaders, and the file that it writes."""

from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from torch.utils.data import DataLoader

from torch_mcde.cli.run_folder import save_scores
from torch_mcde.lightning.batches import concatenate
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.lightning.evaluation import Predictions, ids_of
from torch_mcde.tables import Table


class PlainLoaders(Callback):
    """Lets a `predict_dataloader` pass its batch size by position, as in `DataLoader(rows, 64)`.

    To predict, Lightning rebuilds a loader from the arguments that it saw inside that hook, and then gives the batch
    size twice. A loader that was made before is rebuilt from its attributes.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        data = trainer.datamodule  # type: ignore[attr-defined]
        loaders = data.predict_dataloader()
        if all(type(loader) is DataLoader for loader in (loaders if isinstance(loaders, list) else [loaders])):
            data.predict_dataloader = lambda: loaders


def save_predictions(path: Path, returned: Any, data: LightningDataModule) -> None:
    """Write what `Trainer.predict` returned."""
    predictions = _joined(returned)
    table = data.test_table if isinstance(data, RowsDataModule) else _table_of(predictions)
    save_scores(path, table, predictions)


def _joined(returned: Any) -> Predictions:
    """The detector returns one batch for each loader. The rows of several loaders get their loader's number."""
    if not returned:
        raise ValueError("The data module's predict_dataloader has no rows.")
    if not isinstance(returned[0], list):
        return cast(Predictions, returned[0])
    batches = [
        {"dataloader": [number] * len(batch["score"])} | batch
        for number, loader_batches in enumerate(returned)
        for batch in loader_batches
    ]
    shared_names = [name for name in batches[0] if all(name in batch for batch in batches)]
    return cast(Predictions, concatenate([{name: batch[name] for name in shared_names} for batch in batches]))


def _table_of(predictions: Predictions) -> Table:
    """Return what a user's own batches told of their rows, which are numbered from 0."""
    count = len(predictions["score"])
    return Table(
        values=torch.empty(count, 0),
        names=[],
        labels=predictions.get("label"),
        rows=list(range(count)),
        ids={name: _as_texts(cells) for name, cells in ids_of(predictions).items()},
        notes=[],
        schema=None,
    )


def _as_texts(cells: torch.Tensor | list[Any]) -> list[str]:
    return [str(cell) for cell in (cells if isinstance(cells, list) else cells.tolist())]
