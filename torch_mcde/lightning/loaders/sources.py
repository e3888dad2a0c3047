"""The two ways to read a training loader again, beside the Trainer: by index, or from start to end."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, IterableDataset, default_collate

from torch_mcde.lightning.loaders.batch_hooks import has_batch_hooks
from torch_mcde.lightning.loaders.limits import batches_reached, bounded, stream_limit
from torch_mcde.lightning.loaders.samplers import Draws, find_draws

_QUICK_BATCH_SIZE = 256  # nothing trains on these batches, so small ones would only be slow
_ONE_SHOT = (
    "The training loader gives no rows when it is read again, and the detector reads it several times. In place of "
    "a generator, pass an IterableDataset whose __iter__ starts anew, or collect the rows in a tensor."
)
_END = object()


@dataclass(frozen=True)
class IndexedSource:
    """The rows that a loader's samplers draw: once each, in the order of the data set."""

    loader: DataLoader
    draws: Draws
    batch_size: int  # of indices

    may_repeat = False

    @property
    def is_shared(self) -> bool:
        """Whether all processes have these same rows."""
        return self.draws.are_shared

    @property
    def is_unbatched(self) -> bool:
        """Whether the data set's items reach the training step one at a time."""
        return self.draws.batch_size is None

    def batches(self, rank: int = 0, world_size: int = 1) -> Iterable[Any]:
        """Return one process's run of the batches. The runs, end to end, are all of them."""
        indices = self.draws.indices
        run_length = math.ceil(len(indices) / self.batch_size / world_size) * self.batch_size
        run = indices[rank * run_length : (rank + 1) * run_length]
        groups = [list(run[start : start + self.batch_size]) for start in range(0, len(run), self.batch_size)]

        sampling: dict[str, Any] = {"batch_sampler": groups}
        if self.loader.batch_sampler is None:
            sampling = {"batch_size": None, "sampler": run if self.is_unbatched else groups}
        return DataLoader(
            self.loader.dataset,
            collate_fn=self.loader.collate_fn,
            num_workers=self.loader.num_workers,
            worker_init_fn=self.loader.worker_init_fn,
            multiprocessing_context=self.loader.multiprocessing_context,
            generator=torch.Generator(),  # leaves the global random state alone
            **sampling,
        )


@dataclass(frozen=True)
class StreamSource:
    """The batches of an `IterableDataset`, or of any other loader that has no indices to go by."""

    loader: Iterable[Any]
    limit: int | None  # of batches

    is_shared = False

    @property
    def may_repeat(self) -> bool:
        """Whether a row may come twice: workers may each yield all rows, and an endless stream may go in circles."""
        may_be_endless = self.limit is not None and sized_len(self.loader) is None
        return may_be_endless or getattr(self.loader, "num_workers", 0) > 1

    @property
    def is_unbatched(self) -> bool:
        """Whether the data set's items reach the training step one at a time."""
        return isinstance(self.loader, DataLoader) and self.loader.batch_sampler is None

    def batches(self) -> Iterator[Any]:
        """Yield an epoch's batches, and refuse a stream that this uses up."""
        rows_in_batch = getattr(self.loader, "batch_size", None) or 1
        yield from bounded(self._reopened(), self.limit, rows_in_batch)
        if next(iter(self._reopened()), _END) is _END:
            raise ValueError(_ONE_SHOT)

    def _reopened(self) -> Iterable[Any]:
        """Return a twin of the loader, since the Trainer may be in the middle of it."""
        if isinstance(self.loader, Iterator):
            return copy.copy(self.loader)
        if not isinstance(self.loader, DataLoader):
            return self.loader
        dataset = self.loader.dataset
        if isinstance(dataset, Iterator):  # it holds its own position
            dataset = copy.copy(dataset)
        twin = copy.copy(self.loader)
        vars(twin).update(dataset=dataset, persistent_workers=False, generator=torch.Generator())  # setattr refuses
        return twin


def find_source(trainer: Trainer, loader: Any, *, keeps_batch_size: bool = False) -> IndexedSource | StreamSource:
    """Choose how to read a training loader. Small batches are made larger, unless it `keeps_batch_size`."""
    if isinstance(loader, list | tuple | Mapping | CombinedLoader):
        raise ValueError("The detector trains on one loader. Join several data sets with a ConcatDataset.")
    if isinstance(loader, Iterator) and sized_len(loader) is None:
        raise ValueError(_ONE_SHOT)

    draws = find_draws(trainer, loader) if _goes_by_index(loader) else None
    if draws is None:
        length = sized_len(loader)
        limit = stream_limit(trainer) if length is None else batches_reached(trainer, length)
        return StreamSource(loader, limit)
    batch_size = draws.batch_size or 1
    if not keeps_batch_size and loader.batch_sampler is not None and not _rows_may_depend_on_batch(trainer, loader):
        batch_size = max(batch_size, _QUICK_BATCH_SIZE)
    return IndexedSource(loader, draws, batch_size)


def _goes_by_index(loader: Any) -> bool:
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    return type(loader).__iter__ is DataLoader.__iter__  # a subclass's own may change the batches


def _rows_may_depend_on_batch(trainer: Trainer, loader: DataLoader) -> bool:
    return has_batch_hooks(trainer) or loader.collate_fn not in (default_collate, list)
