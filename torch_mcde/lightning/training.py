"""The training of the detector's autoencoder: its size and scale, its optimiser and its loss."""

import math
import warnings
from collections.abc import Sequence

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Autoencoder, Denoising
from torch_mcde.encoders.loss import training_loss
from torch_mcde.inputs import eager
from torch_mcde.lightning.holdout import Holdout
from torch_mcde.lightning.loaders.training_rows import TrainingRows, table_schema
from torch_mcde.lightning.loaders.unpacking import InputKey
from torch_mcde.outliers.columns import categories_of

_ADAM_EPS = 1e-8  # torch's default


# Before the fit


def early_rows(trainer: Trainer, input_key: InputKey) -> TrainingRows:
    """Return the training rows during `setup`, and put the module where its batch hooks expect to be."""
    trainer.precision_plugin.convert_module(trainer.lightning_module)
    trainer.strategy.model_to_device()
    loader = trainer.fit_loop._data_source.dataloader()  # noqa: SLF001 (the public one does not exist yet)
    return TrainingRows(trainer, loader, input_key, row_shape=None)


def build_autoencoder(name: str, shape: list[int], latent_dim: int, like: Tensor) -> Denoising:
    """Return the named autoencoder for rows of this shape, with the device and dtype of `like`."""
    with torch.inference_mode(False):  # a checkpoint may be loaded in that mode, and trained later
        autoencoder = AUTOENCODERS[name](shape, latent_dim=min(latent_dim, math.prod(shape)))
        return autoencoder.to(like.device, like.dtype)


def fit_scaling(trainer: Trainer, autoencoder: Denoising, rows: TrainingRows, holdout_share: float) -> None:
    """Standardise the autoencoder's input by the rows that it will train on."""
    keys = rows.keys()
    holdout = Holdout(holdout_share)
    with warnings.catch_warnings(action="ignore"):  # the fit's own holdout warns
        holdout.choose(keys)
    sample = rows.sample(among=~holdout.mask(keys))
    autoencoder.scaling.fit(sample, categories_of(table_schema(trainer, rows)))
    autoencoder.scaling.to(next(autoencoder.parameters()).device)


# The optimiser


def trainable_weights(autoencoder: Autoencoder | None) -> list[nn.Parameter]:
    """Return the weights to train. Only an autoencoder has any: other modules are used as they are."""
    if autoencoder is None:
        return []
    return [weight for weight in autoencoder.parameters() if weight.requires_grad]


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


def adopt_weights(optimizer: torch.optim.Optimizer, weights: Sequence[nn.Parameter]) -> None:
    """Give an optimiser weights that did not exist when it was made, and keep its schedulers' one group."""
    [group] = optimizer.param_groups
    group["params"].extend(weights)
    if isinstance(optimizer, torch.optim.Adagrad):  # the only one of torch's that makes its state at once
        optimizer.state.update(type(optimizer)(weights, **optimizer.defaults).state)


# A step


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
