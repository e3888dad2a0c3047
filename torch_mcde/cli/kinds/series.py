"""Readings over time. A run also saves their events."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, cast

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.config import Config, data_config, encoder_config
from torch_mcde.cli.kinds.base import Input, SavedRun
from torch_mcde.lightning import LatentAnomalyDetector, SeriesDataModule
from torch_mcde.lightning.pipelines.series import SeriesOutcome
from torch_mcde.outliers import Scores
from torch_mcde.outliers.series.scored import events_frame
from torch_mcde.report.findings import Findings
from torch_mcde.report.gather_series import gather_series_findings
from torch_mcde.report.text import describe_events
from torch_mcde.tables import ReadOptions
from torch_mcde.tables.readings import Readings, SeriesRequest, read_readings
from torch_mcde.tables.scores import write_frame

_EVENTS = "events.csv"


@dataclass(frozen=True)
class SeriesInput(Input):
    name = "series"
    extra_files = (_EVENTS,)
    flags = frozenset({"time", "series", "date_order"})

    readings: Readings  # the table's rows, with their times

    @staticmethod
    def is_asked_for(args: DetectArguments) -> bool:
        return args.time is not None

    @staticmethod
    def is_served_by(detector: LatentAnomalyDetector, data_modules: Collection[str]) -> bool:
        return detector.pipeline_name == "series" or SeriesDataModule.__name__ in data_modules

    @staticmethod
    def configure(args: DetectArguments) -> tuple[SeriesDataModule, Config]:
        assert args.file is not None
        assert args.time is not None
        time = args.time[0] if len(args.time) == 1 else args.time
        own: dict[str, Any] = {
            "time": time,
            "series": args.series,
            "window": args.window,
            "date_order": args.date_order,
        }
        data = SeriesDataModule(args.file, label=args.label, options=ReadOptions(**args.read_options), **own)
        windows = len(data.training_windows)
        config = data_config(args, data, **own)
        return data, encoder_config(
            args, config, encoder=args.encoder or "none", rows=windows, batch_size=data.batch_size
        )

    @classmethod
    def of_data(cls, data: SeriesDataModule, args: DetectArguments) -> Self:
        return cls(data.test_table, data.test_readings)

    @classmethod
    def for_run(cls, file: Path, args: DetectArguments, run: SavedRun, detector: LatentAnomalyDetector) -> Self:
        request = SeriesRequest(
            time=args.time,
            series=args.series,
            date_order=args.date_order,
            label=args.label,
            options=ReadOptions(**args.read_options),
            fitted=detector.input_schema,
        )
        readings = read_readings(file, request)
        return cls(readings.table, readings)

    def examine(self, detector: LatentAnomalyDetector, source: str, folder: Path) -> tuple[Scores, Findings]:
        outcome = cast(SeriesOutcome, detector.score_all(self.readings))
        findings = gather_series_findings(outcome, kind=self.name, source=source)
        assert findings.timeline is not None
        write_frame(events_frame(self.readings, findings.timeline.events, as_written=True), folder / _EVENTS)
        return outcome.result, findings

    def remarks(self, findings: Findings, args: DetectArguments) -> list[str]:
        assert findings.timeline is not None
        return [describe_events(findings.timeline, findings.reasons)]
