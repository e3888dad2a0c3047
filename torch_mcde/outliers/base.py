"""What the scorers of rows, of patches and of series share: from scores to p-values, a threshold and flags."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NotRequired, Self, TypedDict, cast

import torch
from torch import Tensor

from torch_mcde.inputs import check_count, check_share, eager
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.state import Cached, NotFittedError, Stored


class Scores(TypedDict):
    """The result of `score`. Each tensor has one entry for each input."""

    score: Tensor  # higher is more anomalous
    p_value: Tensor
    anomaly: Tensor  # True where the p-value is at most the alarm rate
    density: NotRequired[Tensor]  # from a detector: the scorer's score of the latents
    reconstruction: NotRequired[Tensor]  # from a detector with a decoder: the mean squared error
    map: NotRequired[list[Tensor]]  # for images: the (h, w) scores of each one's patches


@dataclass(frozen=True)
class Ranking:
    """Scores with their calibration. It gives their p-values, and their flags at any alarm rate.

    Attributes:
        scores: Higher is more anomalous.
        calibration: What they are compared with.
        in_sample: Whether they are the calibration's own scores, which are ranked among themselves.
        extras: Further entries of `Scores`.
    """

    scores: Tensor
    calibration: Calibration
    in_sample: bool = False
    extras: dict[str, Any] = field(default_factory=dict)

    def p_values(self) -> Tensor:
        if self.in_sample:
            return self.calibration.own_p_values()
        return self.calibration.p_values(self.scores)

    def flags(self, alarm_rate: float) -> Tensor:
        if self.in_sample:
            return self.calibration.own_flags(alarm_rate)
        return self.calibration.flags(self.scores, alarm_rate)

    def threshold(self, alarm_rate: float) -> float:
        """Return the score above which these are flagged. It is infinite if the calibration is too small."""
        if self.in_sample:
            return self.calibration.own_threshold(alarm_rate)
        return float(self.calibration.threshold(alarm_rate))

    def result(self, alarm_rate: float) -> Scores:
        shared = {"score": self.scores, "p_value": self.p_values(), "anomaly": self.flags(alarm_rate)}
        return cast(Scores, shared | self.extras)


class CalibratedScorer(Stored, ABC):
    """An anomaly score with conformal p-values. `OutlierScorer` and `SeriesScorer` have this interface.

    An input's p-value is `(1 + the number of calibration scores at least as high) / (1 + n)`. It is flagged where that
    is at most `alarm_rate`. The fitted inputs calibrate, each left out of its own score, until `calibrate` is given
    others.

    Attributes:
        novelty: True says that the inputs of `fit` are normal, False that they may hold anomalies.
        alarm_rate: The share of normal inputs to flag. It can be changed after the fit.
    """

    # A subclass adds `fit`, which ends with `_calibrate_by_fit`, and the three abstract members.

    _saved: ClassVar[tuple[str, ...]] = ("novelty", "alarm_rate", "screened", "calibrated")
    _caches = ("_last_calibration",)

    calibration_scores: Tensor  # the scores that p-values come from
    _last_calibration: Cached[Calibration]

    def __init__(self, *, novelty: bool, alarm_rate: float) -> None:
        super().__init__()
        self.novelty = bool(novelty)
        self.alarm_rate = check_share("alarm_rate", alarm_rate)
        self.screened = False  # whether the fit took its inputs to hold anomalies
        self.calibrated = False  # whether `calibrate` has been called since
        self.register_buffer("calibration_scores", torch.empty(0))

    @property
    @abstractmethod
    def is_fitted(self) -> bool:
        """Whether the scorer has been fitted, or has loaded a fitted state. Until then, queries raise."""

    @abstractmethod
    def forward(self, q: Any) -> Tensor:
        """Return the scores of new inputs."""

    @abstractmethod
    def fitted_scores(self) -> Tensor:
        """Return the scores of the fitted inputs, each left out of its own score."""

    def score(self, q: Any = None) -> Scores:
        """Return the score, the p-value and the flag of each input, from one pass.

        Args:
            q: New inputs, as `forward` takes them. None stands for the fitted ones.

        Returns:
            A dict of the tensors `score`, `p_value` and `anomaly`.

        Examples:
            >>> from torch_mcde import OutlierScorer
            >>> scorer = OutlierScorer(novelty=True).fit(torch.randn(99, 2))
            >>> result = scorer.score(torch.tensor([[50.0, 50.0]]))
            >>> result["p_value"], result["anomaly"]
            (tensor([0.0100]), tensor([True]))
        """
        return self.rank(q).result(self.alarm_rate)

    def p_value(self, q: Any = None) -> Tensor:
        """Return conformal p-values: about the share of normal inputs that score at least as high.

        Args:
            q: New inputs. None stands for the fitted ones.

        Returns:
            A value in (0, 1] for each input.
        """
        return self.rank(q).p_values()

    def predict(self, q: Any = None) -> Tensor:
        """Flag the inputs whose p-value is at most `alarm_rate`.

        Args:
            q: New inputs. None stands for the fitted ones.

        Returns:
            A boolean for each input.

        Examples:
            >>> from torch_mcde import OutlierScorer
            >>> int(OutlierScorer(alarm_rate=0.05).fit(torch.randn(200, 2)).predict().sum())
            10
        """
        return self.rank(q).flags(self.alarm_rate)

    @property
    def threshold(self) -> Tensor:
        """The score above which a new input is flagged."""
        return self.calibration().threshold(self.alarm_rate)

    def calibrate(self, x: Any) -> Self:
        """Take the p-values and the threshold from other inputs. The scores stay as they are.

        Args:
            x: Normal inputs that `fit` has not seen.

        Returns:
            The scorer.

        Examples:
            >>> from torch_mcde import OutlierScorer
            >>> held_out = torch.randn(199, 2)
            >>> scorer = OutlierScorer(alarm_rate=0.1).fit(torch.randn(100, 2)).calibrate(held_out)
            >>> int(scorer.predict(held_out).sum())
            19
        """
        return self.calibrate_by_scores(self(x))

    # For the detector and the report

    def calibrate_by_scores(self, scores: Tensor) -> Self:
        """Do `calibrate` for inputs that have been scored, as in several batches."""
        check_count("The number of calibration rows", scores.numel(), 1)
        self._assign(calibration_scores=scores.reshape(-1))
        self.calibrated = True
        self.calibration()  # for torch.export
        return self

    def rank(self, q: Any = None) -> Ranking:
        """Score new inputs, or take the fitted ones, and pair the scores with their calibration."""
        calibration = self.calibration()
        if q is None:
            return Ranking(self.fitted_scores(), calibration, in_sample=not self.calibrated)
        return Ranking(self(q), calibration)

    @eager
    def calibration(self) -> Calibration:
        """Return what new scores are compared with."""
        self._check_fitted()
        scores = self.calibration_scores
        may_hold_anomalies = self.screened and not self.calibrated
        options = (may_hold_anomalies, self.resolution)
        return self._last_calibration.get(lambda: Calibration(scores, *options), [scores], options)

    @property
    def resolution(self) -> float:
        """The least difference between two scores that is more than rounding."""
        return 0.0

    def _calibrate_by_fit(self, fitted_scores: Tensor) -> None:
        self._assign(calibration_scores=fitted_scores)
        self.screened = not self.novelty
        self.calibrated = False

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise NotFittedError.of(self)
