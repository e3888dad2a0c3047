"""An `AdaptiveDensity` as a ``torch.distributions.Distribution``."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mcde.core.mixture import Conditional
from torch_mcde.density.distribution import DensityDistribution
from torch_mcde.inputs import numpy_rng, saturating_cast


class AdaptiveDistribution(DensityDistribution):
    """It always has ``rsample``, and its mean and variance are exact. Only its entropy is sampled.

    All of those belong to the smooth density. Only ``sample``, ``cdf`` and ``icdf`` keep to the columns' values.
    """

    has_rsample = True

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        rows = self._whole().sample(math.prod(sample_shape), numpy_rng(None))
        return self._cast(rows).reshape(*sample_shape, *self.event_shape)

    @property
    def mean(self) -> Tensor:
        return self._cast(self._whole().mean()[0])

    @property
    def variance(self) -> Tensor:
        return self._cast(self._whole().variance()[0])

    def _draw(self, n: int, generator: torch.Generator) -> Tensor:
        return self._cast(self._whole().sample(n, numpy_rng(generator))[0].detach())

    def _whole(self) -> Conditional:
        return Conditional.given_nothing(self._density.mixture().smooth())

    def _cast(self, values: Tensor) -> Tensor:
        return saturating_cast(values, self._density.points.dtype)
