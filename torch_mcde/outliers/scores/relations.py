"""The relations score: the stationary score, and more for a row that breaks a tight relation between columns.

A kernel that is wide enough for no group of anomalies to hide under is much wider than such a relation. So a pump with
a usual speed and a usual flow, which never go together, is nearly as dense as any other.
"""

import math

import torch
from torch import Tensor

from torch_mcde.core.categories import indicator_columns
from torch_mcde.inputs import to_float64
from torch_mcde.outliers.scores.base import BrokenRelations, highest
from torch_mcde.outliers.scores.regressions import ROWS_PER_COLUMN, Regressions, regress
from torch_mcde.outliers.scores.stationary import StationaryScore

USUAL_RESIDUAL = 3.0  # in standard errors; up to here nothing is added
TRIMMED = 0.05  # of the rows: those with the largest residuals, which would loosen a relation


class RelationsScore(StationaryScore):
    """The stationary score plus ``2 log max(r / 3, 1)``, for the largest residual ``r`` of a row's `Regressions`.

    That is the tail of a Cauchy distribution: real residuals have heavy tails, and a broken relation must not outrank
    a wild value. The statistics are those regressions, in the chain's coordinates, and empty where no column has one.
    """

    def of_points(self) -> tuple[Tensor, Tensor]:
        stationary, _ = super().of_points()
        penalties, statistics = self.penalties_of_points()
        return stationary + penalties, statistics

    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        stationary = super().of_rows(x, statistics)
        if not statistics.numel():
            return stationary
        z, _ = self.density.coordinates.to_chain(x)
        return stationary + _penalties(Regressions.unpack(statistics).largest_residuals(z, self._gaps(x)))

    def broken_relations(self, x: Tensor, statistics: Tensor) -> BrokenRelations | None:
        if not statistics.numel():
            return None
        coordinates = self.density.coordinates
        regressions = Regressions.unpack(statistics)
        z, _ = coordinates.to_chain(x)
        residuals = regressions.residuals(z, self._gaps(x))
        residuals = residuals.masked_fill(residuals.abs() <= USUAL_RESIDUAL, 0)

        by_column = z.new_zeros(x.shape)
        of_targets = residuals @ regressions.targets.T
        by_column[:, coordinates.active] = of_targets.masked_fill(self._holds_in_user_units(x), 0)
        flat = z.new_zeros(len(z), len(coordinates.flat))
        predicted = coordinates.to_user(regressions.predicted(z, residuals), flat)
        return BrokenRelations(by_column, to_float64(predicted))

    def penalties_of_points(self) -> tuple[Tensor, Tensor]:
        """Return what is added to each stored point's score, and the statistics."""
        points = self.density.points
        z = self.density.chain.z
        gaps = self._gaps(points)
        nothing = z.new_zeros(len(z)), self.no_statistics

        is_candidate = self._points_to_regress(gaps)
        rough = regress(z[is_candidate], self._numbers)
        if rough is None:
            return nothing
        no_gaps = torch.zeros_like(gaps)  # so that a fill which loosens a relation is trimmed like any other value
        residuals = rough.regressions.largest_residuals(z, no_gaps)
        is_fitted = is_candidate.clone()
        is_fitted[is_candidate] = ~highest(residuals[is_candidate], TRIMMED)
        fit = regress(z[is_fitted], self._numbers)
        if fit is None:
            return nothing

        statistics = torch.cat(fit.regressions).to(points.dtype)
        residuals = Regressions.unpack(statistics).largest_residuals(z, gaps)
        residuals[is_fitted] /= (1 - fit.leverages).clamp_min(0.1)  # about as if each had been left out
        return _penalties(residuals), statistics

    def _points_to_regress(self, gaps: Tensor) -> Tensor:
        """Return the mask of the points with weight and no gap, unless those are too few to speak for the rest."""
        has_weight = self.density.point_set.weights > 0
        is_complete = has_weight & ~gaps.any(1)
        enough = max(int(has_weight.sum()) / 2, ROWS_PER_COLUMN * len(self._numbers) / (1 - TRIMMED))
        return is_complete if int(is_complete.sum()) >= enough else has_weight

    def _holds_in_user_units(self, x: Tensor) -> Tensor:
        """Return the ``(M, C)`` mask of the values that keep a tight relation in the user's units.

        The chain's coordinates bend a sum of skewed columns, so that its tails seem to break it.
        """
        active = self.density.coordinates.active
        points = self.density.points
        gaps = self._gaps(x)
        fit = regress(to_float64(points[self._points_to_regress(self._gaps(points))][:, active]), self._numbers)
        if fit is None:
            return torch.zeros_like(gaps)
        residuals = fit.regressions.residuals(to_float64(x[:, active]), gaps)
        is_usual = residuals.abs() <= USUAL_RESIDUAL
        return is_usual.to(residuals.dtype) @ fit.regressions.targets.T > 0

    @property
    def _numbers(self) -> list[int]:
        """The chain's coordinates that are no categories."""
        coordinates = self.density.coordinates
        indicators = set(indicator_columns(coordinates.categories))
        return [place for place, column in enumerate(coordinates.active) if column not in indicators]

    def _gaps(self, x: Tensor) -> Tensor:
        """Return the ``(M, C)`` mask of the chain's coordinates that stand for a missing cell."""
        active = self.density.coordinates.active
        values = x[:, active]
        fills = values.new_tensor([self.fills.get(column, math.nan) for column in active])
        rounded_fills = fills.float().to(values.dtype)  # as a float32 table holds them
        return (values == fills) | (values == rounded_fills)


def _penalties(residuals: Tensor) -> Tensor:
    return 2 * (residuals / USUAL_RESIDUAL).clamp_min(1).log()
