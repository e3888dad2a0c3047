"""Is this a fitted row? Rows are known by a key of their values, in whatever batch or float dtype they come.

A fitted row that is scored as a new one is its own nearest neighbour. The wrappers that cannot be told which
rows are the fitted ones recognise them here, and give them their leave-one-out scores.

A detector's checkpoint holds the `fingerprint` of its training rows, so these functions must never change.
"""

import functools
import zlib

import torch
from torch import Tensor


@functools.cache
def _odd_multipliers(count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(2**62, (count,), generator=generator, device="cpu") * 2 + 1


def row_keys(x: Tensor) -> Tensor:
    """Return an int64 key on the CPU for each of ``(N, ...)`` rows. Equal rows have equal keys."""
    values = x.detach().cpu().double().contiguous()
    words = values.view(-1).view(torch.int32).view(len(x), -1)
    return (words * _odd_multipliers(words.shape[1])).sum(1)


def fingerprint(keys: Tensor) -> int:
    """Return one number for a sequence of rows, given their keys. It depends on their order."""
    return zlib.crc32(keys.numpy().tobytes())


def find_keys(keys: Tensor, sorted_keys: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mask of the ``keys`` that are among the ``sorted_keys``, and the places of those in them."""
    places = torch.searchsorted(sorted_keys, keys).clamp_max(len(sorted_keys) - 1)
    found = sorted_keys[places] == keys
    return found, places[found]
