"""The interface between `detect` and a kind of input."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.config import Config
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.outliers import Scores
from torch_mcde.report.findings import Findings
from torch_mcde.tables import Table


class SavedRun(NamedTuple):
    """What `--run` names."""

    path: Path
    checkpoint: dict[str, Any]


@dataclass(frozen=True)
class Input(ABC):
    """What a run scores, read and checked. Its class is its kind.

    Attributes:
        table: Its rows, with their ids and labels.
    """

    name: ClassVar[str]  # run.json records it
    extra_files: ClassVar[tuple[str, ...]] = ()  # in a run's folder, beside those of every run
    flags: ClassVar[frozenset[str]] = frozenset()  # those that only some kinds take, by their fields

    table: Table

    # Choosing the kind

    @staticmethod
    @abstractmethod
    def is_asked_for(args: DetectArguments) -> bool:
        """Say whether the flags of a new fit stand for this kind."""

    @staticmethod
    @abstractmethod
    def is_served_by(detector: LatentAnomalyDetector, data_modules: Collection[str]) -> bool:
        """Say whether a detector, with a data module of a class that has one of these names, is of this kind."""

    # Reading

    @staticmethod
    @abstractmethod
    def configure(args: DetectArguments) -> tuple[RowsDataModule, Config]:
        """Return the data module that the flags stand for, and the config that repeats the run."""

    @classmethod
    def of_data(cls, data: Any, args: DetectArguments) -> Self:
        """Read the rows that a data module has to score."""
        return cls(data.test_table)

    @classmethod
    @abstractmethod
    def for_run(cls, file: Path, args: DetectArguments, run: SavedRun, detector: LatentAnomalyDetector) -> Self:
        """Read FILE as the saved run read the rows that it was fitted on."""

    # Scoring

    @abstractmethod
    def examine(self, detector: LatentAnomalyDetector, source: str, folder: Path) -> tuple[Scores, Findings]:
        """Score the rows, write the `extra_files` in the folder, and collect what the report shows."""

    def remarks(self, findings: Findings, args: DetectArguments) -> list[str]:
        """Return what to print after the summary."""
        return []

    def advice(self, args: DetectArguments) -> list[str]:
        """Return what to print last. The report and run.json list it among the warnings."""
        return []
