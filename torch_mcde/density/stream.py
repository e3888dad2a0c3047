"""What `MCDEDensity.update` keeps between calls, so that each costs time in proportion to its batch.

New rows join the sums at once. What depends on all rows *lags*: the preprocessing, the bandwidth's rule and ``Z``.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcde.core.interpolation import INTERPOLATIONS, FunctionOfKDE
from torch_mcde.core.interpolation.sampled import PILOT_SAMPLES
from torch_mcde.density.fitted import FittedDensity
from torch_mcde.density.fitting import refit
from torch_mcde.density.normalizer import NormalizerMemo
from torch_mcde.density.point_set import PointSet
from torch_mcde.inputs import to_float64

LAG_SHARE = 0.5  # of the store may be newer than the preprocessing
MAX_FLAT_DEVIATIONS = 10.0  # a row that lies farther off the points' subspace has opened a new direction
_MAX_COUNT = 1e5  # above this, float32 cannot tell a whole number from any other


@dataclass(frozen=True)
class Lag:
    """How far a density is behind its rows.

    Attributes:
        fitted_weight: The points' total weight when the preprocessing was last fitted.
        weight: That of one row among them, which new rows get.
        new_rows: The number of rows that have come since.
    """

    fitted_weight: float
    weight: float
    new_rows: int = 0

    @staticmethod
    def none_yet(fitted: FittedDensity) -> "Lag":
        weights = to_float64(fitted.point_set.weights)
        return Lag(float(weights.sum()), _weight_of_one_row(weights[weights > 0]))


def _weight_of_one_row(weights: Tensor) -> float:
    """Return the least of some positive weights if they are counts of it, and else their mean."""
    counts = weights / weights.min()
    are_counts = (counts < _MAX_COUNT) & ((counts - counts.round()).abs() < 1e-6 * counts)
    return float(weights.min() if bool(are_counts.all()) else weights.mean())


def append_rows(fitted: FittedDensity, lag: Lag, rows: Tensor, capacity: int) -> tuple[FittedDensity, Lag]:
    """Return the density of the newest ``capacity`` rows, which has caught up with them if that was due."""
    bounds = fitted.coordinates.bounds
    if bounds is not None:
        bounds.check(rows)
    point_set = fitted.point_set.appended(rows, rows.new_full((len(rows),), lag.weight), capacity)
    dropped_beyond_new = max(0, len(fitted.points) - len(point_set.points))
    lag = replace(lag, new_rows=lag.new_rows + len(rows) + dropped_beyond_new)
    longer = replace(fitted, point_set=point_set)

    if not _may_lag(fitted):
        return catch_up(longer, lag)
    is_due = lag.new_rows >= LAG_SHARE * len(point_set.points)
    if is_due or _leave_subspace(fitted, rows) or _are_identical(point_set.points):
        longer, lag = catch_up(longer, lag)
        return replace(longer, stand_in=_with_few_samples(longer.point_set)), lag
    if fitted.stand_in is None:
        memo = NormalizerMemo(fitted.known_normalizer)
        return replace(longer, stand_in=_with_few_samples(fitted.point_set), memo=memo), lag
    return longer, lag


def catch_up(fitted: FittedDensity, lag: Lag) -> tuple[FittedDensity, Lag]:
    """Return the density with nothing lagging."""
    if lag.new_rows:
        fitted = refit(fitted, growth=float(to_float64(fitted.point_set.weights).sum()) / lag.fitted_weight)
    elif fitted.stand_in is not None:
        fitted = FittedDensity(fitted.point_set, fitted.log_bandwidth, fitted.log_sharpness)
    return fitted, Lag.none_yet(fitted)


def _with_few_samples(point_set: PointSet) -> PointSet:
    """A normaliser that will soon be replaced gets a pilot's samples, unless the user gave their number."""
    return point_set.with_samples(point_set.options.n_samples or PILOT_SAMPLES)


def _may_lag(fitted: FittedDensity) -> bool:
    """The piecewise interpolations visit all pairs anyway, and must know the copies among the points."""
    return issubclass(INTERPOLATIONS[fitted.options.interpolation], FunctionOfKDE)


def _are_identical(points: Tensor) -> bool:
    """Such rows have no density, and the call that brings them must be the one that says so."""
    return torch.equal(points[0], points[-1]) and bool((points == points[0]).all())


def _leave_subspace(fitted: FittedDensity, rows: Tensor) -> bool:
    flat = len(fitted.coordinates.flat)
    if not flat:
        return False
    squares = fitted.coordinates.squared_distance_from_subspace(rows)
    return bool(torch.any(squares > flat * MAX_FLAT_DEVIATIONS**2))
