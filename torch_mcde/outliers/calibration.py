"""From scores to p-values, thresholds and flags. Every part of the package that flags a row asks here."""

import functools
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs import check_share, is_exporting

_TIE_WIDTH = 16  # scores within this many roundings of each other are equal
DETACHED_SHARE = 0.05  # a larger group is a mode of the data, however far out it lies
DETACHED_GAP = 1.0  # times the range of all lower scores
_SLACK = 1e-9  # keeps 0.29 * 100 from counting as 28


class Calibration:
    """Conformal p-values against the scores of reference rows.

    There are two kinds of row. A *new* row is compared with the n reference rows, and counts itself as one
    more. A reference row is already among them: its *own* p-value is its rank.

    If a normal row's score is exchangeable with the reference scores, its p-value is at most ``α`` with
    probability at most ``α``. A tie counts for the row being normal.

    Args:
        scores: The ``(n,)`` scores of the reference rows. Higher is more anomalous.
        may_hold_anomalies: Then the scores above the `detachment` are not those of normal rows, nor is a highest
            score that a few rows share. They count as lower ones, so that a group of anomalies does not raise the
            threshold above its own members. And a reference row that is scored again keeps its flag.
        resolution: Scores that differ by less are equal, however small they are.
    """

    def __init__(self, scores: Tensor, may_hold_anomalies: bool = False, resolution: float = 0.0) -> None:
        if scores.ndim != 1 or not len(scores) or bool(scores.isnan().any()):
            raise ValueError("calibration must be a vector of at least one score, without NaN.")
        self.scores = scores.detach()
        self._reference = self.scores
        if may_hold_anomalies:
            self._reference = self.scores.clamp_max(detachment(self.scores).minimum(_below_highest_tie(self.scores)))
        self._ranked = _ranked_with_ties(self._reference, may_return=may_hold_anomalies, resolution=resolution)

    def __len__(self) -> int:
        return len(self.scores)

    # New rows

    def p_values(self, scores: Tensor) -> Tensor:
        """Return ``(1 + #{reference >= score}) / (1 + n)``."""
        at_least_as_high = self._count_at_least(scores)
        p_values = (1 + at_least_as_high).to(scores.dtype) / (1 + len(self))
        return p_values.masked_fill(scores.isnan(), math.nan)  # only an exported program lets NaN in

    def threshold(self, alarm_rate: float) -> Tensor:
        """Return the score above which a new row's p-value is at most ``alarm_rate``.

        No p-value is below ``1 / (1 + n)``. So with too few reference rows this warns, and is infinite.
        """
        allowed = _alarms_among(len(self) + 1, alarm_rate)
        if allowed:
            return self._ranked[-min(allowed, len(self))]
        needed = math.ceil(1 / alarm_rate - 1)
        warnings.warn(
            f"No new row can be flagged: alarm_rate={alarm_rate:g} needs at least {needed} "
            f"calibration rows, and there are {len(self)}. Raise alarm_rate, or rank rows by their scores.",
            stacklevel=2,
        )
        return self.scores.new_tensor(math.inf)

    def flags(self, scores: Tensor, alarm_rate: float) -> Tensor:
        """Return True for the new rows whose p-value is at most ``alarm_rate``."""
        return ~(scores <= self.threshold(alarm_rate))  # an exported program flags a row whose score is NaN

    # The reference rows themselves

    def own_p_values(self) -> Tensor:
        """Return ``#{reference >= score} / n`` for each reference row."""
        return self._own_ranks.to(self.scores.dtype) / len(self)

    def own_flags(self, alarm_rate: float) -> Tensor:
        """Return True for the reference rows whose own p-value is at most ``alarm_rate``."""
        return self._own_ranks <= _alarms_among(len(self), alarm_rate)

    def own_threshold(self, alarm_rate: float) -> float:
        """Return the highest reference score that is not flagged, or infinity if the rows are too few to flag any."""
        if not _alarms_among(len(self), alarm_rate):
            return math.inf
        return float(self.scores[~self.own_flags(alarm_rate)].max())

    def interpolated_threshold(self, alarm_rate: float) -> float:
        """Return the quantile of the reference scores that scikit-learn's detectors take for their threshold."""
        return -float(np.percentile(-self._reference.cpu().numpy(), 100 * alarm_rate))

    @functools.cached_property
    def _own_ranks(self) -> Tensor:
        below = torch.searchsorted(_ranked_with_ties(self._reference, may_return=False), self.scores.contiguous())
        return (len(self) - below).clamp_min(1)  # a detached row still counts itself

    def _count_at_least(self, scores: Tensor) -> Tensor:
        """Return for each score the number of reference scores that are at least as high."""
        ranked = self._ranked.to(scores.dtype)
        if is_exporting():
            return len(self) - _count_below(ranked, scores)
        if bool(scores.isnan().any()):
            raise ValueError("scores must not hold NaN.")
        return len(self) - torch.searchsorted(ranked, scores.detach().contiguous())


def _ranked_with_ties(scores: Tensor, may_return: bool, resolution: float = 0.0) -> Tensor:
    """Return the scores in rising order, each raised by a hair, so that a tie stays a tie however it was rounded.

    If reference rows ``may_return`` as new ones, a row that ties with some is taken to be one of them, and must
    not count twice. So one score of each tie is lowered instead.
    """
    ranked = scores.sort().values
    sizes = ranked[ranked.isfinite()].abs()
    typical_size = sizes.median() if len(sizes) else 0.0
    hair = (torch.finfo(ranked.dtype).eps * _TIE_WIDTH * (ranked.abs() + typical_size)).nan_to_num(posinf=0.0)
    hair = hair.clamp_min(resolution)
    if not may_return:
        return ranked + hair
    starts_tie = ranked.diff(prepend=ranked.new_full((1,), -math.inf)) > 2 * hair
    return torch.where(starts_tie, ranked - hair, ranked + hair)


def _count_below(ranked: Tensor, scores: Tensor) -> Tensor:
    """Return ``torch.searchsorted(ranked, scores)``, which ONNX lacks, by bisection."""
    n = ranked.shape[0]
    count = torch.zeros_like(scores, dtype=torch.int64)
    for bit in reversed(range(n.bit_length())):
        trial = (count + 2**bit).clamp_max(n)
        count = torch.where(ranked[trial - 1] < scores, trial, count)
    return count


def detachment(scores: Tensor, least_gap: float = DETACHED_GAP) -> Tensor:
    """Return a score inside the lowest gap that sets a few high scores far apart from the rest, or else infinity."""
    ranked = scores.sort().values
    top = ranked[-1 - math.floor(DETACHED_SHARE * len(ranked)) :]
    range_below = top[:-1] - ranked[0]
    is_gap = (top.diff() > least_gap * range_below) & (range_below > 0)
    inside_gaps = (top[:-1] + least_gap * range_below / 2).where(is_gap, math.inf)
    return torch.cat([inside_gaps, top.new_tensor([math.inf])]).min()


def _below_highest_tie(scores: Tensor) -> Tensor:
    """Return a score just below the highest, if a few rows share that, or else infinity."""
    is_highest = scores == scores.max()
    if not 1 < int(is_highest.sum()) <= DETACHED_SHARE * len(scores):
        return scores.new_tensor(math.inf)
    return (scores.max() + scores[~is_highest].max()) / 2


def _alarms_among(rows: int, alarm_rate: float) -> int:
    """Return how many of these rows the rate allows to be flagged."""
    return math.floor(check_share("alarm_rate", alarm_rate) * rows + _SLACK)
