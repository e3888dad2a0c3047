"""Fills the gaps in rows from their other columns."""

from torch import Tensor

from torch_mcde.core.mixture import Conditional, Mixture
from torch_mcde.core.ranges import tame_range
from torch_mcde.inputs import group_rows

_WILD_RANGES = 10  # a value this many central ranges out, such as a code for an error, would carry every mean away


def fill_gaps(mixture: Mixture, x: Tensor, points: Tensor) -> Tensor:
    """Return ``(M, D)`` rows with each NaN replaced by its conditional mean, within the range of the ``points``."""
    filled = x.clone()
    gaps = x.isnan()
    low, high = tame_range(points, _WILD_RANGES)
    patterns = group_rows(gaps.float())
    for pattern in patterns[gaps.any(1)].unique():
        rows = (patterns == pattern).nonzero()
        known = (~gaps[rows[0, 0]]).nonzero()[:, 0].tolist()
        missing = gaps[rows[0, 0]].nonzero()[:, 0].tolist()
        means = Conditional(mixture.select(known + missing), x[rows, known]).mean_within(low[missing], high[missing])
        filled[rows, missing] = means.to(x.dtype)
    return filled
