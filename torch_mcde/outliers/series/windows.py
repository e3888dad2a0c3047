"""The view that finds odd stretches: windows of a series' deviations, with all columns side by side."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torch_mcde.outliers.series.baseline import Deviations
from torch_mcde.outliers.series.store import Rows, Store, least_odd, sample

SUSPECT_SHARE = 0.1  # of the stored windows, which are dropped where the readings may hold anomalies
MAX_JUMP = 5  # a window sees no more of a spike, which would otherwise make all its neighbours odd

_MAX_STORED_VALUES = 2**22
_LEAST_AFFORDABLE = 500  # windows, however wide
_VALUES_AT_A_TIME = 2**21
_FULL_ENOUGH = 0.9  # of the median window's values, for a window to be stored
_LEAST_STEP = 0.01  # in spreads


class Scale(NamedTuple):
    """What differs between long and short windows."""

    per_reading: int  # so many of the windows that hold a reading are scored
    unit_quantile: float  # of the stored windows' own steps, which counts as a score of 1


LONG = Scale(per_reading=8, unit_quantile=0.9)
SHORT = Scale(per_reading=4, unit_quantile=0.98)  # they are more, and so more of them are odd by chance


class Codec(Protocol):
    """An autoencoder of `(N, D)` windows, on whose latents the chain then runs."""

    def encode(self, windows: np.ndarray) -> np.ndarray:
        """Return the `(N, L)` latents."""

    def decode(self, latents: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """Return what other latents decode to, in the place of these windows."""


class Stretches(NamedTuple):
    """What the windows that hold each of T readings say of it."""

    scores: np.ndarray  # (T,), the mean of theirs
    squares: np.ndarray  # (T, C), the mean of their squared steps in each column
    expected: np.ndarray  # (T, C), the deviations that the chain expects


class Slots:
    """A track's deviations in their slots, from which windows are cut."""

    def __init__(self, deviations: Deviations, window: int) -> None:
        self.window = window
        self.grid = deviations.grid
        self._seconds = deviations.seconds
        tamed = deviations.local + deviations.jump_unit * deviations.jumps.clip(-MAX_JUMP, MAX_JUMP)
        self.values = self.grid.place(tamed)
        self.filled = np.stack([_interpolated(column) for column in self.values.T], axis=1)
        self._known_before = np.concatenate([[0], (~np.isnan(self.values)).sum(1).cumsum()])

    def spans(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the times of the first and the last reading in each window."""
        first, last = self.grid.readings_within(starts, self.window)
        return self._seconds[first], self._seconds[last]

    def known(self, starts: np.ndarray) -> np.ndarray:
        """Return how many values each window has."""
        counts: np.ndarray = self._known_before[starts + self.window] - self._known_before[starts]
        return counts

    def batches(self, starts: np.ndarray) -> list[np.ndarray]:
        """Split the first slots of many windows, so that the memory of those that are cut is bounded."""
        values = len(starts) * self.window * self.values.shape[1]
        return np.array_split(starts, min(math.ceil(values / _VALUES_AT_A_TIME), len(starts)))

    def stored_starts(self, most: int) -> np.ndarray:
        """Return the first slots of at most so many windows that lack few values, and of fewer if they are wide."""
        starts = self.grid.window_starts(self.window, stride=1)
        known = self.known(starts)
        is_full = known >= _FULL_ENOUGH * np.median(known[known > 0])
        affordable = max(_MAX_STORED_VALUES // (self.window * self.values.shape[1]), _LEAST_AFFORDABLE)
        return sample(starts[is_full], min(most, affordable))


def cut(values: np.ndarray, starts: np.ndarray, window: int) -> np.ndarray:
    """Return the `(N, window * C)` windows of `(slots, C)` values."""
    return sliding_window_view(values.ravel(), window * values.shape[1])[starts * values.shape[1]]


def _interpolated(column: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(column))
    if len(known) == 0:
        return np.zeros_like(column)
    return np.interp(np.arange(len(column)), known, column[known])


class Engine(NamedTuple):
    """What the pairs are computed with."""

    device: torch.device
    codec: Codec | None = None


@dataclass(frozen=True, kw_only=True)
class WindowView:
    """The stored windows of one series. A window's score is the root mean square of the chain's step from it.

    Attributes:
        window: In slots.
        values: `(slots, C)`, the deviations in the slots that they cover.
        starts: `(M,)`, the first of each one's slots among those.
        first: `(M,)`, the time at which each begins.
        last: `(M,)`, the time at which each ends.
        stride: The slots between two windows that are scored.
        usual_known: The number of values that the median one has.
        bandwidth: Of the Gaussian kernel.
        unit: A step that is large, but still usual.
    """

    window: int
    values: np.ndarray
    starts: np.ndarray
    first: np.ndarray
    last: np.ndarray
    stride: int = 1
    usual_known: float = 1.0
    bandwidth: float = 1.0
    unit: float = 1.0

    @staticmethod
    def fit(slots: Slots, scale: Scale, engine: Engine, *, most: int, novelty: bool) -> "WindowView":
        """Store a sample of the windows, and score each of those against the others."""
        starts = slots.stored_starts(most)
        view = WindowView._storing(slots, starts)
        store = view.store(engine)
        usual_known = float(np.median(slots.known(starts)))
        chain = _WindowChain(slots, store, store.bandwidth(), usual_known, engine.codec)
        steps = np.concatenate([_root_mean_square(chain.step(batch).squares) for batch in slots.batches(starts)])
        if not novelty:
            view = WindowView._storing(slots, starts[least_odd(steps, SUSPECT_SHARE)])
        unit = max(float(np.quantile(steps, scale.unit_quantile)), _LEAST_STEP)
        stride = math.ceil(slots.window / scale.per_reading)
        return replace(view, stride=stride, usual_known=usual_known, bandwidth=chain.bandwidth, unit=unit)

    @staticmethod
    def _storing(slots: Slots, starts: np.ndarray) -> "WindowView":
        covered = np.unique(starts[:, None] + np.arange(slots.window))
        first, last = slots.spans(starts)
        values = slots.filled[covered]
        return WindowView(
            window=slots.window, values=values, starts=covered.searchsorted(starts), first=first, last=last
        )

    def store(self, engine: Engine) -> Store:
        windows = cut(self.values, self.starts, self.window)
        points = windows if engine.codec is None else engine.codec.encode(windows)
        return Store(Rows(points, self.first, self.last), engine.device)

    def assess(self, slots: Slots, engine: Engine) -> Stretches:
        """Score evenly spaced windows, and give each reading the mean of those that hold it."""
        chain = _WindowChain(slots, self.store(engine), self.bandwidth, self.usual_known, engine.codec)
        starts = slots.grid.window_starts(self.window, self.stride)
        totals = np.zeros((slots.grid.size, 2 + slots.values.shape[1]))  # the windows' count, scores and squares
        expected = np.zeros_like(slots.values)
        for batch in slots.batches(starts):
            step = chain.step(batch)
            terms = np.column_stack([np.ones(len(batch)), _root_mean_square(step.squares) / self.unit, step.squares])
            for offset in range(self.window):
                totals[batch + offset] += terms
                expected[batch + offset] += step.expected[:, offset]

        own = slots.grid.slots
        counts = totals[own, :1]
        return Stretches(totals[own, 1] / counts[:, 0], totals[own, 2:] / counts, expected[own] / counts)

    def times_alike(self, slots: Slots, engine: Engine) -> np.ndarray:
        """Return `(T,)`, the time at each reading's place in the stored window that is nearest to the one around it."""
        chain = _WindowChain(slots, self.store(engine), self.bandwidth, self.usual_known, engine.codec)
        starts = slots.grid.window_starts(self.window, stride=self.window // 2)
        nearest = np.concatenate([chain.store.nearest(chain.queries(batch)) for batch in slots.batches(starts)])

        own = slots.grid.slots
        around = np.searchsorted(starts, own, side="right") - 1
        progress = (own - starts[around]) / (self.window - 1)
        stored = nearest[around]
        return self.first[stored] + progress * (self.last[stored] - self.first[stored])


class _Step(NamedTuple):
    expected: np.ndarray  # (N, window, C), where the chain expects to step from each window
    squares: np.ndarray  # (N, C), the mean squared step in each column, which add up to that of the known values


class _WindowChain(NamedTuple):
    slots: Slots
    store: Store
    bandwidth: float
    usual_known: float
    codec: Codec | None

    def queries(self, starts: np.ndarray) -> Rows:
        """Return the windows that begin at these slots. An autoencoder takes them with their gaps filled."""
        slots = self.slots
        if self.codec is None:
            return Rows(cut(slots.values, starts, slots.window), *slots.spans(starts))
        return Rows(self.codec.encode(cut(slots.filled, starts, slots.window)), *slots.spans(starts))

    def step(self, starts: np.ndarray) -> _Step:
        slots = self.slots
        expected = self.store.expected(self.queries(starts), self.bandwidth)
        if self.codec is not None:
            expected = self.codec.decode(expected, cut(slots.filled, starts, slots.window))

        windows = cut(slots.values, starts, slots.window)
        shape = (len(starts), slots.window, -1)
        known = np.maximum(slots.known(starts), self.usual_known)[:, None]  # a few values must not speak for a window
        squares = np.nansum(np.square(expected - windows).reshape(shape), axis=1) / known
        return _Step(expected.reshape(shape), squares)


def _root_mean_square(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(squares.sum(1))
