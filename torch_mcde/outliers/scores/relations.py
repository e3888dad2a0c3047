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
from torch_mcde.outliers.scores.regressions import RIDGE, ROWS_PER_COLUMN, Fit, Regressions, regress
from torch_mcde.outliers.scores.stationary import StationaryScore

USUAL_RESIDUAL = 3.0  # in standard errors; up to here nothing is added
TRIMMED = 0.05  # of the rows: those with the largest residuals, which would loosen a relation

# A plain relation is linear in the user's units, and its residuals have no heavy tail
PLAIN_RIDGE = 1e-8
PLAIN_START = 6.0  # in standard errors: from here to twice as many, the score rises by the relation's height
TAIL_START = 4.0  # residuals from here to `TAIL_END` are a tail, and larger ones may be anomalies
TAIL_END = 9.0
TAIL_SHARE = 0.005  # of the rows, at most


class RelationsScore(StationaryScore):
    """The stationary score plus ``2 log max(r / 3, 1)``, for the largest residual ``r`` of a row's `Regressions`.

    That is the tail of a Cauchy distribution: real residuals have heavy tails, and a broken relation must not outrank
    a wild value. Where the rows show that a relation has no such tail, it is *plain*, and breaking it also adds up to
    the whole spread of the usual scores.

    The statistics are the regressions, and empty where no column has one. The plain ones are on the scaled columns,
    and the others in the chain's coordinates.
    """

    def of_points(self) -> tuple[Tensor, Tensor]:
        stationary, _ = super().of_points()
        penalties, statistics = self.penalties_of_points(stationary)
        return stationary + penalties, statistics

    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        stationary = super().of_rows(x, statistics)
        if not statistics.numel():
            return stationary
        regressions = Regressions.unpack(statistics)
        return stationary + _penalties(self._residuals(x, regressions), regressions.heights)

    def broken_relations(self, x: Tensor, statistics: Tensor) -> BrokenRelations | None:
        if not statistics.numel():
            return None
        coordinates = self.density.coordinates
        active = coordinates.active
        regressions = Regressions.unpack(statistics)
        is_plain = regressions.heights[0] > 0
        residuals = self._residuals(x, regressions)

        others = residuals.masked_fill(is_plain | (residuals.abs() <= USUAL_RESIDUAL), 0)
        z, _ = coordinates.to_chain(x)
        by_column = z.new_zeros(x.shape)
        by_column[:, active] = (others @ regressions.targets.T).masked_fill(self._holds_in_user_units(x), 0)
        flat = z.new_zeros(len(z), len(coordinates.flat))
        predicted = to_float64(coordinates.to_user(regressions.predicted(z, others), flat))

        plain = residuals.masked_fill(~is_plain | (residuals.abs() <= PLAIN_START), 0)
        of_targets = plain @ regressions.targets.T
        values = regressions.predicted(self._scaled(x), plain) * coordinates.scale[active] + coordinates.center[active]
        by_column[:, active] = of_targets.where(of_targets != 0, by_column[:, active])
        predicted[:, active] = values.where(of_targets != 0, predicted[:, active])
        return BrokenRelations(by_column, predicted)

    def penalties_of_points(self, stationary: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return what is added to each stored point's score, and the statistics.

        Without the points' ``stationary`` scores, the penalties serve only to rank the points.
        """
        points = self.density.points
        z = self.density.chain.z
        found = [part for part in (self._ranked_relations(), self._plain_relations()) if part is not None]
        if not found:
            return z.new_zeros(len(z)), self.no_statistics

        statistics = torch.cat([torch.cat(fit.regressions) for fit in found], 1).to(points.dtype)
        leverages = torch.cat([fit.leverages[:, None].expand(-1, fit.regressions.heights.shape[1]) for fit in found], 1)
        residuals = self._residuals(points, Regressions.unpack(statistics))
        residuals /= (1 - leverages).clamp_min(0.1)  # about as if each had been left out
        if stationary is not None:
            statistics[-1] *= _spread(stationary + _penalties(residuals * (statistics[-1] == 0), statistics[-1:]))
        return _penalties(residuals, Regressions.unpack(statistics).heights), statistics

    def _residuals(self, x: Tensor, regressions: Regressions) -> Tensor:
        """Return the ``(M, K)`` residuals of rows in the user's units."""
        gaps = self._gaps(x)
        z, _ = self.density.coordinates.to_chain(x)
        of_plain = regressions.residuals(self._scaled(x), gaps)
        return of_plain.where(regressions.heights > 0, regressions.residuals(z, gaps))

    def _scaled(self, x: Tensor) -> Tensor:
        """Return the chain's columns, centred and scaled but not bent."""
        coordinates = self.density.coordinates
        return ((to_float64(x) - coordinates.center) / coordinates.scale)[:, coordinates.active]

    def _ranked_relations(self) -> Fit | None:
        return self._trimmed_fit(self.density.chain.z, RIDGE, rounding=0.0)

    def _plain_relations(self) -> Fit | None:
        """Return the plain relations, with heights of one."""
        coordinates = self.density.coordinates
        points = self.density.points
        scaled = self._scaled(points)
        sizes = (coordinates.center / coordinates.scale)[coordinates.active].abs() + 1
        fit = self._trimmed_fit(scaled, PLAIN_RIDGE, rounding=torch.finfo(points.dtype).eps * to_float64(sizes))
        if fit is None:
            return None

        residuals = fit.regressions.residuals(scaled, self._gaps(points)).abs()
        in_tail = ((residuals > TAIL_START) & (residuals <= TAIL_END)).sum(0)
        broken = (residuals > TAIL_START).sum(0)
        is_plain = (in_tail <= 1 + TAIL_SHARE * len(points)) & (broken <= TRIMMED * len(points))
        if not bool(is_plain.any()):
            return None
        plain = fit.regressions.select(is_plain)
        return Fit(plain._replace(heights=torch.ones_like(plain.heights)), fit.leverages)

    def _trimmed_fit(self, z: Tensor, ridge: float, rounding: Tensor | float) -> Fit | None:
        """Regress the points, as ``(N, C)`` rows, without those that fit worst. Those have a leverage of zero."""
        gaps = self._gaps(self.density.points)
        is_candidate = self._points_to_regress(gaps)
        rough = regress(z[is_candidate], self._numbers, ridge, rounding)
        if rough is None:
            return None
        no_gaps = torch.zeros_like(gaps)  # so that a fill which loosens a relation is trimmed like any other value
        residuals = rough.regressions.largest_residuals(z, no_gaps)
        is_fitted = is_candidate.clone()
        is_fitted[is_candidate] = ~highest(residuals[is_candidate], TRIMMED)
        fit = regress(z[is_fitted], self._numbers, ridge, rounding)
        if fit is None:
            return None
        return Fit(fit.regressions, z.new_zeros(len(z)).masked_scatter(is_fitted, fit.leverages))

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


def _penalties(residuals: Tensor, heights: Tensor) -> Tensor:
    """Return the ``(M,)`` penalties for the ``(M, K)`` residuals of relations with these ``(1, K)`` heights."""
    sizes = residuals.abs()
    cauchy_tail = 2 * (sizes.masked_fill(heights > 0, 0).amax(1) / USUAL_RESIDUAL).clamp_min(1).log()
    return cauchy_tail + (heights * (sizes / PLAIN_START - 1).clamp(0, 1)).amax(1)


def _spread(scores: Tensor) -> float:
    """Return what lifts the lowest score above all but the very highest, unless those are wild."""
    ordered = scores.sort().values
    usual, rare = (float(ordered[math.floor(level * (len(scores) - 1))] - ordered[0]) for level in (0.95, 0.995))
    return max(1.0, 2 * usual, min(1.25 * rare, 10 * usual))
