"""The paper's local score: how low the density is beside that of the neighbours."""

import math
from functools import cached_property

from torch import Tensor

from torch_mcde.core.logspace import log_sum_exp
from torch_mcde.inputs import check_neighbors
from torch_mcde.outliers.scores.base import Score

DEFAULT_NEIGHBORS = 20


class LocalScore(Score):
    """``log S_k``, equation 3.1: the mean density of the k nearest points, over the row's own."""

    def of_points(self) -> tuple[Tensor, Tensor]:
        chain = self.density.chain
        neighbors = self.density.nearest_points(chain.z, self._neighbor_count, leave_out=chain.indices)
        return self._log_ratio(neighbors, self._log_probs), self.no_statistics

    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        z, _ = self.density.coordinates.to_chain(x)
        neighbors = self.density.nearest_points(z, self._neighbor_count)
        return self._log_ratio(neighbors, self.density.log_prob_as_point(x))

    def settle(self) -> None:
        _ = self._neighbor_count, self._log_probs, self.density.weighted_rows

    @cached_property
    def _neighbor_count(self) -> int:
        """``k``, unless fewer other points have weight."""
        if self.k is not None:
            check_neighbors(self.k, len(self.density.points))
        return min(self.k or DEFAULT_NEIGHBORS, len(self.density.weighted_rows) - 1)

    @cached_property
    def _log_probs(self) -> Tensor:
        return self.density.leave_one_out_log_prob()

    def _log_ratio(self, neighbors: Tensor, own_log_prob: Tensor) -> Tensor:
        log_mean = log_sum_exp(self._log_probs[neighbors].T) - math.log(neighbors.shape[1])
        return (log_mean - own_log_prob).masked_fill(own_log_prob == -math.inf, math.inf)
