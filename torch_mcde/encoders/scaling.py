"""The standardisation of a built-in autoencoder's input."""

import torch
from torch import Tensor

from torch_mcde.core.categories import (
    Categories,
    indicator_columns,
    indicator_scales,
    place_unknown,
    with_binary_columns,
)
from torch_mcde.state import Stored

_MAX_DEVIATIONS = 1e6  # a wild value must not overflow when squared


class Scaling(Stored):
    """Computes `(x - mean) / std`. Each column of a table has its own `std`; an image's pixels share one.

    A table's categories are scaled by their rarity; see `core.categories`.
    """

    _saved = ("categories",)
    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.categories: Categories = []
        self.register_buffer("mean", torch.zeros(()))
        self.register_buffer("std", torch.ones(()))

    def fit(self, x: Tensor, categories: Categories | None = None) -> None:
        """Take the mean and the standard deviation from `(N, ...)` rows."""
        mean = x.double().mean(0)
        variance = x.double().var(0)
        is_table = x.ndim <= 2
        if not is_table:
            variance = variance.mean()
        std = torch.where(variance > 0, variance.sqrt(), 1)

        self.categories = with_binary_columns(x, categories or []) if x.ndim == 2 else []
        indicators = indicator_columns(self.categories)
        if indicators:
            std[indicators] = indicator_scales(mean, self.categories)
        dtype = torch.promote_types(x.dtype, torch.float32)
        self._assign(mean=mean.to(dtype), std=std.to(dtype))

    def forward(self, x: Tensor) -> Tensor:
        x = place_unknown(x, self.categories, self.std, p=2, weight=1)
        standardized = (x - self.mean) / self.std
        return standardized.clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)

    def inverse(self, standardized: Tensor) -> Tensor:
        """Convert standardised rows back to their original units."""
        return standardized * self.std + self.mean
