"""A detector that is fitted on a `SeriesDataModule`: its fit, its batches and its scores."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Autoencoder
from torch_mcde.encoders.encoding import encode, residuals, without_residuals
from torch_mcde.lightning.data import SeriesDataModule
from torch_mcde.lightning.fitting import Fit, shows_bars
from torch_mcde.lightning.options import chooses_everything
from torch_mcde.lightning.precision import full_precision
from torch_mcde.lightning.scoring import Scores
from torch_mcde.lightning.unpacking import BatchFormat
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.series.scorer import SeriesScorer
from torch_mcde.outliers.series.verdict import Verdict
from torch_mcde.tables.readings import Readings


def has_series_data(trainer: Trainer) -> bool:
    return isinstance(trainer.datamodule, SeriesDataModule)  # type: ignore[attr-defined]


def check_series_options(options: dict[str, Any], encoder: nn.Module, scorer: OutlierScorer) -> None:
    """Refuse the options of a detector that readings over time have no use for."""
    name = options.get("encoder")
    has_backbone = "backbone" not in options or options["backbone"] is not None  # a module is no hyperparameter
    is_usable = name in (*AUTOENCODERS, "none") or isinstance(encoder, Autoencoder)
    if has_backbone or name == "conv" or not is_usable:
        raise ValueError('For readings over time, the encoder must be "none", "mlp", "vae" or an Autoencoder.')
    if options["signal"] != "combined":
        raise ValueError("Readings over time have one signal, the step to the decoded window. Leave signal as it is.")
    if not chooses_everything(scorer):
        raise ValueError(
            "For readings over time, only the scorer's novelty and alarm_rate count. Leave the others out."
        )


class SeriesFit(Fit):
    """Holds no window out: its neighbours, which share nearly all of its readings, would train in its place."""

    def __init__(
        self, trainer: Trainer, encoder: nn.Module, scorer: SeriesScorer, *, row_shape: list[int] | None, novelty: bool
    ) -> None:
        super().__init__(trainer, encoder, input_key=None, row_shape=row_shape, holdout_share=0)
        self._scorer = scorer
        self._novelty = novelty

    def _fit_scorer(self) -> int:
        """Fit on all training readings. Each process does all the work."""
        plan = self.trainer.datamodule.plan  # type: ignore[attr-defined]
        codec = _codec_of(self._encoder, self.trainer.lightning_module.device)
        self._scorer.novelty = self._novelty
        self._scorer.fit_plan(plan, codec, progress=shows_bars(self.trainer))
        return cast(int, self._scorer.checksum)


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
class SeriesScoring:
    """The `Scoring` of readings over time."""

    scorer: SeriesScorer
    encoder: nn.Module
    device: torch.device
    alarm_rate: float

    def verdict(self, x: Any, *, progress: bool = False) -> Verdict:
        """Score `Readings` or a data frame."""
        return self.scorer.judge(self.scorer.read(x), _codec_of(self.encoder, self.device), progress=progress)

    def new_rows(self, x: Any) -> Scores:
        """Score them where no summary is printed, so that its doubts become warnings."""
        verdict = self.verdict(x)
        self.scorer.warn_of(verdict, stacklevel=2)
        return self.scores(verdict)

    def scores(self, verdict: Verdict) -> Scores:
        scores = verdict.scores().to(self.device)
        return _as_scores(scores, self.scorer.p_values_of(verdict), self.scorer.flags_of(verdict, self.alarm_rate))

    def fitted_rows(self) -> Scores:
        calibration = self.scorer.calibration()
        flags = calibration.own_flags(self.alarm_rate)
        return _as_scores(self.scorer.fitted_scores(), calibration.own_p_values(), flags)

    def threshold(self) -> float:
        return float(self.scorer.calibration().threshold(self.alarm_rate))


def _as_scores(scores: Tensor, p_values: Tensor, flags: Tensor) -> Scores:
    return Scores(score=scores, p_value=p_values, anomaly=flags, density=scores.clone())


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


def _codec_of(encoder: nn.Module, device: torch.device) -> _Codec | None:
    return _Codec(encoder, device) if isinstance(encoder, Autoencoder) else None
