"""Rows of numbers, or small images: each is encoded, and its latents are scored."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from torch_mcde import reductions
from torch_mcde.encoders.encoding import Encoding, encode
from torch_mcde.lightning.batches import scoring_batch_size
from torch_mcde.lightning.fitting import Fit
from torch_mcde.lightning.loaders.training_rows import TrainingRows, table_schema
from torch_mcde.lightning.loaders.unpacking import BatchFormat
from torch_mcde.lightning.pipelines.base import NOT_FITTED, Outcome, Pipeline
from torch_mcde.lightning.pipelines.explaining import Explainer
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.base import Ranking
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.outliers.row_keys import fingerprint, row_keys
from torch_mcde.outliers.scores.step import MANY_COLUMNS
from torch_mcde.outliers.signals import SignalName, stack_signals
from torch_mcde.progress import with_progress
from torch_mcde.state import NotFittedError

if TYPE_CHECKING:
    from torch_mcde.lightning.detector import LatentAnomalyDetector

_QUICK_FIT_ROWS = 10_000  # up to here a fit needs no progress bar


@dataclass(frozen=True, kw_only=True)
class RowOutcome(Outcome):
    explainer: Explainer


class RowPipeline(Pipeline):
    """Without a decoder, the score and the threshold are the scorer's. With one, they are its `FittedSignals`'."""

    name = "rows"
    can_export = True

    @staticmethod
    def serves(detector: "LatentAnomalyDetector", data: LightningDataModule | None) -> bool:
        return True

    @property
    def scorer(self) -> OutlierScorer:
        return self.detector.scorer

    # Fitting

    @property
    def holdout_share(self) -> float:
        return 0.0 if self.autoencoder is None else self.detector.hparams["holdout"]

    def start_fit(self, trainer: Trainer) -> Fit:
        rows = TrainingRows(trainer, trainer.train_dataloader, self._input_key, self.layout.shape)
        schema = table_schema(trainer, rows)
        encoder = self.detector.encoder
        return Fit(trainer, encoder, self._fit_scorer, rows.format, schema=schema, holdout_share=self.holdout_share)

    def _fit_scorer(self, fit: Fit) -> int:
        encoder = self.detector.encoder
        encoding, keys = fit.rows().map(lambda x: encode(encoder, x))
        latents = encoding["latent"].to(self.detector.device)  # every process has the same ones
        schema = fit.schema if isinstance(encoder, nn.Identity) else None  # of the latents
        # On one kind of image, the recipe for tables measures better on an autoencoder's few latents.
        embeddings = False if self.autoencoder is not None and latents.shape[1] < MANY_COLUMNS else None
        progress = fit.shows_bars and len(latents) > _QUICK_FIT_ROWS
        with reductions.shared() if fit.trainer.world_size > 1 else contextlib.nullcontext():
            self.scorer.fit(latents, embeddings=embeddings, columns=schema, progress=progress)
            density_scores = self.scorer.fitted_scores()
        if self.autoencoder is not None:
            signals = stack_signals(density_scores, encoding["error"], encoding.get("local_error"))
            self.detector.calibration.fit(signals, fit.holdout.mask(keys))
        return fingerprint(keys)

    # Scoring

    def batch_format(self) -> BatchFormat:
        if self.layout.shape is None:
            raise NotFittedError(NOT_FITTED)
        return BatchFormat(self._input_key, self.layout.shape)

    def encode(self, x: Any) -> Tensor:
        return self._encoding(x)["latent"]

    def rank(self, x: Any) -> Ranking:
        return self._rank_signals(self.signals(x))

    def rank_fitted(self) -> Ranking:
        if self.autoencoder is None:
            return self.scorer.rank()
        return self.detector.calibration.rank_fitted(self._signal, self.scorer)

    def score_all(self, x: Tensor) -> RowOutcome:
        batches = x.split(scoring_batch_size(x))
        are_fitted_rows = self.detector.was_fitted_on(torch.cat([row_keys(batch) for batch in batches]))
        if are_fitted_rows:
            ranking = self.rank_fitted()
        else:
            signals = [self.signals(batch) for batch in with_progress(batches, "scoring", "batch")]
            ranking = self._rank_signals(torch.cat(signals))
        return RowOutcome(
            ranking=ranking,
            alarm_rate=self.detector.alarm_rate,
            are_fitted_rows=are_fitted_rows,
            encoder=self._encoder_name,
            fitted_rows=len(self.scorer.row_scores),
            stored_points=len(self.scorer.stored_rows),
            max_points=self.scorer.max_points,
            explainer=Explainer(self.detector.encoder, self.scorer, self.encode),
        )

    def calibration(self) -> Calibration:
        if self.autoencoder is None:
            return self.scorer.calibration()
        return self.detector.calibration.reference(self._signal, self.scorer).calibration

    def signals(self, x: Any) -> Tensor:
        """Return the `(N,)` scores of the latents or, with a decoder, those stacked with the errors."""
        encoding = self._encoding(x)
        density_scores = self.scorer(encoding["latent"])
        if self.autoencoder is None:
            return density_scores
        return stack_signals(density_scores, encoding["error"], encoding.get("local_error"))

    def calibrate(self, signals: Tensor) -> None:
        if self.autoencoder is None:
            self.scorer.calibrate_by_scores(signals)
        else:
            self.detector.calibration.calibrate(signals, self.scorer)

    @property
    def _signal(self) -> SignalName:
        return self.detector.hparams["signal"]

    def _encoding(self, x: Any) -> Encoding:
        return encode(self.detector.encoder, move_data_to_device(self._rows(x), self.detector.device))

    def _rank_signals(self, signals: Tensor) -> Ranking:
        if self.autoencoder is None:
            return Ranking(signals, self.scorer.calibration())
        return self.detector.calibration.rank(signals, self._signal, self.scorer)
