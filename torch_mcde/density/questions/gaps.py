"""Fills the gaps in rows from their other columns."""

from torch import Tensor

from torch_mcde.core.mixture import Conditional, Mixture
from torch_mcde.inputs import group_rows


def fill_gaps(mixture: Mixture, x: Tensor, points: Tensor) -> Tensor:
    """Return ``(M, D)`` rows with each NaN replaced by its conditional mean, within the range of the ``points``."""
    filled = x.clone()
    gaps = x.isnan()
    low, high = points.to(x.dtype).aminmax(dim=0)
    patterns = group_rows(gaps.float())
    for pattern in patterns[gaps.any(1)].unique():
        rows = (patterns == pattern).nonzero()
        known = (~gaps[rows[0, 0]]).nonzero()[:, 0].tolist()
        missing = gaps[rows[0, 0]].nonzero()[:, 0].tolist()
        means = Conditional(mixture.select(known + missing), x[rows, known]).mean()
        filled[rows, missing] = means.to(x.dtype).clamp(low[missing], high[missing])
    return filled
