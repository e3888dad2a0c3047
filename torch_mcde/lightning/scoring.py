"""From an encoder's output to scores, p-values and flags."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NotRequired, Protocol, TypedDict

from torch import Tensor

from torch_mcde.encoders.encoding import Encoding
from torch_mcde.inputs import eager
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.outliers.signals import FittedSignals, Reference, SignalName, stack_signals, unstack_signals


class Scores(TypedDict):
    """What a detector says of N rows. Each tensor has the shape `(N,)`."""

    score: Tensor  # higher is more anomalous
    p_value: Tensor
    anomaly: Tensor  # True where the p-value is at most the alarm rate
    density: Tensor  # the scorer's score of the latents
    reconstruction: NotRequired[Tensor]  # the mean squared error, where there is a decoder
    map: NotRequired[list[Tensor]]  # with a backbone, the (h, w) scores of each image's patches


class Scoring(Protocol):
    """The parts of a fitted detector that score one kind of data, with the options that they follow.

    The kinds are `RowScoring`, `inspection.ImageScoring` and `series.SeriesScoring`.
    """

    def new_rows(self, x: Any) -> Scores:
        """Score what the detector's `score` was given."""

    def fitted_rows(self) -> Scores:
        """Score the fitted rows, and rank them among each other."""

    def threshold(self) -> float:
        """Return the score above which a new row is flagged."""


@dataclass(frozen=True)
class RowScoring:
    """The `Scoring` of rows, by their latents and their reconstruction errors."""

    encode: Callable[[Any], Encoding]
    scorer: OutlierScorer
    fitted_signals: FittedSignals
    signal: SignalName
    alarm_rate: float

    def new_rows(self, x: Any) -> Scores:
        """Score rows against the held-out ones."""
        encoding = self.encode(x)
        signals = stack_signals(self.scorer(encoding["latent"]), encoding.get("error"), encoding.get("local_error"))
        scale, calibration = self.reference()
        scores = scale(signals)
        flags = calibration.flags(scores, self.alarm_rate)
        return _as_scores(scores, calibration.p_values(scores), flags, signals)

    def fitted_rows(self) -> Scores:
        scores = self.fitted_signals.fitted_scores(self.signal)
        calibration = Calibration(scores, may_hold_anomalies=self.scorer.screened)
        flags = calibration.own_flags(self.alarm_rate)
        return _as_scores(scores, calibration.own_p_values(), flags, self.fitted_signals.signals)

    def threshold(self) -> float:
        return float(self.reference().calibration.threshold(self.alarm_rate))

    @eager
    def reference(self) -> Reference:
        """Return what new rows are measured by. ``torch.export`` needs one earlier call."""
        return self.fitted_signals.reference(self.signal, self.scorer.screened, self.scorer.resolution)


def _as_scores(scores: Tensor, p_values: Tensor, flags: Tensor, signals: Tensor) -> Scores:
    density, squared_error = unstack_signals(signals)
    result = Scores(score=scores, p_value=p_values, anomaly=flags, density=density)
    if squared_error is not None:
        result["reconstruction"] = squared_error
    return result
