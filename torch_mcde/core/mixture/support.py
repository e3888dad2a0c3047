"""The values that a column can hold, and a rising map onto them from a smooth density's.

The image of a mixture under that map has its samples and quantiles among those values, and a cdf with steps.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MIN_ROWS = 10  # fewer say nothing about what a column cannot hold
FEW_VALUES = 10  # a column with no more, and ten rows for each on average, holds no others
_MAX_GRID_STEPS = 10_000  # over more, rounding hides whether values are evenly spaced
_GRID_SLACK = 1e-3  # of a step
_SMOOTH_VALUES_A_PILE = 5  # with more, a column is continuous but for its piles


class Support(NamedTuple):
    """The map moves a value in a pile's cell onto the pile, then rounds to the grid, then clamps to the bounds.

    A *pile* is a value that many rows hold. Its *cell* is the interval whose mass stands for it.

    Attributes:
        low: The least value.
        high: The greatest value.
        origin: A value on the grid.
        step: The grid's, or 0 if there is none.
        piles: ``P`` rising values.
        edges: ``2 P`` rising values: the start and the end of each pile's cell.
        has_lone_piles: Whether the piles are exceptions in a continuous column, so that a mean across them is no value.
    """

    low: float
    high: float
    origin: float
    step: float
    piles: list[float]
    edges: list[float]
    has_lone_piles: bool

    def pile_of(self, y: Tensor) -> Tensor:
        """Return the place of the pile in whose cell each value lies, or -1."""
        if not self.piles:
            return torch.full_like(y, -1, dtype=torch.int64)
        edges_passed = torch.searchsorted(y.new_tensor(self.edges), y.detach().contiguous(), right=True)
        return (edges_passed // 2).where(edges_passed % 2 == 1, -1)

    def snap(self, y: Tensor) -> Tensor:
        """Return the column's value for each of the smooth density's."""
        places = self.pile_of(y)
        if self.step:
            y = self.origin + self.step * ((y - self.origin) / self.step).round()
        if self.piles:
            y = y.where(places < 0, y.new_tensor(self.piles)[places])
        return y.clamp(self.low, self.high)

    def last_snapped_to(self, x: Tensor) -> Tensor:
        """Return the greatest value that `snap` takes to ``x`` or below."""
        for pile in self.piles:
            if pile % 1:  # the pile and the query may have been rounded to float32 or not
                x = x.masked_fill(x.float() == pile, pile).masked_fill(x == float(np.float32(pile)), pile)
        y = x
        if self.step:
            y = self.origin + self.step * (((x - self.origin) / self.step + _GRID_SLACK).floor() + 0.5)
        if self.piles:
            places = self.pile_of(y)
            is_reached = y >= y.new_tensor(self.piles)[places]
            y = y.where(places < 0, y.new_tensor(self.edges)[2 * places + is_reached])
        return y.masked_fill(x < self.low, -math.inf).masked_fill(x >= self.high, math.inf)


class Tally(NamedTuple):
    """A column's ``V`` distinct values, in rising order."""

    values: np.ndarray
    copies: np.ndarray
    shares: np.ndarray  # of the weight
    is_common: np.ndarray


def fit_support(tally: Tally, draws: np.ndarray) -> Support:
    """Return the support of a column, given many ``draws`` of it from the smooth density."""
    values = tally.values
    n_rows = tally.copies.sum()
    if n_rows < MIN_ROWS:
        return Support(-math.inf, math.inf, 0.0, 0.0, [], [], has_lone_piles=False)
    has_few_values = len(values) <= min(FEW_VALUES, n_rows / MIN_ROWS)
    is_pile = tally.is_common | has_few_values

    origin, step = _grid(values, has_repeats=n_rows > len(values))
    low = values[0] if is_pile[0] else _lower_bound(values[0], origin, step)
    high = values[-1] if is_pile[-1] else -_lower_bound(-values[-1], -origin, step)
    edges = _edges(tally, is_pile, draws)
    has_lone_piles = bool(len(values) > _SMOOTH_VALUES_A_PILE * is_pile.sum())
    return Support(float(low), float(high), origin, step, values[is_pile].tolist(), edges.tolist(), has_lone_piles)


def _grid(values: np.ndarray, has_repeats: bool) -> tuple[float, float]:
    """Return the origin and the step of evenly spaced values or of whole numbers, or else zeros."""
    if has_repeats and len(values) > 2:
        span = values[-1] - values[0]
        step = span / np.round(span / np.diff(values).min())
        steps = (values - values[0]) / step
        if steps[-1] <= _MAX_GRID_STEPS and np.abs(steps - steps.round()).max() < _GRID_SLACK:
            return float(values[np.abs(values).argmin()]), float(step)
    return 0.0, float((values % 1 == 0).all())


def _lower_bound(least: float, origin: float, step: float) -> float:
    """A column without a negative value gets none, and a positive one gets none below half of its least."""
    if least < 0:
        return -math.inf
    return origin + step * math.ceil((least / 2 - origin) / step - _GRID_SLACK) if step else least / 2


def _edges(tally: Tally, is_pile: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return the cells' edges: midway to the next values, unless that gives the piles clearly wrong masses."""
    values = tally.values
    if not is_pile.any():
        return np.empty(0)
    if len(values) == 1:
        return np.array([-math.inf, math.inf])
    middles = (values[:-1] + values[1:]) / 2
    gaps = (is_pile[:-1] | is_pile[1:]).nonzero()[0]
    levels = tally.shares.cumsum()[gaps].clip(0, 1)
    noise = 2 * np.sqrt(levels * (1 - levels) / len(draws))
    least, greatest = np.quantile(draws, np.clip([levels - noise, levels + noise], 0, 1))

    # A cell grows at the cost of other values, but shrinks only for another pile. None reaches the next pile.
    between = middles.copy()
    between[gaps] = middles[gaps].clip(
        np.where(is_pile[gaps], least, -math.inf), np.where(is_pile[gaps + 1], greatest, math.inf)
    )
    between = np.concatenate([[-math.inf], between, [math.inf]])
    piles = values[is_pile]
    starts = between[:-1][is_pile].clip(np.nextafter([-math.inf, *piles[:-1]], math.inf), piles)
    ends = between[1:][is_pile].clip(np.nextafter(piles, math.inf), [*piles[1:], math.inf])
    return np.maximum.accumulate(np.column_stack([starts, ends]).ravel())
