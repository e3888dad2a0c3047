"""The optimiser of the detector's autoencoder."""

import math
from collections.abc import Sequence

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn


def adam_with_cosine_decay(weights: Sequence[nn.Parameter], learning_rate: float, steps: float) -> OptimizerLRScheduler:
    """Return Adam with a learning rate that falls to zero over the steps, or stays if their number is unknown."""
    optimizer = torch.optim.Adam(weights, lr=learning_rate)
    if not 0 < steps < math.inf:
        return optimizer

    # Unlike CosineAnnealingLR this keeps no state, so a run that is resumed for more epochs follows its new length.
    def decay(step: int) -> float:
        return (1 + math.cos(math.pi * step / steps)) / 2

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def zero_loss(weights: Sequence[nn.Parameter]) -> Tensor:
    """Return a loss of zero that gives these weights a gradient, since DDP waits for one of each."""
    return 0 * torch.stack([weight.sum() for weight in weights]).sum()
