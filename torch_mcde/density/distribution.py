"""A density module as a ``torch.distributions.Distribution``."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


class DensityDistribution(Distribution):
    """Events have shape ``(D,)``. Samples carry no gradient."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, log_prob: Callable[[Tensor], Tensor], sample: Callable[[int], Tensor], dim: int) -> None:
        super().__init__(event_shape=torch.Size([dim]), validate_args=False)
        self._log_prob = log_prob
        self._sample = sample

    def log_prob(self, value: Tensor) -> Tensor:
        log_prob = self._log_prob(value)
        if value.shape == self.event_shape:  # with one column, the module takes a vector for a batch
            return log_prob.squeeze(0)
        return log_prob

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        rows = self._sample(math.prod(sample_shape))
        return rows.reshape(*sample_shape, *self.event_shape)
