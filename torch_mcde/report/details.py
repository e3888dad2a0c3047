"""What a reader can explore beyond the summary, as plain data: other alarm rates, and rows one by one."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, kw_only=True)
class AlarmLevels:
    """What the run would have flagged at each of some alarm rates. A *level* is a place in `rates`."""

    rates: list[float]  # rising, with the run's own among them
    thresholds: list[float | None]  # None where the calibration rows are too few for the rate
    first: np.ndarray  # (N,), the lowest level that flags each row, or len(rates) if none does
    are_fitted_rows: bool  # then they are ranked among themselves

    def flagged(self, level: int) -> np.ndarray:
        """Return `(N,)`, True for the rows that this level flags."""
        return self.first <= level

    def counts(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return for each level how many rows it flags, of those that a mask or indices select."""
        newly_flagged = np.bincount(self.first[among], minlength=len(self.rates) + 1)
        return newly_flagged.cumsum()[:-1]


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A row's value in one column, beside the expected one. Both are written in the user's units."""

    column: str
    value: str
    number: float | None  # the value, to sort by; None for a category or a gap
    expected: str
    share: float  # of the row's squared difference from what was expected


@dataclass(frozen=True, kw_only=True)
class Neighbor:
    """A row with a low score, near a listed one."""

    place: int | None  # in the scores; None for a row that a saved run stores
    row: int | None  # as the input numbers it
    name: str | None  # its cell in the first id column
    values: list[str]  # in the columns of the listed row's cells


@dataclass(frozen=True, kw_only=True)
class ListedRow:
    """One of the rows with the highest scores, or a labelled anomaly."""

    place: int  # in the scores
    row: int  # as the input numbers it
    ids: dict[str, str]
    p_value: float
    cells: list[Cell]  # the oddest first; empty where the columns cannot be named
    neighbors: list[Neighbor]  # the nearest first


@dataclass(frozen=True, kw_only=True)
class ColumnUse:
    """What the reader made of a column of the input."""

    name: str
    use: str
    is_scored: bool = False
    gaps: int = 0  # in a column of numbers


@dataclass(frozen=True, kw_only=True)
class Details:
    """The part of the findings that only report.html shows."""

    alarm_levels: AlarmLevels
    row_numbers: np.ndarray  # (N,), as the input numbers the rows
    labels: np.ndarray | None  # (N,), True for a labelled anomaly
    columns: list[ColumnUse]  # empty for images and text
    rows: list[ListedRow]  # the highest first
    images: dict[int, np.ndarray] = field(default_factory=dict)  # (H, W, 3) in uint8, by place, with the neighbours'
    overlays: dict[int, np.ndarray] = field(default_factory=dict)  # those of the listed rows, tinted where they are odd
