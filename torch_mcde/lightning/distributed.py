"""What the processes of a distributed run exchange, so that each ends with the same rows and the same encoder."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_mcde.lightning.batches import Columns, concatenate, select

T = TypeVar("T")


def all_gather(item: T) -> list[T]:
    """Return the item of each process, by rank."""
    if not dist.is_available() or not dist.is_initialized():
        return [item]
    items: list[Any] = [None] * dist.get_world_size()
    with torch.inference_mode(False):  # gloo writes the result from a thread that is not in this mode
        dist.all_gather_object(items, item)
    return items


def join_by_index(shards: Sequence[Sequence[Columns]], indices: Sequence[int]) -> Columns:
    """Join the batches of all processes in the order of their data set.

    The shards may be uneven or empty. Rows that a distributed sampler repeated to even them are dropped.

    Args:
        shards: The batches of each process.
        indices: The index in the data set of each of their rows.
    """
    joined = concatenate([batch for shard in shards for batch in shard])
    return select(joined, first_places(indices))


def join_distinct(shards: Sequence[Sequence[Columns]]) -> Columns:
    """Join batches whose rows have no index, by rank. A row whose `key` an earlier process has is dropped."""
    joined, *others = [concatenate(shard) for shard in shards if shard]
    for other in others:
        is_new = ~torch.isin(other["key"], joined["key"])
        joined = concatenate([joined, select(other, is_new)])
    return joined


def broadcast_weights(module: nn.Module) -> None:
    """Give every process the tensors of the first: batch statistics drift apart, and DDP skips a frozen module."""
    for tensor in (*module.parameters(), *module.buffers()):
        dist.broadcast(tensor.detach(), src=0)


def first_places(indices: Sequence[int]) -> Tensor:
    """Return where each distinct index first occurs, from the lowest index to the highest."""
    rising, places = torch.tensor(indices, device="cpu").sort(stable=True)
    is_first = torch.ones_like(rising, dtype=torch.bool)
    is_first[1:] = rising[1:] != rising[:-1]
    return places[is_first]
