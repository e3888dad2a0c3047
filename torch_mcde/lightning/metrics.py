"""How well scores rank labelled anomalies."""

from torch import Tensor
from torchmetrics.functional.classification import (
    binary_auroc,
    binary_average_precision,
    binary_roc,
    binary_specificity_at_sensitivity,
)

_LABELS_IN_MESSAGE = 10
_RECALL = 0.95 - 1e-7  # so that 19 of 20 count as 95%, also in float32


def are_anomaly_labels(labels: Tensor) -> bool:
    """Say whether each label is 1, for an anomaly, or 0."""
    return bool(((labels == 0) | (labels == 1)).all())


def ranking_metrics(scores: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Return `auroc`, `average_precision` and `fpr95`, or nothing unless the labels hold both classes.

    The last is the share of the normal rows that must be flagged to catch 95% of the anomalies.
    """
    if not are_anomaly_labels(labels):
        found = labels.unique()[:_LABELS_IN_MESSAGE].tolist()
        raise ValueError(f"Labels must be 1 for an anomaly and 0 otherwise, not {found}.")
    if labels.all() or not labels.any():
        return {}
    ranks = _ranks(scores)
    target = labels.cpu().long()
    specificity, _ = binary_specificity_at_sensitivity(ranks, target, min_sensitivity=_RECALL)
    return {
        "auroc": binary_auroc(ranks, target),
        "average_precision": binary_average_precision(ranks, target),
        "fpr95": 1 - specificity,
    }


def roc_curve(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the false and the true positive rate at each threshold, from the highest down."""
    false_positive_rate, true_positive_rate, _ = binary_roc(_ranks(scores), labels.cpu().long())
    return false_positive_rate, true_positive_rate


def _ranks(scores: Tensor) -> Tensor:
    """Map scores into [0, 1) in order. torchmetrics would use a sigmoid, which ties the large ones."""
    _, ranks = scores.cpu().unique(return_inverse=True)
    return ranks.double() / len(scores)
