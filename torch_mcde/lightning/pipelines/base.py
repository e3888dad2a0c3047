"""The interface between the detector and a kind of input."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import Autoencoder
from torch_mcde.lightning.batches import to_cpu
from torch_mcde.lightning.fitting import Fit
from torch_mcde.lightning.loaders.unpacking import BatchFormat, InputKey, as_batch
from torch_mcde.lightning.precision import round_as_in_fit
from torch_mcde.outliers.base import CalibratedScorer, Ranking, Scores
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.tables.schema import TableSchema

if TYPE_CHECKING:
    from torch_mcde.lightning.detector import LatentAnomalyDetector

NOT_FITTED = "The detector is not fitted. Call Trainer.fit, or load a checkpoint."


class Layout(NamedTuple):
    """What the last fit found of the training rows, by which later ones are read."""

    shape: list[int] | None  # of one row; None before the first fit
    schema: TableSchema | None  # of the table that they came from
    precision: str  # the Trainer's


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A whole input's scores, with what a report says of the detector. A pipeline adds what only its kind has.

    Attributes:
        ranking: The scores and their calibration.
        alarm_rate: The detector's.
        are_fitted_rows: Whether the input is the training data, so that each row was left out of its own score.
        encoder: The name of the encoder.
        fitted_rows: The number of training rows.
        stored_points: The number of points in the density.
        max_points: The most that it would have stored.
    """

    ranking: Ranking
    alarm_rate: float
    are_fitted_rows: bool
    encoder: str
    fitted_rows: int
    stored_points: int
    max_points: int | None = None

    @cached_property
    def result(self) -> Scores:
        """The scores, p-values and flags, on the CPU."""
        return to_cpu(self.ranking.result(self.alarm_rate))


class Pipeline(ABC):
    """Fits and scores one kind of input, with a detector's modules.

    It holds no state, and is made anew for each call. What is fitted is a submodule of the detector, and is saved
    with that.
    """

    name: ClassVar[str]  # checkpoints hold it
    part: ClassVar[str | None] = None  # the name of the submodule that only this pipeline needs
    can_export: ClassVar[bool] = False

    def __init__(self, detector: "LatentAnomalyDetector", layout: Layout) -> None:
        self.detector = detector
        self.layout = layout

    @staticmethod
    @abstractmethod
    def serves(detector: "LatentAnomalyDetector", data: LightningDataModule | None) -> bool:
        """Say whether this detector, fitted on this data, is of this kind."""

    def new_part(self) -> nn.Module:
        """Return the unfitted `part`, or refuse a detector whose options it has no use for."""
        raise NotImplementedError

    @property
    @abstractmethod
    def scorer(self) -> CalibratedScorer:
        """The scorer that this pipeline fits."""

    # Fitting

    @property
    def autoencoder(self) -> Autoencoder | None:
        """The encoder, if it is one that trains and decodes."""
        encoder = self.detector.encoder
        return encoder if isinstance(encoder, Autoencoder) else None

    @property
    def holdout_share(self) -> float:
        """The share of the training rows that the autoencoder must not see."""
        return 0.0

    @abstractmethod
    def start_fit(self, trainer: Trainer) -> Fit:
        """Return what follows this Trainer's fit."""

    # Scoring

    @property
    def input_schema(self) -> Any:
        """What the columns of a data frame are matched to."""
        return self.layout.schema

    @abstractmethod
    def batch_format(self) -> BatchFormat:
        """Return how the batches to score are read."""

    @abstractmethod
    def encode(self, x: Any) -> Tensor:
        """Do the detector's `encode`."""

    @abstractmethod
    def rank(self, x: Any) -> Ranking:
        """Score new inputs."""

    def rank_fitted(self) -> Ranking:
        """Score the training inputs."""
        return self.scorer.rank()

    @abstractmethod
    def score_all(self, x: Any) -> Outcome:
        """Score a whole input, which may be the training data, and show the progress."""

    def calibration(self) -> Calibration:
        """Return what the scores of new inputs are compared with."""
        return self.scorer.calibration()

    def signals(self, x: Any) -> Tensor:
        """Return what `calibrate` needs of each input."""
        return self.rank(x).scores

    def calibrate(self, signals: Tensor) -> None:
        """Take the p-values and the threshold from the `signals` of normal inputs."""
        self.scorer.calibrate_by_scores(signals)

    # For subclasses

    @property
    def _input_key(self) -> InputKey:
        return self.detector.hparams.get("input_key")

    @property
    def _encoder_name(self) -> str:
        return self.detector.hparams.get("encoder", type(self.detector.encoder).__name__)

    def _rows(self, x: Any) -> Any:
        """Return what a user passed to `score` as the training step would have got it."""
        rows = self.batch_format().rows(as_batch(x, self.layout.schema))
        return round_as_in_fit(rows, self.layout.precision)
