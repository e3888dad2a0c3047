"""Reductions split among the processes of `torch.distributed`."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from torch import Tensor
from torch import distributed as dist

EVERYTHING = slice(None)  # the share of a process that works alone

_sharing = ContextVar("sharing", default=False)


@contextlib.contextmanager
def shared() -> Iterator[None]:
    """Split every reduction in this block among the ranks. With one process it changes nothing.

    All ranks must make the same calls with the same data; all get the same results.
    """
    token = _sharing.set(dist.is_available() and dist.is_initialized())
    try:
        yield
    finally:
        _sharing.reset(token)


def own_share() -> slice:
    """Return the rows, or the blocks of rows, that this process takes."""
    if _sharing.get():
        return slice(dist.get_rank(), None, dist.get_world_size())
    return EVERYTHING


def sum_over_ranks(partial: Tensor) -> Tensor:
    """Add up the results that the ranks found for their shares."""
    if not _sharing.get():
        return partial
    total = partial.contiguous()
    dist.all_reduce(total)
    return total
