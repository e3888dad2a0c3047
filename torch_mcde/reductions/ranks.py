"""Reductions split among the processes of ``torch.distributed``."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from torch import Tensor
from torch import distributed as dist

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


def own_part() -> slice:
    """Return the share of the work that this process takes."""
    return slice(dist.get_rank(), None, dist.get_world_size()) if _sharing.get() else slice(None)


def total(part: Tensor) -> Tensor:
    """Return the sum of the ranks' parts."""
    if _sharing.get():
        part = part.contiguous()
        dist.all_reduce(part)
    return part
