"""Fills the gaps in rows from their other columns."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.mixture import Conditional, Mixture, Support
from torch_mcde.core.mixture.components import Components
from torch_mcde.core.ranges import tame_range
from torch_mcde.inputs import group_rows, to_float64

_WILD_RANGES = 10  # a value this many central ranges out, such as a code for an error, would carry every mean away
_USUAL, _WILD_LOW, _WILD_HIGH, _FIRST_PILE = range(4)  # the kinds of value


class _Ranges(NamedTuple):
    """Of the fitted rows' columns, with their wild values and without."""

    low: Tensor
    high: Tensor
    tame_low: Tensor
    tame_high: Tensor


def fill_gaps(mixture: Mixture, x: Tensor, points: Tensor) -> Tensor:
    """Return ``(M, D)`` rows with each NaN replaced by its conditional mean, as a value like the ``points``'."""
    filled = x.clone()
    gaps = x.isnan()
    points = to_float64(points)
    ranges = torch.stack([*points.aminmax(dim=0), *tame_range(points, _WILD_RANGES)])
    patterns = group_rows(gaps.float())
    for pattern in patterns[gaps.any(1)].unique():
        rows = (patterns == pattern).nonzero()
        known = (~gaps[rows[0, 0]]).nonzero()[:, 0].tolist()
        missing = gaps[rows[0, 0]].nonzero()[:, 0].tolist()
        conditional = Conditional(mixture.select(known + missing), x[rows, known])
        means = partial(_means_of_likeliest_kind, ranges=_Ranges(*ranges[:, missing]), supports=conditional.supports)
        filled[rows, missing] = conditional.snap(conditional.of_components(means)).to(x.dtype)
    return filled


def _means_of_likeliest_kind(components: Components, ranges: _Ranges, supports: list[Support]) -> Tensor:
    """Return ``(M, K)`` means over one kind of kernel: on a lone pile, on wild values of one side, or on usual ones.

    A mean over several kinds would lie between them, where the column has no values.
    """
    means = torch.cat(components.means()).clamp(ranges.low, ranges.high)
    margin = ranges.tame_high - ranges.tame_low
    kinds = torch.full_like(means, _USUAL, dtype=torch.int64)
    kinds[means < ranges.tame_low - margin] = _WILD_LOW
    kinds[means > ranges.tame_high + margin] = _WILD_HIGH
    means = means.where(kinds != _USUAL, means.clamp(ranges.tame_low, ranges.tame_high))
    for column, support in enumerate(supports):
        if support.has_lone_piles:
            piles = support.pile_of(means[:, column])
            kinds[:, column] = (_FIRST_PILE + piles).where(piles >= 0, kinds[:, column])

    rows = torch.cat([part.rows for part in components.parts])
    shares = torch.cat([part.shares for part in components.parts])[:, None].expand_as(means)
    places = (rows[:, None], torch.arange(means.shape[1], device=means.device), kinds)
    zeros = means.new_zeros(components.n_rows, means.shape[1], int(kinds.max()) + 1)
    masses, likeliest = zeros.index_put(places, shares, accumulate=True).max(2, keepdim=True)
    sums = zeros.index_put(places, shares * means, accumulate=True).gather(2, likeliest)
    return (sums / masses)[:, :, 0].clamp(ranges.low, ranges.high)  # against rounding
