"""What was done with readings over time, in sentences for the user."""

from collections import Counter

import numpy as np

from torch_mcde.outliers.series.baseline import Baseline
from torch_mcde.outliers.series.grid import usual_interval
from torch_mcde.outliers.series.scored import ScoredReadings
from torch_mcde.tables.clock_hint import clock_column
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.readings import Readings
from torch_mcde.tables.times import DAY, HOUR, MINUTE

_UNITS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": 1}
_MANY_REPEATS = 0.25  # of the readings, which suggests several series
_OTHER_INTERVAL = 2  # the factor between two intervals that are not alike
_FEWEST_FOR_INTERVAL = 10  # readings
_MOST_DOUBTS = 6


def describe(scored: ScoredReadings, baselines: dict[str, Baseline]) -> list[str]:
    """Return how the readings were ordered and compared, and then the `doubts`."""
    readings = scored.readings
    sentences = [_spacing(readings, baselines), _calendars(readings, baselines)]
    if any((np.diff(places) < 0).any() for places in readings.places):
        sentences.append("The rows were put in the order of time. The scores keep the input's order.")
    gaps = sum(len(scored.gaps(series)) for series in range(len(readings.names)))
    if gaps:
        sentences.append(f"Long gaps in time, which no window crosses: {gaps:,}.")
    if not all(baseline.is_regular for baseline in baselines.values()):
        sentences.append("Where long gaps are so many that few windows fit between them, windows ignore them.")
    repeats = _repeats(readings)
    if 0 < repeats < _MANY_REPEATS * len(readings):
        sentences.append(f"Rows that repeat a time: {repeats:,}. Each is scored, and a window takes their mean.")
    return [sentence for sentence in sentences if sentence] + doubts(scored, baselines, series_option="--series COLUMN")


def doubts(scored: ScoredReadings, baselines: dict[str, Baseline], series_option: str = "series=") -> list[str]:
    """Return what may make the scores mean something else than the user thinks."""
    readings = scored.readings
    sentences = []
    repeats = _repeats(readings)
    if repeats >= _MANY_REPEATS * len(readings):
        sentences.append(
            f"{repeats:,} of the {len(readings):,} rows repeat a time, and a window takes their mean. If they come "
            f"from several machines or sensors, name the column that tells them apart: {series_option}."
        )
    clock = None if readings.schema["time"] else clock_column(readings.table)
    if clock is not None:
        sentences.append(f'The rows are taken in their order. If {clock} has their times, fit with time="{clock}".')
    if scored.stand_ins:
        pairs = listing([f"{name} with {other or 'the fitted series'}" for name, other in scored.stand_ins.items()])
        sentences.append(f"Series with too few fitted readings are compared with the one that is most alike: {pairs}.")

    for name, places in zip(readings.names, readings.places, strict=True):
        baseline = baselines[scored.stand_ins.get(name, name)]
        sentences += _mismatches(readings, name, places, baseline)
    if len(sentences) > _MOST_DOUBTS:
        return [*sentences[:_MOST_DOUBTS], f"There are {len(sentences) - _MOST_DOUBTS:,} more notes of that kind."]
    return sentences


def _mismatches(readings: Readings, name: str, places: np.ndarray, baseline: Baseline) -> list[str]:
    """Say where a series is not spaced, timed or filled like the fitted one."""
    subject = f"The readings of {name}" if name else "The readings"
    sentences = []
    interval = usual_interval(readings.times.seconds[places])
    is_alike = 1 / _OTHER_INTERVAL < interval / baseline.interval < _OTHER_INTERVAL
    if len(places) >= _FEWEST_FOR_INTERVAL and not is_alike:
        sentences.append(
            f"{subject} are {_duration(interval, readings)} apart, but the fitted ones were "
            f"{_duration(baseline.interval, readings)}, so their windows compare badly."
        )
    if baseline.misreads_clock(readings.times.offsets[places]):
        sentences.append(
            f"{subject} are written in another time zone than the fitted ones, whose cycle follows the written clock, "
            "so they are compared with the wrong hours. Write them in the fitted zone."
        )
    is_new = baseline.lacks_columns() & ~np.isnan(readings.values[places]).all(0)
    if is_new.any():
        columns = listing(np.array(readings.table.names)[is_new])
        sentences.append(f"{subject} are not scored in {columns}, where the fitted ones have no values.")
    return sentences


def _spacing(readings: Readings, baselines: dict[str, Baseline]) -> str:
    intervals = [baseline.interval for baseline in baselines.values()]
    usual = _duration(float(np.median(intervals)), readings)
    if readings.schema["series"] is None:
        return f"The fitted readings are usually {usual} apart."
    names = listing(readings.names)
    return f"Series in {readings.schema['series']}: {names}. Their fitted readings are usually {usual} apart."


def _calendars(readings: Readings, baselines: dict[str, Baseline]) -> str:
    if readings.times.kind == "number":
        return ""
    counts = Counter(baseline.calendar.cycle for baseline in baselines.values() if baseline.calendar.cycle)
    if not counts:
        return "No daily or weekly cycle was found."
    parts = [cycle if len(baselines) == 1 else f"{cycle} ({count:,} series)" for cycle, count in counts.most_common()]
    return f"Each reading is compared with the usual one for its {'; '.join(parts)}."


def _repeats(readings: Readings) -> int:
    return sum(int((np.diff(readings.times.seconds[places]) == 0).sum()) for places in readings.places)


def _duration(seconds: float, readings: Readings) -> str:
    if readings.times.kind == "number":
        return f"{seconds:,.6g}"
    unit = next((unit for unit, size in _UNITS.items() if seconds >= size), "s")
    return f"{seconds / _UNITS[unit]:.3g} {unit}"
