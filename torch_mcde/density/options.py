"""The settings of a density, as one value."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcde.inputs import to_float64

_BOUNCE = -1e-4  # the log β at which an optimiser is turned back; just below zero, so that β = 1 has a derivative


@dataclass(frozen=True)
class Options:
    """The attributes of an `MCDEDensity` that have these names. Its docstring says what they mean."""

    # How the fit chooses the coordinates and the parameters
    preprocess: str
    bandwidth_rule: str | float
    sharpness_rule: str | float
    per_dimension: bool

    # What the density is, given those
    kernel: str
    metric: str
    movement_bias: float
    interpolation: str
    learns_sharpness: bool  # the fit decides it; if False, the parameter `log_sharpness` has no effect
    n_samples: int | None
    seed: int

    # What computes it
    backend: str

    @property
    def fixed_sharpness(self) -> float:
        """β where it is not learned."""
        if isinstance(self.sharpness_rule, str):
            return 1.0
        return self.sharpness_rule

    def log_beta(self, log_sharpness: Tensor) -> Tensor:
        """Return the ``log β`` that the module's parameter stands for. Below β = 1 it is reflected."""
        log_beta = to_float64(log_sharpness)
        if not self.learns_sharpness:
            return torch.full_like(log_beta, math.log(self.fixed_sharpness))
        return log_beta.where(log_beta > _BOUNCE, 2 * _BOUNCE - log_beta)

    @property
    def model(self) -> tuple[object, ...]:
        """All that the results depend on, beside the tensors."""
        sharpness = None if self.learns_sharpness else self.fixed_sharpness
        return self.kernel, self.metric, self.movement_bias, self.interpolation, sharpness, self.n_samples, self.seed
