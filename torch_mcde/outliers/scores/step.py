"""The step score: how far the chain expects to move from a row.

Among normal rows the chain may go any way, and the mean step is short. From an anomaly, every step leads back
to the data.
"""

import torch
from torch import Tensor

from torch_mcde.core.bounds import Bounds
from torch_mcde.core.categories import indicator_columns
from torch_mcde.core.preprocessing import extreme_rows
from torch_mcde.core.whitening import SHRINKAGE, shrink, whitening
from torch_mcde.density.options import Options
from torch_mcde.inputs import to_float64, where_float64_is
from torch_mcde.kernels import RadialKernel
from torch_mcde.outliers.scores.base import Score

MANY_COLUMNS = 128  # from here on there are too few rows, as a rule, for the covariance of the steps


class StepScore(Score):
    """The length of the chain's expected first step.

    Unless the rows are whitened already or have many columns, a step is measured against the covariance of the
    stored points' own steps. The score's statistics are the whitening of that covariance.

    A covariance makes the rows that it was estimated from look smaller than new ones. For the stored points, the
    Sherman-Morrison formula takes each row out of it again.
    """

    @staticmethod
    def suits(options: Options, bounds: Bounds | None) -> bool:
        """Say whether the reductions can find the steps of such a density."""
        return RadialKernel(options.kernel).has_tails and options.metric == "euclidean" and bounds is None

    def of_points(self) -> tuple[Tensor, Tensor]:
        chain = self.density.chain
        steps = self.density.expected_step(chain.z, leave_out=chain.indices)
        if self.density.options.preprocess in ("whiten", "shrunk"):
            step_whitening = self.no_statistics
            squares = self._squares_without_own_row(steps)
        else:
            step_whitening = self._whitening_of(steps)
            squares = _squared_lengths(steps, step_whitening)
            if step_whitening.numel():
                counts = self._counts_in_covariance
                own_leverage = (1 - SHRINKAGE) * counts / counts.sum() * squares
                squares = squares / (1 - own_leverage).clamp_min(0.1)
        return self._lengths(squares, self.density.points), step_whitening

    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        z, _ = self.density.coordinates.to_chain(x)
        steps = self.density.expected_step(z)
        return self._lengths(_squared_lengths(steps, to_float64(statistics)), x)

    def _lengths(self, squares: Tensor, x: Tensor) -> Tensor:
        """A row that has left the points' subspace must step back into it too."""
        return (squares + self.density.coordinates.squared_distance_from_subspace(x)).sqrt()

    def _squares_without_own_row(self, steps: Tensor) -> Tensor:
        """Return each point's squared step as a whitening of the other points would measure it."""
        z = self.density.chain.z
        counts = self._counts_in_covariance
        share = (1 - self.density.coordinates.shrinkage) * counts / (counts.sum() - 1)  # of each point in it
        leverage = share * z.square().sum(1)
        correction = share * (steps * z).sum(1).square() / (1 - leverage).clamp_min(1e-3)
        return steps.square().sum(1) + correction

    @property
    def _counts_in_covariance(self) -> Tensor:
        """1 for each point that has weight, and 0 for the others."""
        return to_float64(self.density.point_set.weights > 0)

    def _whitening_of(self, steps: Tensor) -> Tensor:
        """Return the whitening of the steps in the numbers. A step between categories keeps its size beside those."""
        chain = self.density.chain
        coordinates = self.density.coordinates
        indicators = set(indicator_columns(coordinates.categories))
        numbers = [place for place, column in enumerate(coordinates.active) if column not in indicators]
        if len(numbers) >= MANY_COLUMNS:
            return self.no_statistics
        steps = steps[~extreme_rows(chain.z) & (self.density.point_set.weights > 0)][:, numbers]
        if not bool(steps.any()):
            return self.no_statistics

        size = steps.square().mean().sqrt()
        scaled = steps / size
        covariance = shrink(scaled.T @ scaled / len(scaled), SHRINKAGE)
        matrix = torch.eye(chain.dim, dtype=steps.dtype, device=steps.device)
        places = torch.tensor(numbers, device=steps.device)
        block = whitening(to_float64(where_float64_is(covariance))).matrix
        matrix[places[:, None], places] = block.to(steps.dtype).to(steps.device)
        return matrix / size


def _squared_lengths(steps: Tensor, step_whitening: Tensor) -> Tensor:
    if step_whitening.numel():
        steps = steps @ step_whitening
    return steps.square().sum(1)
