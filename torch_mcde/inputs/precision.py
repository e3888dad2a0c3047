"""The dtypes of the work: float64 for all that is linear in the number of rows, and the user's for results."""

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    """Say whether a device can compute in float64. Apple's GPUs cannot."""
    return device.type != "mps"


def to_float64(x: Tensor) -> Tensor:
    """Return ``x`` in float64, or in float32 on a device that has nothing wider."""
    return x.to(torch.float64 if has_float64(x.device) else torch.float32)


def where_float64_is(x: Tensor) -> Tensor:
    """Return ``x``, on the CPU if its own device has no float64, and with that no ``eigh``."""
    return x if has_float64(x.device) else x.cpu()


def lower_median(x: Tensor) -> Tensor:
    """Return ``x.median(0).values``, which ONNX lacks, and which raises on CUDA if algorithms must be deterministic."""
    return x.sort(0).values[(x.shape[0] - 1) // 2]


def saturating_cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a result to the user's dtype, so that what is finite stays finite."""
    if torch.finfo(dtype).max >= torch.finfo(values.dtype).max:
        return values.to(dtype)
    limits = torch.finfo(dtype)
    clamped = values.clamp(limits.min, limits.max)
    return clamped.where(values.isfinite(), values).to(dtype)
