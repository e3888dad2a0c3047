"""The range of each column, without its wild values.

A value counts once, however many rows hold it. So a pile of zeros does not shrink a range, and a code for an error
does not widen it.
"""

import math

import torch
from torch import Tensor

WILD_SHARE = 0.1  # of a column's distinct values, at most


def central_range(x: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Return the ends of the shortest interval that holds all but this share of each column's distinct values.

    It may always leave out two values, as long as two remain.
    """
    ordered = x.sort(0).values
    is_repeat = torch.cat([torch.zeros_like(ordered[:1], dtype=torch.bool), ordered[1:] == ordered[:-1]])
    values = ordered.masked_fill(is_repeat, math.inf).sort(0).values
    counts = (~is_repeat).sum(0)
    left_out = (share * counts).long().clamp_min(2).minimum(counts - 2).clamp_min(0)

    starts = torch.arange(int(left_out.max()) + 1, device=x.device)[:, None].minimum(left_out)
    lows = values.gather(0, starts)
    highs = values.gather(0, starts + counts - left_out - 1)
    widths = highs - lows
    is_shortest = widths <= 1.001 * widths.amin(0)  # so that rounding does not choose among equal ones
    first = is_shortest.int().argmax(0, keepdim=True)
    return lows.gather(0, first)[0], highs.gather(0, first)[0]


def tame_range(x: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """Return each column's least and greatest value, of those within ``reach`` times its `central_range` of that."""
    low, high = central_range(x, WILD_SHARE)
    margin = reach * (high - low)
    tame = x.where((x >= low - margin) & (x <= high + margin), low)
    return tame.amin(0), tame.amax(0)
