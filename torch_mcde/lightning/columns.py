"""What a detector learns of its rows' columns from a data module that read them from a table."""

import torch
from lightning.pytorch import Trainer

from torch_mcde.lightning.batches import scoring_batch_size
from torch_mcde.lightning.data import TableDataModule
from torch_mcde.lightning.precision import round_as_in_fit
from torch_mcde.lightning.training_rows import TrainingRows
from torch_mcde.lightning.unpacking import keys_of
from torch_mcde.tables.schema import TableSchema


def table_schema(trainer: Trainer, rows: TrainingRows) -> TableSchema | None:
    """Return the schema of the training rows, unless they are no table's, or a hook has changed their values."""
    data = trainer.datamodule  # type: ignore[attr-defined]
    if not isinstance(data, TableDataModule):
        return None
    table = data.train_table
    if table.schema is None or "image" in table.schema:
        return None

    batches = table.values.split(scoring_batch_size(table.values))
    table_keys = torch.cat([keys_of(round_as_in_fit(x, str(trainer.precision))) for x in batches])
    if not bool(torch.isin(rows.first_keys(), table_keys).all()):
        return None
    return table.schema
