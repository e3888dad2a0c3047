"""The rows of the Trainer's training loader: whole, once each and in order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from torch_mcde.encoders.encoding import check_finite
from torch_mcde.lightning.batches import rows_of
from torch_mcde.outliers.row_keys import row_keys

_MIN_BATCH_SIZE = 256  # nothing trains on these batches, so small ones would only be slow
_SAMPLE_VALUES = 2**24  # bounds the memory of a sample
_MIN_SAMPLE_ROWS = 2  # for a variance


@dataclass(frozen=True)
class TrainingRows:
    """Some rows of a loader's data set, which are read anew each time they are needed.

    Attributes:
        loader: The user's loader, for its data set, its `collate_fn` and its workers.
        indices: The rows' indices in the data set, in rising order.
    """

    loader: DataLoader
    indices: Sequence[int]

    @classmethod
    def of(cls, trainer: Trainer) -> Self:
        """Return the rows that this Trainer's training loader draws."""
        # The public `trainer.train_dataloader` is sharded, and does not exist before the fit.
        loader = trainer.fit_loop._data_source.dataloader()  # noqa: SLF001
        if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
            raise ValueError("The detector needs one DataLoader on a map-style data set, such as a TensorDataset.")
        if isinstance(loader.sampler, SubsetRandomSampler):
            return cls(loader, sorted(int(index) for index in loader.sampler.indices))
        return cls(loader, range(len(loader.dataset)))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.indices)

    def batches(self) -> Iterator[Tensor]:
        """Yield the rows in order."""
        in_order = DataLoader(
            self.loader.dataset,
            batch_size=max(self.loader.batch_size or 1, _MIN_BATCH_SIZE),
            sampler=self.indices,
            collate_fn=self.loader.collate_fn,
            num_workers=self.loader.num_workers,
            generator=torch.Generator(),  # leaves the global random state alone
        )
        for batch in in_order:
            yield rows_of(batch)

    def row_shape(self) -> list[int]:
        """Return the shape of the first row."""
        first_row = replace(self, indices=self.indices[:1])
        return list(next(first_row.batches()).shape[1:])

    def keys(self) -> Tensor:
        """Return the key of each row, and refuse rows that are not finite."""
        keys = []
        for x in self.batches():
            check_finite(x)
            keys.append(row_keys(x))
        return torch.cat(keys)

    def shard(self, rank: int, world_size: int) -> Self:
        """Return the share of one process. No row is repeated to make the shares even."""
        return replace(self, indices=self.indices[rank::world_size])

    def sample(self, among: Tensor, row_size: int) -> Tensor:
        """Return the rows that the mask `among` picks or, if they are too many to hold, evenly spaced ones."""
        places = among.nonzero().flatten()
        most_rows = max(_SAMPLE_VALUES // row_size, _MIN_SAMPLE_ROWS)
        stride = math.ceil(len(places) / most_rows)
        sampled = replace(self, indices=[self.indices[place] for place in places[::stride].tolist()])
        return torch.cat(list(sampled.batches()))
