"""The optimiser of the detector's autoencoder."""

import math
from collections.abc import Sequence

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import Autoencoder
from torch_mcde.encoders.loss import training_loss
from torch_mcde.inputs import eager

_ADAM_EPS = 1e-8  # torch's default


def trainable_weights(encoder: nn.Module) -> list[nn.Parameter]:
    """Return the weights to train. Only an autoencoder has any: other modules are used as they are."""
    if not isinstance(encoder, Autoencoder):
        return []
    return [weight for weight in encoder.parameters() if weight.requires_grad]


def adam_with_cosine_decay(weights: Sequence[nn.Parameter], learning_rate: float, steps: float) -> OptimizerLRScheduler:
    """Return Adam with a learning rate that falls to zero over the steps, or stays if their number is unknown."""
    eps = max(_ADAM_EPS, torch.finfo(weights[0].dtype).tiny)  # float16 would round it to zero
    optimizer = torch.optim.Adam(weights, lr=learning_rate, eps=eps)
    if not 0 < steps < math.inf:
        return optimizer

    # Unlike CosineAnnealingLR this keeps no state, so a run that is resumed for more epochs follows its new length.
    def decay(step: int) -> float:
        return (1 + math.cos(math.pi * step / steps)) / 2

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def step_loss(autoencoder: Autoencoder, x: Tensor, nll_weight: float) -> Tensor:
    """Return the loss of the rows that the holdout has left of a batch, which may be too few to train on."""
    batch_norms = (part for part in autoencoder.modules() if isinstance(part, nn.BatchNorm1d) and part.training)
    has_no_statistics = len(x) == 1 and any(batch_norms)
    if len(x) == 0 or has_no_statistics:
        return zero_loss(trainable_weights(autoencoder))
    return training_loss(autoencoder, x, nll_weight)


@eager  # torch.compile cannot trace Lightning's logging
def log_loss(module: LightningModule, loss: Tensor, rows: int) -> None:
    """Log a step's loss, which is a mean over so many rows."""
    module.log("train_loss", loss, prog_bar=True, batch_size=rows)


def zero_loss(weights: Sequence[nn.Parameter]) -> Tensor:
    """Return a loss of zero that gives these weights a gradient, since DDP waits for one of each."""
    return 0 * torch.stack([weight.sum() for weight in weights]).sum()
