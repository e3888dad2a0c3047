"""What the processes of a distributed run exchange, so that each ends with the same rows and the same encoder."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_mcde.lightning.batches import Columns, concatenate, count_rows, select, to_cpu


def gather(batches: Sequence[Columns], indices: Sequence[int]) -> Columns:
    """Join the batches of all processes, on the CPU, in the order of their data set.

    The shards may be uneven or empty. Rows that a distributed sampler repeated to even them are dropped.

    Args:
        batches: The shard of this process.
        indices: The index in the data set of each of its rows. A process that runs alone needs none.
    """
    batches = [to_cpu(batch) for batch in batches]
    if not dist.is_available() or not dist.is_initialized():
        return concatenate(batches)

    count = sum(count_rows(batch) for batch in batches)  # a limit on the batches may have ended the loop early
    all_batches = _all_gather(batches)
    all_indices = _all_gather(list(indices[:count]))
    return select(concatenate(all_batches), _first_places(all_indices))


def broadcast_buffers(module: nn.Module) -> None:
    """Give every process the buffers of the first, since batch statistics drift apart between steps."""
    for buffer in module.buffers():
        dist.broadcast(buffer, src=0)


def _all_gather(items: list[Any]) -> list[Any]:
    """Return the items of all processes in one list, by rank."""
    shards: list[Any] = [None] * dist.get_world_size()
    with torch.inference_mode(False):  # gloo writes the result from a thread that is not in this mode
        dist.all_gather_object(shards, items)
    return [item for shard in shards for item in shard]


def _first_places(indices: list[int]) -> Tensor:
    """Return where each distinct index first occurs, from the lowest index to the highest."""
    rising, places = torch.tensor(indices, device="cpu").sort(stable=True)
    is_first = torch.ones_like(rising, dtype=torch.bool)
    is_first[1:] = rising[1:] != rising[:-1]
    return places[is_first]
