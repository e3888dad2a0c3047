"""Which indices of its data set a training loader draws.

A sampler that draws anew in each epoch stands for all that it can draw. One with a fixed order stands for what an
epoch reaches, so `drop_last` and a limit on the batches cut it short.
"""

import copy
import math
import numbers
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from torch_mcde.lightning.distributed import all_gather
from torch_mcde.lightning.loaders.limits import MOST_UNANNOUNCED_ROWS, batches_reached, bounded, stream_limit

_MOST_EPOCHS = 100


@dataclass(frozen=True)
class Draws:
    """What a loader's samplers yield.

    Attributes:
        indices: Each index once, in rising order.
        batch_size: How many of them make a batch. None if the data set is asked for one at a time, uncollated.
        are_shared: Whether all processes have these same indices into the same data set.
    """

    indices: Sequence[int]
    batch_size: int | None
    are_shared: bool


class _NotAnIndexError(Exception):
    """A sampler yields something other than whole numbers, such as names or slices."""


def find_draws(trainer: Trainer, loader: DataLoader) -> Draws | None:
    """Return what a loader on a map-style data set draws, or None if that is not a set of whole numbers."""
    outer: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    batch_size: int | None
    try:
        if type(outer) is BatchSampler:
            sampler = outer.sampler
            indices = _drawn_indices(trainer, loader, sampler, outer.batch_size, outer.drop_last)
            batch_size = outer.batch_size
        else:
            sampler = outer
            indices = _drawn_indices(trainer, loader, sampler, batch_size=1, drop_last=False)
            batch_size = _size_of_first_batch(sampler)
    except _NotAnIndexError:
        return None

    are_shared = isinstance(sampler, DistributedSampler)
    if are_shared and trainer.world_size > 1:
        indices = sorted(set().union(*all_gather(indices)))
    if trainer.fast_dev_run:  # type: ignore[attr-defined]
        most_batches = batches_reached(trainer, len(indices))
        indices = indices[: most_batches * (batch_size or 1)]
    return Draws(indices, batch_size, are_shared)


def _drawn_indices(
    trainer: Trainer, loader: DataLoader, sampler: Any, batch_size: int, drop_last: bool
) -> Sequence[int]:
    """Return the indices of a sampler, `batch_size` of whose items make a batch."""
    is_shuffled = isinstance(sampler, DistributedSamplerWrapper) and sampler.shuffle
    if is_shuffled:
        sampler = sampler.dataset._sampler  # noqa: SLF001 (the user's own sampler has no public name)
    support = _support(sampler)
    if support is not None:
        return support

    if type(sampler) is SequentialSampler and not is_shuffled:
        return range(len(sampler))[: _items_reached(trainer, len(sampler), batch_size, drop_last)]

    if _may_follow_epoch(sampler):
        return _over_epochs(trainer, loader, sampler, batch_size)
    first, second = _passes(trainer, loader, copy.copy(sampler), batch_size, count=2)
    if is_shuffled or first != second:
        return _distinct(first + second)
    return _distinct(first[: _items_reached(trainer, len(first), batch_size, drop_last)])


def _items_reached(trainer: Trainer, count: int, batch_size: int, drop_last: bool) -> int:
    round_off = math.floor if drop_last else math.ceil
    return batches_reached(trainer, round_off(count / batch_size)) * batch_size


def _support(sampler: Any) -> Sequence[int] | None:
    """Return all that one of torch's random samplers can draw, or None for any other sampler."""
    kind = type(sampler)  # a subclass may draw differently
    if kind is RandomSampler:
        return range(len(sampler.data_source))
    if kind is DistributedSampler and sampler.shuffle:
        return range(len(sampler.dataset))
    if kind is SubsetRandomSampler:
        return _distinct([_plain(index) for index in sampler.indices])
    if kind is WeightedRandomSampler:
        return sampler.weights.nonzero().flatten().tolist()
    return None


def _may_follow_epoch(sampler: Any) -> bool:
    if isinstance(sampler, DistributedSampler):
        return sampler.shuffle
    return hasattr(sampler, "set_epoch")


def _over_epochs(trainer: Trainer, loader: DataLoader, sampler: Any, batch_size: int) -> list[int]:
    """Return the indices that a sampler with `set_epoch` draws in the fit's epochs, or in the first hundred."""
    planned = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else trainer.current_epoch + 1
    twin = copy.deepcopy(sampler, memo={id(loader.dataset): loader.dataset})  # all but the data
    indices: set[int] = set()
    for epoch in range(min(planned or 1, _MOST_EPOCHS)):
        twin.set_epoch(epoch)
        [items] = _passes(trainer, loader, twin, batch_size, count=1)
        indices.update(_distinct(items))
        if isinstance(loader.dataset, Sized) and len(indices) == len(loader.dataset):
            break
    return sorted(indices)


def _passes(trainer: Trainer, loader: DataLoader, sampler: Any, batch_size: int, count: int) -> list[list[Any]]:
    """List a sampler's items several times, without disturbing the random state."""
    if isinstance(sampler, Iterator) and not isinstance(sampler, Sized):
        raise ValueError("The training loader's sampler can be read only once. Pass a list, or a Sampler.")
    limit = _length(sampler, loader)
    if limit is None:
        batches = stream_limit(trainer)
        limit = None if batches is None else batches * batch_size
    with isolate_rng():
        return [[_plain(item) for item in bounded(sampler, limit, rows_in_item=1)] for _ in range(count)]


def _length(sampler: Any, loader: DataLoader) -> int | None:
    """Return a sampler's length, unless it has none, or a huge one that stands for no end."""
    if not isinstance(sampler, Sized):
        return None
    rows = len(loader.dataset) if isinstance(loader.dataset, Sized) else 0
    if len(sampler) > max(rows, MOST_UNANNOUNCED_ROWS):
        return None
    return len(sampler)


def _size_of_first_batch(sampler: Any) -> int | None:
    with isolate_rng():
        first = _plain(next(iter(copy.copy(sampler)), 0))
    return len(first) if isinstance(first, list) else None


def _plain(item: Any) -> int | list[int]:
    """Return a sampler's item as an index or a list of them."""
    if isinstance(item, Tensor | np.ndarray):
        item = item.tolist()
    if isinstance(item, list | range):
        return [_index(index) for index in item]
    return _index(item)


def _index(value: Any) -> int:
    if not isinstance(value, numbers.Integral | Tensor):
        raise _NotAnIndexError
    return int(value)


def _distinct(items: list[Any]) -> list[int]:
    """Return the indices in these items, each once and in rising order."""
    indices: set[int] = set()
    for item in items:
        indices.update(item if isinstance(item, list) else [item])
    return sorted(indices)
