"""The relations score: the stationary score, and more for a row that breaks a tight relation between columns.

A kernel that is wide enough for no group of anomalies to hide under is much wider than such a relation. So a pump with
a usual speed and a usual flow, which never go together, is nearly as dense as any other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.categories import indicator_columns
from torch_mcde.inputs import to_float64, where_float64_is
from torch_mcde.outliers.scores.stationary import StationaryScore

USUAL_RESIDUAL = 3.0  # in standard errors; up to here nothing is added
TIGHT = 0.5  # of a column's deviation: its standard error, if the others predict it well
ROWS_PER_COLUMN = 10  # with fewer, a regression finds relations in noise
TRIMMED = 0.05  # of the rows: those with the largest residuals, which would loosen a relation
RIDGE = 1e-3  # of each variance, so that an exact relation still has a standard error
LEAST_INFLUENCE = 1.0  # in standard errors for each deviation; a gap in a column with less cannot break the relation


class Regressions(NamedTuple):
    """The least-squares residual of each of K tightly related columns on all others, in its standard error.

    Attributes:
        weights: ``(C, K)``, from the chain's coordinates to the residuals.
        offsets: ``(1, K)``, to take off those.
        needs: ``(C, K)``: 1 where a residual means nothing without that coordinate, else 0.
    """

    weights: Tensor
    offsets: Tensor
    needs: Tensor

    @staticmethod
    def unpack(statistics: Tensor) -> "Regressions":
        count = statistics.shape[0] // 2
        return Regressions(*to_float64(statistics).split([count, 1, count]))

    def largest_residuals(self, z: Tensor, gaps: Tensor) -> Tensor:
        """Return the ``(M,)`` largest absolute residuals of ``(M, C)`` rows, but for those that need their gaps."""
        residuals = (z @ self.weights - self.offsets).abs()
        is_unknown = gaps.to(z.dtype) @ self.needs > 0
        return residuals.masked_fill(is_unknown, 0).amax(1)


class RelationsScore(StationaryScore):
    """The stationary score plus ``2 log max(r / 3, 1)``, for the largest residual ``r`` of a row's `Regressions`.

    That is the tail of a Cauchy distribution: real residuals have heavy tails, and a broken relation must not outrank
    a wild value. The statistics are those regressions, and empty where no column has one.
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

    def penalties_of_points(self) -> tuple[Tensor, Tensor]:
        """Return what is added to each stored point's score, and the statistics."""
        points = self.density.points
        z, _ = self.density.coordinates.to_chain(points)
        gaps = self._gaps(points)
        nothing = z.new_zeros(len(z)), self.no_statistics

        has_weight = self.density.point_set.weights > 0
        rough = _regress(z[has_weight], self._numbers)
        if rough is None:
            return nothing
        residuals = rough.regressions.largest_residuals(z, torch.zeros_like(gaps))  # a gap loosens a relation too
        kept = math.ceil((1 - TRIMMED) * int(has_weight.sum()))
        is_fitted = has_weight & (residuals <= residuals[has_weight].sort().values[kept - 1])
        fit = _regress(z[is_fitted], self._numbers)
        if fit is None:
            return nothing

        statistics = torch.cat(fit.regressions).to(points.dtype)
        residuals = Regressions.unpack(statistics).largest_residuals(z, gaps)
        residuals[is_fitted] /= (1 - fit.leverages).clamp_min(0.1)  # about as if each had been left out
        return _penalties(residuals), statistics

    @property
    def _numbers(self) -> list[int]:
        """The chain's coordinates that are no categories."""
        coordinates = self.density.coordinates
        indicators = set(indicator_columns(coordinates.categories))
        return [place for place, column in enumerate(coordinates.active) if column not in indicators]

    def _gaps(self, x: Tensor) -> Tensor:
        """Return the ``(M, C)`` mask of the chain's coordinates that may stand for a missing cell."""
        active = self.density.coordinates.active
        values = x[:, active].float()  # in which a fill is the same number, whatever dtype it has passed through
        return values == values.new_tensor([self.fills.get(column, math.nan) for column in active])


class _Fit(NamedTuple):
    regressions: Regressions
    leverages: Tensor  # of the rows that were fitted


def _regress(z: Tensor, numbers: list[int]) -> _Fit | None:
    """Regress each of these columns of ``(N, C)`` rows on the others. Return None if none is predicted well."""
    rows = to_float64(where_float64_is(z))
    varying = [column for column in numbers if bool((rows[:, column] != rows[0, column]).any())]
    if len(varying) < 2 or len(rows) < ROWS_PER_COLUMN * len(varying):
        return None
    deviations, means = torch.std_mean(rows[:, varying], dim=0, correction=0)
    scaled = (rows[:, varying] - means) / deviations

    correlations = scaled.T @ scaled / len(rows)
    correlations.diagonal().add_(RIDGE)
    precision = torch.linalg.inv(correlations)
    errors = precision.diagonal().rsqrt()
    is_tight = errors < TIGHT
    if not bool(is_tight.any()):
        return None

    influences = (precision * errors)[:, is_tight]
    weights = rows.new_zeros(rows.shape[1], influences.shape[1])
    weights[varying] = influences / deviations[:, None]
    needs = torch.zeros_like(weights)
    needs[varying] = (influences.abs() > LEAST_INFLUENCE).to(needs.dtype)
    offsets = means[None] @ weights[varying]
    leverages = (1 + (scaled @ precision * scaled).sum(1)) / len(rows)

    regressions = Regressions(*(part.to(z.dtype).to(z.device) for part in (weights, offsets, needs)))
    return _Fit(regressions, leverages.to(z.dtype).to(z.device))


def _penalties(residuals: Tensor) -> Tensor:
    return 2 * (residuals / USUAL_RESIDUAL).clamp_min(1).log()
