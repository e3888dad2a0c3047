"""One `Trainer.fit` of a detector: its rows, those that it holds out, and the density of their latents."""

import contextlib
from abc import ABC, abstractmethod

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from torch_mcde import reductions
from torch_mcde.encoders.autoencoders import Autoencoder
from torch_mcde.encoders.encoding import encode
from torch_mcde.lightning.columns import table_schema
from torch_mcde.lightning.distributed import broadcast_weights
from torch_mcde.lightning.holdout import Holdout
from torch_mcde.lightning.training_rows import TrainingRows
from torch_mcde.lightning.unpacking import InputKey
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.row_keys import fingerprint
from torch_mcde.outliers.signals import FittedSignals, stack_signals

_QUICK_FIT_ROWS = 10_000  # up to here a fit needs no progress bar


class Fit(ABC):
    """Follows a Trainer's training loader, and fits the density for the encoder as it is at some moment.

    Args:
        trainer: One whose training loader is set up.
        encoder: The detector's.
        input_key: The detector's option.
        row_shape: The shape that rows must have. None takes that of the first.
        holdout_share: The share of the rows that an autoencoder must not train on.

    Attributes:
        format: How the batches are read.
        schema: That of the table that the rows come from, if there is one.
        holdout: Takes the held-out rows from a batch.
    """

    def __init__(
        self,
        trainer: Trainer,
        encoder: nn.Module,
        input_key: InputKey,
        row_shape: list[int] | None,
        holdout_share: float,
    ) -> None:
        self.trainer = trainer
        rows = TrainingRows(trainer, trainer.train_dataloader, input_key, row_shape)
        self.format = rows.format
        self.schema = table_schema(trainer, rows)
        self.holdout = Holdout(holdout_share)
        self._encoder = encoder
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
        if isinstance(self._encoder, Autoencoder) and not is_trial:
            self.holdout.choose(self._rows().keys())

    def density_is_stale(self, *, has_trained: bool) -> bool:
        """Say whether, in any process, the encoder has changed since the density was fitted."""
        is_stale = has_trained or weight_sums(self._encoder) != self._fitted_sums
        return self.trainer.strategy.reduce_boolean_decision(is_stale, all=False)

    @torch.no_grad()
    def fit_density(self) -> int:
        """Fit the density for the encoder as it is now, and return the training rows' fingerprint."""
        if self.trainer.world_size > 1:
            broadcast_weights(self._encoder)
        checksum = self._fit_scorer()
        self._fitted_sums = weight_sums(self._encoder)
        return checksum

    @abstractmethod
    def _fit_scorer(self) -> int:
        """Do the part of `fit_density` that depends on the kind of data."""

    def _rows(self) -> TrainingRows:
        return TrainingRows(self.trainer, self.trainer.train_dataloader, self.format.input_key, self.format.row_shape)


class RowFit(Fit):
    """Fits the detector's scorer and calibration on the training rows' latents. The other arguments are `Fit`'s."""

    def __init__(
        self,
        trainer: Trainer,
        encoder: nn.Module,
        scorer: OutlierScorer,
        calibration: FittedSignals,
        *,
        input_key: InputKey,
        row_shape: list[int] | None,
        holdout_share: float,
    ) -> None:
        super().__init__(trainer, encoder, input_key, row_shape, holdout_share)
        self._scorer = scorer
        self._calibration = calibration

    def _fit_scorer(self) -> int:
        encoding, keys = self._rows().map(lambda x: encode(self._encoder, x))
        density = self._fit_latents(encoding["latent"].to(self.trainer.lightning_module.device))
        signals = stack_signals(density, encoding.get("error"), encoding.get("local_error"))
        self._calibration.fit(signals, self.holdout.mask(keys))
        return fingerprint(keys)

    def _fit_latents(self, latents: Tensor) -> Tensor:
        """Fit the scorer on `(N, L)` latents, which every process must pass alike, and return their own scores."""
        schema = self.schema if isinstance(self._encoder, nn.Identity) else None  # of the latents
        progress = shows_bars(self.trainer) and len(latents) > _QUICK_FIT_ROWS
        with contextlib.ExitStack() as stack:
            if self.trainer.world_size > 1:
                stack.enter_context(reductions.shared())
            self._scorer.fit(latents, columns=schema, progress=progress)
            return self._scorer.fitted_scores()


def weight_sums(encoder: nn.Module) -> list[float]:
    """Return the sum of each parameter and buffer. They also show a change through `.data`, which no counter does."""
    tensors = [*encoder.parameters(), *encoder.buffers()]
    return [float(tensor.detach().cpu().double().nan_to_num(0, 0, 0).sum()) for tensor in tensors]


def shows_bars(trainer: Trainer) -> bool:
    """Say whether this process may draw progress bars."""
    return trainer.progress_bar_callback is not None and trainer.is_global_zero
