"""The stationary score: how rarely the chain comes by."""

import math

from torch import Tensor

from torch_mcde.outliers.scores.base import Score


class StationaryScore(Score):
    """``-log Σ_n w_n K(d_n / h)``, which is ``-log π`` but for a constant.

    It is the global score of a plain KDE, taken in the chain's coordinates and not in the user's units. Under the
    exponential kernel it is a soft minimum of the distances to the points, in bandwidths.
    """

    def of_points(self) -> tuple[Tensor, Tensor]:
        chain = self.density.chain
        log_kde = chain.log_kde_of_others(self.density.log_h) - chain.log_weight_of_others
        return self._score(log_kde, self.density.points), self.no_statistics

    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        z, log_factor = self.density.coordinates.to_chain(x)
        scores = self._score(self.density.chain.log_kde(z, self.density.log_h), x)
        return scores.masked_fill(log_factor == -math.inf, math.inf)  # outside the bounds

    def _score(self, log_kde: Tensor, x: Tensor) -> Tensor:
        log_sum = log_kde - self.density.chain.log_peak(self.density.log_h)
        return self.density.coordinates.squared_distance_from_subspace(x) / 2 - log_sum
