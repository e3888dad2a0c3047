"""One series, fitted: its baseline, its views, and the score that they make together."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torch_mcde.outliers.series.baseline import Baseline, Deviations
from torch_mcde.outliers.series.grid import Track
from torch_mcde.outliers.series.singles import SingleView
from torch_mcde.outliers.series.stillness import longest_usual_runs, stillness
from torch_mcde.outliers.series.window_length import short_window
from torch_mcde.outliers.series.windows import LONG, SHORT, Engine, Slots, WindowView

_TINY = 1e-30  # stands in for a divisor of zero
_NEVER = -1e300  # a time before all others


class Assessment(NamedTuple):
    """What a model says of N readings."""

    scores: np.ndarray  # (N,)
    contributions: np.ndarray  # (N, C), each column's part of the score
    expected: np.ndarray  # (N, C), in the user's units
    alike: np.ndarray  # (N,), the time of a fitted reading in a similar stretch
    follows_gap: np.ndarray  # (N,)
    stuck_for: np.ndarray  # (N,), the readings for which the oddest column stays at its value, or 0 if that is not odd


@dataclass(frozen=True, kw_only=True)
class SeriesModel:
    """The score is `damped(long) + max(short - 1, 0) + single + still`. The last three are about 0 as a rule.

    Attributes:
        baseline: The usual values.
        long: The view of long stretches. It alone goes through an autoencoder.
        short: The view of short ones, which a long window would average away.
        singles: The view of single readings.
        run_limits: `(C,)`, the most equal readings in a row that are not odd.
        tail: The last fitted readings, which are the context of the first later ones.
    """

    baseline: Baseline
    long: WindowView
    short: WindowView
    singles: SingleView
    run_limits: np.ndarray
    tail: Track

    @staticmethod
    def fit(track: Track, baseline: Baseline, engine: Engine, *, most: int, novelty: bool) -> "SeriesModel":
        """Store at most so many windows of each length, and half as many single readings."""
        deviations = baseline.deviations(track)
        long_slots = Slots(deviations, baseline.window)
        short_slots = Slots(deviations, short_window(baseline.window))
        reach = baseline.window * baseline.interval / 2
        return SeriesModel(
            baseline=baseline,
            long=WindowView.fit(long_slots, LONG, engine, most=most, novelty=novelty),
            short=WindowView.fit(short_slots, SHORT, Engine(engine.device), most=most, novelty=novelty),
            singles=SingleView.fit(deviations, reach, engine.device, most=most // 2, novelty=novelty),
            run_limits=longest_usual_runs(track, deviations),
            tail=track.take(slice(-baseline.window, None)),
        )

    def for_another_series(self) -> "SeriesModel":
        """Return the model for readings that neither overlap nor continue the fitted ones, whatever their times."""
        return replace(
            self,
            long=_at_no_time(self.long),
            short=_at_no_time(self.short),
            singles=replace(self.singles, seconds=np.full_like(self.singles.seconds, _NEVER)),
            tail=self.tail.take(slice(0)),
        )

    def assess(self, track: Track, engine: Engine) -> Assessment:
        """Score the fitted readings, later ones, or both."""
        model = replace(self, baseline=self.baseline.on_better_clock(track))
        return model.assess_in_context(track, engine)

    def assess_in_context(self, track: Track, engine: Engine) -> Assessment:
        """Put the last fitted readings before a track that follows them."""
        if np.any(self.tail.seconds >= track.seconds[0]):
            return self._assess(track, engine)
        in_context = self._assess(self.tail.followed_by(track), engine)
        return Assessment(*(part[len(self.tail.seconds) :] for part in in_context))

    def _assess(self, track: Track, engine: Engine) -> Assessment:
        deviations = self.baseline.deviations(track)
        long_slots = Slots(deviations, self.long.window)
        long = self.long.assess(long_slots, engine)
        short = self.short.assess(Slots(deviations, self.short.window), Engine(engine.device))
        still = stillness(track, deviations, self.run_limits)
        parts = [
            (_damped(long.scores), long.squares),
            (np.maximum(short.scores - 1, 0), short.squares),
            self.singles.assess(deviations, engine.device),
            (still.scores.max(1), still.scores),
        ]
        contributions = np.zeros_like(long.squares)
        for scores, squares in parts:
            contributions += _split(scores, squares)

        expected = np.where((short.scores > long.scores)[:, None], short.expected, long.expected)
        is_spike = np.abs(deviations.jumps) > 1
        oddest_is_stillest = contributions.argmax(1) == still.scores.argmax(1)
        return Assessment(
            scores=np.sum([scores for scores, _ in parts], axis=0),
            contributions=contributions,
            expected=self.baseline.restore(track, np.where(is_spike, deviations.local, expected)),
            alike=self.long.times_alike(long_slots, engine),
            follows_gap=_follows_gap(deviations),
            stuck_for=np.where(oddest_is_stillest, still.lengths, 0),
        )


def _at_no_time(view: WindowView) -> WindowView:
    never = np.full_like(view.first, _NEVER)
    return replace(view, first=never, last=never)


def _damped(scores: np.ndarray) -> np.ndarray:
    """Return `1 + log` of the scores above 1. The neighbours of a gross fault must not outrank a milder one."""
    return np.minimum(scores, 1) + np.log(np.maximum(scores, 1))


def _split(scores: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Divide `(N,)` scores among the columns, in proportion to their `(N, C)` squared steps."""
    return squares * (scores / np.maximum(squares.sum(1), _TINY))[:, None]


def _follows_gap(deviations: Deviations) -> np.ndarray:
    follows = np.zeros(len(deviations.seconds), bool)
    follows[deviations.grid.gaps] = True
    return follows
