"""A rough map from each column's values to the normal scores of their ranks."""

from typing import NamedTuple

import torch
from torch import Tensor

KNOTS = 9  # more follow the ranks more closely, and find no more anomalies


class NormalScores(NamedTuple):
    """A rising, piecewise linear function ``g`` for each column, which is constant beyond its outer knots.

    Attributes:
        knots: ``(K, D)`` values that the columns hold. A value that many rows share may stand several times.
        scores: ``(K, D)``: the normal quantile of each knot's mean rank.
    """

    knots: Tensor
    scores: Tensor

    @staticmethod
    def of(x: Tensor) -> "NormalScores":
        """Put the knots at even steps of the normal score, from the least of ``(N, D)`` rows to the greatest."""
        n = len(x)
        columns = x.T.sort(dim=1).values.contiguous()
        greatest_score = torch.special.ndtri(x.new_tensor(n / (n + 1)))
        levels = torch.special.ndtr(torch.linspace(-1, 1, KNOTS, dtype=x.dtype, device=x.device) * greatest_score)
        places = (levels * (n + 1) - 1).round().long().clamp(0, n - 1)
        knots = columns[:, places].contiguous()

        below = torch.searchsorted(columns, knots)
        up_to = torch.searchsorted(columns, knots, right=True)
        mean_ranks = (below + up_to + 1).to(x.dtype) / 2
        return NormalScores(knots.T, torch.special.ndtri(mean_ranks / (n + 1)).T)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``g`` and its slope at ``(M, D)`` rows."""
        return _interpolate(x, self.knots.to(x.dtype), self.scores.to(x.dtype))

    def subtract_from(self, y: Tensor, center: Tensor, scale: Tensor) -> Tensor:
        """Given ``y = (x - center) / scale + g(x)``, return its first term. ``g`` is piecewise linear in ``y`` too."""
        scores = self.scores.to(y.dtype)
        y_at_knots = (self.knots.to(y.dtype) - center) / scale + scores
        g, _ = _interpolate(y, y_at_knots, scores)
        return y - g


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the value and the slope as a sum of ramps. That needs no search, so it can be exported."""
    total = values[0].expand_as(x)
    slope = torch.zeros_like(x)
    for piece in range(len(knots) - 1):
        width = knots[piece + 1] - knots[piece]
        width = width.where(width > 0, 1.0)  # equal knots have equal values
        rise = values[piece + 1] - values[piece]
        along = (x - knots[piece]) / width
        total = torch.addcmul(total, along.clamp(0, 1), rise)
        slope = torch.where((along >= 0) & (along < 1) & (rise > 0), rise / width, slope)
    return total, slope
