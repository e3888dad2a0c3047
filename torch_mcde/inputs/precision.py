"""The dtypes of the work: float64 for all that is linear in the number of rows, and the user's for results."""

import torch
from torch import Tensor


def to_float64(x: Tensor) -> Tensor:
    """Return ``x`` in float64, or in float32 on Apple's GPUs, which have nothing wider."""
    if x.device.type == "mps":
        return x.to(torch.float32)
    return x.to(torch.float64)


def saturating_cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a result to the user's dtype, so that what is finite stays finite."""
    limits = torch.finfo(dtype)
    clamped = values.clamp(limits.min, limits.max)
    return clamped.where(values.isfinite(), values).to(dtype)
