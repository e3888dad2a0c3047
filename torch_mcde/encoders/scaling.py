"""The standardisation of a built-in autoencoder's input."""

import torch
from torch import Tensor

from torch_mcde.state import Stored

_MAX_DEVIATIONS = 1e6  # a wild value must not overflow when squared


class Scaling(Stored):
    """Computes `(x - mean) / std`. Each column of a table has its own `std`; an image's pixels share one."""

    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(()))
        self.register_buffer("std", torch.ones(()))

    def fit(self, x: Tensor) -> None:
        """Take the mean and the standard deviation from `(N, ...)` rows."""
        mean = x.double().mean(0)
        variance = x.double().var(0)
        is_table = x.ndim <= 2
        if not is_table:
            variance = variance.mean()
        std = torch.where(variance > 0, variance.sqrt(), 1)
        dtype = torch.promote_types(x.dtype, torch.float32)
        self._assign(mean=mean.to(dtype), std=std.to(dtype))

    def forward(self, x: Tensor) -> Tensor:
        standardized = (x - self.mean) / self.std
        return standardized.clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
