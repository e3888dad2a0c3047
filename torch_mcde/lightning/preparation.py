"""Before a fit: the sizes and the scale that a built-in autoencoder takes from the training rows."""

import math
import warnings

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Denoising
from torch_mcde.lightning.columns import table_schema
from torch_mcde.lightning.holdout import Holdout
from torch_mcde.lightning.training_rows import TrainingRows
from torch_mcde.lightning.unpacking import InputKey
from torch_mcde.outliers.columns import categories_of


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
