"""The rows of a training loader, as the training step sees them."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torch_mcde.encoders.encoding import Rows, check_finite
from torch_mcde.inputs import MIN_ROWS
from torch_mcde.lightning.batches import Columns, concatenate, scoring_batch_size, select, to_cpu
from torch_mcde.lightning.data import TableDataModule
from torch_mcde.lightning.distributed import all_gather, join_distinct
from torch_mcde.lightning.loaders.batch_hooks import as_in_training_step
from torch_mcde.lightning.loaders.sources import IndexedSource, find_source
from torch_mcde.lightning.loaders.unpacking import BatchFormat, InputKey, find_rows, keys_of
from torch_mcde.lightning.precision import round_as_in_fit
from torch_mcde.tables.schema import TableSchema

_SAMPLE_VALUES = 2**24  # bounds the memory of a sample
_MIN_SAMPLE_ROWS = 2  # for a variance


class TrainingRows:
    """The rows of a training loader, which are read anew each time they are needed.

    Args:
        trainer: The Trainer whose hooks, precision and limits apply.
        loader: Its training loader.
        input_key: The detector's option.
        row_shape: The shape that rows must have. None takes that of the first.

    Attributes:
        format: How the batches are read.
    """

    def __init__(self, trainer: Trainer, loader: Any, input_key: InputKey, row_shape: list[int] | None) -> None:
        self._trainer = trainer
        self._source = find_source(trainer, loader)
        self.format = self._first_format(input_key) if row_shape is None else BatchFormat(input_key, row_shape)

    def map(self, function: Callable[[Rows], Columns]) -> tuple[Columns, Tensor]:
        """Return what a function makes of all processes' rows, and their keys, in order and on the CPU."""
        source = self._source
        if isinstance(source, IndexedSource) and source.is_shared:
            batches = source.batches(self._trainer.global_rank, self._trainer.world_size)
        else:
            batches = source.batches()
        results: list[Any] = [{**to_cpu(function(x)), "key": keys} for x, keys in self._rows(batches)]

        shards = all_gather(results)
        _check_count(sum(len(result["key"]) for shard in shards for result in shard))
        if source.is_shared:
            joined = concatenate([result for shard in shards for result in shard])
        else:
            joined = join_distinct(shards)
        keys = joined.pop("key")
        return joined, keys

    def keys(self) -> Tensor:
        """Return the key of each row."""
        _, keys = self.map(lambda x: {})
        return keys

    def first_keys(self) -> Tensor:
        """Return the keys of the first batch's rows."""
        _, keys = next(self._rows(self._source.batches()))
        return keys

    def sample(self, among: Tensor) -> Tensor:
        """Return the rows that the mask `among` picks or, if they are too many to hold, a seeded choice of them."""
        places = among.nonzero().flatten()
        most_rows = max(_SAMPLE_VALUES // math.prod(self.format.row_shape), _MIN_SAMPLE_ROWS)
        is_sampled = torch.zeros_like(among)
        order = torch.randperm(len(places), generator=torch.Generator().manual_seed(0), device="cpu")
        is_sampled[places[order[:most_rows]]] = True

        sample = []
        start = 0
        for x, keys in self._rows(self._source.batches()):
            assert isinstance(x, Tensor)  # an autoencoder has one input
            chosen = is_sampled[start : start + len(keys)].nonzero().flatten()
            sample.append(x.cpu()[chosen])
            start += len(keys)
        return torch.cat(sample)

    def _rows(self, batches: Iterable[Any]) -> Iterator[tuple[Rows, Tensor]]:
        """Yield the rows of each batch with their keys, and refuse those that are not finite."""
        seen: set[int] = set()
        for batch in self._after_hooks(batches):
            x = self.format.rows(batch)
            check_finite(x)
            keys = keys_of(x)
            if self._source.may_repeat:
                places = _first_sightings(keys, seen)
                x = x[places] if isinstance(x, Tensor) else select(x, places)
                keys = keys[places]
            if len(keys) > 0:
                yield x, keys

    def _after_hooks(self, batches: Iterable[Any]) -> Iterator[Any]:
        for loaded in batches:
            batch = as_in_training_step(self._trainer, loaded)
            if batch is not None:  # the Trainer skips such a batch
                yield batch

    def _first_format(self, input_key: InputKey) -> BatchFormat:
        batch = next(self._after_hooks(self._source.batches()), None)
        if batch is None:
            _check_count(0)
        x = find_rows(batch, input_key)
        if not isinstance(x, Tensor):
            return BatchFormat(input_key, row_shape=[])
        is_one_row = self._source.is_unbatched
        shape_in_vector = [x.numel()] if is_one_row else [1]
        row_shape = list(x.shape[1:]) if x.ndim > 1 else shape_in_vector
        return BatchFormat(input_key, row_shape, dtype=str(x.dtype).removeprefix("torch."))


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


def _check_count(rows: int) -> None:
    if rows < MIN_ROWS:
        raise ValueError(f"The detector needs at least three rows (got {rows}).")


def _first_sightings(keys: Tensor, seen: set[int]) -> Tensor:
    """Return the places of the keys that were not seen before, and add them to `seen`."""
    places = []
    for place, key in enumerate(keys.tolist()):
        if key not in seen:
            seen.add(key)
            places.append(place)
    return torch.tensor(places, dtype=torch.int64, device="cpu")
