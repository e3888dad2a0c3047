"""One score from two signals: the density of a row's latents, and the error of its reconstruction.

The density misses what an encoder projects away, and the error misses odd rows that reconstruct well.

Signals travel as an `(N, S)` tensor. Its first column is the density's score, and its second is the root of the mean
squared error. For large images, its third is the root of the largest local error.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import eager, lower_median
from torch_mcde.outliers.base import CalibratedScorer, Ranking
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.state import Cached, Stored

SignalName = Literal["combined", "density", "reconstruction"]

_DENSITY = 0
_ERROR = 1
_LOCAL_ERROR = 2
_COLUMNS = {
    "combined": slice(None),
    "density": slice(_DENSITY, _DENSITY + 1),
    "reconstruction": slice(_ERROR, _ERROR + 1),
}
_DENSITY_WEIGHT = 2  # against 1 for the error, which alone is the weaker signal
_UNCAPPED_SHARE = 0.9  # of the deviations; the others are capped, so that one wild row does not set the scale
_RESCORING_TOLERANCE = 1e-3  # a scorer that is loaded on another machine may score its rows again


def robust_scale(reference: Tensor) -> tuple[Tensor, Tensor]:
    """Return the median of each column, and its mean absolute deviation with the largest deviations capped."""
    median = lower_median(reference)
    deviations = (reference - median).abs()
    cap = deviations.sort(0).values[math.ceil(_UNCAPPED_SHARE * len(reference)) - 1]
    cap = torch.where(cap > 0, cap, math.inf)  # where most rows are equal, only the others can give a scale
    spread = deviations.minimum(cap).mean(0)
    return median, torch.where(spread > 0, spread, 1)


def stack_signals(density: Tensor, squared_error: Tensor, local_error: Tensor | None = None) -> Tensor:
    """Return the `(N, S)` signals of rows with these `(N,)` density scores, and mean and local squared errors."""
    errors = [squared_error] if local_error is None else [squared_error, local_error]
    return torch.stack([density, *(error.to(density).sqrt() for error in errors)], dim=1)


def _unstack(signals: Tensor) -> dict[str, Tensor]:
    """Return the entries of `Scores` that these signals give."""
    return {"density": signals[:, _DENSITY].clone(), "reconstruction": signals[:, _ERROR].square()}


@dataclass(frozen=True)  # the compiler of PyTorch 2.7 cannot call a named tuple
class Scale:
    """Makes one score of signals: the chosen one as it is, or `(2 density + error) / 3` with both standardised.

    A higher standardised local error takes the place of that mean, since a small defect moves neither of the two.
    """

    signal: SignalName
    median: Tensor
    spread: Tensor

    @staticmethod
    def of(reference: Tensor, signal: SignalName) -> "Scale":
        """Standardise each signal by these reference rows."""
        return Scale(signal, *robust_scale(reference))

    def __call__(self, signals: Tensor) -> Tensor:
        """Return the `(M,)` scores of rows with these `(M, S)` signals."""
        signals = signals[:, : len(self.median)]  # a detector of the first release was fitted without local errors
        chosen = signals[:, _COLUMNS[self.signal]]
        if chosen.shape[1] == 1:
            return chosen[:, 0].clone()
        standardized = (signals - self.median) / self.spread
        combined = (_DENSITY_WEIGHT * standardized[:, _DENSITY] + standardized[:, _ERROR]) / (_DENSITY_WEIGHT + 1)
        if signals.shape[1] > _LOCAL_ERROR:
            return combined.maximum(standardized[:, _LOCAL_ERROR])
        return combined


class Reference(NamedTuple):
    """What new rows are measured by."""

    scale: Scale
    calibration: Calibration


class FittedSignals(Stored):
    """The signals of the fitted rows, which put those of any row on a common scale. It owns the joint threshold.

    Each method takes the scorer that gave the density's scores, and refuses one that has changed since.

    Attributes:
        signals: `(N, S)`, with each row left out of its own density.
        held_out: `(N,)`, True for the rows that the encoder never trained on. They stand for new normal rows.
        calibration_signals: `(n, S)`, of the rows that `calibrate` was given. Until then, the held-out rows calibrate.
        is_strict: False for a fit of an earlier release, which let the scorer change. Then that only gives a warning.
    """

    signals: Tensor
    held_out: Tensor
    calibration_signals: Tensor

    _saved = ("is_strict",)
    _caches = ("_last_reference",)
    _last_reference: Cached[Reference]

    def __init__(self) -> None:
        super().__init__()
        self.is_strict = True
        self.register_buffer("signals", torch.empty(0, 0))
        self.register_buffer("held_out", torch.empty(0, dtype=torch.bool))
        self.register_buffer("calibration_signals", torch.empty(0, 0))

    def fit(self, signals: Tensor, held_out: Tensor) -> None:
        """Store the fitted rows' signals. If no row was held out, all of them count as held out."""
        if not held_out.any():
            held_out = torch.ones_like(held_out)
        self._assign(signals=signals, held_out=held_out.to(signals.device), calibration_signals=signals[:0])
        self.is_strict = True

    def calibrate(self, signals: Tensor, scorer: CalibratedScorer) -> None:
        """Calibrate by the signals of new normal rows, and the scorer by their density's scores."""
        self._check_same_fit(scorer)
        scorer.calibrate_by_scores(signals[:, _DENSITY])
        self._assign(calibration_signals=signals)

    def rank(self, signals: Tensor, signal: SignalName, scorer: CalibratedScorer) -> Ranking:
        """Score new rows that have these signals."""
        scale, calibration = self.reference(signal, scorer)
        return Ranking(scale(signals), calibration, extras=_unstack(signals))

    def rank_fitted(self, signal: SignalName, scorer: CalibratedScorer) -> Ranking:
        """Score the fitted rows. An autoencoder flatters those it trained on, so they get a scale of their own."""
        scale, calibration = self.reference(signal, scorer)
        scores = scale(self.signals)
        trained = self.signals[~self.held_out]
        if len(trained):
            scores[~self.held_out] = Scale.of(trained, signal)(trained)
        if not self._is_calibrated:
            calibration = Calibration(scores, may_hold_anomalies=scorer.screened)
        return Ranking(scores, calibration, in_sample=not self._is_calibrated, extras=_unstack(self.signals))

    @eager
    def reference(self, signal: SignalName, scorer: CalibratedScorer) -> Reference:
        """Return the scale and the calibration for new rows. `torch.export` needs one earlier call."""

        def build() -> Reference:
            self._check_same_fit(scorer)
            self._check_same_calibration(scorer)
            held_out = self.signals[self.held_out]
            scale = Scale.of(held_out, signal)
            if self._is_calibrated:
                return Reference(scale, Calibration(scale(self.calibration_signals), resolution=scorer.resolution))
            return Reference(scale, Calibration(scale(held_out), scorer.screened, scorer.resolution))

        tensors = [self.signals, self.held_out, self.calibration_signals, scorer.calibration().scores]
        return self._last_reference.get(build, tensors, (signal, scorer.screened, scorer.resolution))

    @property
    def _is_calibrated(self) -> bool:
        return len(self.calibration_signals) > 0

    def _check_same_fit(self, scorer: CalibratedScorer) -> None:
        if not _agree(self.signals[:, _DENSITY], scorer.fitted_scores()):
            self._refuse(
                "The detector's scorer has changed since Trainer.fit, so its scores no longer go with the "
                "reconstruction errors of that fit. Call Trainer.fit again."
            )

    def _check_same_calibration(self, scorer: CalibratedScorer) -> None:
        signals = self.calibration_signals if self._is_calibrated else self.signals
        if not _agree(signals[:, _DENSITY], scorer.calibration_scores):
            self._refuse(
                "The detector's scorer was calibrated alone, but the threshold also needs those rows' reconstruction "
                "errors. Call detector.calibrate(rows)."
            )

    def _refuse(self, message: str) -> None:
        if self.is_strict:
            raise RuntimeError(message)
        warnings.warn(message, stacklevel=2)


def _agree(scores: Tensor, others: Tensor) -> bool:
    if scores.shape != others.shape:
        return False
    tolerance = _RESCORING_TOLERANCE * float(scores.abs().median())
    return torch.allclose(scores, others.to(scores), rtol=_RESCORING_TOLERANCE, atol=tolerance)
