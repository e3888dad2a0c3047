"""The range of each column, without its wild values."""

import math

from torch import Tensor


def tame_range(x: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """Return each column's least and greatest value, of those within ``reach`` central ranges of its central 98%."""
    ordered = x.sort(0).values
    tail = math.ceil(len(x) / 100)
    low, high = ordered[tail], ordered[-1 - tail]
    margin = (reach * (high - low)).where(high > low, math.inf)
    tame = x.where((x >= low - margin) & (x <= high + margin), low)
    return tame.amin(0), tame.amax(0)
