"""One `Trainer.fit` of a detector: the rows that it holds out, and when its density is out of date."""

from collections.abc import Callable

import torch
from lightning.pytorch import Trainer
from torch import nn

from torch_mcde.lightning.distributed import broadcast_weights
from torch_mcde.lightning.holdout import Holdout
from torch_mcde.lightning.loaders.training_rows import TrainingRows
from torch_mcde.lightning.loaders.unpacking import BatchFormat
from torch_mcde.tables.schema import TableSchema


class Fit:
    """Follows a Trainer's training loader, and fits the density for the encoder as it is at some moment.

    Args:
        trainer: One whose training loader is set up.
        encoder: The detector's.
        fit_scorer: Does the part of `fit_density` that depends on the kind of input.
        batch_format: How the training batches are read.
        schema: That of the table that the rows come from, if there is one.
        holdout_share: The share of the rows that an autoencoder must not train on.

    Attributes:
        holdout: Takes the held-out rows from a batch.
    """

    def __init__(
        self,
        trainer: Trainer,
        encoder: nn.Module,
        fit_scorer: Callable[["Fit"], int],
        batch_format: BatchFormat,
        *,
        schema: TableSchema | None = None,
        holdout_share: float = 0.0,
    ) -> None:
        self.trainer = trainer
        self.format = batch_format
        self.schema = schema
        self.holdout = Holdout(holdout_share)
        self._encoder = encoder
        self._fit_scorer = fit_scorer
        self._fitted_sums: list[float] | None = None  # of the encoder, when the density was last fitted
        self._follow_loader()

    def start_epoch(self) -> None:
        """Follow a Trainer that may have reloaded its loader."""
        if self.trainer.reload_dataloaders_every_n_epochs:  # type: ignore[attr-defined]
            self._follow_loader()

    def _follow_loader(self) -> None:
        """Take the rows of the Trainer's present loader, and choose those that must not train."""
        self._fitted_sums = None
        is_trial = self.trainer.fast_dev_run  # type: ignore[attr-defined]
        if self.holdout.share > 0 and not is_trial:
            self.holdout.choose(self.rows().keys())

    def density_is_stale(self, *, has_trained: bool) -> bool:
        """Say whether, in any process, the encoder has changed since the density was fitted."""
        is_stale = has_trained or _weight_sums(self._encoder) != self._fitted_sums
        return self.trainer.strategy.reduce_boolean_decision(is_stale, all=False)

    @torch.no_grad()
    def fit_density(self) -> int:
        """Fit the density for the encoder as it is now, and return the training rows' fingerprint."""
        if self.trainer.world_size > 1:
            broadcast_weights(self._encoder)
        checksum = self._fit_scorer(self)
        self._fitted_sums = _weight_sums(self._encoder)
        return checksum

    def rows(self) -> TrainingRows:
        """Return the rows of the Trainer's present loader."""
        return TrainingRows(self.trainer, self.trainer.train_dataloader, self.format.input_key, self.format.row_shape)

    @property
    def shows_bars(self) -> bool:
        """Whether this process may draw progress bars."""
        return self.trainer.progress_bar_callback is not None and self.trainer.is_global_zero


def _weight_sums(encoder: nn.Module) -> list[float]:
    """Return the sum of each parameter and buffer. They also show a change through `.data`, which no counter does."""
    tensors = [*encoder.parameters(), *encoder.buffers()]
    return [float(tensor.detach().cpu().double().nan_to_num(0, 0, 0).sum()) for tensor in tensors]
