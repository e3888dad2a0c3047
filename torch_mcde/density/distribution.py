"""A fitted density as a `torch.distributions.Distribution`."""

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
        self._log_prob, self._sample = log_prob, sample

    def log_prob(self, value: Tensor) -> Tensor:
        log_prob = self._log_prob(value)
        return log_prob.squeeze(0) if value.shape == self.event_shape else log_prob

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._sample(math.prod(sample_shape)).reshape(*sample_shape, *self.event_shape)
