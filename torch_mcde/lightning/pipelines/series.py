"""Readings over time, from a `SeriesDataModule`. An autoencoder trains on their windows."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Autoencoder
from torch_mcde.encoders.encoding import encode, residuals, without_residuals
from torch_mcde.lightning.data import SeriesDataModule
from torch_mcde.lightning.fitting import Fit
from torch_mcde.lightning.loaders.training_rows import TrainingRows
from torch_mcde.lightning.loaders.unpacking import BatchFormat
from torch_mcde.lightning.options import chooses_everything
from torch_mcde.lightning.pipelines.base import Outcome, Pipeline
from torch_mcde.lightning.precision import full_precision
from torch_mcde.outliers.base import Ranking
from torch_mcde.outliers.series import notes
from torch_mcde.outliers.series.scored import ScoredReadings
from torch_mcde.outliers.series.scorer import SeriesScorer
from torch_mcde.tables.readings import Readings, SeriesSchema

if TYPE_CHECKING:
    from torch_mcde.lightning.detector import LatentAnomalyDetector


@dataclass(frozen=True, kw_only=True)
class SeriesOutcome(Outcome):
    scored: ScoredReadings
    notes: list[str]  # what the fit made of the readings


class SeriesPipeline(Pipeline):
    """It holds no window out: its neighbours, which share nearly all of its readings, would train in its place."""

    name = "series"
    part = "series_scorer"

    @staticmethod
    def serves(detector: "LatentAnomalyDetector", data: LightningDataModule | None) -> bool:
        return isinstance(data, SeriesDataModule)

    def new_part(self) -> SeriesScorer:
        name = self.detector.hparams.get("encoder")
        is_usable = name in (*AUTOENCODERS, "none") or self.autoencoder is not None
        if self.detector.has_backbone or name == "conv" or not is_usable:
            raise ValueError('For readings over time, the encoder must be "none", "mlp", "vae" or an Autoencoder.')
        if self.detector.hparams["signal"] != "combined":
            raise ValueError("Readings over time have one signal, the step to the decoded window. Leave signal out.")
        if not chooses_everything(self.detector.scorer):
            raise ValueError(
                "For readings over time, only the scorer's novelty and alarm_rate count. Leave the others out."
            )
        return SeriesScorer()

    @property
    def scorer(self) -> SeriesScorer:
        return cast(SeriesScorer, self.detector.get_submodule(self.part))

    # Fitting

    def start_fit(self, trainer: Trainer) -> Fit:
        windows = TrainingRows(trainer, trainer.train_dataloader, input_key=None, row_shape=self.layout.shape)
        return Fit(trainer, self.detector.encoder, self._fit_scorer, windows.format)

    def _fit_scorer(self, fit: Fit) -> int:
        """Fit on all training readings. Each process does all the work."""
        plan = fit.trainer.datamodule.plan  # type: ignore[attr-defined]
        self.scorer.novelty = self.detector.scorer.novelty
        self.scorer.fit_plan(plan, self._codec(), progress=fit.shows_bars)
        return cast(int, self.scorer.checksum)

    # Scoring

    @property
    def input_schema(self) -> SeriesSchema | None:
        return self.scorer.schema

    def batch_format(self) -> "SeriesFormat":
        return SeriesFormat(self._input_key, self.layout.shape or [])

    def encode(self, x: Any) -> Tensor:
        raise ValueError("Readings over time have no latents of their own: only their windows are encoded.")

    def rank(self, x: Any) -> Ranking:
        """No summary is printed here, so its doubts become warnings."""
        scored = self.scorer.judge(self.scorer.read(x), self._codec())
        self.scorer.warn_of(scored, stacklevel=2)
        return self.scorer.rank_scored(scored)

    def score_all(self, x: Readings) -> SeriesOutcome:
        scored = self.scorer.judge(x, self._codec(), progress=True)
        return SeriesOutcome(
            ranking=self.scorer.rank_scored(scored),
            alarm_rate=self.detector.alarm_rate,
            are_fitted_rows=self.scorer.was_fitted_on(x),
            encoder=self._encoder_name,
            fitted_rows=len(self.scorer.reading_scores),
            stored_points=self.scorer.stored_windows(),
            scored=scored,
            notes=notes.describe(scored, self.scorer.baselines()),
        )

    def _codec(self) -> "_Codec | None":
        return None if self.autoencoder is None else _Codec(self.autoencoder, self.detector.device)


class SeriesFormat(BatchFormat):
    """A batch to score is all the readings."""

    def rows(self, batch: Any) -> Any:
        if not isinstance(batch, Readings):
            raise ValueError("The detector was fitted on readings over time, so it takes a SeriesDataModule.")
        return batch

    def keys(self, x: Any) -> Tensor:
        return torch.arange(len(x), device="cpu")

    def labels(self, batch: Any, count: int) -> Tensor | None:
        labels: Tensor | None = batch.table.labels
        return labels


@dataclass(frozen=True)
class _Codec:
    autoencoder: Autoencoder
    device: torch.device

    @torch.no_grad()
    def encode(self, windows: np.ndarray) -> np.ndarray:
        with full_precision(self.device):
            return _as_array(encode(self.autoencoder, self._as_tensor(windows))["latent"])

    @torch.no_grad()
    def decode(self, latents: np.ndarray, windows: np.ndarray) -> np.ndarray:
        x = self._as_tensor(windows)
        with full_precision(self.device):
            differences = residuals(self.autoencoder, x, self._as_tensor(latents))
            return _as_array(without_residuals(self.autoencoder, x, differences))

    def _as_tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.device)


def _as_array(x: Tensor) -> np.ndarray:
    return x.cpu().double().numpy()
