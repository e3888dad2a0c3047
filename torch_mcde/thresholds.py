"""Conformal p-values, and the score above which a row is flagged."""

import math
import warnings

import torch
from torch import Tensor

from torch_mcde.inputs import check_share

__all__ = ["p_values", "threshold"]


def _ranked(calibration: Tensor) -> Tensor:
    """Sort the scores and raise each by a hair, so that a tie stays a tie however it was rounded."""
    if calibration.ndim != 1 or not len(calibration) or bool(calibration.isnan().any()):
        raise ValueError("calibration must be a vector of at least one score, without NaN.")
    scores = calibration.detach().sort().values
    finite = scores[scores.isfinite()].abs()
    typical = finite.median() if len(finite) else 0.0
    return scores + (torch.finfo(scores.dtype).eps * 16 * (scores.abs() + typical)).nan_to_num(posinf=0.0)


def p_values(scores: Tensor, calibration: Tensor) -> Tensor:
    """Return ``(1 + #{calibration >= score}) / (1 + n)``.

    If a normal row's score is exchangeable with the calibration scores, its p-value is at most ``α`` with
    probability at most ``α``.
    """
    ranked = _ranked(calibration)
    if bool(scores.isnan().any()):
        raise ValueError("scores must not hold NaN.")
    below = torch.searchsorted(ranked.to(scores.dtype), scores.detach().contiguous())
    return (1 + len(ranked) - below).to(scores.dtype) / (1 + len(ranked))


def threshold(calibration: Tensor, alarm_rate: float) -> Tensor:
    """Return the score above which the p-value is at most ``alarm_rate``.

    No p-value is below ``1 / (1 + n)``, so with fewer than ``1 / alarm_rate - 1`` scores this is infinite.
    """
    ranked = _ranked(calibration)
    allowed = math.floor(check_share("alarm_rate", alarm_rate) * (len(ranked) + 1) + 1e-9)
    if not allowed:
        warnings.warn(
            f"No new row can be flagged: alarm_rate={alarm_rate:g} needs at least {math.ceil(1 / alarm_rate - 1)} "
            f"calibration rows, and there are {len(ranked)}. Raise alarm_rate, or rank rows by their scores.",
            stacklevel=2,
        )
    return ranked[-min(allowed, len(ranked))] if allowed else ranked.new_tensor(math.inf)
