"""`SeriesScorer`: a model for each series, and one calibration, as a module."""

import warnings
import zlib
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mcde.inputs import Data, check_count
from torch_mcde.outliers.base import CalibratedScorer, Ranking
from torch_mcde.outliers.series import notes
from torch_mcde.outliers.series.baseline import Baseline
from torch_mcde.outliers.series.model import SeriesModel
from torch_mcde.outliers.series.packing import pack, unpack
from torch_mcde.outliers.series.plan import Plan
from torch_mcde.outliers.series.scored import ScoredReadings, events_frame, judge
from torch_mcde.outliers.series.window_length import SHORTEST
from torch_mcde.outliers.series.windows import Codec, Engine
from torch_mcde.progress import with_progress
from torch_mcde.tables.dates import DateOrder
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.readings import Readings, SeriesRequest, SeriesSchema, check_time_kind, read_readings


class SeriesScorer(CalibratedScorer):
    """Scores readings over time, each in its context: higher is more anomalous. Scores carry no gradient.

    What is usual for the hour and the weekday is taken off first, where the times show such a cycle. The chain then
    takes a step from long windows of what is left, from short ones and from each single reading, onto fitted ones that
    do not overlap them. A step is `Σ K(x, y) (y - x) / Σ K(x, y)`, with a Gaussian kernel. A reading's score is
    `min(long, 1) + log(max(long, 1)) + max(short - 1, 0) + single + still`. There `long` and `short` are the mean
    lengths of the steps from the windows that hold it, in units of a large but usual step, and `still` is above zero
    where a column has stayed at one value for unusually long.

    `score`, `p_value`, `predict`, `threshold` and `calibrate` are those of every `CalibratedScorer`. Neighbouring
    readings share windows, so flags come in runs.

    Args:
        window: The number of readings in a long window. None chooses it from the readings.
        novelty: True says that the fitted readings are normal, False that they may hold anomalies. The oddest are
            then not stored, so that they do not vouch for their repeats.
        alarm_rate: The share of normal readings that `predict` flags. It can be changed after the fit.

    Attributes:
        fitted_window: The number of readings in a window, after the fit.

    Examples:
        >>> import pandas as pd
        >>> hours = pd.date_range("2024-05-01", periods=30 * 24, freq="h")
        >>> heat = 20 - 5 * torch.cos(torch.arange(len(hours)) * torch.pi / 12) + 0.3 * torch.randn(len(hours))
        >>> frame = pd.DataFrame({"time": hours, "heat": heat})
        >>> frame.loc[frame["time"] == "2024-05-20 01:00", "heat"] = 24.5  # usual, but not at night
        >>> scorer = SeriesScorer().fit(frame, time="time")
        >>> scorer.events(frame).loc[0, "peak"]
        Timestamp('2024-05-20 01:00:00')
    """

    _saved = ("window", "fitted_window", "encoded", "schema", "names", "checksum")
    _derived = ("_models", "_fitted_result")

    packed_models: Tensor  # one for each of `names`
    reading_scores: Tensor  # of the fitted readings
    _models: dict[str, SeriesModel] | None
    _fitted_result: ScoredReadings | None  # it spares a second pass over the fitted readings

    def __init__(self, *, window: int | None = None, novelty: bool = False, alarm_rate: float = 0.01) -> None:
        super().__init__(novelty=novelty, alarm_rate=alarm_rate)
        self.window = None if window is None else check_count("window", window, SHORTEST)

        self.fitted_window = 0
        self.encoded = False  # whether the fit's long windows went through an autoencoder
        self.schema: SeriesSchema | None = None
        self.names: list[str] = []  # of the series that have a model
        self.checksum: int | None = None  # of the fitted readings
        self.register_buffer("packed_models", torch.empty(0, dtype=torch.uint8))
        self.register_buffer("reading_scores", torch.empty(0))

    # Fitting

    def fit(
        self,
        x: Data,
        *,
        time: str | Sequence[str] | None = None,
        series: str | None = None,
        date_order: DateOrder | None = None,
    ) -> Self:
        """Fit each series, score the readings, and take those scores for the calibration.

        Args:
            x: N readings in any order, as a pandas, Polars or Arrow table, whose columns of numbers are used. Or an
                `(N,)` or `(N, C)` array of evenly spaced readings in the order of time. NaN is a missing value.
            time: The column of dates, times or numbers, or that of the dates and that of the times. None takes the
                `DatetimeIndex` of pandas or, without one, the order of the rows.
            series: The column that tells several machines or sensors apart.
            date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

        Returns:
            The scorer.

        Examples:
            >>> wave = torch.sin(torch.arange(1000) / 5)
            >>> wave[600:620] = 0  # a stuck sensor
            >>> 600 <= int(SeriesScorer().fit(wave).fitted_scores().argmax()) < 620
            True
        """
        readings = read_readings(x, SeriesRequest(time=time, series=series, date_order=date_order))
        self.warn_of(self.fit_plan(Plan.of(readings, self.window)), stacklevel=3)
        return self

    def fit_plan(self, plan: Plan, codec: Codec | None = None, *, progress: bool = False) -> ScoredReadings:
        """Do `fit` for readings that are read and planned, and return them scored. For the wrappers."""
        engine = Engine(self.packed_models.device, codec)
        models = {
            name: SeriesModel.fit(
                plan.tracks[name], plan.baselines[name], engine, most=plan.most_stored, novelty=self.novelty
            )
            for name in with_progress(plan.tracks, "fitting", "series", shown=progress and len(plan.tracks) > 1)
        }
        scored = judge(plan.readings, models, engine, progress)

        self._assign(packed_models=pack(list(models.values())).to(engine.device), reading_scores=self._scores(scored))
        self._calibrate_by_fit(self.reading_scores)
        self.fitted_window = plan.window
        self.encoded = codec is not None
        self.schema = plan.readings.schema
        self.names = list(models)
        self.checksum = _checksum(plan.readings)
        self._models = models
        self._fitted_result = scored
        return scored

    @property
    def is_fitted(self) -> bool:
        """Whether the scorer has been fitted, or has loaded a fitted state. Until then, queries raise."""
        return self.checksum is not None

    # Scores and events

    def forward(self, q: Data) -> Tensor:
        """Score readings. Calling the module does this.

        They may be later ones, however few: if they follow the fitted ones, the last of those are their context. They
        may also repeat fitted ones, since no reading is compared with those of its own time.

        Args:
            q: M readings, with the columns that were fitted.

        Returns:
            `(M,)` scores, in the order of the rows.
        """
        return self._scores(self._scored(q))

    def fitted_scores(self) -> Tensor:
        """Return the `(N,)` scores of the fitted readings, in the order of their rows."""
        self._check_fitted()
        return self.reading_scores.clone()

    def events(self, q: Data) -> pd.DataFrame:
        """Join the flagged readings into events.

        Args:
            q: The fitted readings, or others.

        Returns:
            A row for each event, the highest score first, with the columns of `events.csv`. Times with a zone are in
                UTC, and rows are counted from 0.
        """
        scored = self._scored(q)
        flags = self.rank_scored(scored).flags(self.alarm_rate).cpu().numpy()
        return events_frame(scored.readings, scored.events(flags), as_written=False)

    # For the wrappers and the report

    def read(self, q: Data) -> Readings:
        """Read readings as the fitted ones were read."""
        self._check_fitted()
        return q if isinstance(q, Readings) else read_readings(q, SeriesRequest(fitted=self.schema))

    def judge(self, readings: Readings, codec: Codec | None = None, *, progress: bool = False) -> ScoredReadings:
        """Return the scores of readings with all that is behind them. The codec must be that of the fit."""
        self._check_fitted()
        assert self.schema is not None
        if self.encoded and codec is None:
            raise ValueError("This scorer was fitted with a detector's autoencoder. Score with detector.score(x).")
        _check_like_fitted(readings, self.schema, self.baselines())
        if self._fitted_result is not None and readings is self._fitted_result.readings:
            return self._fitted_result
        return judge(readings, self._fitted_models(), Engine(self.packed_models.device, codec), progress)

    def was_fitted_on(self, readings: Readings) -> bool:
        """Say whether these are exactly the fitted readings, in their order. Those are ranked among themselves."""
        return _checksum(readings) == self.checksum

    def rank(self, q: Data | None = None) -> Ranking:
        return super().rank() if q is None else self.rank_scored(self._scored(q))

    def rank_scored(self, scored: ScoredReadings) -> Ranking:
        """Do `rank` for readings that are scored."""
        in_sample = not self.calibrated and self.was_fitted_on(scored.readings)
        return Ranking(self._scores(scored), self.calibration(), in_sample)

    def baselines(self) -> dict[str, Baseline]:
        """Return that of each series that has a model."""
        return {name: model.baseline for name, model in self._fitted_models().items()}

    def stored_windows(self) -> int:
        """Return the number of long windows that all models store."""
        return sum(len(model.long.starts) for model in self._fitted_models().values())

    def warn_of(self, scored: ScoredReadings, stacklevel: int) -> None:
        """Warn of whatever may make the scores mean something else than the user thinks."""
        for doubt in notes.doubts(scored, self.baselines()):
            warnings.warn(doubt, stacklevel=stacklevel)

    def _scored(self, q: Data) -> ScoredReadings:
        scored = self.judge(self.read(q))
        self.warn_of(scored, stacklevel=4)
        return scored

    def _scores(self, scored: ScoredReadings) -> Tensor:
        return scored.scores().to(self.packed_models.device)

    def _fitted_models(self) -> dict[str, SeriesModel]:
        if self._models is None:
            self._models = dict(zip(self.names, unpack(self.packed_models, len(self.names)), strict=True))
        return self._models


def _checksum(readings: Readings) -> int:
    checksum = zlib.crc32("\n".join(readings.names).encode())
    for array in (np.nan_to_num(readings.values, nan=np.inf), readings.times.seconds, readings.series):
        checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum


def _check_like_fitted(readings: Readings, schema: SeriesSchema, baselines: dict[str, Baseline]) -> None:
    fitted_columns = len(next(iter(baselines.values())).spread)
    if readings.values.shape[1] != fitted_columns:
        raise ValueError(f"The fitted readings have {fitted_columns} columns, but these {readings.values.shape[1]}.")
    if (readings.schema["table"] is None) != (schema["table"] is None):
        raise ValueError("The scorer was fitted on an array, so it cannot match the columns of a table. Pass an array.")
    if schema["table"] is None:
        return

    # A data module reads without the fit's schema, unless it has the fitted readings too.
    check_time_kind("The column of times", readings.times.kind, schema["kind"])
    fitted_names = [feature["name"] for feature in schema["table"]["features"]]
    if readings.table.names != fitted_names:
        raise ValueError(
            f"The fitted columns are {listing(fitted_names)}, in that order, but these are "
            f"{listing(readings.table.names)}. Give these readings as the test_path of the fitted data module."
        )
