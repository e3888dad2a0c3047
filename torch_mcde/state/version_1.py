"""The checksums by which format version 1 told whether a saved normaliser or score was up to date.

A module that has loaded one checks it once, on first use: a pickle's tensors may be empty until the whole
file is read. Nothing here may change.
"""

from typing import Any

import torch
from torch import Tensor

from torch_mcde.inputs import unwrapped


def is_checksum(saved: Tensor) -> bool:
    """Tell a checksum from the log densities that later versions keep in its place."""
    return not saved.is_floating_point()


def normalizer_checksum(density: Any) -> Tensor:
    """Return what the ``known_key`` of this `MCDEDensity` would be."""
    data = torch.stack([_checksum(part) for part in (density.points, density.weights, density.anchor)])
    return torch.cat([data + _options_checksum(density), _bits(density.log_bandwidth), _bits(density.log_sharpness)])


def scores_checksum(density: Any, k: int | None) -> Tensor:
    """Return what the ``density_key`` of a scorer with this `MCDEDensity` would be."""
    parts = (density.points, density.weights, density.log_bandwidth, density.log_sharpness)
    checksums = torch.stack([_checksum(torch.atleast_1d(part).float()) for part in parts])
    return checksums + (_options_checksum(density) + (k or 0))


def _options_checksum(density: Any) -> int:
    names = ("kernel", "metric", "movement_bias", "interpolation", "n_samples", "seed")
    key = 0
    for character in " ".join(str(getattr(density, name)) for name in names):
        key = (key * 257 + ord(character)) % (2**31 - 1)
    return key


def _checksum(x: Tensor) -> Tensor:
    words = unwrapped(x).detach().reshape(len(x), -1).contiguous().view(torch.int32)
    sums = torch.cat([words.sum(0, dtype=torch.int32), words.sum(1, dtype=torch.int32)])
    factors = torch.arange(1, len(sums) + 1, device=x.device) * 0x2545F4914F6CDD1D
    return (sums * (factors ^ (factors >> 29) | 1)).sum()


def _bits(x: Tensor) -> Tensor:
    integers = torch.int64 if x.dtype == torch.float64 else torch.int32
    return unwrapped(x).detach().reshape(-1).view(integers).long()
