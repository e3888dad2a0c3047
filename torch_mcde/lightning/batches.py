"""Rows out of users' data loaders: whole, once each and in order, however many processes share them."""

import functools
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

Columns = dict[str, Tensor]  # tensors with one entry for each row


def split(batch: Any) -> tuple[Tensor, Tensor | None]:
    """Return the rows of a batch, and their labels if it has any."""
    x, *rest = batch if isinstance(batch, tuple | list) else [batch]
    if not isinstance(x, Tensor):
        raise ValueError(f"A batch must be a tensor or a pair (rows, labels), not {type(x).__name__}.")
    return x.unsqueeze(1) if x.ndim == 1 else x, rest[0] if rest else None


def batch_rows(x: Tensor) -> int:
    """Return how many of these rows to score at a time."""
    return max(min(2**21 // x[0].numel(), 2**15), 1)


@functools.cache
def _multipliers(count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(2**62, (count,), generator=generator, device="cpu") * 2 + 1


def keys(x: Tensor) -> Tensor:
    """Hash each row to 64 bits, by which it is known in whatever batch it comes."""
    bits = x.detach().cpu().double().contiguous().view(-1).view(torch.int32).view(len(x), -1)
    return (bits * _multipliers(bits.shape[1])).sum(1)


def checksum(keys: Tensor) -> int:
    """Hash a sequence of rows, given their keys."""
    return zlib.crc32(keys.numpy().tobytes())


def row_indices(loader: Any) -> Sequence[int]:
    """Return the indices of the rows that a loader draws from its data set."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        raise ValueError("The detector needs one DataLoader on a map-style data set, such as a TensorDataset.")
    if isinstance(loader.sampler, SubsetRandomSampler):
        return sorted(int(index) for index in loader.sampler.indices)
    return range(len(loader.dataset))  # type: ignore[arg-type]


def read(loader: DataLoader, indices: Sequence[int]) -> Iterator[Tensor]:
    """Yield these rows of a loader's data set in order, and leave the global random state alone."""
    for batch in DataLoader(
        loader.dataset,
        batch_size=max(loader.batch_size or 1, 256),
        sampler=indices,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        generator=torch.Generator(),
    ):
        yield split(batch)[0]


def concatenate(batches: Sequence[Columns]) -> Columns:
    """Join batches end to end."""
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def gather(batches: Sequence[Columns], indices: Sequence[int]) -> Columns:
    """Join the batches of all processes, on the CPU, in the order of the rows' ``indices``.

    The shards may be uneven or empty. Rows that a distributed sampler repeated to even them are dropped.
    """
    shards: list[Any] = [[{name: value.cpu() for name, value in batch.items()} for batch in batches]]
    if not dist.is_available() or not dist.is_initialized():
        return concatenate(shards[0])
    count = sum(len(next(iter(batch.values()))) for batch in batches)
    mine, shards = (shards[0], list(indices[:count])), [None] * dist.get_world_size()
    with torch.inference_mode(False):  # gloo writes the result from a thread that is not in this mode
        dist.all_gather_object(shards, mine)
    ordered, order = torch.tensor([index for _, part in shards for index in part], device="cpu").sort(stable=True)
    order = order[ordered.diff(prepend=ordered[:1] - 1) > 0]
    joined = concatenate([batch for part, _ in shards for batch in part])
    return {name: value[order] for name, value in joined.items()}
