"""The part of `detect` that is for readings over time."""

from pathlib import Path

from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.batches import to_cpu
from torch_mcde.lightning.scoring import Scores
from torch_mcde.outliers.series.verdict import events_frame
from torch_mcde.report.findings import Findings
from torch_mcde.report.gather_series import gather_series_findings
from torch_mcde.tables.readings import Readings
from torch_mcde.tables.scores import write_frame


def examine_readings(detector: LatentAnomalyDetector, readings: Readings, source: str) -> tuple[Scores, Findings]:
    """Score the readings, and collect what the report shows."""
    scoring = detector.series_scoring()
    verdict = scoring.verdict(readings, progress=True)
    result = to_cpu(scoring.scores(verdict))
    return result, gather_series_findings(detector, verdict, result, source=source)


def save_events(path: Path, readings: Readings, findings: Findings) -> None:
    """Write a line for each event, with its times as the input spells them."""
    assert findings.timeline is not None
    write_frame(events_frame(readings, findings.timeline.events, as_written=True), path)
