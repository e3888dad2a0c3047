"""What a run found, as plain data: numbers, text and NumPy arrays."""

from dataclasses import dataclass, field

import numpy as np

from torch_mcde.encoders.pretrained import Identity
from torch_mcde.report.details import Details
from torch_mcde.report.timeline import Timeline

TOP_ROWS = 10  # the highest-scoring rows that a report shows one by one


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The figures of a run. The fields are the keys of run.json, in its order."""

    kind: str  # of input: table, images, text or series
    source: str  # the name of the file, folder or config
    rows: int
    row_shape: list[int]  # empty for images that went through a backbone, whose shapes may differ
    notes: list[str]  # what the reader did with the file
    warnings: list[str] = field(default_factory=list)  # those that the terminal showed
    encoder: str
    fitted_rows: int
    calibration_rows: int  # those that the p-values and the threshold come from
    stored_points: int
    max_points: int | None
    alarm_rate: float
    threshold: float | None  # None if the calibration rows are too few for the alarm rate
    flagged: int
    highest_rows: list[int]  # as the input numbers them
    labelled_anomalies: int | None  # None without labels
    auroc: float | None = None  # these three need labels of both classes
    average_precision: float | None = None
    fpr95: float | None = None  # the false-positive rate at 95% recall
    false_alarms: int | None = None  # the flagged rows that are labelled normal; these two need labels
    anomalies_caught: int | None = None  # the flagged rows that are labelled anomalous
    backbone: Identity | None = None  # the pretrained model, for images or text
    resolution: int | None = None  # at which a backbone saw the images
    pixel_auroc: float | None = None  # this needs masks
    time_column: str | None = None  # these four need readings over time
    series: int | None = None  # how many machines or sensors
    window: int | None = None  # in readings
    events: int | None = None

    @property
    def unit(self) -> str:
        """What the rows are called."""
        return "images" if self.kind == "images" else "rows"


@dataclass(frozen=True, kw_only=True)
class TopRow:
    """One of the rows with the highest scores."""

    row: int  # as the input numbers it
    ids: dict[str, str]  # its cells in the input's id columns
    score: float
    flagged: bool
    reason: str | None = None  # None where the columns cannot be named
    image: np.ndarray | None = None  # (H, W) or (H, W, 3), in [0, 1] on a scale that the top rows share
    error_map: np.ndarray | None = None  # (H, W), how far the image is from what an autoencoder expects
    overlay: np.ndarray | None = None  # (H, W, 3), the image under a backbone's map


@dataclass(frozen=True, kw_only=True)
class RowMap:
    """A sample of the rows and the highest ones, in a plane. Of very many flagged rows, it lacks the lower ones."""

    places: np.ndarray  # (M,), in the scores
    points: np.ndarray  # (M, 2): two principal components, or else the one standardised value and the score
    flagged: np.ndarray  # (M,)
    has_one_column: bool
    shows_latents: bool  # False if the rows went through no encoder


@dataclass(frozen=True, kw_only=True)
class RocCurve:
    """The shares of normal rows and of anomalies that each threshold flags."""

    false_positive_rate: np.ndarray
    true_positive_rate: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Findings:
    """All that a report shows."""

    summary: Summary
    scores: np.ndarray  # (N,), in the input's order
    flagged: np.ndarray  # (N,)
    reasons: dict[int, str]  # for the highest rows of a table, by their places in `scores`
    top_rows: list[TopRow]  # the highest first
    row_map: RowMap | None  # None with a backbone, where an image is many points
    roc_curve: RocCurve | None
    timeline: Timeline | None = None  # for readings over time, which have no `row_map`
    details: Details | None = None  # report.html needs them
