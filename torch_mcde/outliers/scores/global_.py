"""The global score: how low the density is."""

from torch import Tensor

from torch_mcde.outliers.scores.base import Score


class GlobalScore(Score):
    """``-log f``."""

    def of_points(self) -> tuple[Tensor, Tensor]:
        return -self.density.leave_one_out_log_prob(), self.no_statistics

    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        return -self.density.log_prob_as_point(x)
