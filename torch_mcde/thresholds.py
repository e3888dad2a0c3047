"""Conformal p-values and thresholds, for scores of your own."""

from torch import Tensor

from torch_mcde.outliers.calibration import Calibration

__all__ = ["p_values", "threshold"]


def p_values(scores: Tensor, calibration: Tensor) -> Tensor:
    """Return the conformal p-value of each score, ``(1 + #{calibration >= score}) / (1 + n)``.

    If a normal row's score is exchangeable with the calibration scores, its p-value is at most ``α`` with
    probability at most ``α``.

    Args:
        scores: Scores of any shape. Higher is more anomalous.
        calibration: The ``(n,)`` scores of normal rows.

    Returns:
        The p-values, in the shape of ``scores``.

    Examples:
        >>> p_values(torch.tensor([2.5, 9.0]), calibration=torch.tensor([1.0, 2.0, 3.0]))
        tensor([0.5000, 0.2500])
    """
    return Calibration(calibration).p_values(scores)


def threshold(calibration: Tensor, alarm_rate: float) -> Tensor:
    """Return the score above which the p-value is at most ``alarm_rate``.

    Args:
        calibration: The ``(n,)`` scores of normal rows.
        alarm_rate: The share of normal rows to flag.

    Returns:
        The threshold, a scalar. No p-value is below ``1 / (1 + n)``, so with fewer than ``1 / alarm_rate - 1``
            calibration scores nothing can be flagged. The threshold is then infinite, and a warning says so.

    Examples:
        >>> threshold(torch.arange(1.0, 100.0), alarm_rate=0.05).round()
        tensor(95.)
    """
    return Calibration(calibration).threshold(alarm_rate)
